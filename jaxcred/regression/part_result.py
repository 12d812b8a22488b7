"""The estimates of one of a family's parameters that has a formula."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcred.fitted.description import Description
from jaxcred.model_frame.model_data import Sample
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.errors import choose


class PartResult:
    """The estimates of one of a family's parameters that has a formula: `fit.parts[name]`.

    Attributes
    ----------
    name, formula : str
        The parameter, and its one-sided formula.
    link : {"log", "logit", "identity"}
        The scale of its coefficients, which follows from its range.
    params, bse : pandas.Series
        The coefficients and their standard errors.

    Examples
    --------
    >>> claims = jc.datasets.motor().query("claims == 1")
    >>> fit = jc.glm("amount ~ power", claims, "gamma", formulas={"dispersion": "~ age"})
    >>> part = fit.parts["dispersion"]
    >>> part.predict({"power": [80], "age": [40]}).round(2).tolist()
    [0.48]
    >>> part.cov_params().shape
    (2, 2)
    """

    def __init__(self, description: Description, name: str) -> None:
        self._description, self.name = description, name
        self._predictor = 1 + list(description.data.parts).index(name)
        estimates, names = description.estimates.parts[name], description.linked[name].names
        self.formula = description.data.formulas[name]
        self.params = pd.Series(estimates["beta"], names, float)
        self.bse = pd.Series(np.sqrt(np.diag(estimates["cov"])), names, float)
        (parameter,) = (p for p in description.family.parameters if p.name == name)
        self.link = ("identity", "log", "logit")[np.isfinite([parameter.low, parameter.high]).sum()]

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the parameter's coefficients.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each coefficient.
        """
        names = self.params.index
        return pd.DataFrame(
            self._description.estimates.parts[self.name]["cov"], names, names, copy=True
        )

    @property
    @in_float64
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """The covariance of the effects of each random term in the parameter's formula, by name."""
        every = self._description.cov_re
        names = (f.name for f in self._description.factors if f.predictor == self._predictor)
        return {name.removeprefix(f"{self.name}: "): every[name] for name in names}

    @in_float64
    def predict(self, data: Any = None, random: str = "mean") -> pd.Series:
        """The parameter's value in each row, on its own scale and not the link's.

        Parameters
        ----------
        data : table, optional
            New rows, with the columns that the formula reads. By default, the fitted rows.
        random : {"mean", "mode", "none"}, default "mean"
            The posterior mean over its random effects, the value at their modes, or the
            collective's.

        Returns
        -------
        pandas.Series
            With the rows' index.
        """
        choose("value of random", random, ("mean", "mode", "none"))
        table = self._description.data

        def values(sample: Sample) -> np.ndarray:
            return self._description.part_values(sample, self._predictor, random)

        if data is not None:
            sample = table.new_sample(data, groups=random != "none", exposure=1.0, offset=0.0)
            return pd.Series(values(sample), sample.frame.index)
        (sample, known), found = table.predictable_sample(), np.full(len(table.frame), np.nan)
        found[known] = values(sample)
        return pd.Series(found, table.frame.index)

    def __repr__(self) -> str:
        return f"<PartResult: {self.name} {self.formula}, {self.link} link>"

"""The result of `jaxcred.glmm` and `jaxcred.hglm`."""

from functools import cache
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxcred.fitted.description import restore
from jaxcred.fitted.features import require
from jaxcred.fitted.problem import by_cell
from jaxcred.inference.profiled_spreads import profile_intervals, with_limits_profiled
from jaxcred.likelihoods import laws
from jaxcred.model_frame.factors import find_factors
from jaxcred.regression.mixed import diagnostics, experience
from jaxcred.regression.mixed.mixed_description import MixedDescription
from jaxcred.regression.result import RegressionResult
from jaxcred.results.explanation import Explanation
from jaxcred.results.own_parts import law_from_state
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.errors import choose

if TYPE_CHECKING:
    from jaxcred.results.risks import GroupRisks


class MixedResult(RegressionResult):
    """A fitted GLMM or HGLM, with the posterior of each group's effect.

    Attributes
    ----------
    law : Law
        The distribution of the ordinary random effects.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.hglm("claims ~ age + (1 | region)", book, "poisson", exposure="exposure")
    >>> print(f"{fit.cov_re['region'].iat[0, 0]:.3f}")  # the variance between regions
    0.113
    """

    kind = "mixed"

    description: MixedDescription

    def __init__(self, description: MixedDescription) -> None:
        super().__init__(description)
        self.law = description.law
        normal = self.law == laws.NORMAL
        self._title = "Generalised linear mixed model" if normal else "Hierarchical GLM"

    @property
    @in_float64
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """Each random term's covariance of one level's effects, as a table by the term's name.

        For a conjugate law it is 1 / a₂, as for a gamma multiplier with mean 1.
        """
        of_mean = [factor.name for factor in self.description.factors if not factor.predictor]
        return {name: cov for name, cov in self.description.cov_re.items() if name in of_mean}

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The effects' modes on the scale of the link, as a table by each random term's name."""
        fit = self.description
        is_sparse = any(factor.is_sparse for factor in fit.factors)
        modes = fit.every_cell[0].modes.effects if is_sparse else fit.effects.standard
        return self._by_factor([u @ root.T for u, root in zip(modes, fit.roots, strict=True)])

    @property
    def random_effects_bse(self) -> dict[str, pd.DataFrame]:
        """The effects' posterior standard deviations given the coefficients, as in lme4."""
        return self.effect_errors("conditional")

    @in_float64
    def effect_errors(self, kind: str = "prediction") -> dict[str, pd.DataFrame]:
        """The standard deviation of each estimated effect's error.

        Parameters
        ----------
        kind : {"prediction", "conditional"}, default "prediction"
            Whether to allow for the coefficients' error, or to take them as known.

        Returns
        -------
        dict of pandas.DataFrame
            Laid out as `random_effects`.

        Examples
        --------
        >>> book = jc.datasets.motor()
        >>> fit = jc.hglm("claims ~ age + (1 | region)", book, "poisson", exposure="exposure")
        >>> fit.effect_errors()["region"].head(2).round(3)
                Intercept
        region
        R01         0.233
        R02         0.281
        """
        choose("kind of error", kind, ("prediction", "conditional"))
        return self._by_factor(
            diagnostics.effect_errors(self.description.every_cell[0], kind == "prediction")
        )

    @in_float64
    def effect_residuals(self, group: str | None = None) -> pd.DataFrame:
        """Check the law of the random effects, as residuals check the family.

        Parameters
        ----------
        group : str, optional
            The grouping factor, by default the one with most levels.

        Returns
        -------
        pandas.DataFrame
            Each level's `deviance` and `pearson` residual, in units of the law's spread, and its
            `leverage`. With slopes, each effect has its own columns.

        Examples
        --------
        >>> book = jc.datasets.motor()
        >>> fit = jc.hglm("claims ~ age + (1 | region)", book, "poisson", exposure="exposure")
        >>> fit.effect_residuals().head(2).round(2)
                deviance  pearson  leverage
        region
        R01         0.16     0.16      0.50
        R02        -0.65    -0.60      0.55
        """
        k, (fitted, cells) = self.description.position(group), self.description.every_cell
        return diagnostics.effect_residuals(fitted, k, self.description.factors[k], cells[k])

    @in_float64
    def variance_intervals(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Intervals for the variances, the correlations and the family's other parameters.

        Parameters
        ----------
        alpha : float, default 0.05
            The chance that an interval misses, so 0.05 gives 95% intervals.
        method : {"wald", "profile"}, default "wald"
            The normal approximation on the log scale, or the profile of the full likelihood, which
            is slower and better with few groups.

        Returns
        -------
        pandas.DataFrame
            Each parameter's `estimate`, `lower` and `upper`.

        Examples
        --------
        >>> book = jc.datasets.motor()
        >>> fit = jc.hglm("claims ~ age + (1 | region)", book, "poisson", exposure="exposure")
        >>> fit.variance_intervals().round(3)
                           estimate  lower  upper
        region: Intercept     0.113  0.055  0.234
        """
        choose("method", method, ("wald", "profile"))
        if method == "wald":
            require(self.description, "variance_intervals")
            return with_limits_profiled(self.description, self.description.spreads(alpha), alpha)
        require(self.description, "profile")
        return profile_intervals(self.description, self.description.spreads(None).estimate, alpha)

    @in_float64
    def update(
        self,
        data: Any,
        *,
        period: str | None = None,
        exposure: Any = None,
        offset: Any = None,
        weights: Any = None,
        missing: str = "raise",
    ) -> Self:
        """Renew the premiums with further rows, without a refit. Every parameter is held.

        Parameters
        ----------
        data : table
            The later rows, of old groups or new ones.
        period : str, optional
            The column of their period, by default the fit's. A row that repeats a fitted period of
            its group gets a warning.
        exposure, offset, weights : str or array, optional
            Each row's, in place of the columns that the fit read.
        missing : {"raise", "drop"}, default "raise"
            Whether an incomplete row is an error, or is left out with a warning.

        Returns
        -------
        MixedResult
            A new fit, whose groups' posteriors have seen all the rows.

        Examples
        --------
        >>> book = jc.datasets.motor()
        >>> fit = jc.hglm("claims ~ age + (1 | region)", book, "poisson", exposure="exposure")
        >>> later = fit.update({"region": ["R01"], "age": [40], "exposure": [10], "claims": [6]})
        >>> [round(float(each.premiums().premium["R01"]), 3) for each in (fit, later)]
        [0.204, 0.243]
        """
        fit, sizes = self.description, {"exposure": exposure, "offset": offset, "weights": weights}
        require(fit, "update")
        table = fit.data.extended(data, fit.factors[0].columns, missing, period, **sizes)
        later = fit.on_rows(table, extends=True)
        notes = table.history.notes(self.notes, table.notes)
        later.estimates = later.estimates._replace(notes=notes)
        return type(self)(later)

    @in_float64
    def explain(
        self, level: Any, group: str | None = None, *, period: str | None = None
    ) -> Explanation:
        """How one level's experience has moved its premium, period by period.

        Parameters
        ----------
        level : label
            A label of `premiums(group)`.
        group : str, optional
            The grouping factor, by default the one with most levels.
        period : str, optional
            The column of the periods, by default the fit's. Without one, each of the level's rows
            is a period.

        Returns
        -------
        Explanation
            The prior, the experience, `z`, the experience modification and the premium after each
            period.

        Examples
        --------
        >>> book = jc.datasets.motor().assign(year=lambda rows: 2021 + rows.policy % 2)
        >>> fit = jc.hglm("claims ~ (1 | region)", book, "poisson", exposure="exposure")
        >>> fit.explain("R01", period="year")["modifier"].round(3).tolist()
        [1.021, 1.074]
        """
        return experience.explain(self.description, level, group, period)

    def risks(self, group: str | None = None) -> "GroupRisks":
        """The levels of a grouping factor as `jaxcred.bayes` risks, ready for pricing.

        Parameters
        ----------
        group : str, optional
            The grouping factor, by default the one with most levels.

        Returns
        -------
        GroupRisks
            Their posterior means are the premiums.

        Examples
        --------
        >>> book = jc.datasets.motor()
        >>> fit = jc.hglm("claims ~ age + (1 | region)", book, "poisson", exposure="exposure")
        >>> np.allclose(fit.risks().posterior().mean, fit.premiums().premium, rtol=1e-4)
        True
        """
        from jaxcred.regression.mixed.group_risks import group_risks  # slow to import

        return group_risks(self.description, group)

    def _by_factor(self, values: list[np.ndarray]) -> dict[str, pd.DataFrame]:
        fit = self.description
        if any(factor.is_sparse for factor in fit.factors):
            values = list(map(by_cell, values, fit.every_cell[1]))
        return {
            factor.name: pd.DataFrame(value[: factor.size], factor.levels.labels, factor.effects)
            for factor, value in zip(fit.factors, values, strict=True)
        }

    def _more_facts(self) -> dict[str, object]:
        model = self.description.model
        restricted = "REML" if self.law == laws.NORMAL else "adjusted profile h-likelihood"
        objective = restricted if model.restricted else "maximum likelihood"
        method = {
            "laplace": objective if model.is_linear else f"{objective}, Laplace",
            "quadrature": f"maximum likelihood, quadrature with {model.nodes} nodes",
            "exact": "maximum likelihood, exact",
            "pseudo": f"{'restricted ' * model.restricted}pseudo-likelihood",
            "eql": "extended quasi-h-likelihood",
        }[model.method]
        groups = ", ".join(
            f"{factor.name} ({factor.extent})"
            for factor in self.description.factors
            if factor.extent
        )
        law = laws.NORMAL if all(term.is_normal for term in model.terms) else self.law
        return {"Random law": law.name, "Method": method, "Groups": groups or "none"}

    @in_float64
    def _more_tables(self) -> dict[str, pd.DataFrame]:
        fit, rows = self.description, dict[str, dict]()
        spreads, cov = cache(lambda: fit.spreads(None).estimate), fit.cov_re
        for factor in fit.factors:
            rows |= factor.summary(cov[factor.name], spreads)
        table = pd.DataFrame.from_dict(rows, orient="index")
        return {"Random effects": table.map(lambda cell: "" if pd.isna(cell) else cell)}

    @classmethod
    def from_state(cls, state: dict[str, Any], **user_code: Any) -> Self:
        data, estimates = restore(state, user_code)
        law = law_from_state(state["law"], user_code.get("random"), data.family)
        return cls(MixedDescription(data, law, estimates, find_factors(data)))

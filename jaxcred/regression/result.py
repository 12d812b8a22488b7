"""What the results of GLMs and mixed models share."""

import functools
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

from jaxcred.as_jax.jax_model import JaxModel, as_jax
from jaxcred.fitted.description import Description
from jaxcred.fitted.features import require
from jaxcred.fitted.selection import SelectedCoefficients
from jaxcred.inference.bootstrap import Bootstrap, bootstrap
from jaxcred.inference.comparison import LikelihoodRatio, likelihood_ratio
from jaxcred.inference.credible_cells import full_credibility
from jaxcred.inference.delta import delta_method
from jaxcred.inference.influence import influence
from jaxcred.inference.mean_intervals import prediction_intervals, premium_intervals
from jaxcred.inference.profile import coefficient_intervals
from jaxcred.inference.satterthwaite import Satterthwaite
from jaxcred.inference.simulation import simulate
from jaxcred.inference.term_tests import wald_test_terms
from jaxcred.likelihoods import rows as by_row
from jaxcred.regression.part_result import PartResult
from jaxcred.regression.penalised.summary import CAUTION, selection_tables
from jaxcred.results.confidence import normal_quantile
from jaxcred.results.stored import Stored
from jaxcred.results.summary import Summary, make_summary
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.errors import choose, plain


@functools.lru_cache(16)  # an index of text takes a fifteenth of a small fit to make
def _index(*names: str) -> pd.Index:
    return pd.Index(names)


class RegressionResult(Stored):
    """A fitted regression. Members have statsmodels' names where it has one."""

    _title: str

    def __init__(self, description: Description) -> None:
        self.description, estimates = description, description.estimates
        self.family, self.formula = description.family, description.data.formula.text
        self.params = pd.Series(estimates.beta, _index(*description.coefficients.names).view())
        self.bse = pd.Series(np.sqrt(np.diag(estimates.cov)), self.params.index)
        if isinstance(description.coefficients, SelectedCoefficients):
            self.bse = self.bse.mask(description.coefficients.is_selected)
        selection = description.selection
        self._selects = bool(selection and selection.selects)
        self.scale, self.converged = estimates.scale, estimates.converged
        self.aliased, self.notes = list(estimates.aliased), list(estimates.notes)
        self.nobs = description.nobs
        self.df_resid = self.nobs - description.coefficients.width

        shown = description.own_names
        self.extra = {name: estimates.extra[name] for name in shown} | description.law_extra
        self.extra_bse = {k: v for k, v in estimates.extra_bse.items() if k in self.extra}
        self.parts = {name: PartResult(description, name) for name in description.linked}

    @functools.cached_property
    def penalties(self) -> pd.Series:
        """The weight of each `lasso` or `fused` term's penalty."""
        selection = self.description.selection
        return pd.Series(selection.penalties if selection else {}, dtype=float)

    @property
    def llf(self) -> float:
        """With all constants: under REML and "h" the restricted one. A quasi family has none."""
        return self.description.llf

    @property
    def aic(self) -> float:
        return 2 * (self._parameter_count - self.llf)

    @property
    def bic(self) -> float:
        return float(np.log(self.nobs) * self._parameter_count - 2 * self.llf)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """All NaN if the data chose zeros, ties or bounds, which a p-value would ignore."""
        return (2 * ndtr(-self.tvalues.abs())).where(np.full(len(self.params), not self._selects))

    @in_float64
    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Intervals for the coefficients, with the ends in columns 0 and 1.

        `method` is "wald", "profile", or for a linear model "satterthwaite".
        """
        choose("method", method, ("wald", "profile", "satterthwaite"))
        if method == "profile":
            return coefficient_intervals(self.description, alpha)
        quantile = normal_quantile(alpha)
        if method == "satterthwaite":
            quantile = -stdtrit(np.minimum(self.df_satterthwaite, 1e12), alpha / 2)
        margin = quantile * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    @property
    @in_float64
    def df_satterthwaite(self) -> pd.Series:
        """In a linear model, the degrees of freedom of each coefficient's t statistic."""
        found = Satterthwaite(self.description).each(np.eye(len(self.params)))
        return pd.Series(found, self.params.index)

    @in_float64
    def wald_test_terms(self, method: str = "wald") -> pd.DataFrame:
        """For each term, the χ² test that all its coefficients are zero.

        In a linear model, "satterthwaite" gives F tests, with their `df_denom`.
        """
        require(self.description, "term_tests")
        return wald_test_terms(self.description, method)

    @in_float64
    def cov_params(self, kind: str | None = None) -> pd.DataFrame:
        """The coefficients' covariance: "fisher", "observed" or "robust" (the sandwich)."""
        choose("kind of covariance", kind, (None, "fisher", "observed", "robust"))
        cov = self.description.estimates.cov
        if kind is not None:
            require(self.description, f"{kind}_covariance")
            cov = self.description.coefficients.named_covariance(
                np.asarray(self.description.covariance(kind))
            )
        if self.description.selection:
            cov = np.where(np.isnan(np.outer(self.bse, self.bse)), np.nan, cov)
        return pd.DataFrame(cov, self.params.index, self.params.index, copy=True)

    @in_float64
    def predict(
        self, data: Any = None, random: str = "mean", *, exposure: Any = None, offset: Any = None
    ) -> pd.Series:
        """The expected response of each row, exposure and offset included.

        `random` is "mean" for the posterior mean, "mode" for the value at the effects' modes,
        and "none" for the collective's. A new group has the prior as its posterior.
        """
        choose("value of random", random, ("mean", "mode", "none"))
        means = partial(self.description.unit_means, random=random)
        given = {"exposure": exposure, "offset": offset}
        return self.description.data.predict(means, data, random != "none", **given)

    @in_float64
    def get_prediction(
        self, data: Any = None, alpha: float = 0.05, *, exposure: Any = None, offset: Any = None
    ) -> pd.DataFrame:
        """Each row's `mean` as in `predict`, its `std err`, and `lower` and `upper`.

        The interval is for the row's true mean, and not for its response.
        """
        require(self.description, "intervals")
        return prediction_intervals(self.description, data, alpha, exposure=exposure, offset=offset)

    @in_float64
    def simulate(self, draws: int = 1, seed: int = 0) -> pd.DataFrame:
        """New responses for the fitted rows, a column for each draw.

        Groups get new effects. Smooths and maps stay, as they do under `predict(random="none")`.
        """
        require(self.description, "simulate")
        return simulate(self.description, draws, seed)

    @in_float64
    def premiums(self, group: str | None = None, alpha: float | None = None) -> pd.DataFrame:
        """`weight`, `observed`, `prior`, `premium` and `z` for each level of `group`.

        A mixed model's `group` is a grouping factor, by default the one with most levels. Its
        `prior` is the premium without the level's own effect, with the other factors' kept.
        A GLM's is one of the formula's columns, by default the rating cell, and its `z` is 0.
        `alpha` adds `lower` and `upper`, which miss the level's true mean with that chance.
        """
        if alpha is not None:
            require(self.description, "intervals")
            return premium_intervals(self.description, group, alpha)
        return self.description.premiums(group)

    def full_credibility(
        self,
        data: Any = None,
        tolerance: float = 0.1,
        confidence: float = 0.9,
        variance: str = "prediction",
        **given: Any,
    ) -> pd.DataFrame:
        """For each row, whether its mean is within `tolerance` of the truth with `confidence`.

        `variance="sum"` is Garrido and Zhou's GLMM formula, which leaves out the covariance of
        the fixed and random parts. `exposure` and `offset` are as in `predict`.
        """
        return full_credibility(self.description, data, tolerance, confidence, variance, **given)

    def as_jax(self) -> JaxModel:
        """The model as pure JAX functions of its parameters and its data, in JAX's precision."""
        return as_jax(self.description)

    def influence(self, level: Any, group: str | None = None) -> pd.DataFrame:
        """How one level's premium moves with each row's response and weight, through the refit."""
        require(self.description, "influence")
        return influence(self.description, level, group)

    def delta_method(self, function: Callable, alpha: float = 0.05) -> pd.DataFrame:
        """The estimate, standard error and interval of a JAX function of the estimates."""
        require(self.description, "delta_method")
        return delta_method(self.description, function, alpha)

    def bootstrap(self, draws: int = 1000, **options: Any) -> Bootstrap:
        """A parametric bootstrap, whose premium intervals allow for the variances' error."""
        require(self.description, "bootstrap")
        return bootstrap(self, draws, **options)

    @in_float64
    def compare_lr_test(self, smaller: "RegressionResult") -> LikelihoodRatio:
        """The likelihood-ratio test against a nested fit: `(statistic, pvalue, df)`.

        The p-value allows for a variance of zero being on the boundary.
        """
        return likelihood_ratio(self.description, smaller.description)

    @property
    def fittedvalues(self) -> pd.Series:
        return self.predict()

    @cached_property
    def deviance(self) -> float:
        """The unscaled deviance; for a mixed model, at the effects' modes."""
        return float(self.description.by_row(by_row.deviances).sum())

    @property
    def resid_response(self) -> pd.Series:
        return self.description.data.measures.y - self.predict(random="mode")

    @property
    def resid_deviance(self) -> pd.Series:
        return self._signed_root(self.description.by_row(by_row.deviances))

    @property
    def resid_pearson(self) -> pd.Series:
        return self._signed_root(self.description.by_row(by_row.pearson_squares))

    @property
    def leverage(self) -> pd.Series:
        """The diagonal of the hat matrix."""
        return self.description.data.spread(self.description.leverages())

    def summary(self) -> Summary:
        data, selection = self.description.data, self.description.selection
        shown = slice(data.fixed.ordinary_width - len(self.aliased))
        tables = {"Coefficients": _coefficient_table(self.params[shown], self.bse[shown])}
        for name, part in self.parts.items():
            title = f"Coefficients of {name} {part.formula}, {part.link} link"
            tables[plain(title, 200)] = _coefficient_table(part.params, part.bse)
        if selection:
            tables = {title: _without_tests(t, self._selects) for title, t in tables.items()}
            tables |= selection_tables(data, selection, self.params)
        tables |= self._more_tables()
        if self.extra:
            own = pd.DataFrame({"estimate": self.extra, "std err": pd.Series(self.extra_bse)})
            tables["The family's parameters"] = own
        has_likelihood = np.isfinite(self.llf)
        facts = {
            "Formula": self.formula,
            "Family": f"{self.family.name}, {self.family.link.name} link",
            **self.description.data.facts,
            **self._more_facts(),
            "Rows": f"{self.nobs:,}",
            "Log-likelihood": f"{self.llf:.2f}" if has_likelihood else "none",
            **({"AIC": f"{self.aic:.2f}"} if has_likelihood else {}),
            "Deviance": self.deviance,
            "Scale": "by its formula"
            if self.family.dispersion in self.parts
            else float(f"{self.scale:.4g}"),
            "Converged": "yes" if self.converged else "NO",
        }
        return make_summary(self._title, facts, tables, self.notes + [CAUTION] * self._selects)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula!r}, {self.family.name}>"

    @property
    def _parameter_count(self) -> int:
        return self.description.parameter_count

    def _more_facts(self) -> dict[str, object]:
        return {}

    def _more_tables(self) -> dict[str, pd.DataFrame]:
        return {}

    def _signed_root(self, squares: np.ndarray) -> pd.Series:
        sign = np.sign(self.resid_response.to_numpy()[self.description.data.live])
        return self.description.data.spread(sign * np.sqrt(np.maximum(squares, 0)))

    def state(self) -> dict[str, Any]:
        return self.description.state()


def _without_tests(table: pd.DataFrame, selects: bool) -> pd.DataFrame:
    tests = ["est/err", "p-value"]
    known = table["std err"].notna()
    if selects:
        table = table.drop(columns=tests)
    blank = table.columns[1:]
    return table.assign(**{name: table[name].astype(object).where(known, "") for name in blank})


def _coefficient_table(params: pd.Series, bse: pd.Series) -> pd.DataFrame:
    ratio, margin = params / bse, normal_quantile(0.05) * bse
    # In every table of this library, z is the credibility factor.
    columns = {"estimate": params, "std err": bse, "est/err": ratio.map("{:z.2f}".format)}
    ends = {"2.5%": params - margin, "97.5%": params + margin}
    return pd.DataFrame(columns | {"p-value": 2 * ndtr(-ratio.abs())} | ends)

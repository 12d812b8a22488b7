"""What the results of GLMs and mixed models share."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.rows import Rows
from jaxcred.models.design import Design
from jaxcred.models.extras import free_parameters
from jaxcred.tables.errors import JaxcredError, choose
from jaxcred.tables.model_data import ModelData, Sample
from jaxcred.tables.own_parts import family_from_state, family_state
from jaxcred.tables.padding import bucket
from jaxcred.tables.precision import in_float64
from jaxcred.tables.regression.arrays import Coefficients, padded_rows
from jaxcred.tables.regression.density import each_row, times_beta
from jaxcred.tables.stored import Stored
from jaxcred.tables.summary import Summary, make_summary

NOT_CONVERGED = (
    "The fit did not converge, so do not use its estimates: simplify the model, or try another "
    "link or family."
)


class Estimates(NamedTuple):
    """These names are part of the saved format."""

    beta: np.ndarray
    cov: np.ndarray
    aliased: list[str]
    scale: float
    extra: dict[str, float]  # every own parameter of the family, as the likelihood uses it
    extra_bse: dict[str, float]
    converged: bool
    notes: list[str]


class RegressionResult(Stored):
    """A fitted regression. Members have statsmodels' names where it has one."""

    _title: str

    def __init__(self, data: ModelData, estimates: Estimates) -> None:
        self._data, self._estimates = data, estimates
        self._coefficients = Coefficients(data.fixed.names, data.sample.fixed, estimates.aliased)
        self.family, self.formula = data.family, data.formula.text
        self.params = pd.Series(estimates.beta, self._coefficients.names)
        self.bse = pd.Series(np.sqrt(np.diag(estimates.cov)), self.params.index)
        self.scale, self.converged = estimates.scale, estimates.converged
        self.aliased, self.notes = list(estimates.aliased), list(estimates.notes)
        self.nobs = len(data.sample.frame)
        self.df_resid = self.nobs - len(self.params)

        own = [p.name for p in self.family.parameters]
        shown = [name for name in own if name != self.family.dispersion]
        self.extra = {name: estimates.extra[name] for name in shown}
        self.extra_bse = {k: v for k, v in estimates.extra_bse.items() if k in shown}

    @property
    def llf(self) -> float:
        raise NotImplementedError

    @property
    def aic(self) -> float:
        return 2 * (self._count_parameters() - self.llf)

    @property
    def bic(self) -> float:
        return float(np.log(self.nobs) * self._count_parameters() - 2 * self.llf)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        return 2 * ndtr(-self.tvalues.abs())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals for the coefficients, with the ends in columns 0 and 1."""
        margin = normal_quantile(alpha) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    @in_float64
    def cov_params(self, kind: str | None = None) -> pd.DataFrame:
        """The coefficients' covariance: "fisher", "observed" or "robust" (the sandwich)."""
        choose("kind of covariance", kind, (None, "fisher", "observed", "robust"))
        cov = self._estimates.cov
        if kind is not None:
            cov = self._coefficients.named_covariance(np.asarray(self._covariance(kind)))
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
        if data is None and exposure is None and offset is None:
            sample, known = self._data.own_sample()
            values = np.where(self._data.measures.exposure == 0, 0.0, np.nan)
            values[known] = self._unit_means(sample, random) * sample.measures.exposure
            return pd.Series(values, self._data.frame.index)
        data = self._data.frame if data is None else data
        sample = self._data.new_sample(
            data, groups=random != "none", exposure=exposure, offset=offset
        )
        values = self._unit_means(sample, random) * sample.measures.exposure
        return pd.Series(values, sample.frame.index)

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
        from jaxcred.tables.full_credibility import full_credibility

        return full_credibility(self, data, tolerance, confidence, variance, **given)

    def influence(self, level: Any, group: str | None = None) -> pd.DataFrame:
        """How one level's premium moves with each row's response and weight, through the refit."""
        from jaxcred.tables.sensitivity import influence

        return influence(self, level, group)

    def delta_method(self, function: Callable, alpha: float = 0.05) -> pd.DataFrame:
        """The estimate, standard error and interval of a JAX function of the estimates."""
        from jaxcred.tables.sensitivity import delta_method

        return delta_method(self, function, alpha)

    def bootstrap(self, draws: int = 1000, **options: Any) -> Any:
        """A parametric bootstrap, whose premium intervals allow for the variances' error."""
        from jaxcred.tables.sensitivity import bootstrap

        return bootstrap(self, draws, **options)

    @in_float64
    def compare_lr_test(self, smaller: "RegressionResult") -> Any:
        """The likelihood-ratio test against a nested fit: `(statistic, pvalue, df)`.

        The p-value allows for a variance of zero being on the boundary.
        """
        from jaxcred.tables.regression.comparison import likelihood_ratio

        return likelihood_ratio(self, smaller)

    @property
    def fittedvalues(self) -> pd.Series:
        return self.predict()

    @cached_property
    def deviance(self) -> float:
        """The unscaled deviance; for a mixed model, at the effects' modes."""
        return float(self._by_row(by_row.deviances).sum())

    @property
    def resid_response(self) -> pd.Series:
        return self._data.measures.y - self.predict(random="mode")

    @property
    def resid_deviance(self) -> pd.Series:
        return self._signed_root(self._by_row(by_row.deviances))

    @property
    def resid_pearson(self) -> pd.Series:
        return self._signed_root(self._by_row(by_row.pearson_squares))

    @property
    def leverage(self) -> pd.Series:
        """The diagonal of the hat matrix."""
        return self._spread(self._leverages())

    def summary(self) -> Summary:
        interval = self.conf_int()
        columns = [self.params, self.bse, self.tvalues.round(2), self.pvalues.round(4)]
        table = pd.concat([*columns, interval], axis=1)
        table.columns = ["estimate", "std err", "z", "P>|z|", "2.5%", "97.5%"]
        tables = {"Coefficients": table, **self._more_tables()}
        if self.extra:
            own = pd.DataFrame({"estimate": self.extra, "std err": pd.Series(self.extra_bse)})
            tables["The family's parameters"] = own
        has_likelihood = np.isfinite(self.llf)
        facts = {
            "Formula": self.formula,
            "Family": f"{self.family.name}, {self.family.link.name} link",
            **{role.capitalize(): name for role, name in self._data.roles.items()},
            **self._more_facts(),
            "Rows": f"{self.nobs:,}",
            "Log-likelihood": f"{self.llf:.4f}" if has_likelihood else "none",
            **({"AIC": f"{self.aic:.2f}"} if has_likelihood else {}),
            "Deviance": f"{self.deviance:.8g}",
            "Scale": self.scale,
            "Converged": "yes" if self.converged else "NO",
        }
        return make_summary(self._title, facts, tables, self.notes)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula!r}, {self.family.name}>"

    def _covariance(self, kind: str) -> Any:
        raise NotImplementedError

    def _unit_means(self, sample: Sample, random: str) -> np.ndarray:
        """Each row's expected response for one unit of exposure."""
        raise NotImplementedError

    def _fitted_eta(self) -> Any:
        """η of the padded rows that count, at the modes."""
        raise NotImplementedError

    def _eta(self, sample: Sample) -> np.ndarray:
        """Each row's η with its offset, without its exposure, at the modes."""
        return self._fixed_eta(sample)

    def _eta_variances(self, sample: Sample, kind: str = "prediction") -> np.ndarray:
        """Each row's Var(η̂ − η), or with `kind="sum"` the fixed and random parts' added."""
        raise NotImplementedError

    def _leverages(self) -> np.ndarray:
        raise NotImplementedError

    def _more_facts(self) -> dict[str, object]:
        return {}

    def _more_tables(self) -> dict[str, pd.DataFrame]:
        return {}

    def _count_parameters(self) -> int:
        return len(self.params) + len(free_parameters(self.family))

    @cached_property
    @in_float64
    def _arrays(self) -> tuple[Design, Rows]:
        rows = padded_rows(self._data.sample.measures, self.family)
        return self._coefficients.design(self._data.sample.fixed, len(rows.y)), rows

    @property
    def _beta(self) -> np.ndarray:
        """The coefficients in the solver's coordinates."""
        return self._coefficients.solved(self._estimates.beta)

    @property
    def _extra(self) -> Extra:
        return {name: jnp.asarray(value, float) for name, value in self._estimates.extra.items()}

    def _design(self, sample: Sample) -> Design:
        if sample is self._data.sample:
            return self._arrays[0]
        return self._coefficients.design(sample.fixed, bucket(len(sample.frame)))

    def _fixed_eta(self, sample: Sample) -> np.ndarray:
        """Xβ + offset, without the exposure."""
        eta = np.asarray(times_beta(self._design(sample), self._beta))
        return eta[: len(sample.frame)] + sample.measures.offset

    @in_float64
    def _by_row(self, function: Callable) -> np.ndarray:
        """A function of `likelihoods.rows` on the rows that count, at dispersion 1."""
        extra = by_row.unit_dispersion(self.family, self._extra)
        values = each_row(function, self.family, self._fitted_eta(), self._arrays[1], extra)
        return np.asarray(values)[: self.nobs]

    def _spread(self, values: np.ndarray) -> pd.Series:
        """Values of the rows that count, with 0 for the others."""
        spread = np.zeros(len(self._data.frame))
        spread[self._data.live] = values
        return pd.Series(spread, self._data.frame.index)

    def _signed_root(self, squares: np.ndarray) -> pd.Series:
        sign = np.sign(self.resid_response.to_numpy()[self._data.live])
        return self._spread(sign * np.sqrt(np.maximum(squares, 0)))

    def _state(self) -> dict[str, Any]:
        return {
            "family": family_state(self.family),
            "data": self._data.state(),
            "estimates": self._estimates._asdict(),
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any], **own: Any) -> Self:
        return cls(*restore(state, own.get("family")))


def restore(state: dict[str, Any], family: Family | None) -> tuple[ModelData, Estimates]:
    family = family_from_state(state["family"], family)
    return ModelData.from_state(state["data"], family), Estimates(**state["estimates"])


def collect_estimates(fit: Any, coefficients: Coefficients, notes: list[str]) -> Estimates:
    """An array-level fit in the user's coordinates."""
    return Estimates(
        coefficients.named(fit.beta),
        coefficients.named_covariance(fit.cov),
        coefficients.aliased,
        float(fit.scale),
        {name: float(value) for name, value in fit.extra.items()},
        {name: float(value) for name, value in fit.extra_bse.items()},
        bool(fit.settled),
        notes + ([] if fit.settled else [NOT_CONVERGED]),
    )


def normal_quantile(alpha: float) -> float:
    if not 0 < alpha < 1:
        raise JaxcredError(f"alpha is {alpha}, but it must lie between 0 and 1, such as 0.05.")
    return float(ndtri(1 - alpha / 2))

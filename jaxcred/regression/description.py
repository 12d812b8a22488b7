"""A plain description of a fitted regression: what results and inference functions work from."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.formulas.arrays import Coefficients, sample_rows
from jaxcred.formulas.factors import Factor
from jaxcred.formulas.model_data import ModelData, Sample
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.families import NEGATIVE_BINOMIAL, is_kind
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.rows import Rows
from jaxcred.models.design import Design
from jaxcred.models.extras import free_parameters
from jaxcred.models.mixed.averages import Cases
from jaxcred.models.specification import Model, Modes, Problem
from jaxcred.regression.problem import Fitted
from jaxcred.results.own_parts import family_from_state, family_state
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.errors import JaxcredError, choose

NOT_CONVERGED = (
    "The fit did not converge, so do not use its estimates: simplify the model, or try another "
    "link or family."
)
_NO_SPREAD = 1e7  # a negative binomial's shape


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


class Description:
    """The data, the estimates, and the arrays that follow from them.

    A GLM is a model without random terms. Call the methods in float64.
    """

    model: Model  # as it was fitted
    fitted: Fitted  # the engine's arguments at the estimates
    llf: float

    def __init__(
        self, data: ModelData, estimates: Estimates, factors: Sequence[Factor] = ()
    ) -> None:
        self.data, self.estimates, self.factors = data, estimates, factors
        self.family, self.nobs = data.family, len(data.sample.frame)
        self.coefficients = Coefficients(data.fixed.names, data.sample.fixed, estimates.aliased)

    def premiums(self, group: str | None) -> pd.DataFrame:
        raise NotImplementedError

    def covariance(self, kind: str) -> Any:
        """β's, in the solver's coordinates."""
        raise NotImplementedError

    def unit_means(self, sample: Sample, random: str) -> np.ndarray:
        """Each row's expected response for one unit of exposure."""
        raise NotImplementedError

    def fitted_eta(self) -> Any:
        """η of the rows that count, at the modes."""
        raise NotImplementedError

    def eta(self, sample: Sample) -> np.ndarray:
        """Each row's η with its offset, without its exposure, at the modes."""
        return self.fixed_eta(sample)

    def eta_variances(
        self, sample: Sample, kind: str = "prediction", multiple: float = 1.0
    ) -> np.ndarray:
        """Each row's Var(η̂ − η), or with `kind="sum"` the fixed and random parts' added.

        Each fitted row has `multiple` times its information, and the estimates stay as they are.
        """
        raise NotImplementedError

    def leverages(self) -> np.ndarray:
        raise NotImplementedError

    def solver_point(self) -> tuple[np.ndarray, Modes]:
        """The estimates as the solver's vector, and the modes that go with it."""
        raise NotImplementedError

    def maximum_llf(self) -> float:
        """The likelihood's maximum, whichever criterion gave the estimates."""
        raise NotImplementedError

    def converged_fit(self) -> Fitted:
        if not self.estimates.converged:
            raise JaxcredError(
                "The fit did not converge, so it has no estimates to examine: simplify the model, "
                "or try another link or family."
            )
        return self.fitted

    def position(self, group: str | None) -> int:
        """A grouping factor's place in `factors`."""
        names = [factor.name for factor in self.factors]
        # The inner factor of (1 | a/b) answers to "a:b" and to "b".
        inner = [f.name for f in self.factors if f.columns[-1] == group]
        group = inner[0] if group not in names and len(inner) == 1 else group
        if group is not None:
            choose("grouping factor", group, names)
        return 0 if group is None else names.index(group)

    @property
    def parameter_count(self) -> int:
        variances = sum(term.free for term in self.model.terms)
        return len(self.estimates.beta) + len(free_parameters(self.family)) + variances

    @property
    def own_names(self) -> list[str]:
        """The family's own parameters, other than its dispersion."""
        return [p.name for p in self.family.parameters if p.name != self.family.dispersion]

    @cached_property
    @in_float64
    def problem(self) -> Problem:
        """The rows that count, without any grouping."""
        rows = sample_rows(self.data.sample.measures, self.family)
        return Problem(self.coefficients.design(self.data.sample.fixed), rows)

    @property
    def arrays(self) -> tuple[Design, Rows]:
        return self.problem[:2]

    @property
    def beta(self) -> np.ndarray:
        """The coefficients in the solver's coordinates."""
        return self.coefficients.solved(self.estimates.beta)

    @property
    def cov(self) -> np.ndarray:
        """Their reported covariance, likewise."""
        return self.coefficients.solved_covariance(self.estimates.cov)

    @property
    def extra(self) -> Extra:
        return {name: np.asarray(value, float) for name, value in self.estimates.extra.items()}

    def design(self, sample: Sample) -> Design:
        if sample is self.data.sample:
            return self.problem.design
        return self.coefficients.design(sample.fixed)

    def fixed_eta(self, sample: Sample) -> np.ndarray:
        """Xβ + offset, without the exposure."""
        return np.asarray(self.design(sample).dot(self.beta) + sample.measures.offset)

    def cases(self, sample: Sample) -> Cases:
        """A sample's rows, as predictions take them."""
        return Cases((self.fixed_eta(sample),), self.extra)

    @in_float64
    def by_row(self, function: Callable) -> np.ndarray:
        """A function of `likelihoods.rows` on the rows that count, at dispersion 1."""
        extra = by_row.unit_dispersion(self.family, self.extra)
        return function(self.family, self.fitted_eta(), self.problem.rows, extra)

    def state(self) -> dict[str, Any]:
        return {
            "family": family_state(self.family),
            "data": self.data.state(),
            "estimates": self.estimates._asdict(),
        }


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


def limit_notes(family: Family, estimates: Estimates) -> list[str]:
    if not (is_kind(family, NEGATIVE_BINOMIAL) and "shape" in estimates.extra_bse):
        return []
    if not estimates.extra["shape"] > _NO_SPREAD:
        return []
    return [
        "The shape has run to infinity: the counts vary no more than a Poisson's, so this fit is "
        'that of family="poisson".'
    ]

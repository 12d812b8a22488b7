"""A fit by moments, as its predictions and inference see it."""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxcred.engine import (
    Cases,
    Etas,
    Fitted,
    Grouping,
    Model,
    Modes,
    NewRows,
    Parameters,
    Problem,
    henderson_covariance,
)
from jaxcred.fitted.description import Description
from jaxcred.fitted.estimates import Estimates
from jaxcred.fitted.problem import make_terms, with_factors
from jaxcred.likelihoods import families, laws
from jaxcred.likelihoods.rows import Rows
from jaxcred.model_frame.factors import find_factors
from jaxcred.model_frame.model_data import ModelData, Sample
from jaxcred.models.linear.multiplicative import (
    Nesting,
    find_balance,
    held_multipliers,
    standardised,
)
from jaxcred.regression.mixed import diagnostics
from jaxcred.regression.mixed.mixed_description import MixedDescription
from jaxcred.regression.mixed.moment_levels import moment_effects, nested_levels
from jaxcred.regression.mixed.prediction import Predictor
from jaxcred.results.premium_table import premium_table
from jaxcred.runtime.precision import in_float64
from jaxcred.support.refusals import refusal
from jaxcred.tables.errors import JaxcredError
from jaxcred.terms.term import RandomTerm


class _Multipliers(NamedTuple):
    """Stands in for a `Predictor` and its `Posterior`, where only means are asked for."""

    logs: list[np.ndarray]

    def shifts(self, codes: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Each factor's log multiplier, for each row."""
        pairs = zip(self.logs, codes, strict=True)
        return [np.append(logs, 0).take(of_rows, mode="clip") for logs, of_rows in pairs]

    def probe(self, sample: Sample, codes: Sequence[np.ndarray]) -> tuple[Self, NewRows]:
        return self, NewRows(tuple(Grouping(of_rows, None) for of_rows in codes))

    def means(self, cases: Cases, new_rows: NewRows, without: Collection[int] = ()) -> np.ndarray:
        shifts = enumerate(self.shifts([grouping.group for grouping in new_rows.groupings]))
        return np.exp(sum((shift for k, shift in shifts if k not in without), cases.etas[0]))


class MomentDescription(MixedDescription):
    """A premium is the GLM's mean times a multiplier for each factor, which is 1 for a new level.

    Errors come from `linear`, and all that asks for the engine's `fitted` is refused.
    """

    def __init__(
        self,
        data: ModelData,
        law: laws.Law,
        estimates: Estimates,
        factors: list[RandomTerm],
        z: list[np.ndarray],
        balance: float | None = None,
    ) -> None:
        super().__init__(data, law, estimates, factors)
        self.z, self._balance = z, balance
        pairs = zip(self.effects.standard, self.roots, strict=True)
        self.logs = [(u @ root)[:, 0] for u, root in pairs]

    @property
    def fitted(self) -> Fitted:  # type: ignore[override]
        raise refusal("estimates", "moments")

    @property
    def balance(self) -> float:
        """The log of the factor that made the fitted rows' premiums add up to their claims."""
        if self._balance is None:
            nesting = self._nesting(self.data, self.factors)
            self._balance = find_balance(self.family, self.problem, self.beta, self.extra, nesting)
        return self._balance

    def _nesting(self, data: ModelData, factors: Sequence[RandomTerm]) -> Nesting:
        between = [root.item() ** 2 for root in self.roots[::-1]]
        return nested_levels(data, factors)._replace(between=between, within=self.estimates.scale)

    def on_rows(self, data: ModelData, extends: bool) -> Self:
        named = {factor.name: factor for factor in find_factors(data)}
        factors = [named[factor.name] for factor in self.factors]
        # Other rows centre the columns elsewhere, so the solver's β must be theirs too.
        glm, nesting = Description(data, self.estimates), self._nesting(data, factors)
        fit = held_multipliers(self.family, glm.problem, glm.beta, glm.extra, nesting, self.balance)
        if not (fit.levels[-1].premium > 0).all():
            raise JaxcredError("The new rows leave a group no positive premium: check them.")
        effects, z = moment_effects(fit, self.effects.held), [level.z for level in fit.levels[::-1]]
        estimates = self.estimates._replace(effects=effects)
        return type(self)(data, self.law, estimates, factors, z, self.balance)

    def maximum_llf(self) -> float:
        raise refusal("likelihood_ratio", "moments")

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        return {
            factor.name: pd.DataFrame(root**2, factor.effects, factor.effects)
            for factor, root in zip(self.factors, self.roots, strict=True)
        }

    @property
    def predictor(self) -> _Multipliers:  # type: ignore[override]
        return _Multipliers(self.logs)

    def eta(self, sample: Sample) -> np.ndarray:
        return sum(self.predictor.shifts(self.codes(sample)), self.fixed_eta(sample))

    def fitted_etas(self) -> Etas:
        sample = self.data.sample
        return (self.eta(sample) + np.log(sample.measures.exposure),)

    def unit_means(self, sample: Sample, random: str) -> np.ndarray:
        return np.exp(self.fixed_eta(sample) if random == "none" else self.eta(sample))

    def premiums(self, group: str | None) -> pd.DataFrame:
        k, (sample, known) = self.position(group), self.data.predictable_sample()
        codes = [factor.levels.codes[known] for factor in self.factors]
        shifts = self.predictor.shifts(codes)
        eta, groups = sum(shifts, self.fixed_eta(sample)), self.factors[k].levels
        prior, premium = np.exp(eta - shifts[k]), np.exp(eta)
        return premium_table(
            groups._replace(codes=codes[k]), sample.measures, prior, premium, self.z[k]
        )

    @cached_property
    @in_float64
    def linear(self) -> Fitted:
        """The linear mixed model of the standardised data, which has the same two moments.

        Its effects are the multipliers' differences from their parents'.
        """
        beta, design, codes = self.beta, self.problem.design, self.codes(self.data.sample)
        ratio, weight = standardised(self.family, beta, self.problem, self.extra)
        problem = Problem(design, Rows(design.dot(beta) + ratio - 1, weight, np.zeros(len(ratio))))
        terms = make_terms(self.factors, laws.NORMAL, self.effects.held)
        problem = with_factors(problem, self.data, self.factors, terms, self.effects.bases)
        shifts, modes = self.predictor.shifts(codes), []
        for k, (logs, root) in enumerate(zip(self.logs, self.roots, strict=True)):
            above = np.zeros(len(logs))
            above[codes[k]] = sum(shifts[k + 1 :])
            modes.append((np.exp(above) * np.expm1(logs))[:, None] / (root.item() or 1))
        extra = {"dispersion": np.asarray(self.estimates.scale)}
        at = Parameters(beta, tuple(self.roots), extra, shapes=(np.zeros(0),) * len(terms))
        return Fitted(Model(families.NORMAL, terms), at, Modes(beta, tuple(modes)), problem)

    @cached_property
    def _errors(self) -> Predictor:
        return Predictor(self.linear, self.factors, self.data.sample)

    def covariance(self, kind: str) -> Any:
        model, at, modes, problem = self.linear
        if kind == "robust":
            groups = [factor.levels.codes[self.data.live] for factor in self.factors]
            # The multipliers were fitted before the balance, so their residuals are those ratios'.
            ratio = problem.rows.y - problem.design.dot(at.beta) + 1
            rows = problem.rows._replace(y=problem.rows.y + ratio * np.expm1(self.balance))
            unbalanced = self.linear._replace(problem=problem._replace(rows=rows))
            return diagnostics.cluster_covariance(unbalanced, (at.beta, modes), groups)
        return np.asarray(henderson_covariance(model, True, at, modes, problem))

    def eta_variances(
        self, sample: Sample, kind: str = "prediction", multiple: float = 1.0
    ) -> np.ndarray:
        given = (sample, self.codes(sample), self.design(sample), np.eye(len(self.beta)))
        return self._errors.variances(*given, kind == "sum", multiple)

    @in_float64
    def leverages(self) -> np.ndarray:
        information = self.linear.problem.rows.weight / self.estimates.scale
        return information * self.eta_variances(self.data.sample)

    def state(self) -> dict[str, Any]:
        return (
            super().state()
            | {"z": self.z}
            | ({"balance": self.balance} if self.data.is_updated else {})
        )

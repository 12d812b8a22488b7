"""A fitted GLMM or HGLM, as its predictions and inference see it."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.formulas.factors import Factor
from jaxcred.formulas.model_data import ModelData, Sample
from jaxcred.likelihoods import laws
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.families import BINOMIAL, POISSON, QUASI_BINOMIAL, QUASI_POISSON, is_kind
from jaxcred.likelihoods.links import LOG, LOGIT
from jaxcred.models.extras import pack_extra
from jaxcred.models.fixed_part import with_distinct_rows
from jaxcred.models.mixed import hierarchical as h
from jaxcred.models.mixed import uncertainty
from jaxcred.models.specification import Anchor, Model, Modes, Parameters
from jaxcred.regression.description import Description, Estimates
from jaxcred.regression.mixed import diagnostics
from jaxcred.regression.mixed.fitting import fit_table
from jaxcred.regression.mixed.notes import Effects
from jaxcred.regression.mixed.prediction import Predictor, posterior_means
from jaxcred.regression.problem import Fitted, make_terms, with_factors
from jaxcred.results.own_parts import law_state
from jaxcred.results.premium_table import premium_table
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.errors import warn

_IMBALANCE = 0.05


class MixedDescription(Description):
    def __init__(
        self,
        data: ModelData,
        law: laws.Law,
        estimates: Estimates,
        effects: Effects,
        factors: list[Factor],
    ) -> None:
        super().__init__(data, estimates, factors)
        self.law, self.effects, self.llf = law, effects, effects.llf
        self.roots = [b @ t for b, t in zip(effects.bases, effects.triangles, strict=True)]  # Λ

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        normal = self.law == laws.NORMAL
        values = [r @ r.T if normal else self.law.variance_at(r) for r in self.roots]
        return {
            factor.name: pd.DataFrame(np.array(value), factor.effects, factor.effects)
            for factor, value in zip(self.factors, values, strict=True)
        }

    def premiums(self, group: str | None) -> pd.DataFrame:
        k = self.position(group)
        sample, known = self.data.own_sample()
        codes = [factor.levels.codes[known] for factor in self.factors]
        cases, probed = self.cases(sample), self.predictor.probe(sample, codes)
        prior, premium = (posterior_means(*probed, cases, without) for without in ([k], []))
        z = self.predictor.credibility(k, self._information_at(prior[self.data.live[known]]))
        groups = self.factors[k].levels._replace(codes=codes[k])
        table = premium_table(groups, sample.measures, prior, premium, z)
        self._check_balance(table)
        return table

    def _check_balance(self, table: pd.DataFrame) -> None:
        """Under a canonical link, exact posterior means add up to the claims."""
        counts = is_kind(self.family, POISSON, QUASI_POISSON) and self.family.link == LOG
        shares = is_kind(self.family, BINOMIAL, QUASI_BINOMIAL) and self.family.link == LOGIT
        if not (counts or shares) or "Intercept" not in self.coefficients.names:
            return
        ratio = (table.weight * table.premium).sum() / (table.weight * table.observed).sum()
        if abs(ratio - 1) > _IMBALANCE:
            warn(
                f"These premiums add up to {ratio:.0%} of the claims, because the fitting method "
                "is biased on such thin data: use gamma effects for counts, or maximum "
                'likelihood, with method="quadrature" in glmm or "marginal" in hglm.'
            )

    @cached_property
    def model(self) -> Model:  # type: ignore[override]
        effects = self.effects
        terms = make_terms(self.factors, self.law, effects.held)
        return Model(self.family, terms, effects.method, effects.restricted, effects.nodes)

    @cached_property
    @in_float64
    def fitted(self) -> Fitted:  # type: ignore[override]
        """An effect of variance zero is 0 under any law, so there the normal law stands in."""
        effects, pairs = self.effects, zip(self.model.terms, self.roots, strict=True)
        terms = tuple(
            term if root.any() else term._replace(law=laws.NORMAL) for term, root in pairs
        )
        problem = with_distinct_rows(self.model, self.problem)
        problem = with_factors(problem, self.data, self.factors, terms, effects.bases)
        if effects.anchor is not None:
            order = self.coefficients.order
            problem = problem._replace(anchor=Anchor(*(a[order] for a in effects.anchor)))
        at = Parameters(self.beta, tuple(self.roots), self.extra)
        exact = effects.method == "exact" and terms[0].law == laws.NORMAL  # as Laplace then is
        model = self.model._replace(terms=terms, method="laplace" if exact else effects.method)
        return Fitted(model, at, Modes(at.beta, tuple(effects.standard)), problem)

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.fitted, self.factors, self.data.sample)

    def codes(self, sample: Sample) -> list[np.ndarray]:
        if sample is self.data.sample:
            return [factor.levels.codes[self.data.live] for factor in self.factors]
        return [factor.locate(sample.frame)[0] for factor in self.factors]

    def _information_at(self, unit_means: np.ndarray) -> np.ndarray:
        """Each fitted row's Fisher information about η, if it had this mean."""
        rows, measures = self.problem.rows, self.data.sample.measures
        eta = by_row.linked(
            self.family, unit_means * (measures.exposure if rows.exposure is None else 1)
        )
        return np.abs(by_row.working_weight(self.family, eta, rows, self.extra))

    def unit_means(self, sample: Sample, random: str) -> np.ndarray:
        posterior, probes = self.predictor.probe(
            sample, None if random == "none" else self.codes(sample)
        )
        if random == "mode":
            return np.asarray(posterior.at_modes(self.cases(sample), probes))
        without = range(len(self.factors)) if random == "none" else ()
        return posterior_means(posterior, probes, self.cases(sample), without)

    def eta(self, sample: Sample) -> np.ndarray:
        posterior, probes = self.predictor.probe(sample, self.codes(sample))
        return self.fixed_eta(sample) + posterior.shifts(probes)[0]

    @cached_property
    def _adjustment(self) -> np.ndarray:
        """The matrix that carries Henderson's covariance of β to the reported one."""
        reported = self.cov
        if self.effects.anchor is not None or not np.isfinite(reported).all():
            return np.eye(len(reported))
        ours, theirs = (np.linalg.cholesky(c) for c in (reported, self.covariance("fisher")))
        return np.linalg.solve(theirs.T, ours.T).T

    def eta_variances(
        self, sample: Sample, kind: str = "prediction", multiple: float = 1.0
    ) -> np.ndarray:
        given = (sample, self.codes(sample), self.design(sample))
        return self.predictor.variances(*given, self._adjustment, kind == "sum", multiple)

    def fitted_eta(self) -> Any:
        return h.predictors(*self.fitted)[0]

    @in_float64
    def leverages(self) -> np.ndarray:
        sample = self.data.sample
        given = (sample, self.codes(sample), self.design(sample))
        variances = self.predictor.variances(
            *given, np.eye(len(self.coefficients.names)), False, 1.0
        )
        return self.by_row(by_row.fisher_weight) * variances / self.estimates.scale

    def covariance(self, kind: str) -> Any:
        model, rest = self.fitted.model, self.fitted[1:]
        if kind == "robust":
            return diagnostics.cluster_covariance(self.fitted, self.solver_point())
        if kind == "observed" and not self.model.joint:
            return self.cov
        return np.asarray(uncertainty.henderson_covariance(model, kind == "fisher", *rest))

    def solver_point(self) -> tuple[np.ndarray, Modes]:
        model, at, modes, _ = self.fitted
        pairs = zip(self.effects.triangles, model.terms, strict=True)
        entries = [triangle[term.entries] for triangle, term in pairs]
        outer, inner = (at.beta[:0], at.beta) if model.joint else (at.beta, at.beta[:0])
        raw = pack_extra(model.family, at.extra, (), at.beta)
        return np.concatenate([outer, *entries, raw]), modes._replace(beta=inner)

    def maximum_llf(self) -> float:
        """As in lme4, a fit by another criterion is fitted again."""
        if not (self.model.restricted or self.model.is_linearised):
            return self.llf
        held = zip(self.cov_re.items(), self.effects.held, strict=True)
        variance = {name: cov for (name, cov), is_held in held if is_held}
        return fit_table(self.data, self.law, "laplace", variance, reml=False)[1].llf

    def state(self) -> dict[str, Any]:
        law = law_state(self.law, self.family)
        return super().state() | {"law": law, "effects": self.effects._asdict()}

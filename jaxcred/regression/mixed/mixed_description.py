"""A fitted GLMM or HGLM, as its predictions and inference see it."""

from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcred.formulas.arrays import to_device
from jaxcred.formulas.factors import Factor
from jaxcred.formulas.model_data import ModelData, Sample
from jaxcred.likelihoods import laws
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.families import BINOMIAL, POISSON, QUASI_BINOMIAL, QUASI_POISSON, is_kind
from jaxcred.likelihoods.links import LOG, LOGIT
from jaxcred.models.extras import pack_extra
from jaxcred.models.likelihood import fisher_weight
from jaxcred.models.mixed import hierarchical as h
from jaxcred.models.mixed import uncertainty
from jaxcred.models.mixed.model import Anchor, Model, Modes, Parameters
from jaxcred.regression.density import each_row
from jaxcred.regression.description import Description, Estimates
from jaxcred.regression.mixed import diagnostics
from jaxcred.regression.mixed.fitting import fit_table
from jaxcred.regression.mixed.notes import Effects
from jaxcred.regression.mixed.prediction import Predictor
from jaxcred.regression.problem import Fitted, make_problem, make_terms
from jaxcred.results.own_parts import law_state
from jaxcred.results.premium_table import premium_table
from jaxcred.runtime.compiled import compiled
from jaxcred.runtime.padding import pad
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.errors import warn

_IMBALANCE = 0.05

_predictor = compiled(h.predictor, static_argnums=0)
_henderson = compiled(uncertainty.henderson_covariance, static_argnums=(0, 1))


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
        values = [r @ r.T if normal else self.law.variance_at(jnp.asarray(r)) for r in self.roots]
        return {
            factor.name: pd.DataFrame(np.array(value), factor.effects, factor.effects)
            for factor, value in zip(self.factors, values, strict=True)
        }

    def premiums(self, group: str | None) -> pd.DataFrame:
        k = self.position(group)
        sample, known = self.data.own_sample()
        codes = [factor.levels.codes[known] for factor in self.factors]
        eta = self.fixed_eta(sample)
        prior = self.predictor.means(eta, sample, codes, without=k)
        premium = self.predictor.means(eta, sample, codes)

        live = self.data.live[known]
        weight = self._information_at(prior[live])
        z = self.predictor.credibility(k, self.data.sample, codes[k][live], weight)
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
        problem = make_problem(self.data, self.factors, terms, *self.arrays, effects.bases)
        if effects.anchor is not None:
            order = self.coefficients.order
            problem = problem._replace(
                anchor=Anchor(*to_device([a[order] for a in effects.anchor]))
            )
        standard = tuple(
            pad(u, term.levels) for u, term in zip(effects.standard, terms, strict=True)
        )
        beta, roots, standard = to_device((self.beta, tuple(self.roots), standard))
        at = Parameters(beta, roots, self.extra)
        exact = effects.method == "exact" and terms[0].law == laws.NORMAL  # as Laplace then is
        model = self.model._replace(terms=terms, method="laplace" if exact else effects.method)
        return Fitted(model, at, Modes(beta, standard), problem)

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.fitted, self.factors)

    def codes(self, sample: Sample) -> list[np.ndarray]:
        if sample is self.data.sample:
            return [factor.levels.codes[self.data.live] for factor in self.factors]
        return [factor.locate(sample.frame)[0] for factor in self.factors]

    def _information_at(self, unit_means: np.ndarray) -> np.ndarray:
        """Each fitted row's Fisher information about η, if it had this mean."""
        rows, measures = self.arrays[1], self.data.sample.measures
        eta = pad(unit_means * (measures.exposure if rows.exposure is None else 1), len(rows.y))
        eta[self.nobs :] = eta[0]
        found = each_row(_information_at_mean, self.family, eta, rows, self.extra)
        return np.abs(np.asarray(found)[: self.nobs])

    def unit_means(self, sample: Sample, random: str) -> np.ndarray:
        if random == "mode":
            return np.asarray(self.family.link.inverse(jnp.asarray(self.eta(sample))))
        codes = None if random == "none" else self.codes(sample)
        return self.predictor.means(self.fixed_eta(sample), sample, codes)

    def eta(self, sample: Sample) -> np.ndarray:
        return self.fixed_eta(sample) + self.predictor.at_modes(sample, self.codes(sample))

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
        return _predictor(*self.fitted)

    @in_float64
    def leverages(self) -> np.ndarray:
        sample = self.data.sample
        given = (sample, self.codes(sample), self.design(sample))
        variances = self.predictor.variances(
            *given, np.eye(len(self.coefficients.names)), False, 1.0
        )
        return self.by_row(fisher_weight) * variances / self.estimates.scale

    def covariance(self, kind: str) -> Any:
        model, *rest = self.fitted
        if kind == "robust":
            return diagnostics.cluster_covariance(self.fitted, self.factors)
        if kind == "observed" and not self.model.joint:
            return self.cov
        return np.asarray(_henderson(model, kind == "fisher", *rest))

    def solver_point(self) -> tuple[np.ndarray, Modes]:
        model, at, modes, _ = self.fitted
        pairs = zip(self.effects.triangles, model.terms, strict=True)
        entries = [triangle[term.entries][: term.free] for triangle, term in pairs]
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


def _information_at_mean(family: Any, mean: Any, rows: Any, extra: Any) -> Any:
    return by_row.working_weight(family, family.link.forward(mean), rows, extra)

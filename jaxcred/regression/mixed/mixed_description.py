"""A fitted GLMM or HGLM, as its predictions and inference see it."""

from functools import cached_property, partial
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxcred.diagnostics.plausibility import check_premiums
from jaxcred.engine import (
    Fitted,
    Model,
    Modes,
    NewRows,
    Posterior,
    Ridge,
    Targets,
    linked_values,
    orders,
    row_partials,
    uncertainty,
    with_distinct_rows,
)
from jaxcred.fitted.description import Description
from jaxcred.fitted.estimates import Effects, Estimates
from jaxcred.fitted.pieces import in_pieces
from jaxcred.fitted.problem import (
    kriged_at,
    make_terms,
    with_every_cell,
    with_factors,
    with_intercept,
)
from jaxcred.inference.credible_intervals.mixtures import Mixture
from jaxcred.inference.credible_intervals.scales import Scale
from jaxcred.inference.credible_intervals.true_means import Kriging, TrueMeans
from jaxcred.inference.wald import variance_intervals
from jaxcred.likelihoods import laws
from jaxcred.likelihoods import rows as by_row
from jaxcred.model_frame.factors import find_factors
from jaxcred.model_frame.model_data import ModelData, Sample
from jaxcred.regression.mixed import diagnostics
from jaxcred.regression.mixed.fitting import fit_table, law_parameters
from jaxcred.regression.mixed.prediction import Predictor, posterior_means
from jaxcred.regression.mixed.updating import carried_effects, conditional_modes
from jaxcred.results.own_parts import law_state
from jaxcred.results.premium_table import premium_table
from jaxcred.runtime.precision import in_float64
from jaxcred.solvers import linalg
from jaxcred.terms.term import RandomTerm, parts_of


class MixedDescription(Description):
    def __init__(
        self,
        data: ModelData,
        law: laws.Law,
        estimates: Estimates,
        factors: list[RandomTerm],
    ) -> None:
        super().__init__(data, estimates, factors)
        effects = self.effects
        self.law, self.llf = law.around(effects.law_mean), effects.llf
        self.roots = list(map(linalg.product, effects.bases, effects.triangles))  # Λ
        if law.parameters:  # such a law keeps its place even at a variance of zero
            self.roots = [
                np.where(r.size == 1 and r == 0, 1e-5 * b, r)
                for r, b in zip(self.roots, effects.bases, strict=True)
            ]

    @property
    def effects(self) -> Effects:
        assert self.estimates.effects is not None
        return self.estimates.effects

    @property
    @in_float64
    def cov_re(self) -> dict[str, pd.DataFrame]:
        pairs = zip(self.model.terms, self.roots, strict=True)
        values = [r @ r.T if term.is_normal else term.law.variance_at(r) for term, r in pairs]
        parts = zip(self.factors, values, self._shapes, strict=True)
        return {f.name: f.covariance_table(np.asarray(value), raw) for f, value, raw in parts}

    @property
    def _shapes(self) -> tuple[np.ndarray, ...]:
        """Each term's `shape_parameters`, which a file of format 1 lacks."""
        return tuple(self.effects.shapes) or (np.zeros(0),) * len(self.factors)

    @property
    @in_float64
    def held_variances(self) -> dict[str, Any]:
        """The `variance=` of the fit."""
        parts = zip(self.factors, self.cov_re.values(), self.roots, self._shapes, strict=True)
        held = compress(parts, self.effects.held)
        return {factor.name: factor.as_variance(*estimates) for factor, *estimates in held}

    @property
    def law_extra(self) -> dict[str, float]:
        found = law_parameters(self.model, self.factors).items()
        return {name: float(p.constrain(self.effects.shapes[k][j])) for name, (k, j, p) in found}

    def on_rows(self, data: ModelData, extends: bool) -> Self:
        """The fit with its parameters held, and the effects' posterior from the rows of `data`.

        `extends` says that they begin with the fitted ones.
        """
        for factor, raw in zip(self.factors, self.effects.shapes, strict=False):
            factor.check_rows(data.sample, raw)
        factors = find_factors(data)
        effects = carried_effects(self.effects, self.factors, factors, extends)
        later = type(self)(data, self.law, self.estimates._replace(effects=effects), factors)
        standard = conditional_modes(later.fitted)
        later.estimates = later.estimates._replace(effects=effects._replace(standard=standard))
        later.fitted = later.fitted._replace(modes=Modes(later.beta, tuple(standard)))
        return later

    def premiums(self, group: str | None) -> pd.DataFrame:
        k, (sample, known) = self.position(group), self.data.predictable_sample()
        factor, live = self.factors[k], self.data.live[known]
        codes = [each.levels.codes[known] for each in self.factors]
        cases, probed = self.cases(sample), self.predictor.probe(sample, codes)
        # A level's own effects are those of every term that groups by it.
        parts = parts_of(self.factors, k)
        alike = [
            j for j, f in enumerate(self.factors) if f.columns == factor.columns != ()
        ] or parts
        prior, premium = (posterior_means(*probed, cases, without) for without in (alike, []))
        groups = factor.rated_levels(self.data, sample, known)
        if factor.columns:
            z = factor.credibility(
                self.fitted, k, self._information_at(prior[live], factor.predictor)
            )
        else:
            new_rows = self.predictor.with_detail(sample, probed[1])
            learned = self.predictor.learned(parts, probed[0], new_rows)
            z = np.bincount(groups.codes, learned) / np.bincount(groups.codes)
        table = premium_table(groups, sample.measures, prior, premium, z)
        check_premiums(self, table.weight @ table.premium)
        return table

    def true_means(
        self,
        targets: Targets,
        scale: Scale,
        home: int = 0,
        roomy: Fitted | None = None,
        kriging: Kriging | None = None,
    ) -> Mixture:
        """`roomy` is the fit with room for the targets' new levels."""
        fitted = self.converged_fit()
        if targets.level is not None and self.predictor.details:
            sample, units = self.data.predictable_sample()[0], (targets.level, targets.share)
            new_rows = self.predictor.with_detail(sample, targets.new_rows, units)
            targets = targets._replace(new_rows=new_rows)
        wide, _, _, problem = roomy or fitted
        means = TrueMeans(
            self.estimated_model, fitted.problem, (wide, problem), targets, home, scale, kriging
        )
        return means.mixture(*self.solver_point(), self.information(), self.limits)

    def row_means(self, sample: Sample, scale: Scale) -> Mixture:
        roomy, new_rows = self.predictor.with_new_rows(sample, self.codes(sample), roomy=True)
        new_rows = self.predictor.with_detail(sample, new_rows)
        targets = self.targets(sample)._replace(new_rows=new_rows)
        kriging = partial(kriged_at, self.fitted, self.factors, sample, new_rows)
        return self.true_means(targets, scale, 0, roomy, kriging)

    def details(self) -> dict[int, np.ndarray]:
        return self.predictor.with_detail(
            self.data.predictable_sample()[0], NewRows(())
        ).unexplained

    @property
    def estimated_model(self) -> Model:
        """A term keeps its law, unless its variance is held at zero."""
        pairs = zip(self.model.terms, self.fitted.model.terms, strict=True)
        terms = tuple(fitted if term.held else term for term, fitted in pairs)
        return (self.fitted.model if terms[0].held else self.model)._replace(terms=terms)

    @cached_property
    def model(self) -> Model:  # type: ignore[override]
        effects = self.effects
        terms = make_terms(self.factors, self.law, effects.held)
        settings = effects.method, effects.restricted, effects.nodes
        return Model(self.family, terms, *settings, linked=tuple(self.linked))

    @cached_property
    @in_float64
    def fitted(self) -> Fitted:  # type: ignore[override]
        """An effect of variance zero is 0 under any law, so there the normal law stands in."""
        effects, pairs = self.effects, zip(self.model.terms, self.roots, strict=True)
        terms = tuple(
            term if root.any() or term.law.parameters else term._replace(law=laws.NORMAL)
            for term, root in pairs
        )
        problem = with_distinct_rows(self.model, self.problem)
        shapes = self._shapes
        stored = zip(self.factors, effects.bases, shapes, strict=True)
        bases = [factor.engine_basis(basis, raw) for factor, basis, raw in stored]
        problem = with_factors(problem, self.data, self.factors, terms, bases)
        if self.law.replaces_intercept:
            problem = with_intercept(problem, self.coefficients)
        if effects.anchor is not None:
            order = self.coefficients.order
            problem = problem._replace(prior=Ridge(*(a[order] for a in effects.anchor)))
        at = self.parameters._replace(roots=tuple(self.roots), shapes=shapes)
        exact = effects.method == "exact" and terms[0].law == laws.NORMAL  # as Laplace then is
        model = self.model._replace(terms=terms, method="laplace" if exact else effects.method)
        return Fitted(model, at, Modes(at.beta, tuple(effects.standard)), problem)

    @cached_property
    @in_float64
    def every_cell(self) -> tuple[Fitted, list]:
        """See `with_every_cell`."""
        return with_every_cell(self.fitted, self.factors)

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.fitted, self.factors, self.data.sample)

    def codes(self, sample: Sample) -> list[np.ndarray]:
        if sample is self.data.sample:
            return [factor.levels.codes[self.data.live] for factor in self.factors]
        return [factor.locate(sample.frame)[0] for factor in self.factors]

    def _information_at(self, unit_means: np.ndarray, predictor: int) -> np.ndarray:
        """Each fitted row's information about a predictor: Fisher's, if it had this mean."""
        rows, measures = self.problem.rows, self.data.sample.measures
        if self.family.expectation is not None or self.linked:
            given = (
                self.model,
                self.fitted.at,
                self.fitted_etas(),
                self.problem,
                orders(self.model.random, 2),
            )
            part = "varying" if self.model.random == (0,) else "both"
            return np.abs(row_partials(*given, part)[predictor, predictor])
        eta = by_row.linked(
            self.family, unit_means * (measures.exposure if rows.exposure is None else 1)
        )
        return np.abs(by_row.working_weight(self.family, eta, rows, self.extra))

    def _probed(self, sample: Sample, random: str) -> tuple[Posterior, NewRows, list[int]]:
        """With the terms that keep their prior: for the collective, all but smooths and maps."""
        if random != "none":
            return *self.predictor.probe(sample, self.codes(sample)), []
        return *self.predictor.probe(sample, None), [
            k for k, f in enumerate(self.factors) if not f.is_shared
        ]

    @in_pieces
    def unit_means(self, sample: Sample, random: str) -> np.ndarray:
        posterior, new_rows, without = self._probed(sample, random)
        if random == "mode":
            return np.asarray(posterior.at_modes(self.cases(sample), new_rows))
        return posterior_means(posterior, new_rows, self.cases(sample), without)

    @in_pieces
    def part_values(self, sample: Sample, predictor: int, random: str) -> np.ndarray:
        if predictor not in self.model.random:
            return super().part_values(sample, predictor, random)
        (posterior, new_rows, without), cases = self._probed(sample, random), self.cases(sample)
        if random != "mode":
            return posterior.parameter_means(cases, new_rows, predictor, without)
        name, eta = self.model.linked[predictor - 1], cases.moved(posterior.shifts(new_rows)).etas
        return linked_values(self.family, [name], [eta[predictor]])[name]

    @in_pieces
    def eta(self, sample: Sample) -> np.ndarray:
        posterior, new_rows = self.predictor.probe(sample, self.codes(sample))
        return self.fixed_eta(sample) + posterior.shifts(new_rows)[0]

    @cached_property
    def _adjustment(self) -> np.ndarray:
        """The matrix that carries Henderson's covariance of β to the reported one."""
        reported = self.cov
        if self.effects.anchor is not None or not np.isfinite(reported).all():
            return np.eye(len(reported))
        return linalg.recolouring(self.covariance("fisher"), reported)

    @in_pieces
    def eta_variances(
        self, sample: Sample, kind: str = "prediction", multiple: float = 1.0
    ) -> np.ndarray:
        given = (sample, self.codes(sample), self.design(sample))
        return self.predictor.variances(*given, self._adjustment, kind == "sum", multiple)

    @in_float64
    def leverages(self) -> np.ndarray:
        sample = self.data.sample
        given = (sample, self.codes(sample), self.design(sample))
        variances = self.predictor.variances(
            *given, np.eye(self.coefficients.width), False, 1.0, detail=False
        )
        return self.by_row(by_row.fisher_weight) * variances / self.estimates.scale

    def covariance(self, kind: str) -> Any:
        model, rest = self.fitted.model, self.fitted[1:]
        if kind == "robust":
            groups = self.codes(self.data.sample)
            return diagnostics.cluster_covariance(self.fitted, self.solver_point(), groups)
        if kind == "observed" and not self.objective.profiles_beta:
            return self.cov
        return np.asarray(uncertainty.henderson_covariance(model, kind == "fisher", *rest))

    def solver_point(self) -> tuple[np.ndarray, Modes]:
        model, at, modes, _ = self.fitted
        pairs = zip(self.effects.triangles, model.terms, strict=True)
        entries = [triangle[term.entries] for triangle, term in pairs]
        return self.objective.point(at, entries, modes)

    def spreads(self, alpha: float | None) -> pd.DataFrame:
        return variance_intervals(self, alpha)

    def maximum_llf(self) -> float:
        """As in lme4, a fit by another criterion is fitted again."""
        if not (self.model.restricted or self.model.is_linearised):
            return self.llf
        again = fit_table(self.data, self.law, "laplace", self.held_variances, reml=False)
        return MixedDescription(self.data, self.law, *again).llf

    def state(self) -> dict[str, Any]:
        return super().state() | {"law": law_state(self.law, self.family)}

"""Posterior means of the response. The modes would under-price a thin portfolio."""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxcred.engine.cholesky.blocks import Blocks
from jaxcred.engine.cholesky.factor import Cholesky
from jaxcred.engine.conditional_modes import find_modes, follow_modes
from jaxcred.engine.design import forms
from jaxcred.engine.fields import Graph
from jaxcred.engine.group_sums import take
from jaxcred.engine.h_likelihood import (
    Expansion,
    HLikelihood,
    row_covariances,
    scaled,
    shifted,
    sides,
    transformed,
)
from jaxcred.engine.log_determinant import logdet_gradient
from jaxcred.engine.model import Model, Modes, Parameters, Problem
from jaxcred.engine.objectives import poisson_totals
from jaxcred.engine.objectives.gauss_hermite import eta_spreads, level_integrands
from jaxcred.engine.posterior import averages
from jaxcred.engine.posterior.averages import Cases, Nodes
from jaxcred.engine.posterior.uncertainty import NewRows
from jaxcred.engine.row_derivatives import Etas, linked_values
from jaxcred.likelihoods import laws
from jaxcred.likelihoods.special import Partials
from jaxcred.solvers.drivers import Array, namespace, on_host
from jaxcred.solvers.quadrature import Rule


def mean_less_mode(
    h: HLikelihood, expansion: Expansion, factor: Cholesky, inverse: Blocks, count: int
) -> list[Array]:
    """−½H⁻¹∇log det H for the first `count` terms: the first correction of a mode for skew."""
    return factor.solve(logdet_gradient(h, expansion, inverse, h.model.random, count)[1])


class Posterior:
    """The effects' distribution, with all the parameters taken as known.

    `at.beta` holds the coefficients. `solved` says that `modes` maximise h already. `rule`
    integrates over a lone random intercept, in place of one that fits each level.
    """

    def __init__(
        self,
        model: Model,
        at: Parameters,
        modes: Modes,
        problem: Problem,
        solved: bool = False,
        rule: Rule | None = None,
    ) -> None:
        self._rule = rule
        self.model = model = Model(model.family, model.terms, "known", linked=model.linked)
        self.is_lone_intercept = model.is_scalar and problem.groupings[0].Z is None
        if poisson_totals.applies(model, problem):
            problem = poisson_totals.collapse(model, at.beta, problem).problem
            at = at._replace(beta=at.beta[:0])
        self.at, self.problem = at, problem._replace(prior=None)
        self.modes = modes._replace(beta=at.beta[:0])
        if not solved:
            found = find_modes(HLikelihood(model, at, self.problem), self.modes)
            self.modes = follow_modes(model, at, found, self.problem)
        self._moments: tuple[Any, list[Array], Blocks] | None = None

    def shifts(
        self, new_rows: NewRows, without: Collection[int] = (), standard: Any = None
    ) -> Etas:
        """Σ z′v for each predictor, by default at the modes, but for the terms `without`."""
        entered, effects = (
            sides(self.model, new_rows.groupings),
            scaled(self.at, standard or self.modes.effects),
        )
        kept = [k for k in range(len(entered)) if k not in without]
        zeros = [0.0] * (1 + len(self.model.linked))
        found = shifted(zeros, [entered[k] for k in kept], [effects[k] for k in kept])
        # With a lone intercept, a new level has the code of some known one.
        return tuple(s * new_rows.seen[0] for s in found) if self.is_lone_intercept else found

    def at_modes(self, cases: Cases, new_rows: NewRows, without: Collection[int] = ()) -> Array:
        return averages.unit_means(self.model, cases.moved(self.shifts(new_rows, without)))

    def means(self, cases: Cases, new_rows: NewRows, without: Collection[int] = ()) -> Array:
        """For one unit of exposure, or NaN where none exists. Terms `without` keep their prior."""
        model = self.model
        if model.is_linear and model.family.expectation is None:
            return self.at_modes(cases, new_rows, without)
        if not self.is_lone_intercept:
            shifts, covariances = self.moments(new_rows, without)
            return averages.normal_average(model, cases.moved(shifts), covariances)
        seen, level = new_rows.seen[0], new_rows.groupings[0].group
        if not without and on_host(seen) and seen.all():
            return self._averaged(cases, self.nodes, level)
        prior = self._averaged(cases, averages.prior_nodes(*self.law(0), model.family), None)
        if without:
            return prior
        return namespace(prior).where(seen, self._averaged(cases, self.nodes, level), prior)

    def parameter_means(
        self, cases: Cases, new_rows: NewRows, predictor: int, without: Collection[int] = ()
    ) -> Array:
        """Of the family's parameter that has this predictor."""
        name, (shifts, covariances) = (
            self.model.linked[predictor - 1],
            self.moments(new_rows, without),
        )
        return averages.normal_mean(
            lambda eta: linked_values(self.model.family, [name], [eta])[name],
            cases.etas[predictor] + shifts[predictor],
            covariances.get((predictor, predictor), 0.0),
        )

    def _averaged(self, cases: Cases, nodes: Nodes, level: Array | None) -> Array:
        if on_host(*nodes, *cases.etas):
            return averages.average(self.model, cases, nodes, level)
        # A mean that does not exist must not send its NaN back into η's derivative.
        xp, tried = (
            jax.numpy,
            averages.average(self.model, *jax.lax.stop_gradient((cases, nodes)), level),
        )
        safe = cases._replace(etas=tuple(xp.where(xp.isnan(tried), 0, eta) for eta in cases.etas))
        return xp.where(xp.isnan(tried), np.nan, averages.average(self.model, safe, nodes, level))

    def law(self, k: int) -> tuple[laws.Law, Array, Array | None]:
        """A scalar term's law, its spread, and its own parameters."""
        raw = self.at.shapes[k] if self.at.shapes else None
        return self.model.terms[k].law, self.at.roots[k][0, 0], raw

    @cached_property
    def h(self) -> HLikelihood:
        return HLikelihood(self.model, self.at, self.problem)

    @cached_property
    def nodes(self) -> Nodes:
        """Each level's posterior, for a lone random intercept."""
        law, size, _ = self.law(0)
        if self.model.is_poisson and law == laws.GAMMA:  # the mode gives the mean exactly
            mode = size * self.modes.effects[0].T
            return mode, 0 * mode
        whiten = self.h.factor_at(self.modes, False).inverse_root()
        points, log_weights = self._rule or averages.trapezoid_rule(
            law, eta_spreads(self.h, whiten)
        )
        rule = points[:, None], log_weights
        effects, terms = level_integrands(self.h, self.modes, whiten, rule, self._rule is None)
        return size * effects[:, :, 0], averages.normalised(terms)

    def _laplace(self, new_rows: NewRows) -> tuple[list[Array], Blocks]:
        """The means of u, and the covariances of v."""
        if self._moments is None or self._moments[0] is not new_rows.plan:
            h = HLikelihood(self.model, self.at, new_rows.widened(self.problem))
            expansion = h.third_order(self.modes.effects, len(self.model.terms))
            factor = h.factor(expansion.hessian_blocks, expansion.priors)
            inverse = factor.selected_inverse()
            skew = mean_less_mode(h, expansion, factor, inverse, len(self.model.terms))
            means = [u + d for u, d in zip(self.modes.effects, skew, strict=True)]
            self._moments = new_rows.plan, means, transformed(self.at.roots, inverse)
        return self._moments[1:]

    def standard_means(self, new_rows: NewRows) -> list[Array]:
        """Of the effects u."""
        return self._laplace(new_rows)[0]

    def covariances(self, new_rows: NewRows) -> Blocks:
        """Of the effects v, for the pairs of levels that meet."""
        return self._laplace(new_rows)[1]

    def node_information(self, k: int) -> Array:
        """What the rows add to the diagonal of a field's precision, given the other terms."""
        blocks = self.h.second_order(self.modes.effects).hessian_blocks
        return np.maximum(-blocks[k, k].ravel(), 0) * self.at.roots[k].item() ** 2

    def prior_variances(self, k: int, new_rows: NewRows) -> Array:
        """Of each row's z′v in one term, before any data."""
        (group, Z, *_), root = new_rows.groupings[k], self.at.roots[k]
        variances, field = forms(Z, Z, (root @ root.T)[None], None), self.problem.groupings[k].field
        return variances * take(field.variances, group) if isinstance(field, Graph) else variances

    def moments(self, new_rows: NewRows, without: Collection[int] = ()) -> tuple[Etas, Partials]:
        """The means and covariances of each row's Σ z′v, by Laplace's method.

        A level without data keeps its law's mean.
        """
        model, entered = self.model, sides(self.model, new_rows.groupings)
        means, blocks = self._laplace(new_rows) if len(without) < len(entered) else (None, {})
        shifts = list(self.shifts(new_rows, without, means))
        kept = {pair: block for pair, block in blocks.items() if not set(pair) & set(without)}
        covariances: Any = row_covariances(entered, kept)
        for k, (term, side) in enumerate(zip(model.terms, entered, strict=True)):
            key, more = (term.predictor,) * 2, new_rows.unexplained.get(k, 0.0)
            if k in without:
                more += self.prior_variances(k, new_rows)
            covariances[key] = covariances.get(key, 0.0) + more
            if not term.is_normal:
                shift = averages.equivalent_shift(*self.law(k), model.family)
                shift = shift * (1 if side.Z is None else side.Z.dense[:, 0])
                unknown = True if k in without else ~new_rows.seen[k]
                shifts[term.predictor] += namespace(shift, unknown).where(unknown, shift, 0)
        return tuple(shifts), covariances

"""Posterior means of the response. The modes would under-price a thin portfolio."""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxcred.likelihoods import laws
from jaxcred.likelihoods.special import Partials
from jaxcred.models.design import forms
from jaxcred.models.mixed import averages, marginal, poisson
from jaxcred.models.mixed import hierarchical as h
from jaxcred.models.mixed.adaptive import level_integrands
from jaxcred.models.mixed.averages import Cases, Nodes
from jaxcred.models.mixed.blocks import Blocks
from jaxcred.models.mixed.uncertainty import Probes
from jaxcred.models.passes import Etas
from jaxcred.models.specification import Model, Modes, Parameters, Problem
from jaxcred.solvers.drivers import Array, namespace, on_host


class Posterior:
    """The effects' distribution, with all the parameters taken as known.

    `at.beta` holds the coefficients. `solved` says that `modes` maximise h already.
    """

    def __init__(
        self, model: Model, at: Parameters, modes: Modes, problem: Problem, solved: bool = False
    ) -> None:
        self.model = model = Model(model.family, model.terms, "known", linked=model.linked)
        self.is_lone_intercept = model.is_scalar and problem.groupings[0].Z is None
        if poisson.applies(model, problem):
            problem = poisson.collapse(model, at.beta, problem).problem
            at = at._replace(beta=at.beta[:0])
        self.at, self.problem = at, problem._replace(anchor=None)
        self.modes = modes._replace(beta=at.beta[:0])
        if not solved:
            found = h.find_modes(h.Given(model, at, self.problem), self.modes)
            self.modes = h.follow_modes(model, at, found, self.problem)
        self._moments: tuple[Any, list[Array], Blocks] | None = None

    def shifts(self, probes: Probes, without: Collection[int] = (), standard: Any = None) -> Etas:
        """Σ z′v for each predictor, by default at the modes, but for the terms `without`."""
        own, effects = (
            h.sides(self.model, probes.groupings),
            h.scaled(self.at, standard or self.modes.effects),
        )
        kept = [k for k in range(len(own)) if k not in without]
        zeros = [0.0] * (1 + len(self.model.linked))
        found = h.shifted(zeros, [own[k] for k in kept], [effects[k] for k in kept])
        # A lone intercept's probes give a new level the code of any known one.
        return tuple(s * probes.seen[0] for s in found) if self.is_lone_intercept else found

    def at_modes(self, cases: Cases, probes: Probes, without: Collection[int] = ()) -> Array:
        return averages.unit_means(self.model, cases.moved(self.shifts(probes, without)))

    def means(self, cases: Cases, probes: Probes, without: Collection[int] = ()) -> Array:
        """For one unit of exposure, or NaN where none exists. Terms `without` keep their prior."""
        model = self.model
        if model.is_linear and model.family.expectation is None:
            return self.at_modes(cases, probes, without)
        if not self.is_lone_intercept:
            shifts, covariances = self.moments(probes, without)
            return averages.normal_average(model, cases.moved(shifts), covariances)
        seen, level = probes.seen[0], probes.groupings[0].group
        if not without and on_host(seen) and seen.all():
            return self._averaged(cases, self.nodes, level)
        prior = self._averaged(cases, averages.prior_nodes(*self.law(0), model.family), None)
        if without:
            return prior
        return namespace(prior).where(seen, self._averaged(cases, self.nodes, level), prior)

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
    def given(self) -> h.Given:
        return h.Given(self.model, self.at, self.problem)

    @cached_property
    def nodes(self) -> Nodes:
        """Each level's posterior, for a lone random intercept."""
        law, size, _ = self.law(0)
        if self.model.is_poisson and law == laws.GAMMA:  # the mode gives the mean exactly
            mode = size * self.modes.effects[0].T
            return mode, 0 * mode
        effects, terms = level_integrands(
            self.given, self.modes, (averages.RULE[0][:, None], averages.RULE[1])
        )
        return size * effects[:, :, 0], terms - averages.log_sum(terms)

    def _laplace(self, probes: Probes) -> tuple[list[Array], Blocks]:
        """The mean of u is its mode less ½H⁻¹∇log det H, the first correction for skew."""
        if self._moments is None or self._moments[0] is not probes.plan:
            given, count = (
                h.Given(self.model, self.at, probes.widened(self.problem)),
                len(self.model.terms),
            )
            local = marginal.third_order(given, self.modes.effects, count)
            factored = given.factor(local.bends, local.priors)
            inverse = factored.inverse()
            skew = factored.solve(
                marginal.tilts(given, local, inverse, self.model.random, count)[1]
            )
            means = [u + d for u, d in zip(self.modes.effects, skew, strict=True)]
            self._moments = probes.plan, means, h.transformed(self.at.roots, inverse)
        return self._moments[1:]

    def covariances(self, probes: Probes) -> Blocks:
        """Of the effects v, for the pairs of levels that meet."""
        return self._laplace(probes)[1]

    def moments(self, probes: Probes, without: Collection[int] = ()) -> tuple[Etas, Partials]:
        """The means and covariances of each probe's Σ z′v, by Laplace's method.

        A level without data keeps its law's mean.
        """
        model, own = self.model, h.sides(self.model, probes.groupings)
        means, blocks = self._laplace(probes) if len(without) < len(own) else (None, {})
        shifts = list(self.shifts(probes, without, means))
        kept = {pair: block for pair, block in blocks.items() if not set(pair) & set(without)}
        covariances: Any = h.row_covariances(own, kept)
        for k, (term, side, root) in enumerate(zip(model.terms, own, self.at.roots, strict=True)):
            key, more = (term.predictor,) * 2, probes.unexplained.get(k, 0.0)
            if k in without:
                more += forms(side.Z, side.Z, (root @ root.T)[None], None)
            covariances[key] = covariances.get(key, 0.0) + more
            if not term.is_normal:
                shift = averages.equivalent_shift(*self.law(k), model.family)
                shift = shift * (1 if side.Z is None else side.Z.dense[:, 0])
                unknown = True if k in without else ~probes.seen[k]
                shifts[term.predictor] += namespace(shift, unknown).where(unknown, shift, 0)
        return tuple(shifts), covariances

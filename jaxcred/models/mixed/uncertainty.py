"""How well the effects are known, from derivatives of log det H.

The slope of log det H in a row's weight is a′H⁻¹a for that row's loadings a. So any row is
examined by adding it as a probe of weight zero, and no inverse is ever built.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcred.models.design import CHUNK, Design, take
from jaxcred.models.glm import across
from jaxcred.models.mixed import hierarchical as h
from jaxcred.models.mixed.blocks import Factored, Stack, times
from jaxcred.models.mixed.model import Grouping, Model, Modes, Parameters, Problem
from jaxcred.solvers import linalg


class Probes(NamedTuple):
    """Rows to examine. Each grouping has a Z. `plan` covers the fitted rows and then these."""

    groupings: tuple[Grouping, ...]
    plan: Any

    def loadings(self, roots: Sequence[Array]) -> list[Array]:
        return [g.loading(root) for g, root in zip(self.groupings, roots, strict=True)]

    def apply(self, roots: Sequence[Array], stacks: Sequence[Stack]) -> Float[Array, "n c"]:
        """Σ a′·stack[level] over the terms."""
        parts = zip(self.groupings, self.loadings(roots), stacks, strict=True)
        return jnp.asarray(sum(times(a[:, None], g.spread(s))[:, 0] for g, a, s in parts))


def _factor_with(
    probes: Probes, at: Parameters, problem: Problem, weight: Array, priors: list, added: Array
) -> Factored:
    groupings, loadings = [], []
    parts = zip(problem.groupings, probes.groupings, at.roots, strict=True)
    for fitted, probe, root in parts:
        assert fitted.group is not None and probe.group is not None
        groupings.append(Grouping(jnp.concatenate([fitted.group, probe.group]), None))
        own = jnp.broadcast_to(fitted.loading(root), (len(weight), len(root)))
        loadings.append(jnp.vstack([own, probe.loading(root)]))
    return probes.plan.factor(groupings, loadings, jnp.concatenate([weight, added]), priors)


def _no_weight(probes: Probes) -> Array:
    assert probes.groupings[0].Z is not None
    return jnp.zeros_like(probes.groupings[0].Z[:, 0])


def effect_moments(
    model: Model, at: Parameters, modes: Modes, problem: Problem, probes: Probes
) -> tuple[Array, Array]:
    """The posterior mean and variance of each probe's Σ z′v, by Laplace's method.

    The mean is the mode less ½H⁻¹∇log det H, the first correction for a skewed posterior.
    """

    def factor(effects: tuple[Array, ...], added: Array) -> Factored:
        weights = h.weights_at(model, at, modes._replace(effects=effects), problem)
        return _factor_with(probes, at, problem, *weights, added)

    zero = _no_weight(probes)
    skew, variance = jax.grad(lambda *x: factor(*x).logdet, (0, 1))(modes.effects, zero)
    shifts = factor(modes.effects, zero).solve([part[:, :, None] for part in skew], False)
    means = [u[:, :, None] - shift / 2 for u, shift in zip(modes.effects, shifts, strict=True)]
    return probes.apply(at.roots, means)[:, 0], variance


def prediction_variances(
    model: Model,
    summed: bool,
    at: Parameters,
    modes: Modes,
    problem: Problem,
    probes: Probes,
    design: Design,
    adjust: Float[Array, "p p"],
    multiple: Array,
) -> Array:
    """Var(η̂ − η) for each probe, from Henderson's equations with `multiple` times the data.

    `adjust` carries their covariance of β to the fit's own. `summed` leaves out the covariance
    between the fixed and random parts, as Garrido and Zhou's Example 3.6 does.
    """
    weight, priors = h.weights_at(model, at, modes, problem, expected=True)
    weight, zero = multiple * weight, _no_weight(probes)
    own = jax.grad(lambda t: _factor_with(probes, at, problem, weight, priors, t).logdet)(zero)
    factored = _factor_with(probes, at, problem, weight, priors, zero)
    _, pull, schur = h.eliminate_effects(problem, at.roots, weight, factored, priors)
    assert schur is not None
    root = adjust @ linalg.cholesky(linalg.inverse(schur))

    def of_row(row: tuple) -> Array:
        dense, codes, levels, loadings = row
        cells = [take(block.table, code) for block, code in zip(design.coded, codes, strict=True)]
        x = jnp.concatenate([dense, *cells])
        pulled = sum(a @ take(k, g) for a, k, g in zip(loadings, pull, levels, strict=True))
        parts = [x, pulled] if summed else [x - pulled]
        return jnp.asarray(sum(jnp.sum((part @ root) ** 2) for part in parts))

    codes, levels = [block.codes for block in design.coded], [g.group for g in probes.groupings]
    rows = (design.dense, codes, levels, probes.loadings(at.roots))
    return own + jax.lax.map(of_row, rows, batch_size=CHUNK)


def effect_covariances(
    model: Model, with_beta: bool, at: Parameters, modes: Modes, problem: Problem
) -> tuple[list[Stack], list[Stack]]:
    """Each level's Var(û − u), given β or allowing for its error; and the prior's curvature."""
    weight, priors = h.weights_at(model, at, modes, problem, expected=model.is_linearised)

    def logdet(priors: list[Stack]) -> Array:
        found = h.curvature_from(problem, at.roots, weight, priors, with_beta)
        fixed = 0 if found.schur is None else linalg.logdet(found.schur)
        return found.effects.logdet + fixed

    return [(block + block.mT) / 2 for block in jax.grad(logdet)(priors)], priors


def henderson_covariance(
    model: Model, expected: bool, at: Parameters, modes: Modes, problem: Problem
) -> Float[Array, "p p"]:
    """β's covariance from the curvature of h, with the variances taken as known."""
    weights = h.weights_at(model, at, modes, problem, expected)
    schur = h.curvature_from(problem, at.roots, *weights, True).schur
    assert schur is not None
    return linalg.inverse(across(schur, model.axis_name))

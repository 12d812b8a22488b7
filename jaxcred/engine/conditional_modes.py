"""The conditional modes: the effects that maximise h, by Newton's method, as in lme4's PIRLS."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxcred.engine.cholesky.conjugate_gradients import conjugate_gradients, curvature_times
from jaxcred.engine.cholesky.factor import Cholesky
from jaxcred.engine.h_likelihood import Expansion, HLikelihood, as_modes, unknowns
from jaxcred.engine.model import Model, Modes, Parameters, Problem
from jaxcred.solvers.drivers import Array, namespace, on_host, stop_gradient
from jaxcred.solvers.implicit import implicit
from jaxcred.solvers.separable import SeparableNewton

# After a Newton step from this decrement, the modes are off by about as much in standard errors.
_LAST_STEP, ROUGH = 1e-8, 1e-3
_FAR = 1000  # a decrement beyond which an earlier curvature is no guide


def is_joined(model: Model) -> bool:
    """Whether h is more than a sum of separate problems, one for each level."""
    return (
        len(model.terms) > 1 or model.joint or model.terms[0].levels == 1 or model.terms[0].sparse
    )


def decrement(gradient: Sequence[Array], steps: Sequence[Array]) -> Any:
    """Newton's decrement g′H⁻¹g, for NumPy arrays."""
    return sum(np.vdot(slope, step) for slope, step in zip(gradient, steps, strict=True))


def find_modes(
    h: HLikelihood, start: Modes, rough: bool = False, near: Cholesky | None = None
) -> Modes:
    """Maximise h, with NaN where that fails. Not differentiable: see `follow_modes`.

    `near` factors H with Z′ℓ″Z from some point close by. It serves while the steps shrink fast.
    """
    model, host = h.model, on_host(h.problem.rows.y, *start.effects)
    if not host:
        h, start = HLikelihood(model, *stop_gradient((h.at, h.problem))), stop_gradient(start)
    separate, bound = not is_joined(model), _FAR
    costly = host and h.problem.plan.is_costly
    kept, guide = (None, near) if costly else (near, None)

    def newton_step(expansion: Expansion) -> tuple[list[Array], Cholesky | None]:
        nonlocal guide
        if guide:
            blocks = h.curvature(expansion.hessian_blocks, expansion.priors)
            times = partial(curvature_times, blocks, h.problem.plan, h.fields)
            if step := conjugate_gradients(times, guide, expansion.gradient):
                return step, None
        factor = h.factor(expansion.hessian_blocks, expansion.priors)
        guide = factor if costly and np.isfinite(factor.logdet) else guide
        return factor.solve(expansion.gradient), factor

    def evaluate(point: list[Array]) -> tuple[Array, list[Array], list[Array]]:
        nonlocal kept, bound
        if kept:
            expansion = h.second_order(point, hessians=0)
            step = kept.solve(expansion.gradient)
            size = decrement(expansion.gradient, step)
            if size < bound:
                bound = size / 30
                return expansion.value, expansion.gradient, step
        expansion = h.second_order(point, by_level=separate)
        step, factor = newton_step(expansion)
        if near and not costly:
            size = decrement(expansion.gradient, step)
            kept, bound = factor if size < _FAR else None, size / 30
        if not (h.is_concave or (host and all(np.isfinite(s).all() for s in step))):
            safe, xp = h.second_order(point, weights="safe"), namespace(*step)
            other = h.factor(safe.hessian_blocks, safe.priors).solve(expansion.gradient)
            step = [xp.where(xp.isfinite(a), a, b) for a, b in zip(step, other, strict=True)]
        return expansion.value, expansion.gradient, step

    point = unknowns(model, start)
    if h.is_quadratic:
        steps = evaluate(point)[2]
        return as_modes(model, [x + d for x, d in zip(point, steps, strict=True)], start)
    shape = (model.terms[0].levels,) if separate else ()
    tol = ROUGH if rough else _LAST_STEP if host else None
    return as_modes(model, SeparableNewton(evaluate, shape, tol=tol).solve(point), start)


def follow_modes(model: Model, at: Parameters, modes: Modes, problem: Problem) -> Modes:
    """The given modes, as a differentiable function of the parameters and data: dû = H⁻¹·d(∇h)."""
    if on_host(problem.rows.y, *modes.effects):
        return modes

    def equation(point: list[Array], inputs: tuple) -> list[Array]:
        return HLikelihood(model, *inputs).second_order(point, hessians=0).gradient

    def solve(point: list[Array], inputs: tuple, right: list[Array]) -> list[Array]:
        here = as_modes(model, point, Modes(point[0][0, :0], ()))
        return HLikelihood(model, *inputs).factor_at(here, model.joint).solve(right, linear=True)

    return as_modes(model, implicit(equation, solve, unknowns(model, modes), (at, problem)), modes)

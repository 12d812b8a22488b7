"""The maximum of a joint density's marginal likelihood.

Given numbers, Python steps through the search and NumPy factors, so only h's own derivatives are
compiled. Given traced values, the same code becomes one program.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from jaxcred.models.own_h import joint as laplace
from jaxcred.models.own_h.hessian_plan import plan_hessian
from jaxcred.models.own_h.joint import Joint
from jaxcred.models.own_h.user_function import PureH, UserH, traced_once
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array, namespace, on_host, scan, while_loop
from jaxcred.solvers.external import check_solver, maximise_with
from jaxcred.solvers.implicit import already, implicit
from jaxcred.solvers.newton import Newton, has_converged
from jaxcred.solvers.saddles import uphill

_ROUNDS = 5  # of a search followed by the information


class JointFit(NamedTuple):
    """What `fit_h_likelihood(..., by_cluster=False)` returns. Trust it only if `converged`.

    Attributes
    ----------
    params, bse
        The estimates and their standard errors, as pytrees like the start values.
    cov
        The estimates' covariance, in the order of `jax.flatten_util.ravel_pytree(params)`.
    effects, effects_bse
        The effects' modes, and their standard deviations given the data and the estimates, as
        pytrees like the effects' start values.
    llf
        The marginal log-likelihood by Laplace's method, or NaN if h has no peak in the effects.
    converged
        Whether the estimates are a maximum, at which every parameter is identified.
    """

    params: Any
    bse: Any
    cov: Float[Array, "p p"]
    effects: Any
    llf: Float[Array, ""]
    converged: Bool[Array, ""]
    effects_bse: Any


def joint_likelihood(h: UserH, params: Any, effects: Any, data: Any) -> Array:
    """`marginal_likelihood` for a joint density."""
    pure, arguments, _, _ = _prepared(h, params, effects, data)
    return _driven(_marginal, (pure,), *arguments)


def fit_joint(h: UserH, params: Any, effects: Any, data: Any, solver: Any) -> JointFit:
    """`fit_h_likelihood` for a joint density."""
    check_solver(solver)
    pure, arguments, as_params, as_effects = _prepared(h, params, effects, data)
    if not arguments[1].size:
        raise ValueError("params holds no start value, so there is nothing to fit.")
    fit = _driven(_fit, (pure, solver), *arguments)
    return fit._replace(
        params=as_params(fit.params),
        bse=as_params(fit.bse),
        effects=as_effects(fit.effects),
        effects_bse=as_effects(fit.effects_bse),
    )


def _prepared(
    h: UserH, params: Any, effects: Any, data: Any
) -> tuple[PureH, tuple[Joint, Array, Array], Callable, Callable]:
    """h of flat arrays; its other inputs, parameters and effects; and the ways back to pytrees."""
    leaves, layout = jax.tree.flatten(data)
    # Python's own numbers stay as they are, so that one may give a size.
    arrays = {
        place: leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        for place, leaf in enumerate(leaves)
        if hasattr(leaf, "dtype")
    }
    dtype = jnp.result_type(float, *jax.tree.leaves((params, effects)), *arrays.values())
    (flat, as_params), (start, as_effects) = (
        ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, dtype), tree))
        for tree in (params, effects)
    )
    if not start.size:
        raise ValueError("effects holds no start value, so there is nothing to integrate out.")

    def checked(flat: Array, effects: Array, given: list) -> Array:
        traced = dict(zip(arrays, given, strict=True))
        data = jax.tree.unflatten(layout, [traced.get(k, leaf) for k, leaf in enumerate(leaves)])
        value = h(as_params(flat), as_effects(effects), data)
        if not jnp.isscalar(value):
            got = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
            raise ValueError(f"h must return one number, not {got}: sum over the rows and effects.")
        return jnp.asarray(value, dtype)

    flat, given = flat.astype(dtype), list(arrays.values())
    pure, captured = traced_once(h, checked, flat, start, given)
    plan = plan_hessian(pure, flat, start.size, (captured, given))
    return pure, (Joint(captured, given, *plan), flat, start), as_params, as_effects


def _driven(function: Callable, static: tuple, joint: Joint, flat: Array, start: Array) -> Any:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((joint, flat, start))):
        return _as_program(function, static, joint, flat, start)
    joint = Joint._make([*jax.tree.map(jnp.asarray, joint[:3]), joint.elimination])
    with np.errstate(all="ignore"), jax.core.eval_context():
        found = function(*static, joint, np.asarray(flat), np.asarray(start))
    return jax.tree.map(jnp.asarray, found)


@partial(jax.jit, static_argnums=(0, 1))
def _as_program(function: Callable, static: tuple, *arguments: Any) -> Any:
    return function(*static, *arguments)


def _constant(joint: Joint, flat: Array, start: Array) -> tuple[Joint, Array, Array]:
    return (joint, flat, start) if on_host(flat) else jax.lax.stop_gradient((joint, flat, start))


def _marginal(h: PureH, joint: Joint, flat: Array, start: Array) -> Array:
    still = _constant(joint, flat, start)
    modes = laplace.find_peak(h, *still)
    value = laplace.at_peak(h, *still[:2], modes)[0]
    return already(value, lambda given: laplace.log_integral(h, *given), (joint, flat, modes))


class _Round(NamedTuple):
    count: Array
    flat: Array
    modes: Array
    information: Array
    curvature: Array  # the information, made definite
    decrement: Array


@jax.jit
def _definite(gradient: Array, information: Array) -> tuple[Array, Array]:
    """A curvature to climb by, and a Newton decrement that is small only at a maximum."""
    step = uphill(gradient, information)
    is_found = jnp.isfinite(step.curvature).all()
    curvature = jnp.where(is_found, step.curvature, jnp.eye(len(gradient), dtype=gradient.dtype))
    return curvature, step.gradient @ step.direction


def _climb(h: PureH, solver: Any, joint: Joint, flat: Array, start: Array) -> _Round:
    """BFGS from the information, in turns until that shows a maximum. Not differentiable."""
    xp, host, eps = namespace(flat), on_host(flat), float(np.finfo(flat.dtype).eps)
    evaluate, identity = partial(laplace.evaluate, h, joint), xp.eye(len(flat), dtype=flat.dtype)

    def searched(last: _Round) -> tuple[Array, Array]:
        if solver is None:
            # The first round only finds the modes. A long step down a log variance would land
            # where the likelihood is flat.
            tol = xp.where(last.count == 0, np.inf, eps**0.75)
            search = Newton(evaluate, last.curvature, last.modes, lambda x: 1 + xp.abs(x), tol, 500)
            flat, state = search.run(last.flat)
            return flat, state.point.carry

        def objective(flat: Array) -> Any:
            return evaluate(flat, last.modes) if host else [_marginal(h, joint, flat, last.modes)]

        size = xp.asarray(len(start), last.flat.dtype)
        return maximise_with(solver, objective, last.flat, last.curvature, size), last.modes

    def measured(last: _Round, flat: Array, modes: Array) -> _Round:
        """By central differences of the gradient, a small share of a standard error apart."""

        def gradient_at(modes: Array, point: tuple) -> tuple[Array, Array]:
            found = evaluate(point[0], modes)
            return found.carry, found.gradient

        steps = eps**0.2 * xp.minimum(xp.diagonal(last.curvature) ** -0.5, 1 + xp.abs(flat))
        above, below = flat + steps * identity, flat - steps * identity
        modes, slopes = scan(gradient_at, modes, (xp.vstack([above, below, flat[None]]),), host)
        falls = (slopes[len(flat) : -1] - slopes[: len(flat)]) / xp.diagonal(above - below)[:, None]
        information = (falls + falls.T) / 2
        curvature, decrement = map(xp.asarray, _definite(slopes[-1], information))
        return _Round(last.count + 1, flat, modes, information, curvature, decrement)

    def going(last: _Round) -> Array:
        is_short = (last.count < 2) | ~(last.decrement < eps**0.6)
        return is_short & (last.count < _ROUNDS) & xp.isfinite(last.modes).all()

    first = _Round(xp.array(0), flat, start, identity, 1e4 * identity, xp.ones((), flat.dtype))
    first = first if solver is None else measured(first, flat, start)
    return while_loop(going, lambda last: measured(last, *searched(last)), first, host)


@partial(jax.jit, static_argnums=0)
def _information(h: PureH, joint: Joint, flat: Array, modes: Array) -> Array:
    return -jax.hessian(laplace.log_integral, 2)(h, joint, flat, modes)


def _fit(h: PureH, solver: Any, joint: Joint, flat: Array, start: Array) -> JointFit:
    xp, still = namespace(flat), _constant(joint, flat, start)
    last = _climb(h, solver, *still)
    llf, spreads = laplace.at_peak(h, still[0], last.flat, last.modes)

    def score(flat: Array, given: tuple) -> Array:
        return jax.grad(laplace.log_integral, 2)(h, given[0], flat, given[1])

    def information_at(joint: Joint, flat: Array, modes: Array, value: Array) -> Array:
        return already(value, lambda given: _information(h, *given), (joint, flat, modes))

    def step(flat: Array, given: tuple, right: Array) -> Array:
        return linalg.inverse(information_at(given[0], flat, *given[1:])) @ right

    def outputs(given: tuple) -> tuple[Array, Array, Array]:
        modes = laplace.moving_modes(h, *given)
        spreads = laplace.conditional_spreads(h, given[0], given[1], modes)
        return laplace.log_integral(h, *given), modes, spreads

    flat = implicit(score, step, last.flat, (joint, last.modes, last.information))
    llf, modes, spreads = already((llf, last.modes, spreads), outputs, (joint, flat, last.modes))
    information = information_at(joint, flat, last.modes, last.information)
    cov = linalg.inverse(information).astype(flat.dtype)
    # Differences leave the information about half of its digits.
    identified = xp.all(xp.diagonal(cov * information) < np.finfo(flat.dtype).eps ** -0.45)
    converged = has_converged(last.decrement) & identified & xp.isfinite(llf)
    return JointFit(flat, xp.sqrt(xp.diagonal(cov)), cov, modes, llf, converged, spreads)

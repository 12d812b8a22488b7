"""The marginal likelihood of a user's h-likelihood, and its maximum."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.models.own_h.integral import (
    Batches,
    find_modes,
    in_batches,
    log_integral,
    moving_modes,
)
from jaxcred.models.own_h.joint_fit import JointFit, fit_joint, joint_likelihood
from jaxcred.models.own_h.user_function import PureH, UserH, purified
from jaxcred.solvers import linalg
from jaxcred.solvers.external import maximise_with
from jaxcred.solvers.implicit import already, implicit
from jaxcred.solvers.newton import Evaluation, Newton, has_converged
from jaxcred.solvers.saddles import uphill

_DEFAULT_NODES = {1: 25, 2: 11, 3: 7, 4: 5}  # by the number of effects
_MAX_NODES, _MAX_GRID = 200, 5000
_SOLVER_RUNS = 4


class HLikelihoodFit(NamedTuple):
    """What `fit_h_likelihood` returns for independent clusters. Trust it only if `converged`.

    Attributes
    ----------
    params, bse : pytree
        The estimates and their standard errors, each shaped like the start values.
    cov : array of shape (p, p)
        The estimates' covariance, in the order of `jax.flatten_util.ravel_pytree(params)`.
    effects : array of shape (clusters, q)
        The effects' modes.
    llf : array
        The marginal log-likelihood.
    converged : bool array
        Whether the estimates are a maximum, at which every parameter is identified.
    """

    params: Any
    bse: Any
    cov: Float[Array, "p p"]
    effects: Float[Array, "clusters q"]
    llf: Float[Array, ""]
    converged: Bool[Array, ""]


def marginal_likelihood(
    h: UserH,
    params: Any,
    effects: Any,
    data: Any,
    *,
    method: str = "laplace",
    nodes: int | None = None,
    by_cluster: bool = True,
) -> Array:
    """The marginal log-likelihood of an h-likelihood that you write: log ∫exp(h) in the effects.

    It is taken at the given parameters, and is differentiable, for optax and minibatches.
    `fit_h_likelihood` maximises it.

    Parameters
    ----------
    h : callable
        `h(params, effects, data)` is log f(y | v) + log f(v), with all constants. It returns one
        number, and is smooth for all real effects.
    params : pytree
        The parameters' values.
    effects : array of shape (clusters, q), or pytree
        Start values in the search for the modes, of which `h` gets one row. With `by_cluster=False`
        they are any pytree of arrays, which `h` gets whole.
    data : pytree
        Arrays that have the clusters first, of which `h` gets one cluster's part. With
        `by_cluster=False` it is any pytree, which `h` gets whole.
    method : {"laplace", "quadrature"}, default "laplace"
        Laplace's approximation, or for clusters adaptive quadrature.
    nodes : int, optional
        The quadrature's points for each effect: by default 25 for one effect, and fewer for more.
    by_cluster : bool, default True
        True for independent clusters. False for one joint density, whose Hessian in the effects
        must be sparse.

    Returns
    -------
    array
        One number, which is NaN if h has no peak in the effects.

    Examples
    --------
    >>> from jax.scipy.stats import norm
    >>> from jaxcred.models import marginal_likelihood
    >>> def h(sd, walk, y):
    ...     steps = jnp.diff(walk, prepend=0)
    ...     return norm.logpdf(steps, 0, sd).sum() + norm.logpdf(y, walk).sum()
    >>> y = jnp.array([0.5, 1.5, 1.0])
    >>> round(float(marginal_likelihood(h, 1.0, jnp.zeros(3), y, by_cluster=False)), 3)
    -4.414
    """
    if not by_cluster:
        _check_joint_method(method, nodes)
        return joint_likelihood(h, params, effects, data)
    flat, unravel, start, data = _arrays(params, effects, data)
    count = _checked_nodes(method, nodes, start.shape[1])
    pure, captured = purified(h, unravel, flat, start, data)
    return _marginal(pure, count, flat, captured, start, data)


def fit_h_likelihood(
    h: UserH,
    params: Any,
    effects: Any,
    data: Any,
    *,
    method: str = "laplace",
    nodes: int | None = None,
    solver: Any = None,
    by_cluster: bool = True,
) -> HLikelihoodFit | JointFit:
    """Integrate the effects out of `h`, and maximise over the parameters.

    Parameters
    ----------
    h : callable
        `h(params, effects, data)` is log f(y | v) + log f(v), with all constants. It returns one
        number, and is smooth for all real effects.
    params : pytree
        A pytree of start values, each free to take any real value.
    effects : array of shape (clusters, q), or pytree
        Start values of shape (clusters, q), of which `h` gets one row. With `by_cluster=False`
        they are any pytree of arrays, which `h` gets whole.
    data : pytree
        A pytree of arrays that have the clusters first, of which `h` gets one cluster's part.
        With `by_cluster=False` it is any pytree, which `h` gets whole.
    method : {"laplace", "quadrature"}, default "laplace"
        Laplace's approximation, or for clusters adaptive quadrature.
    nodes : int, optional
        The quadrature's points for each effect: by default 25 for one effect, and fewer for more.
    solver : optional
        A jaxopt solver class or an optax optimiser, in place of the built-in search.
    by_cluster : bool, default True
        True for independent clusters. False for one joint density, such as that of
        crossed effects, a time series or a field. Its Hessian in the effects must be sparse, and
        is found from `h`. Integer arrays that index the effects must then be concrete.

    Returns
    -------
    HLikelihoodFit or JointFit
        A named tuple. `params` and `bse` are the estimates and their standard errors, as pytrees
        like the start values, and `cov` their covariance in the order of `ravel_pytree`. `effects`
        are the modes, and `llf` the marginal log-likelihood. Trust them only if `converged`. With
        `by_cluster=False` it also has `effects_bse`, the effects' posterior standard deviations.

    Examples
    --------
    >>> from jax.scipy.stats import norm
    >>> from jaxcred.models import fit_h_likelihood
    >>> def h(mean, effects, y):
    ...     return norm.logpdf(effects).sum() + norm.logpdf(y, mean + effects).sum()
    >>> fit = fit_h_likelihood(h, 0.0, jnp.zeros(3), jnp.array([1.0, 2.0, 6.0]), by_cluster=False)
    >>> round(float(fit.params), 2), round(float(fit.effects_bse[0]), 2)
    (3.0, 0.71)
    """
    if not by_cluster:
        _check_joint_method(method, nodes)
        return fit_joint(h, params, effects, data, solver)
    flat, unravel, start, data = _arrays(params, effects, data)
    if not flat.size:
        raise ValueError("params holds no start value, so there is nothing to fit.")
    count = _checked_nodes(method, nodes, start.shape[1])
    pure, captured = purified(h, unravel, flat, start, data)
    fit = _fit(pure, count, solver, flat, captured, start, data)
    return fit._replace(params=unravel(fit.params), bse=unravel(fit.bse))


def _arrays(params: Any, effects: ArrayLike, data: Any) -> tuple[Array, Callable, Array, Any]:
    """The flat parameters, the way back to their pytree, the effects and the data."""
    start, data = jnp.asarray(effects), jax.tree.map(jnp.asarray, data)
    if start.ndim != 2 or not start.size:
        raise ValueError(
            f"effects must have shape (clusters, q), both at least 1, not {start.shape}."
        )
    for path, leaf in jax.tree.leaves_with_path(data):
        if leaf.shape[:1] != start.shape[:1]:
            raise ValueError(
                f"data{jax.tree_util.keystr(path)} has shape {leaf.shape}, but must be an array "
                f"that has the {len(start)} clusters of effects first."
            )
    dtype = jnp.result_type(float, start, *jax.tree.leaves((params, data)))
    flat, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, dtype), params))
    return flat.astype(dtype), unravel, start.astype(dtype), data


def _check_joint_method(method: str, nodes: int | None) -> None:
    if method == "quadrature":
        raise ValueError('Quadrature needs clusters: with by_cluster=False, use method="laplace".')
    _checked_nodes(method, nodes, 1)


def _checked_nodes(method: str, nodes: int | None, width: int) -> int:
    if method not in ("laplace", "quadrature"):
        raise ValueError(f"Unknown method {method!r}: choose from laplace, quadrature.")
    if method == "laplace":
        if nodes is not None:
            raise ValueError('nodes is for method="quadrature", not for method="laplace".')
        return 1
    nodes = _DEFAULT_NODES.get(width, 3) if nodes is None else nodes
    if isinstance(nodes, bool) or nodes not in range(1, _MAX_NODES + 1):
        raise ValueError(f"nodes is {nodes!r}, but must be a whole number, 1 to {_MAX_NODES}.")
    if int(nodes) ** width > _MAX_GRID:
        raise ValueError(
            f"{nodes} nodes for each of {width} effects make more than {_MAX_GRID:,} points: "
            'use fewer nodes, or method="laplace".'
        )
    return int(nodes)


def _at_modes(h: PureH, flat: Array, batches: Batches) -> Batches:
    flat, still = jax.lax.stop_gradient((flat, batches))
    return batches._replace(effects=still.map(lambda batch: find_modes(h, flat, batch).effects))


def _total(h: PureH, nodes: int, flat: Array, batches: Batches) -> Array:
    given = flat, _at_modes(h, flat, batches)
    still, found = jax.lax.stop_gradient(given)
    value = found.sum(partial(log_integral, h, nodes, still))
    return already(value, lambda at: log_integral(h, nodes, at[0], at[1].merged()), given)


@partial(jax.jit, static_argnums=(0, 1))
def _marginal(h: PureH, nodes: int, flat: Array, captured: list, start: Array, data: Any) -> Array:
    return _total(h, nodes, flat, in_batches(captured, data, start, nodes, 1))


@partial(jax.jit, static_argnums=(0, 1))
def _derivatives(h: PureH, nodes: int, flat: Array, batch: Batches) -> tuple[Array, Array, Array]:
    """The log-likelihood, its gradient and the information, of one batch at its modes."""

    def slope(flat: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(log_integral, 2)(h, nodes, flat, batch)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(flat)
    return value, gradient, -(hessian + hessian.T) / 2


def _climb(
    h: PureH, nodes: int, solver: Any, flat: Array, batches: Batches
) -> tuple[Array, Evaluation, Array]:
    """The maximum, the evaluation there, which carries the modes and information, and success."""

    def evaluate(flat: Array, carry: tuple[Array, Array]) -> Evaluation:
        found = _at_modes(h, flat, batches._replace(effects=carry[0]))
        value, gradient, information = found.sum(partial(_derivatives, h, nodes, flat))
        step = uphill(gradient, information)
        return Evaluation(value, step.gradient, step.curvature, (found.effects, information))

    carry = batches.effects, jnp.full((len(flat), len(flat)), jnp.nan, flat.dtype)
    if solver is None:
        # A long step down a log variance would land where the likelihood is flat.
        flat, state = Newton(evaluate, carry=carry, max_step=lambda x: 1 + jnp.abs(x)).run(flat)
        return flat, state.point, has_converged(state.error)

    def decrement(point: Evaluation) -> Array:
        assert point.curvature is not None
        return point.gradient @ linalg.solve(point.curvature, point.gradient)

    def run(state: tuple[int, Array, Evaluation]) -> tuple[int, Array, Evaluation]:
        runs, flat, (_, _, curvature, carry, _) = state
        assert curvature is not None
        objective = partial(_total, h, nodes, batches=batches._replace(effects=carry[0]))
        size = batches.live.sum().astype(flat.dtype)
        flat = maximise_with(solver, lambda x: [objective(x)], flat, curvature, size)
        return runs + 1, flat, evaluate(flat, carry)

    # The solver's steps are scaled by the curvature at its start. A poor one takes a second run.
    eps = jnp.finfo(flat.dtype).eps
    _, flat, point = jax.lax.while_loop(
        lambda state: (state[0] < _SOLVER_RUNS) & (decrement(state[2]) > eps**0.75),
        run,
        (0, flat, evaluate(flat, carry)),
    )
    return flat, point, has_converged(decrement(point))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _fit(
    h: PureH, nodes: int, solver: Any, flat: Array, captured: list, start: Array, data: Any
) -> HLikelihoodFit:
    batches = in_batches(captured, data, start, nodes, len(flat))
    flat, point, settled = _climb(h, nodes, solver, *jax.lax.stop_gradient((flat, batches)))
    modes, information = point.carry
    whole = batches._replace(effects=modes).merged()

    def step(flat: Array, whole: Batches, right: Array) -> Array:
        return linalg.inverse(_derivatives(h, nodes, flat, whole)[2]) @ right

    def outputs(given: tuple[Array, Batches]) -> tuple[Array, Array, Array]:
        value, _, information = _derivatives(h, nodes, *given)
        return value, information, moving_modes(h, *given)

    flat = implicit(partial(jax.grad(log_integral, 2), h, nodes), step, flat, whole)
    found = point.value, information, whole.effects
    llf, information, modes = already(found, outputs, (flat, whole))
    cov = linalg.inverse(information)
    inflation = jnp.diagonal(cov * information)
    identified = jnp.all(inflation < jnp.finfo(flat.dtype).eps ** -0.75)
    return HLikelihoodFit(
        params=flat,
        bse=jnp.sqrt(jnp.diagonal(cov)),
        cov=cov,
        effects=modes[: len(start)],
        llf=jnp.where(jnp.isfinite(llf), llf, jnp.nan),
        converged=settled & identified,
    )

"""Laplace's approximation to the integral of any joint density, for either driver.

With û the peak of h(θ, u) in its n effects, and H minus the Hessian there:

    ℓ(θ) = h(θ, û) − ½ log det H + (n / 2) log 2π

`log_integral` states that value, and autodiff gives its derivatives of any order. A search takes
the gradient by a fast path, in which NumPy can do the factoring. With S = H⁻¹ held constant, and
needed only at H's entries:

    g = h − ½ tr(S·H),    a = H⁻¹·∂g/∂u,    dℓ/dθ = ∂g/∂θ + ∂(a′·∂h/∂u)/∂θ

Cost: a sparse factorisation for each Newton step, and a product with H for each colour.
Reference: Kristensen and others (2016), TMB: automatic differentiation and Laplace approximation.
"""

import functools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcred.engine import Elimination, Multifrontal, take
from jaxcred.models.own_h.hessian_plan import Probes
from jaxcred.models.own_h.user_function import PureH
from jaxcred.solvers.derivative_rules import with_derivative
from jaxcred.solvers.drivers import Array, namespace, on_host, select
from jaxcred.solvers.implicit import implicit
from jaxcred.solvers.marquardt import marquardt, scattered
from jaxcred.solvers.newton import Evaluation

_NUMBERS_AT_ONCE = 2_000_000  # colours × the size of h's largest input


class Joint(NamedTuple):
    """All that h needs besides the parameters and the effects."""

    captured: list
    data: list
    probes: Probes
    elimination: Elimination


def _piece(function: Callable) -> Callable:
    """A compiled function of (h, joint, parameters, …), which gives NumPy's arrays for NumPy's."""
    jitted = jax.jit(function, static_argnums=0)

    @functools.wraps(function)
    def call(h: PureH, joint: Joint, flat: Array, *more: Array) -> Any:
        nothing: Any = None
        found = jitted(h, joint._replace(elimination=nothing), flat, *more)
        return jax.tree.map(np.asarray, found) if on_host(flat) else found

    return call


@_piece
def _height(h: PureH, joint: Joint, flat: Array, effects: Array) -> Array:
    return h(flat, joint.captured, effects, joint.data)


@_piece
def _expansion(h: PureH, joint: Joint, flat: Array, effects: Array) -> tuple[Array, Array, Array]:
    """h, its gradient in the effects, and H's entries."""
    at = jax.value_and_grad(lambda effects: h(flat, joint.captured, effects, joint.data))
    (value, gradient), push = jax.linearize(at, effects)
    colours, colour, places = joint.probes

    def product(which: Array) -> Array:
        return push((colour == which).astype(effects.dtype))[1]

    largest = max(array.size for array in (effects, *joint.captured, *joint.data))
    batches = math.ceil(len(colours) / max(8, _NUMBERS_AT_ONCE // largest))
    if batches == 1:
        products = jax.vmap(product)(colours)
    else:
        padded = jnp.pad(colours, (0, -len(colours) % batches)).reshape(batches, -1)
        products = jax.lax.map(jax.checkpoint(jax.vmap(product)), padded)
    return value, gradient, -take(products.ravel(), places)


def _weights(inverse: Array, size: int) -> Array:
    """The slope of log det H in each entry. One below the diagonal stands for two."""
    return namespace(inverse).concatenate([inverse[:size], 2 * inverse[size:]])


@_piece
def _direct_slopes(h: PureH, joint: Joint, flat: Array, effects: Array, weights: Array) -> tuple:
    """Of g, in the parameters and in the effects."""

    def g(flat: Array, effects: Array) -> Array:
        value, _, entries = _expansion(h, joint, flat, effects)
        return value - weights @ entries / 2

    return jax.grad(g, (0, 1))(flat, effects)


@_piece
def _slopes_through_modes(h: PureH, joint: Joint, flat: Array, effects: Array, a: Array) -> Array:
    def along(flat: Array) -> Array:
        return jax.jvp(lambda u: h(flat, joint.captured, u, joint.data), (effects,), (a,))[1]

    return jax.grad(along)(flat)


@_piece
def _is_whole(h: PureH, joint: Joint, flat: Array, effects: Array, cells: Array) -> Array:
    """Whether the entries give one more product, as they do unless the pattern lacks some."""
    (rows, columns), size = cells, len(effects)
    entries, probe = _expansion(h, joint, flat, effects)[2], scattered(effects)
    slope = jax.grad(lambda u: h(flat, joint.captured, u, joint.data))
    terms = jnp.concatenate([entries * probe[columns], (entries * probe[rows])[size:]])
    places = jnp.concatenate([rows, columns[size:]])
    miss = jax.jvp(slope, (effects,), (probe,))[1].at[places].add(terms)
    scale = jnp.zeros_like(miss).at[places].add(jnp.abs(terms)) + jnp.abs(entries[:size])
    return jnp.all(jnp.abs(miss) <= jnp.finfo(miss.dtype).eps ** 0.35 * scale)


def _solved(factor: Multifrontal, right: Array) -> Array:
    return factor.solve(right[None])[0].astype(right.dtype)


def find_peak(h: PureH, joint: Joint, flat: Array, start: Array) -> Array:
    """The effects at which h peaks, or NaN. Not differentiable."""

    def solve(entries: Array, right: Array) -> tuple[Array, Array]:
        factor = Multifrontal(joint.elimination, entries)
        return _solved(factor, right), factor.logdet

    height, expansion = partial(_height, h, joint, flat), partial(_expansion, h, joint, flat)
    return marquardt(height, expansion, solve, start, on_host(flat))


def _laplace(height: Array, logdet: Array, size: int) -> Array:
    return (height - logdet / 2 + size * math.log(2 * math.pi) / 2).astype(height.dtype)


def evaluate(h: PureH, joint: Joint, flat: Array, start: Array) -> Evaluation:
    """ℓ and its gradient, which carry the modes. Not differentiable."""
    modes = find_peak(h, joint, flat, start)
    height, _, entries = _expansion(h, joint, flat, modes)
    factor = Multifrontal(joint.elimination, entries)
    weights = _weights(factor.selected_inverse, len(modes)).astype(flat.dtype)
    direct, in_effects = _direct_slopes(h, joint, flat, modes, weights)
    gradient = direct + _slopes_through_modes(h, joint, flat, modes, _solved(factor, in_effects))
    return Evaluation(_laplace(height, factor.logdet, len(modes)), gradient, None, modes)


def at_peak(h: PureH, joint: Joint, flat: Array, modes: Array) -> tuple[Array, Array]:
    """ℓ and the effects' conditional standard deviations, or NaN unless H was found whole."""
    height, _, entries = _expansion(h, joint, flat, modes)
    factor = Multifrontal(joint.elimination, entries)
    spreads = (factor.selected_inverse[: len(modes)] ** 0.5).astype(flat.dtype)
    found = _laplace(height, factor.logdet, len(modes)), spreads
    is_whole = _is_whole(h, joint, flat, modes, joint.elimination.entries)
    return select(is_whole, found, (found[0] * np.nan, spreads * np.nan))


def moving_modes(h: PureH, joint: Joint, flat: Array, modes: Array) -> Array:
    """The modes that `find_peak` found, with their derivatives."""

    def slopes(effects: Array, given: tuple[Joint, Array]) -> Array:
        return jax.grad(_height, 3)(h, *given, effects)

    def step(effects: Array, given: tuple[Joint, Array], right: Array) -> Array:
        entries = _expansion(h, *given, effects)[2]
        return _solved(Multifrontal(given[0].elimination, entries), right)

    return implicit(slopes, step, modes, (joint, flat))


@jax.jit
def _inverse_entries(elimination: Elimination, entries: Array) -> Array:
    return Multifrontal(elimination, entries).selected_inverse


def conditional_spreads(h: PureH, joint: Joint, flat: Array, modes: Array) -> Array:
    """The square roots of H⁻¹'s diagonal, for autodiff."""
    entries = _expansion(h, joint, flat, modes)[2]
    return jnp.sqrt(_inverse_entries(joint.elimination, entries)[: len(modes)])


# Jitted so that its many uses share each derivative's trace.
@partial(jax.jit, static_argnums=0)
def log_integral(h: PureH, joint: Joint, flat: Array, modes: Array) -> Array:
    """ℓ, given the modes at these parameters."""

    def tangent(_: Array, given: tuple[Elimination, Array], changes: list) -> Array:
        return _weights(_inverse_entries(*given), size) @ changes[-1]

    size = len(modes)
    height, _, entries = _expansion(h, joint, flat, moving_modes(h, joint, flat, modes))
    logdet = Multifrontal(joint.elimination, jax.lax.stop_gradient(entries)).logdet
    return _laplace(height, with_derivative(logdet, tangent, (joint.elimination, entries)), size)

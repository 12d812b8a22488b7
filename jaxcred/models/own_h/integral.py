"""Each cluster's mode, and the integral of exp(h) around it.

A fit takes the clusters in batches, so its working memory does not grow with their number.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcred.models.own_h.user_function import PureH
from jaxcred.solvers import linalg
from jaxcred.solvers.implicit import implicit
from jaxcred.solvers.quadrature import gauss_hermite
from jaxcred.solvers.saddles import uphill
from jaxcred.solvers.separable import SeparableNewton

_BATCH_NUMBERS = 2**20  # about how many an intermediate array may hold


class Batches(NamedTuple):
    """The clusters. All but `captured` have the leading axes (batches, size), or (size,)."""

    captured: list  # what h closes over
    data: Any
    effects: Float[Array, "*batches size q"]  # the modes, or a start for them
    live: Bool[Array, "*batches size"]  # False for the copies that fill the last batch

    def map(self, function: Callable[["Batches"], Any]) -> Any:
        """`function` of each batch, stacked."""
        return jax.lax.map(lambda batch: function(Batches(self.captured, *batch)), self[1:])

    def sum(self, function: Callable[["Batches"], Any]) -> Any:
        return jax.tree.map(lambda x: x.sum(axis=0), self.map(function))

    def merged(self) -> "Batches":
        """All the clusters as one batch, whose derivatives compile to less."""
        joined = jax.tree.map(lambda x: x.reshape(self.live.size, *x.shape[2:]), self[1:])
        return Batches(self.captured, *joined)


def in_batches(captured: list, data: Any, effects: Array, nodes: int, directions: int) -> Batches:
    """Batches that leave room for derivatives in so many `directions` at once."""
    count, width = effects.shape
    numbers = sum(x.size for x in jax.tree.leaves((data, effects))) * directions
    batches = min(count, math.ceil(numbers * max(nodes**width, width) / _BATCH_NUMBERS))
    size = math.ceil(count / batches)
    batches = math.ceil(count / size)

    def split(x: Array) -> Array:
        padded = jnp.concatenate([x, jnp.repeat(x[-1:], batches * size - count, axis=0)])
        return padded.reshape(batches, size, *x.shape[1:])

    live = jnp.arange(batches * size).reshape(batches, size) < count
    return Batches(captured, jax.tree.map(split, data), split(effects), live)


def _over_clusters(function: Callable, flat: Array, batch: Batches, effects: Array) -> Any:
    """`function(flat, captured, effect, cluster)` for each cluster of one batch."""
    return jax.vmap(partial(function, flat, batch.captured))(effects, batch.data)


def _curvatures(h: PureH, flat: Array, batch: Batches, effects: Array) -> Array:
    return -_over_clusters(jax.hessian(h, 2), flat, batch, effects)


def find_modes(h: PureH, flat: Array, batch: Batches) -> Batches:
    """The batch with its effects at their modes, or NaN. Autodiff sees them as constants."""
    flat, still = jax.lax.stop_gradient((flat, batch))

    def evaluate(effects: Array) -> tuple[Array, Array, Array]:
        value, gradient = _over_clusters(jax.value_and_grad(h, 2), flat, still, effects)
        step = uphill(gradient, _curvatures(h, flat, still, effects))
        return value, step.gradient, step.direction

    return batch._replace(effects=SeparableNewton(evaluate, still.live.shape).solve(still.effects))


def moving_modes(h: PureH, flat: Array, batch: Batches) -> Array:
    """The modes that `find_modes` found, with their derivatives."""

    def slopes(effects: Array, given: tuple[Array, Batches]) -> Array:
        return _over_clusters(jax.grad(h, 2), *given, effects)

    def step(effects: Array, given: tuple[Array, Batches], right: Array) -> Array:
        return jnp.matvec(linalg.inverse(_curvatures(h, *given, effects)), right)

    return implicit(slopes, step, batch.effects, (flat, batch))


# Jitted so that its many uses share each derivative's trace.
@partial(jax.jit, static_argnums=(0, 1))
def log_integral(h: PureH, nodes: int, flat: Array, batch: Batches) -> Float[Array, ""]:
    """Σ log ∫exp(h) over a batch at its modes, by adaptive Gauss-Hermite. One node is Laplace."""
    modes = moving_modes(h, flat, batch)
    root = linalg.cholesky(_curvatures(h, flat, batch, modes))
    rule = gauss_hermite(nodes, modes.shape[1])
    points, log_weights = (jnp.asarray(part, flat.dtype) for part in rule)
    if nodes == 1:
        heights = _over_clusters(h, flat, batch, modes) + log_weights[0]
    else:
        places = modes[:, None] + points @ linalg.lower_inverse(root)
        at_nodes = _over_clusters(jax.vmap(h, (None, None, 0, None)), flat, batch, places)
        heights = jax.nn.logsumexp(at_nodes + log_weights, axis=1)
    each = heights - jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    return jnp.where(batch.live, each, 0).sum()

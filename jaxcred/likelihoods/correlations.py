"""The correlation of a term's effects, as a small JAX function of its parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcred.likelihoods.family import Extra, Parameter, declared_parameters
from jaxcred.likelihoods.own_code import Call
from jaxcred.likelihoods.vectors import taking_vectors, vector_sizes
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array, namespace, program


@jax.tree_util.register_static
@dataclass(frozen=True)
class Correlation:
    """The correlation of two effects of a `correlated` term, as a function of their coordinates.

    The fit estimates its parameters, and one variance that scales the whole matrix.

    Parameters
    ----------
    function : callable
        `function(a, b, **extra)`, in `jax.numpy`. `a` and `b` hold one number for each of the
        term's columns.
    extra : dict, optional
        Start values of its parameters, numbers or vectors.
    bounds : dict, optional
        `(low, high)` by parameter, where None is no bound. By default a number is positive, and
        the entries of a vector are unbounded.
    name : str, default "custom"
        For summaries and errors.

    Attributes
    ----------
    parameters : tuple
        The `name`, `start`, `low` and `high` of each number in `extra`.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> import jaxcred as jc
    >>> def fading(a, b, span):
    ...     return jnp.exp(-abs(a - b).sum() / span)
    >>> jc.Correlation(fading, {"span": 2.0}).extra
    {'span': 2.0}
    """

    function: Callable[..., Array]
    extra: Mapping[str, Any] = field(default_factory=dict, compare=False)
    _: KW_ONLY
    bounds: Mapping[str, tuple] = field(default_factory=dict, compare=False)
    name: str = "custom"
    parameters: tuple[Parameter, ...] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        vars(self).update(
            parameters=declared_parameters(self.extra, self.bounds, None),
            function=taking_vectors(self.function, vector_sizes(self.extra)),
        )

    def constrained(self, raw: Array) -> Extra:
        """Internal: the parameters by name, from their unconstrained values."""
        return {p.name: p.constrain(raw[i]) for i, p in enumerate(self.parameters)}

    def calls_to_trace(self) -> list[Call]:
        """Internal: how to trace the function, which does not say how many coordinates it takes."""

        def between(width: int, a: Array, b: Array, *raw: Array) -> Array:
            return self.function(
                a * jnp.arange(width), b * jnp.arange(width), **self.constrained(raw)
            )

        count = 2 + len(self.parameters)
        return [(self.function, count, partial(between, width)) for width in (1, 2, 3, 8)]


Points = Float[Array, "points coordinates"]


@program
def correlations(correlation: Correlation, raw: Array, left: Points, right: Points) -> Array:
    def one(a: Array, b: Array) -> Array:
        return jnp.asarray(
            correlation.function(a, b, **correlation.constrained(raw)), raw.dtype
        ).reshape(())

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(left, right)


@program
def correlation_slopes(
    correlation: Correlation, raw: Array, points: Points, weights: Array
) -> Array:
    """The gradient in `raw` of Σ weights·correlations."""
    return jax.jacfwd(lambda at: jnp.sum(weights * correlations(correlation, at, points, points)))(
        raw
    )


def _alternating(a: Array, b: Array, rho: Array) -> Array:
    """For whole gaps. Between them, the size of the correlation still falls smoothly."""
    gap = jnp.abs(a - b)[0]
    whole = jnp.floor(gap)
    return rho ** whole.astype(int) * jnp.where(gap > whole, jnp.abs(rho), 1) ** (gap - whole)


def _fading(a: Array, b: Array, rho: Array) -> Array:
    return rho ** jnp.abs(a - b)[0]


def _distance(a: Array, b: Array) -> Array:
    """Written out, since XLA does not vectorise a reduction over so short an axis."""
    return jnp.sqrt(sum(gap**2 for gap in a - b))


def _exponential(a: Array, b: Array, range: Array) -> Array:
    return jnp.exp(-_distance(a, b) / range)


def _matern(a: Array, b: Array, range: Array) -> Array:
    """With smoothness 3/2."""
    distance = _distance(a, b) / range
    return (1 + distance) * jnp.exp(-distance)


BUILT_IN = {
    each.name: each
    for each in (
        Correlation(_alternating, {"rho": 0.5}, bounds={"rho": (-1, 1)}, name="alternating"),
        Correlation(_fading, {"rho": 0.5}, bounds={"rho": (0, 1)}, name="fading"),
        Correlation(_exponential, {"range": 1.0}, name="exponential"),
        Correlation(_matern, {"range": 1.0}, name="matern"),
    )
}
GIVEN = Correlation(_distance, name="given")  # stands for a known matrix, given as the points


def correlation_matrix(correlation: Correlation, raw: Array, points: Any) -> Array:
    """A trace on the diagonal lets a correlation of 1 through."""
    matrix = points if correlation == GIVEN else correlations(correlation, raw, points, points)
    xp = namespace(matrix)
    trace = float(jnp.finfo(matrix.dtype).eps) ** 0.65 * xp.diagonal(matrix)
    return matrix + xp.diag(trace)


def correlation_root(correlation: Correlation, raw: Array, points: Any) -> Array:
    return linalg.cholesky(correlation_matrix(correlation, raw, points))

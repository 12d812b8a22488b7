"""The CGLM of a q-variate exponential family (the remark after Definition 3.2)."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcred.engine import Stack, invert, only, sandwich, times
from jaxcred.models.cglm.estimator import (
    CGLMFit,
    Options,
    counted_clusters,
    credibility_step,
    dense_arrays,
    dense_tiles,
)
from jaxcred.models.cglm.individual import Individual
from jaxcred.models.cglm.steps import ClusterNewton, Likelihoods
from jaxcred.models.cglm.tiles import Tiles, whiten_each
from jaxcred.models.cglm.within import mean_inverse
from jaxcred.solvers.closures import Captured, bound, hoisted
from jaxcred.solvers.implicit import implicit

Cumulant = Callable[[Float[Array, " q"]], Float[Array, ""]]


def multinomial(theta: Float[Array, " q"]) -> Float[Array, ""]:
    """The cumulant function of q categories' shares, against one more as the baseline.

    Pass it to `fit_multivariate_cglm`, with the shares as `y` and the trials as `weights`.

    Parameters
    ----------
    theta : array of shape (q,)
        The log of each category's probability over the baseline's.

    Returns
    -------
    array
        One number, log(1 + Σ exp θ). Its gradient holds the q probabilities.

    Examples
    --------
    >>> from jaxcred import models
    >>> [round(value, 2) for value in jax.grad(models.multinomial)(jnp.zeros(3)).tolist()]
    [0.25, 0.25, 0.25]
    """
    return jax.nn.logsumexp(jnp.append(theta, jnp.zeros(1, theta.dtype)))


def fit_multivariate_cglm(
    cumulant: Cumulant,
    X: ArrayLike,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    psd: bool | str = True,
    absent: str = "collective",
    collective: str = "weighted",
    axis_name: str | None = None,
) -> CGLMFit:
    """Credibility for the coefficients of a GLM whose response has q components.

    It is `fit_cglm` for the density exp(weight·(θ′y − cumulant(θ))), with the canonical link. The
    search starts at β = 0.

    Parameters
    ----------
    cumulant : callable
        The family's cumulant function, from θ of shape (q,) to one number, such as `multinomial`.
    X : array of shape (n, p) or (N, n, p)
        The design matrix that all clusters share, or each one's. No intercept is added.
    y : array of shape (N, n, q)
        The response for one unit of weight, such as the categories' shares.
    weights : array of shape (N, n), optional
        Prior weights, such as the trials. By default 1. Pad a short cluster with weight 0.
    offset : array of shape (N, n, q), optional
        Added to θ. By default 0.
    psd : bool or "shrink", default True
        Whether to clip the negative eigenvalues of the covariance between clusters. "shrink" first
        shrinks the estimates' correlations, which is better with few clusters.
    absent : {"collective", "zero"}, default "collective"
        A cluster without a maximum likelihood estimate gets the collective's coefficients, or
        counts as an estimate of zero (3.1).
    collective : {"weighted", "plain"}, default "weighted"
        The collective is the estimates' mean weighted by their precision (5.9), or their plain
        mean.
    axis_name : str, optional
        Under `shard_map`, the mesh axis that the clusters are split over.

    Returns
    -------
    CGLMFit
        Each of the q components has p coefficients, so `beta.reshape(N, q, p)` separates them.
        Check `converged`.

    Examples
    --------
    >>> from jaxcred import models
    >>> shares = np.array([[[0.2, 0.3]], [[0.4, 0.4]], [[0.3, 0.1]], [[0.1, 0.5]]])
    >>> fit = models.fit_multivariate_cglm(models.multinomial, np.ones((1, 1)), shares, weights=50)
    >>> [round(value, 2) for value in fit.collective.tolist()]
    [-0.58, -0.35]
    """
    options = Options(psd, absent, collective, None, axis_name).checked()
    X, y, weights, offset = dense_arrays(X, y, weights, offset, "N, n, q")
    pure, traced = hoisted(cumulant, jax.ShapeDtypeStruct(y.shape[2:], y.dtype))
    if not traced:
        return _fit(cumulant, X, y, weights, offset, options)
    captured = Captured(traced)
    with bound({captured: traced}):
        return _fit(lambda theta: pure(captured.values, theta), X, y, weights, offset, options)


@partial(jax.jit, static_argnums=(0, 5))
def _fit(
    cumulant: Cumulant, X: Array, y: Array, weights: Array, offset: Array, options: Options
) -> CGLMFit:
    count, _, size = y.shape
    live = (weights != 0) & jnp.ones(offset.shape[:-1], bool)
    tiles, live = dense_tiles(X, live, count, options)
    y, offset = (jnp.where(live[..., None] | jnp.isfinite(v), v, 0) for v in (y, offset))
    weights = jnp.broadcast_to(weights, y.shape[:2])
    whitened = whiten_each(tiles, live)
    data = (whitened.tiles, y, weights, offset)

    def at(beta: Array, data: tuple) -> Likelihoods:
        return _likelihoods(cumulant, beta, *data)

    still = jax.lax.stop_gradient(data)
    start = jnp.repeat(jnp.zeros_like(y[:, 0]), tiles.width, axis=1)
    beta, exists = ClusterNewton(lambda beta: at(beta, still), whitened.identified).solve(start)
    beta = implicit(
        lambda beta, data: at(beta, data).gradient,
        lambda beta, data, right: times(invert(at(beta, data).curvature)[0], right),
        beta,
        (whitened.tiles, y, only(exists, weights), offset),
    )
    basis = jax.vmap(partial(jnp.kron, jnp.eye(size, dtype=y.dtype)))(whitened.basis)
    one = jnp.ones((), y.dtype)
    each = Individual(times(basis, beta), exists, whitened, one, {}, {}, jnp.array(True))

    def information(beta: Array) -> Stack:
        theta = _components(tiles.dot_tiles, beta, size) + offset
        return _information(cumulant, whitened.tiles, theta, weights)

    counted = counted_clusters(each, options)
    within = mean_inverse(information, tiles, each.beta, counted, axis_name=options.axis_name)
    valid = jnp.isfinite(y + offset).all() & jnp.isfinite(tiles.X).all() & (weights >= 0).all()
    if cumulant is multinomial:
        rounding = size * jnp.finfo(y.dtype).eps
        valid &= jnp.all(((y >= 0).all(axis=-1) & (y.sum(axis=-1) <= 1 + rounding)) | ~live)
    return credibility_step(each, sandwich(basis, within), options, valid)


def _components(dot: Callable, beta: Array, size: int) -> Float[Array, "N n q"]:
    return jax.vmap(dot, 1, 2)(beta.reshape(len(beta), size, -1))


def _likelihoods(
    cumulant: Cumulant, beta: Array, tiles: Tiles, y: Array, weights: Array, offset: Array
) -> Likelihoods:
    theta = _components(tiles.dot, beta, y.shape[-1]) + offset
    value, mean = jax.vmap(jax.vmap(jax.value_and_grad(cumulant)))(theta)
    gradient = jax.vmap(tiles.transposed_dot, 2, 1)(weights[..., None] * (y - mean))
    return Likelihoods(
        tiles.sum(weights * (jnp.sum(theta * y, axis=-1) - value)),
        gradient.reshape(beta.shape),
        _information(cumulant, tiles, theta, weights),
    )


def _information(cumulant: Cumulant, tiles: Tiles, theta: Array, weights: Array) -> Stack:
    """The sum over rows of weight·Var(y) ⊗ x′x."""
    variances = weights[..., None, None] * jax.vmap(jax.vmap(jax.hessian(cumulant)))(theta)
    blocks = jax.vmap(jax.vmap(tiles.gram, 2, 2), 2, 1)(variances)
    width = theta.shape[-1] * tiles.width
    return blocks.reshape(-1, width, width)

"""The array fits, with their rows or groups split over a mesh.

Under `jax.distributed` every process calls the same function with its own part. The arguments are
concrete arrays, and the results hold NumPy arrays.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool

from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.families import as_family
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.laws import as_law
from jaxcred.likelihoods.rows import float_dtype
from jaxcred.models import glm
from jaxcred.models.cglm import estimator as cglm
from jaxcred.models.cglm.cluster_likelihood import Clusters
from jaxcred.models.cglm.individual import fit_each
from jaxcred.models.cglm.within import within_covariances
from jaxcred.models.distributed.partition import balance, check_whole_groups, padded
from jaxcred.models.distributed.team import AXIS, COMMON, SPLIT, Team
from jaxcred.models.mixed import fit as mixed
from jaxcred.solvers.settings import usual_settings, without_mesh
from jaxcred.support.refusals import refusal

Arrays = dict[str, np.ndarray]
# The fields of each result that have an entry for every group, and so stay where they are made.
_BY_GROUP: dict[Any, tuple[str, ...]] = {
    glm.GLMFit: (),
    mixed.MixedFit: ("effects",),
    cglm.CGLMFit: ("beta", "individual", "exists", "identified", "within", "credibility", "mse"),
}


@without_mesh()
@usual_settings()
def fit_glm(
    family: str | Family,
    X: ArrayLike,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    mesh: Mesh | None = None,
) -> glm.GLMFit:
    """Fit a GLM with its rows split over several devices, in one process or many.

    After `initialize`, every process calls this with its part of the rows, which may be split in
    any way. The arguments are concrete arrays, so `jit`, `vmap` and `grad` do not pass through.

    Parameters
    ----------
    family : str or Family
        The response's distribution with its link, such as "poisson".
    X : array of shape (n, p)
        This process's rows of the design matrix. The columns must mean the same in every process.
    y : array of shape (n,)
        The response. A binomial one is a proportion, with the trials as `weights`.
    weights : array of shape (n,), optional
        Prior weights, which divide the variance. By default 1. A row of weight 0 counts for
        nothing.
    offset : array of shape (n,), optional
        Added to the linear predictor: under the log link, the log of the exposure. By default 0.
    mesh : jax.sharding.Mesh, optional
        The devices to use, by default all.

    Returns
    -------
    GLMFit
        The result of `jaxcred.models.fit_glm` on all rows, in NumPy arrays: `beta`, `cov`, `llf`,
        `scale` and the rest. Check `converged`.

    Examples
    --------
    >>> from jaxcred.models import distributed
    >>> X = np.array([[1.0, 0.0], [1.0, 0.0], [1.0, 1.0], [1.0, 1.0]])
    >>> claims = np.array([1.0, 3.0, 5.0, 7.0])
    >>> fit = distributed.fit_glm("poisson", X, claims)
    >>> [round(value, 2) for value in np.exp(fit.beta).tolist()]
    [2.0, 3.0]
    """
    team = Team(mesh)
    with team.together():
        family, columns = as_family(family), _columns(X, y, weights, offset)
    rows = np.array_split(np.arange(len(columns["y"])), len(team.local))
    split = _scatter(team, columns, rows, *team.largest(len(rows[0])))
    return _run(team, glm.fit_glm, glm.GLMFit, split, {}, family=family)


@without_mesh()
@usual_settings()
def fit_mixed(
    family: str | Family,
    X: ArrayLike,
    y: ArrayLike,
    group: ArrayLike,
    n_groups: int | None = None,
    *,
    Z: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    scale: ArrayLike | None = None,
    mesh: Mesh | None = None,
    **options: Any,
) -> mixed.MixedFit:
    """Fit a mixed model of one grouping factor, with its groups split over several devices.

    After `initialize`, every process calls this with its part. The arguments are concrete arrays,
    so `jit`, `vmap` and `grad` do not pass through.

    Parameters
    ----------
    family : str or Family
        The response's distribution with its link, such as "poisson".
    X : array of shape (n, p)
        This process's rows of the design matrix. The columns must mean the same in every process.
    y : array of shape (n,)
        The response. A binomial one is a proportion, with the trials as `weights`.
    group : integer array of shape (n,)
        Each row's group, by a number that means the same in every process. A group's rows must all
        be in one process.
    n_groups : int, optional
        With it, `group` holds codes from 0 to `n_groups` − 1, which index `effects`.
    Z : array of shape (n, q), optional
        The columns that each group's effects multiply. By default there is one random intercept.
    weights : array of shape (n,), optional
        Prior weights, which divide the variance. By default 1. A row of weight 0 counts for
        nothing.
    offset : array of shape (n,), optional
        Added to the linear predictor: under the log link, the log of the exposure. By default 0.
    variance, scale : float or array, optional
        Hold the effects' variance, or the family's dispersion, at this value.
    mesh : jax.sharding.Mesh, optional
        The devices to use, by default all.
    **options
        `random`, `method`, `nodes`, `reml` and `covariance`, as in `jaxcred.models.fit_mixed`. The
        method is "laplace", "quadrature" or "marginal". REML is only for a linear model with normal
        effects.

    Returns
    -------
    MixedFit
        The result of `jaxcred.models.fit_mixed`, in NumPy arrays. `effects` follows
        `np.unique(group)`. With `n_groups` it is indexed by the code instead, and where there are
        several processes it is NaN for a group outside this one's part.

    Examples
    --------
    >>> from jaxcred.models import distributed
    >>> X, group = np.ones((6, 1)), np.array([0, 0, 1, 1, 2, 2])
    >>> claims = np.array([0.0, 2.0, 4.0, 4.0, 9.0, 11.0])
    >>> fit = distributed.fit_mixed("poisson", X, claims, group, random="gamma", method="marginal")
    >>> bool(fit.converged), round(float(fit.variance), 2)
    (True, 0.56)
    """
    team = Team(mesh)
    with team.together():
        family, columns = as_family(family), _columns(X, y, weights, offset, Z)
        labels, level, sizes = _groups(np.asarray(group), len(columns["y"]), n_groups)
        if "random" in options:  # a program that is kept must not hold an older self of a law
            options["random"] = as_law(options["random"], family)
        if options.get("solver") is not None:
            raise refusal("devices", "solver")
        if family.dispersion is None and np.array_equal(np.asarray(scale), 1):
            scale = None
        common = {"variance": variance, "scale": scale}
        held = {k: np.asarray(v, columns["y"].dtype) for k, v in common.items() if v is not None}
    check_whole_groups(team, labels)

    owner = balance(sizes, len(team.local))
    members = [np.flatnonzero(owner == device) for device in range(len(team.local))]
    code = np.zeros(len(labels), np.int32)
    for on_device in members:
        code[on_device] = np.arange(len(on_device))
    by_row = owner[level]
    rows = [np.flatnonzero(by_row == device) for device in range(len(team.local))]
    length, levels = team.largest(max(map(len, rows)), max(map(len, members)))
    split = _scatter(team, columns | {"group": code[level]}, rows, length)
    options |= {"family": family, "n_groups": levels}
    fit = _run(team, mixed.fit_mixed, mixed.MixedFit, split, held, members, **options)
    if n_groups is None:
        return fit
    shape = (n_groups, *fit.effects.shape[1:])
    effects: Any = np.full(shape, 0 if team.alone else np.nan, fit.effects.dtype)
    effects[labels] = fit.effects
    return fit._replace(effects=effects)


@without_mesh()
@usual_settings()
def fit_cglm(
    family: str | Family,
    X: ArrayLike,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    psd: bool | str = True,
    absent: str = "collective",
    collective: str = "weighted",
    points: int | None = None,
    mesh: Mesh | None = None,
) -> cglm.CGLMFit:
    """Credibility for GLM coefficients, with the clusters split over several devices.

    After `initialize`, every process calls this with its part: each row of `y` is a whole cluster.
    The arguments are concrete arrays, so `jit`, `vmap` and `grad` do not pass through. The
    equations' numbers are Christiansen and Schinzinger's.

    Parameters
    ----------
    family : str or Family
        The response's distribution with its link, such as "poisson".
    X : array of shape (n, p) or (N, n, p)
        The design matrix that all clusters share, or each one's. No intercept is added.
    y : array of shape (N, n)
        The response, with one cluster in each row.
    weights, offset : array, optional
        Prior weights, by default 1, and what is added to the linear predictor, by default 0. They
        broadcast to `y`. Pad a short cluster with weight 0.
    psd : bool or "shrink", default True
        Whether to clip the negative eigenvalues of the covariance between clusters. "shrink" first
        shrinks the estimates' correlations, which is better with few clusters.
    absent : {"collective", "zero"}, default "collective"
        A cluster without a maximum likelihood estimate gets the collective's coefficients, or
        counts as an estimate of zero (3.1).
    collective : {"weighted", "plain"}, default "weighted"
        The collective is the estimates' mean weighted by their precision (5.9), or their plain
        mean.
    points : int, optional
        Approximate the covariances within clusters (5.8) by this many of the N estimates. By
        default all are used, at a cost in N² unless the clusters share `X`, `weights` and `offset`.
    mesh : jax.sharding.Mesh, optional
        The devices to use, by default all.

    Returns
    -------
    CGLMFit
        The result of `jaxcred.models.fit_cglm`, in NumPy arrays. The fields by cluster follow this
        process's `y`.

    Examples
    --------
    >>> from jaxcred.models import distributed
    >>> X = np.ones((2, 1))
    >>> claims = np.array([[1.0, 3.0], [4.0, 6.0], [9.0, 11.0]])  # three clusters of two rows
    >>> fit = distributed.fit_cglm("poisson", X, claims)
    >>> [round(value, 1) for value in np.exp(fit.beta[:, 0]).tolist()]
    [2.4, 4.9, 8.5]
    """
    team = Team(mesh)
    with team.together():
        family = as_family(family)
        options = cglm.Options(psd, absent, collective, points).checked()
        design = _floats(X=X, y=y, weights=weights, offset=offset)
        X, y = design["X"], design.pop("y")
        if y.ndim != 2 or X.shape[:-1] not in (y.shape, y.shape[1:]):
            raise ValueError(f"y {y.shape} must be (N, n), and X {X.shape} be (n, p) or (N, n, p).")
        cells = {name: np.broadcast_to(design[name], y.shape) for name in ("weights", "offset")}
    members = np.array_split(np.arange(len(y)), len(team.local))
    length, periods = team.largest(len(members[0]), y.shape[1])
    if points is not None and points >= sum(team.exchange(len(y))):
        options = options._replace(points=None)  # the padding must not make it a sample

    # One design for all makes (5.8) a plain sum, so that no cluster's estimate need travel.
    shared = X.ndim == 2 and design["weights"].ndim < 2 and design["offset"].ndim < 2
    alike = team.same(y.shape[1], *(design.values() if shared else ()))
    columns = {"y": y}
    if not (alike and shared):
        columns |= cells | {"X": np.broadcast_to(X, (*y.shape, X.shape[-1]))}
        design = {}
    if periods > y.shape[1]:
        columns = {
            name: padded(values.swapaxes(0, 1), periods, _fill(name)).swapaxes(0, 1)
            for name, values in columns.items()
        }
    split = _scatter(team, columns | {"present": np.ones(len(y), bool)}, members, length)
    return _run(
        team, fit_padded, cglm.CGLMFit, split, design, members, family=family, options=options
    )


def _floats(**given: ArrayLike | None) -> Arrays:
    """Host arrays, in the type that the fit computes in."""
    arrays = {name: np.asarray(values) for name, values in given.items() if values is not None}
    dtype = float_dtype(
        *(given[k] if a.ndim == 0 else np.empty(0, a.dtype) for k, a in arrays.items())
    )
    arrays = {"weights": np.ones(()), "offset": np.zeros(())} | arrays
    return {name: arrays[name].astype(dtype, copy=False) for name in sorted(arrays)}


def _columns(X: Any, y: Any, weights: Any, offset: Any, Z: Any = None) -> Arrays:
    columns = _floats(X=X, y=y, weights=weights, offset=offset, Z=Z)
    shape = columns["y"].shape
    for name in ("X", "Z"):
        if name in columns and (len(shape) != 1 or columns[name].shape[:-1] != shape):
            raise ValueError(
                f"{name} must be a matrix with a row for each entry of the vector y, "
                f"but their shapes are {columns[name].shape} and {shape}."
            )
    return columns | {name: np.broadcast_to(columns[name], shape) for name in ("weights", "offset")}


def _groups(group: np.ndarray, rows: int, n_groups: int | None) -> tuple[np.ndarray, ...]:
    """The sorted labels, each row's place among them, and each label's number of rows."""
    if group.shape != (rows,) or (rows and not np.issubdtype(group.dtype, np.integer)):
        raise ValueError(f"group must hold {rows} integers, not {group.dtype}{group.shape}.")
    labels, level, sizes = np.unique(group, return_inverse=True, return_counts=True)
    if n_groups is not None and rows and not 0 <= labels[0] <= labels[-1] < n_groups:
        raise ValueError(
            f"group runs from {labels[0]} to {labels[-1]}, but n_groups is {n_groups}: "
            "give codes from 0 to n_groups − 1, or leave out n_groups."
        )
    return labels.astype(np.int64), level, sizes


def _fill(name: str) -> float | None:
    return 0 if name in ("weights", "present") else None


def _scatter(
    team: Team, columns: Arrays, rows: list[np.ndarray], length: int
) -> dict[str, jax.Array]:
    """Give each local device its `rows`, and padding of weight 0 up to `length`."""
    return {
        name: team.scatter(padded(values[on_device], length, _fill(name)) for on_device in rows)
        for name, values in columns.items()
    }


def _run(
    team: Team,
    fit: Callable,
    result: Any,
    split: dict[str, jax.Array],
    common: Arrays,
    members: list[np.ndarray] | None = None,
    **options: Any,
) -> Any:
    """Fit, and bring the results home. `members` lists each local device's groups."""
    program = _program(team.mesh, fit, result, **options)
    found = team.run(program, split, common)

    def in_order(array: jax.Array) -> np.ndarray:
        assert members is not None
        blocks = [
            block[: len(on_device)]
            for block, on_device in zip(team.local_blocks(array), members, strict=True)
        ]
        return np.concatenate(blocks)[np.argsort(np.concatenate(members))]

    by_group = {name: in_order(getattr(found, name)) for name in _BY_GROUP[result]}
    rest = found._replace(**dict.fromkeys(by_group))
    return jax.tree.map(lambda array: team.local_blocks(array)[0], rest)._replace(**by_group)


@functools.lru_cache(maxsize=32)
def _program(mesh: Mesh, fit: Callable, result: Any, **options: Any) -> Any:
    def on_device(split: dict, common: dict) -> Any:
        return fit(**split, **common, **options, axis_name=AXIS)

    out = result(*(SPLIT if name in _BY_GROUP[result] else COMMON for name in result._fields))
    # The solvers' loops start from constants, which JAX's check of what varies would refuse.
    return jax.jit(
        jax.shard_map(
            on_device, mesh=mesh, in_specs=(SPLIT, COMMON), out_specs=out, check_vma=False
        )
    )


def fit_padded(
    family: Family,
    X: Array,
    y: Array,
    weights: Array,
    offset: Array,
    present: Bool[Array, " N"],
    options: cglm.Options,
    axis_name: str,
) -> cglm.CGLMFit:
    """Padding by weights alone would give each cluster a design of its own, at a cost in N²."""
    options = options._replace(axis_name=axis_name)
    tiles, live = cglm.dense_tiles(X, (weights != 0) & ~jnp.isneginf(offset), len(y), options)
    rows = by_row.make_rows(y, jnp.where(present[:, None], weights, 0), offset, y.dtype)
    clusters = Clusters(tiles, rows)
    each = fit_each(family, clusters, live, axis_name)
    identified = each.whitened.identified & present
    each = each._replace(whitened=each.whitened._replace(identified=identified))
    counted = cglm.counted_clusters(each, options)
    within = within_covariances(family, clusters, each, counted, options.points, axis_name)
    numbers = rows.y + rows.weight + rows.offset + tiles.X.sum(axis=-1)
    valid = jnp.all(jnp.isfinite(numbers) & by_row.in_support(family, rows))
    return cglm.credibility_step(each, within, options, valid)

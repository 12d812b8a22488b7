"""Mixed models with one grouping factor, on arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.likelihoods import laws
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.families import as_family
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.rows import Rows
from jaxcred.models.design import whiten
from jaxcred.models.glm import across, start_beta
from jaxcred.models.likelihood import checked_arrays
from jaxcred.models.mixed.methods import choose_model
from jaxcred.models.mixed.model import Grouping, Model, Problem, Term
from jaxcred.models.mixed.nested import Nesting
from jaxcred.models.mixed.solve import solve_mixed


class MixedFit(NamedTuple):
    beta: Float[Array, " p"]
    cov: Float[Array, "p p"]
    llf: Float[Array, ""]
    converged: Bool[Array, ""]
    variance: Array  # a number, or with Z the effects' covariance (q, q)
    effects: Array  # the modes on the linear predictor's scale: (groups,), or with Z (groups, q)
    scale: Float[Array, ""]
    extra: Extra
    extra_bse: Extra
    exists: Bool[Array, ""]  # False if columns are aliased or a coefficient runs off to ±∞


def fit_mixed(
    family: str | Family,
    X: ArrayLike,
    y: ArrayLike,
    group: ArrayLike,
    n_groups: int,
    *,
    Z: ArrayLike | None = None,
    random: str | laws.Law | Callable = "normal",
    method: str = "laplace",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    nodes: int | None = None,
    reml: bool | None = None,
    variance: ArrayLike | None = None,
    scale: ArrayLike | None = None,
    covariance: str = "full",
    solver: Any = None,
    axis_name: str | None = None,
) -> MixedFit:
    """Fit a GLMM or an HGLM. `group` holds codes from 0 to `n_groups` − 1, in any order.

    `method` is any of `jaxcred.glmm`'s or `jaxcred.hglm`'s. `variance` and `scale` fix those
    values. The columns of `Z` have a "full" or "diagonal" `covariance`, or one "shared" variance.
    Under `shard_map`, `axis_name` names the mesh axis that the groups are split over; each device
    numbers its own groups from 0.
    """
    family = as_family(family)
    X, rows = checked_arrays(X, y, weights, offset, Z)
    group = jnp.asarray(group)
    if group.shape != rows.y.shape or not jnp.issubdtype(group.dtype, jnp.integer):
        raise ValueError(f"group must hold {len(X)} integer codes, not {group.dtype}{group.shape}.")
    if covariance not in ("full", "diagonal", "shared"):
        raise ValueError(f"Unknown covariance {covariance!r}: choose from full, diagonal, shared.")
    slopes = None if Z is None else jnp.asarray(Z, X.dtype)
    if slopes is not None and (slopes.ndim != 2 or len(slopes) != len(X)):
        raise ValueError(f"Z must have shape ({len(X)}, q), not {slopes.shape}.")

    if family.dispersion is None and isinstance(scale, int | float) and scale == 1:
        scale = None
    width = 1 if slopes is None else slopes.shape[1]
    blocks = (width,) if covariance == "full" else (1,) * width
    law = laws.as_law(random, family)
    term = Term(int(n_groups), law, blocks, covariance == "shared", variance is not None)
    model = choose_model(
        family,
        (term,),
        method,
        intercept=Z is None,
        reml=reml,
        nodes=nodes,
        scale_given=scale is not None,
        axis_name=axis_name,
    )
    given = None if variance is None else jnp.asarray(variance, X.dtype)
    if given is not None and given.ndim < 2:
        given = given * jnp.eye(width, dtype=X.dtype)
    held = {} if scale is None else {family.dispersion: jnp.asarray(scale, X.dtype)}
    return _fit(model, solver, X, rows, Grouping(group, slopes, given), held)


@partial(jax.jit, static_argnums=(0, 1))
def _fit(model: Model, solver: Any, X: Array, rows: Rows, given: Grouping, held: Extra) -> MixedFit:
    (term,), live = model.terms, rows.weight != 0
    assert given.group is not None
    codes = jnp.clip(given.group, 0, term.levels - 1).astype(jnp.int32)
    faults = (live & (codes != given.group)) | ~by_row.in_support(model.family, rows)
    slopes = given.Z
    if slopes is not None:
        slopes = jnp.where(~live[:, None] & ~jnp.isfinite(slopes), 0, slopes)

    design, basis = whiten(X, rows.weight, model.axis_name)
    start, _ = start_beta(model.family, design, rows, axis_name=model.axis_name)
    problem = Problem(design, rows, (Grouping(codes, slopes, given.basis),), Nesting(), held)
    found = solve_mixed(model, problem, start, solver)

    root = found.bases[0] @ found.triangles[0]
    if term.law == laws.NORMAL:
        variance = root @ root.T
    else:
        root = jnp.abs(root)
        variance = term.law.variance_at(root)
    variance, effects = given.basis if term.held else variance, found.standard[0] @ root.T
    # REML integrates over β, so it depends on β's units.
    units = jnp.log(jnp.abs(jnp.diagonal(basis))).sum() if model.restricted else 0
    exists = found.exists & jnp.isfinite(basis).all()
    valid = (across(faults.sum(), model.axis_name) == 0) & (jnp.diagonal(variance) >= 0).all()
    return MixedFit(
        beta=basis @ found.beta,
        cov=basis @ found.cov @ basis.T,
        llf=found.llf + units,
        converged=found.settled & exists & valid,
        variance=variance[0, 0] if slopes is None else variance,
        effects=effects[:, 0] if slopes is None else effects,
        scale=found.scale,
        extra=found.extra,
        extra_bse=found.extra_bse,
        exists=exists,
    )

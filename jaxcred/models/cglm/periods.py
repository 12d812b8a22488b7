"""A Poisson CGLM whose every period has coefficients of its own, as in (7.2).

The information is block diagonal, so the MLEs and (5.8) are found period by period.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcred.likelihoods.families import POISSON
from jaxcred.likelihoods.rows import Rows
from jaxcred.models.cglm.cluster_likelihood import Clusters
from jaxcred.models.cglm.credibility import Combined, combine
from jaxcred.models.cglm.individual import fit_each
from jaxcred.models.cglm.tiles import Tiles
from jaxcred.models.cglm.within import within_covariances

Grid = Float[Array, "T N n"]


class PeriodFit(NamedTuple):
    """A vector holds the first coefficient in every period, then the second, and so on."""

    combined: Combined
    individual: Float[Array, "N pT"]
    known: Bool[Array, "N pT"]  # that period's MLE exists
    within: Float[Array, "N pT pT"]


def fit_periods(
    X: Float[Array, "n p"], counts: Grid, exposure: Grid, apart: bool, psd: bool | str
) -> PeriodFit:
    """With `apart`, the covariance between clusters is block diagonal too."""
    live = exposure > 0
    rows = Rows(counts, live.astype(X.dtype), jnp.log(jnp.where(live, exposure, 1)))
    designs = jnp.broadcast_to(X, (*counts.shape, X.shape[1]))
    periods = Clusters(Tiles(designs, None, counts.shape[1]), rows)
    each = jax.vmap(partial(fit_each, POISSON))(periods, live)
    counted = each.exists if apart else each.exists & each.exists.all(axis=0)
    within = jax.vmap(partial(within_covariances, POISSON))(periods, each, counted)

    known = _joined(jnp.broadcast_to(each.exists[..., None], each.beta.shape))
    if not apart:
        combined = combine(_joined(each.beta), _blocks(within), exists=known, psd=psd)
    else:
        step = jax.vmap(lambda beta, within, exists: combine(beta, within, exists=exists, psd=psd))
        by = step(each.beta, within, each.exists)
        combined = Combined(
            _joined(by.beta),
            _blocks(by.credibility),
            _blocks(by.mse),
            _joined(by.collective),
            _blocks(by.collective_cov),
            _blocks(by.between),
            _blocks(by.raw_between),
            by.converged.all(),
        )
    return PeriodFit(combined, _joined(each.beta), known, _blocks(within))


def _joined(vectors: Float[Array, "T *N p"]) -> Float[Array, "*N pT"]:
    return jnp.moveaxis(vectors, 0, -1).reshape(*vectors.shape[1:-1], -1)


def _blocks(matrices: Float[Array, "T *N p p"]) -> Float[Array, "*N pT pT"]:
    periods, width = len(matrices), matrices.shape[-1]
    spread = jnp.einsum("t...ab,ts->...atbs", matrices, jnp.eye(periods, dtype=matrices.dtype))
    return spread.reshape(*matrices.shape[1:-2], periods * width, periods * width)

"""One device's share of a CGLM, in which some clusters are only padding."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Family
from jaxcred.models.cglm import estimator as cglm
from jaxcred.models.cglm.cluster_likelihood import Clusters
from jaxcred.models.cglm.individual import fit_each
from jaxcred.models.cglm.within import within_covariances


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

"""A GLM's covariance from the observed Hessian, and the sandwich around it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.rows import Rows
from jaxcred.models.design import Design
from jaxcred.models.extras import free_parameters, pack_extra, unpack_extra
from jaxcred.models.glm import GLMProblem, derivatives, with_ridge
from jaxcred.solvers import linalg


def covariance(
    family: Family, kind: str, design: Design, rows: Rows, beta: Array, extra: Extra, scale: Array
) -> Float[Array, "p p"]:
    """ "observed" is Garrido and Zhou's Lemma 2.1, and "robust" is White's HC0.

    Both allow for the estimation of the family's own parameters, other than a lone dispersion.
    """
    free = [p.name for p in free_parameters(family)]
    held = {name: scale for name in free if free == [family.dispersion]}
    raw = pack_extra(family, extra, held, beta)
    at = derivatives(family, jnp.concatenate([beta, raw]), GLMProblem(design, rows, held))
    assert at.curvature is not None
    bread = linalg.inverse(with_ridge(at.curvature, len(beta)))[: len(beta)]
    if kind == "observed":
        return bread[:, : len(beta)]

    eta = design.dot(beta) + rows.offset

    def log_probs(raw: Array) -> Array:
        own = unpack_extra(family, raw, held)
        return by_row.varying(family, eta, rows, own) + by_row.constant(family, rows, own)

    scores = by_row.score(family, eta, rows, unpack_extra(family, raw, held))
    meat = design.gram(scores**2)
    if raw.size:
        own_scores = jax.jacfwd(log_probs)(raw)
        side = jax.vmap(design.transposed_dot, 1, 1)(own_scores * scores[:, None])
        meat = jnp.block([[meat, side], [side.T, own_scores.T @ own_scores]])
    return bread @ meat @ bread.T

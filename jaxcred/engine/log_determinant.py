"""The gradient of −½ log det H, which moves Laplace's objective and skews the posterior.

With S = H⁻¹, d(−½ log det H) = −½ tr(S·dH). H moves with a row through its ℓ″, so the slope in any
coordinate j of the row is ½ c·∂ℓ″/∂j, where c = z′ΛSΛ′z is the posterior variance of the row's η.
Only the selected inverse enters c.
"""

from collections.abc import Sequence

from jaxcred.engine.cholesky.blocks import Blocks
from jaxcred.engine.h_likelihood import (
    Expansion,
    HLikelihood,
    row_covariances,
    score_sums,
    transformed,
    unscaled,
)
from jaxcred.engine.model import Problem
from jaxcred.engine.priors import AtModes
from jaxcred.engine.tiles import added, each_tile
from jaxcred.likelihoods.special import Partials
from jaxcred.solvers.drivers import Array

RowSlopes = list[dict[int, Array]]  # for each tile, a column for each coordinate


def logdet_gradient(
    h: HLikelihood, expansion: Expansion, inverse: Blocks, coordinates: Sequence[int], count: int
) -> tuple[RowSlopes, list[Array]]:
    """The slopes of −½ tr(inverse·H): in each row's coordinates, and in the first `count` u."""
    halved = {pair: block / 2 for pair, block in transformed(h.at.roots, inverse).items()}
    rows, scores = row_logdet_gradient(h, expansion, halved, coordinates, count)
    effects = unscaled(h.at, scores)
    for k, prior in enumerate(expansion.priors[:count]):
        if (k, k) in inverse:  # β's block is there only if β is integrated out
            skew = h.prior(k).skew(AtModes(expansion.point[k], prior, inverse[k, k]))
            effects[k] = effects[k] if skew is None else effects[k] + skew
    return rows, effects


def row_logdet_gradient(
    h: HLikelihood, expansion: Expansion, halved: Blocks, coordinates: Sequence[int], count: int
) -> tuple[RowSlopes, list[Array]]:
    """tⱼ = Σᵣₛ (z′·halved·z)ᵣₛ·∂³ℓ/∂ηᵣ∂ηₛ∂j for each row, and Z′t for the first `count` terms.

    `halved` is ½ΛSΛ′, and r and s run over the predictors that have effects.
    """

    def of_tile(tile: Problem, row_derivatives: Partials) -> tuple:
        terms = h.sides(tile, True)
        covariances, slopes = row_covariances(terms, halved).items(), {}
        for j in coordinates:
            first, *others = (
                (c if r == s else 2 * c) * row_derivatives[tuple(sorted((r, s, j)))]
                for (r, s), c in covariances
            )
            slopes[j] = sum(others, first)
        return slopes, score_sums(terms[:count], slopes) if count else []

    rows, summed = zip(*each_tile(of_tile, h.tiles, expansion.rows), strict=True)
    return list(rows), added(summed)

"""Factor H for crossed factors: the largest by its blocks, the others as one dense matrix."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxcred.models.design import add_at, sum_by, take
from jaxcred.models.mixed.blocks import Factored, Stack, inverse_root, outer, times
from jaxcred.models.mixed.model import Grouping
from jaxcred.solvers.dense import DenseFactor


class Crossing(NamedTuple):
    """Where H is not zero between the first term and the rest.

    A link joins a level of the first term to one effect of the rest. Links are sorted by level,
    then by effect. Eliminating a level couples each pair of its links.
    """

    link: Int[Array, "n r"]  # of each row, for each column of the other terms
    level: Int[Array, " links"]
    effect: Int[Array, " links"]
    pairs: tuple[Int[Array, " pairs"], Int[Array, " pairs"]] | None  # None: nearly all are linked

    def factor(
        self,
        groupings: Sequence[Grouping],
        loadings: Sequence[Array],
        weight: Array,
        priors: Sequence[Stack],
    ) -> Factored:
        first, *others = (jnp.broadcast_to(a, (len(weight), a.shape[1])) for a in loadings)
        levels, q = priors[0].shape[:2]
        ends = list(accumulate(prior.shape[0] * prior.shape[1] for prior in priors[1:]))
        size, rest, weighted = ends[-1], jnp.hstack(others), first * weight[:, None]

        own = groupings[0].total(outer(weighted, first), levels)
        whiten, logdets = inverse_root(own + priors[0])
        linked = sum_by(outer(rest, weighted).reshape(-1, q), self.link.ravel(), len(self.level))
        side = times(take(whiten, self.level), linked[:, :, None])[:, :, 0]

        # Only the lower triangle of the Schur complement is filled.
        effect = take(self.effect, self.link)
        cells = [(effect, outer(rest * weight[:, None], rest))]
        for end, prior in zip(ends, priors[1:], strict=True):
            index = jnp.arange(end - prior[:, 0].size, end, dtype=effect.dtype)
            cells.append((index.reshape(prior.shape[:2]), prior))
        schur = self._eliminated(side, levels, size)
        for index, values in cells:
            flat = index[:, :, None] * size + index[:, None, :]
            schur = add_at(schur, flat.ravel(), values.ravel())
        dense = DenseFactor.of(schur.reshape(size, size))

        def solve(right: Sequence[Stack], linear: bool) -> list[Stack]:
            whitened = times(whiten, right[0])
            pushed = times(side[:, None, :], take(whitened, self.level))[:, 0]
            flat = jnp.concatenate([part.reshape(-1, part.shape[2]) for part in right[1:]])
            found = dense.solve(add_at(flat, self.effect, -pushed), linear)
            back = add_at(whitened, self.level, -outer(side, take(found, self.effect)))
            parts = zip(jnp.split(found, ends[:-1]), right[1:], strict=True)
            return [times(whiten.mT, back), *(x.reshape(like.shape) for x, like in parts)]

        return Factored(logdets.sum() + dense.logdet(), solve)

    def _eliminated(self, side: Array, levels: int, size: int) -> Array:
        """−B′D⁻¹B, flattened."""
        if self.pairs is None:
            full = jnp.zeros((levels, size, side.shape[1]), side.dtype)
            full = full.at[self.level, self.effect].add(side)
            return -jnp.einsum("gaq,gbq->ab", full, full).ravel()
        later, earlier = self.pairs
        flat = take(self.effect, later) * size + take(self.effect, earlier)
        return sum_by(-(take(side, later) * take(side, earlier)).sum(axis=1), flat, size * size)

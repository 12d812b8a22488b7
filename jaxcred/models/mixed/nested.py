"""Factor H for one grouping factor, or a chain of nested ones, in time linear in the rows."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxcred.models.design import sum_by, take
from jaxcred.models.mixed.blocks import Factored, Stack, inverse_root, outer, times
from jaxcred.models.mixed.model import Grouping


class Nesting(NamedTuple):
    """For each term but the last, the level of the next term that holds each of its levels."""

    parents: tuple[Int[Array, " levels"], ...] = ()

    def factor(
        self,
        groupings: Sequence[Grouping],
        loadings: Sequence[Array],
        weight: Array,
        priors: Sequence[Stack],
    ) -> Factored:
        """Eliminate the finest term, and hand what is left of each block to its parent."""
        path = jnp.hstack([jnp.broadcast_to(a, (len(weight), a.shape[1])) for a in loadings])
        if len(priors[0]) == 1:  # one wide block, as in graduation
            left = (path.T * weight @ path)[None]
        else:
            left = groupings[0].total(outer(path * weight[:, None], path), len(priors[0]))
        logdet, steps = jnp.zeros((), weight.dtype), []
        for depth, prior in enumerate(priors):
            q = prior.shape[1]
            whiten, logdets = inverse_root(left[:, :q, :q] + prior)
            side = times(whiten, left[:, :q, q:])
            logdet += logdets.sum()
            steps.append((whiten, side))
            if depth < len(self.parents):
                rest = left[:, q:, q:] - times(side.mT, side)
                left = sum_by(rest, self.parents[depth], len(priors[depth + 1]))

        def solve(right: Sequence[Stack], linear: bool) -> list[Stack]:
            whitened, handed = [], None
            for depth, ((whiten, side), own) in enumerate(zip(steps, right, strict=True)):
                q = own.shape[1]
                whitened.append(times(whiten, own if handed is None else own + handed[:, :q]))
                if depth < len(self.parents):
                    rest = (0 if handed is None else handed[:, q:]) - times(side.mT, whitened[-1])
                    handed = sum_by(rest, self.parents[depth], len(right[depth + 1]))

            path = times(steps[-1][0].mT, whitened[-1])
            solution = [path]
            for depth in reversed(range(len(self.parents))):
                (whiten, side), above = steps[depth], take(path, self.parents[depth])
                solution.insert(0, times(whiten.mT, whitened[depth] - times(side, above)))
                path = jnp.concatenate([solution[0], above], axis=1)
            return solution

        return Factored(logdet, solve)

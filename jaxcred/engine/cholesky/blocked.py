"""The blocked Cholesky factor of H, the curvature of h, with its selected inverse.

Nested terms cost time linear in their levels. β, where it is included, is a last term with one
level. The inverse is found only where H is not zero, which is all that a row ever sees of it.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, combinations_with_replacement
from typing import Any

import numpy as np

from jaxcred.engine.cholesky.blocks import Blocks, Stack, inverse_root, joined, product, spread
from jaxcred.engine.cholesky.plan import Couplings, Plan
from jaxcred.engine.group_sums import across, dot_rows, sum_by, sum_rows, take
from jaxcred.solvers import linalg
from jaxcred.solvers.dense import DenseFactor
from jaxcred.solvers.drivers import Array, namespace


class BlockedCholesky:
    """A `Cholesky` that eliminates terms level by level, as the plan says, and the rest densely."""

    def __init__(
        self, blocks: Blocks, plan: Plan, terms: int, axis_name: str | None = None
    ) -> None:
        self._plan, self._xp, left = plan, namespace(*blocks.values()), dict(blocks)
        self._shapes = [blocks[k, k].shape[:2] for k in range(terms + ((terms, terms) in blocks))]
        self.logdet: Any = 0
        self._steps: list[tuple[Stack, dict[int, Stack]]] = []  # each term's L⁻¹, and its L⁻¹H
        for a in range(plan.eliminated):
            whiten, logdets = inverse_root(left[a, a])
            later = range(a + 1, len(self._shapes))
            sides = {b: product(spread(whiten, plan.pairs(a, b).first), left[a, b]) for b in later}
            self.logdet += logdets.sum()
            self._steps.append((whiten, sides))
            for b, c in combinations_with_replacement(later if a + 1 < plan.eliminated else (), 2):
                update = joined(sides[b], sides[c], plan.pairs(a, b).second, len(left[b, c]))
                left[b, c] = left[b, c] - update

        self._rest = range(plan.eliminated, len(self._shapes))
        sizes = [self._shapes[k][0] * self._shapes[k][1] for k in self._rest]
        self._starts = dict(
            zip([*self._rest, len(self._shapes)], [0, *accumulate(sizes)], strict=True)
        )
        self._effects, self._dense = self._starts[terms], None
        self.schur: Any = None
        if not self._rest:
            return
        lower, cut = self._assembled(left) - self._coupled(), self._effects
        if cut:
            self._dense = DenseFactor.of(lower[:cut, :cut])
            self.logdet += self._dense.logdet()
        if terms < len(self._shapes):
            schur = lower[cut:, cut:]
            if self._dense is not None:
                # The effects' regression on β: H_uu⁻¹·H_uβ.
                self._regression = self._dense.solve(lower[cut:, :cut].T, False)
                schur = schur - lower[cut:, :cut] @ self._regression
            self.schur = across((schur + schur.T) / 2, axis_name)

    def _cells(self, b: int, c: int) -> tuple[Array, Array]:
        """The dense matrix's columns and rows for each block of two terms."""
        levels = [np.arange(self._shapes[b][0])] * 2
        if b < c:
            first, second = self._plan.pairs(b, c)
            levels = [
                levels[0] if first is None else first,
                0 * levels[0] if second is None else second,
            ]
        column, row = (
            self._starts[k] + level[:, None] * self._shapes[k][1] + np.arange(self._shapes[k][1])
            for k, level in zip((b, c), levels, strict=True)
        )
        return column[:, :, None], row[:, None, :]

    def _is_one_block(self) -> bool:
        return len(self._rest) == 1 and self._shapes[-1][0] == 1

    def _assembled(self, blocks: Blocks) -> Array:
        """The other terms as one matrix, of which the lower triangle counts."""
        if self._is_one_block():
            return blocks[self._rest[0], self._rest[0]][0]
        size, cells, values = self._starts[len(self._shapes)], [], []
        for pair in combinations_with_replacement(self._rest, 2):
            column, row = self._cells(*pair)
            cells.append((row * size + column).ravel())
            values.append(blocks[pair].ravel())
        flat = sum_by(self._xp.concatenate(values), self._xp.concatenate(cells), size * size)
        return flat.reshape(size, size)

    def _coupled(self) -> Array:
        """B′B, where B is the last eliminated term's side. Its columns are sparse, then full."""
        xp, (whiten, sides), pairs = self._xp, self._steps[-1], self._plan.couplings
        levels, q = whiten.shape[:2]
        self._few = [k for k in self._rest if pairs is not None and self._shapes[k][0] > 1]
        full = [
            xp.moveaxis(side.reshape(levels, -1, *side.shape[1:]), 1, 2).reshape(levels, q, -1)
            for k, side in sides.items()
            if k not in self._few and side.size
        ]
        self._full = full[0] if len(full) == 1 else xp.concatenate([whiten[:, :, :0], *full], 2)
        corner = joined(self._full, self._full)[0]
        if pairs is None:
            return corner
        self._sparse = xp.concatenate([sides[k].mT.reshape(-1, q) for k in self._few]).T
        size = self._starts[self._few[-1] + 1]
        products = [
            take(column, pairs.later) * take(column, pairs.earlier) for column in self._sparse
        ]
        top = sum_by(sum(products[1:], products[0]), pairs.cell, size * size).reshape(size, size)
        top += xp.diag(sum_by((self._sparse**2).sum(axis=0), pairs.effect, size))
        if not len(corner):
            return top
        below: Any = sum(
            sum_rows(column, self._full[:, j], pairs.level, pairs.effect, size)
            for j, column in enumerate(self._sparse)
        )
        return xp.block([[top, below], [below.T, corner]])

    def solve(self, right: Sequence[Array], linear: bool = False) -> list[Array]:
        """H⁻¹ times one (levels, q) array for each term, and for β if there is one more.

        Pass `linear=True` inside a derivative rule, where `right` is a tangent.
        """
        plan, found = self._plan, [part[:, :, None] for part in right]
        for a, (whiten, sides) in enumerate(self._steps):
            found[a] = product(whiten, found[a])
            for b in range(a + 1, len(right)):
                first, second = plan.pairs(a, b)
                found[b] = found[b] - joined(
                    sides[b], spread(found[a], first), second, len(found[b])
                )

        rest, cut = range(plan.eliminated, len(right)), self._effects
        if rest:
            flat = self._xp.concatenate([found[k].ravel() for k in rest])
            effects, beta = flat[:cut], flat[cut:]
            if self._dense is not None:
                effects = self._dense.solve(effects, linear)
            if len(beta):
                beta = linalg.solve(
                    self.schur, beta - flat[:cut] @ self._regression if cut else beta
                )
                effects = effects - self._regression @ beta if cut else effects
            flat = self._xp.concatenate([effects, beta])
            for k in rest:
                found[k] = flat[self._starts[k] : self._starts[k + 1]].reshape(found[k].shape)
        return self._back(found)

    def sample(self, noise: Sequence[Array]) -> list[Array]:
        """From independent standard normals to a draw with the covariance H⁻¹, without β."""
        found = [part[:, :, None] for part in noise]
        if self._dense is not None:
            flat = self._xp.concatenate([part.ravel() for part in noise[self._plan.eliminated :]])
            flat = linalg.solve_factored(self._dense.root, self._dense.root @ flat)
            for k in range(self._plan.eliminated, len(noise)):
                found[k] = flat[self._starts[k] : self._starts[k + 1]].reshape(found[k].shape)
        return self._back(found)

    def inverse_root(self) -> Stack:
        return self._steps[0][0]

    def sum_variances(self, loads: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        from scipy import sparse  # slow to import

        from jaxcred.engine.cholesky.sum_variances import eliminated_loads, quadratic_forms

        levels = [levels for levels, _ in self._shapes]
        variance, (*rest, beta) = eliminated_loads(self._plan, self._steps, levels, loads)
        if self._dense is not None:
            effects = sparse.hstack(rest, "csr")
            variance += quadratic_forms(effects, self._inverse_given_beta)
            beta = beta - effects @ self._regression
        white = beta @ linalg.lower_inverse(linalg.cholesky(self.schur)).T
        return variance, variance + np.einsum("ij,ij->i", white, white)

    def _back(self, found: list[Array]) -> list[Array]:
        for a, (whiten, sides) in reversed(list(enumerate(self._steps))):
            for b in range(a + 1, len(found)):
                first, second = self._plan.pairs(a, b)
                back = product(sides[b], spread(found[b], second))
                found[a] = found[a] - (back if first is None else sum_by(back, first, len(whiten)))
            found[a] = product(whiten.mT, found[a])
        return [part[:, :, 0] for part in found]

    def selected_inverse(self, beta_cov: Array | None = None) -> Blocks:
        """H⁻¹'s blocks by Takahashi's recursion, if β has this covariance or else is known."""
        plan, found = self._plan, {}
        if self._rest:
            whole = self._dense_inverse(beta_cov)
            for pair in combinations_with_replacement(self._rest, 2):
                column, row = self._cells(*pair)
                one = self._is_one_block()
                found[pair] = whole[None] if one else take(whole.ravel(), row * len(whole) + column)
        for a, (whiten, sides) in reversed(list(enumerate(self._steps))):
            if a + 1 == plan.eliminated:
                products = self._times_inverse(whole) if self._rest else {}
            else:
                products = {b: self._times_nested_inverse(a, b, found) for b in sides}
            inner = None
            for b, side in sides.items():
                first, by_pair = plan.pairs(a, b).first, product(products[b], side.mT)
                by_pair = by_pair if first is None else sum_by(by_pair, first, len(whiten))
                inner = by_pair if inner is None else inner + by_pair
                found[a, b] = -product(spread(whiten, first).mT, products[b])
            found[a, a] = product(
                whiten.mT, whiten if inner is None else whiten + product(inner, whiten)
            )
        return found

    @cached_property
    def _inverse_given_beta(self) -> Array:
        """Of the dense effects. For NumPy arrays: a traced one would outlive its trace."""
        assert self._dense is not None
        return self._dense.inverse()

    def _dense_inverse(self, beta_cov: Array | None) -> Array:
        if self.schur is None:
            return None if self._dense is None else self._dense.inverse()
        cov = self._xp.zeros_like(self.schur) if beta_cov is None else beta_cov
        if self._dense is None:
            return cov
        of_effects = self._inverse_given_beta if self._xp is np else self._dense.inverse()
        side = -self._regression @ cov
        return self._xp.block([[of_effects - side @ self._regression.T, side], [side.T, cov]])

    def _times_nested_inverse(self, a: int, b: int, inverse: Blocks) -> Stack:
        """Σ side·H⁻¹ over the later terms, for a term that is nested in all of them."""
        parts = [
            product(side, spread(inverse[c, b] if c < b else inverse[b, c].mT, codes))
            for c, side in self._steps[a][1].items()
            for codes in [self._plan.pairs(a, min(b, c)).second]
        ]
        return sum(parts[1:], parts[0])

    def _times_inverse(self, inverse: Array) -> dict[int, Stack]:
        """The same for the last eliminated term: B·H⁻¹, where B is not zero."""
        xp, (whiten, sides), pairs = self._xp, self._steps[-1], self._plan.couplings
        (levels, q), found = whiten.shape[:2], {}
        size = len(inverse) - self._full.shape[2]
        full = (
            product(self._full, inverse[None, size:, size:]) if size < len(inverse) else self._full
        )
        if pairs is not None:
            sparse, more = self._times_inverse_sparse(pairs, inverse, size)
            full, start = full + more, 0
            for k in self._few:
                end = start + sides[k].size // q
                found[k], start = sparse[start:end].reshape(len(sides[k]), -1, q).mT, end
        for k in sides.keys() - found.keys():
            term_columns = full[:, :, self._starts[k] - size : self._starts[k + 1] - size]
            term_columns = xp.moveaxis(term_columns.reshape(levels, q, *self._shapes[k]), 2, 1)
            found[k] = term_columns.reshape(sides[k].shape)
        return found

    def _times_inverse_sparse(
        self, pairs: Couplings, inverse: Array, size: int
    ) -> tuple[Array, Any]:
        xp, count, side = self._xp, len(pairs.level), inverse[:size, size:]
        shared = take(inverse[:size, :size].ravel(), pairs.cell)
        diagonal, sparse, full = take(xp.diagonal(inverse), pairs.effect), [], []
        for j, column in enumerate(self._sparse):
            by_pair = diagonal * column + sum_by(
                shared * take(column, pairs.earlier), pairs.later, count
            )
            by_pair += sum_by(shared * take(column, pairs.later), pairs.earlier, count)
            if side.size:
                by_pair += dot_rows(side, self._full[:, j], pairs.level, pairs.effect)
                full.append(sum_rows(column, side, pairs.effect, pairs.level, len(self._full)))
            sparse.append(by_pair)
        return xp.stack(sparse, axis=1), xp.stack(full, axis=1) if full else 0

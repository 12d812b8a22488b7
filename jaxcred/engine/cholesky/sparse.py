"""The factor of H in a model with a Markov random field.

The terms with many levels form one sparse matrix, with the inverse G. The terms with one level, and
β, are a dense border B with the corner D. With W = G·B and C = (D − B′W)⁻¹:

    H⁻¹ = [[G + WCW′, −WC], [−CW′, C]]

A graph's Laplacian is singular, so one node p of each component gets 1 more on the diagonal. Two
changes of low rank, each of the form G + WCW′, then hold the components' sums c′u at zero (Rue and
Held, 2005, section 2.3.3) and take that 1 off again.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import accumulate, combinations_with_replacement, pairwise
from typing import Any

import numpy as np

from jaxcred.engine.cholesky.blocks import Blocks, Stack
from jaxcred.engine.cholesky.plan import Plan, sparse_plan
from jaxcred.engine.cholesky.tiled import sparse_factor
from jaxcred.engine.fields import FieldPrior, Graph
from jaxcred.engine.group_sums import across, take
from jaxcred.engine.model import Term
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array, namespace, on_host

_NUMBERS_AT_ONCE = 1_000_000


def _paired(left: Array, right: Array, one: Array, other: Array) -> Array:
    """(left′·right)[one, other], without the whole product."""
    left, right = left.T.copy(), right.T.copy()
    size = max(1, _NUMBERS_AT_ONCE // left.shape[1]) if on_host(left, right) else len(one)
    parts = [slice(start, start + size) for start in range(0, max(len(one), 1), max(size, 1))]
    xp = namespace(left, right)
    return xp.concatenate(
        [xp.einsum("ij,ij->i", take(left, one[part]), take(right, other[part])) for part in parts]
    )


class SparseCholesky:
    """A `Cholesky`. `fields` are the priors of the sparse terms, whose diagonals `blocks` hold."""

    def __init__(
        self,
        blocks: Blocks,
        plan: Plan,
        terms: int,
        fields: Mapping[int, FieldPrior],
        axis_name: str | None = None,
    ) -> None:
        self._plan, self._fields = plan, fields
        self._xp = xp = namespace(*blocks.values(), *(prior.values for prior in fields.values()))
        self._shapes = [blocks[k, k].shape[:2] for k in range(terms + ((terms, terms) in blocks))]
        self._many = many = sum(levels > 1 for levels, _ in self._shapes)
        self._starts = [0, *accumulate(levels * width for levels, width in self._shapes)]
        self._size, self._dtype = self._starts[many], blocks[0, 0].dtype
        self._pairs = list(combinations_with_replacement(range(many), 2))

        graphs = {k: p.field for k, p in fields.items() if isinstance(p.field, Graph)}
        sums, pins = self._constraints(graphs)
        values = []
        for a, b in self._pairs:
            block = blocks[a, b]
            if a == b and a in graphs:
                block = block + pins[:, self._span(a)].sum(axis=0)[:, None, None]
            values.append(xp.tril(block) if a == b and block.shape[1] > 1 else block)
        values += [prior.values[prior.size :] for prior in fields.values()]
        ends = [0, *accumulate(each.size for each in values)]
        self._entries = dict(zip([*self._pairs, *fields], pairwise(ends), strict=True))
        self._core = sparse_factor(plan.sparse, xp.concatenate([each.ravel() for each in values]))
        self.logdet: Any = self._core.logdet
        self._changes: list[tuple[Array, Array, int]] = []  # G + sign·V′V, with V = L⁻¹W′
        if graphs:
            self._change(sums, 0, -1)
            self._change(pins, 1, 1)

        self.schur: Any = None
        rest = range(many, len(self._shapes))
        self._cut = self._starts[terms] - self._size
        if not rest:
            return
        grid = [[blocks[a, b].reshape(-1, self._shapes[b][1]) for b in rest] for a in range(many)]
        border = (grid[0][0] if many == len(rest) == 1 else xp.block(grid)).T
        corner = xp.block(
            [[blocks[a, b][0] if a <= b else blocks[b, a][0].T for b in rest] for a in rest]
        )
        self._regression, cut = self._solved(border), self._cut  # W′
        left = corner - self._regression @ border.T
        left = (left + left.T) / 2
        self._whiten = left[:0, :0]
        if cut:
            root = linalg.cholesky(left[:cut, :cut])
            self._whiten = linalg.lower_inverse(root)
            self.logdet += 2 * xp.log(xp.diagonal(root)).sum()
        self._on_beta = self._whiten.T @ (self._whiten @ left[:cut, cut:])
        if terms < len(self._shapes):
            self.schur = across(left[cut:, cut:] - left[cut:, :cut] @ self._on_beta, axis_name)

    def _span(self, k: int, origin: int = 0) -> slice:
        return slice(self._starts[k] - origin, self._starts[k + 1] - origin)

    def _constraints(self, graphs: Mapping[int, Graph]) -> tuple[Array, Array]:
        """A row for each component: c with length 1, and the indicator of its pin."""
        if not graphs:
            return None, None
        xp, sums, pins = self._xp, [], []
        for k, graph in graphs.items():
            inside = graph.component == np.arange(len(graph.pins))[:, None]
            around = [(0, 0), (self._starts[k], self._size - self._starts[k + 1])]
            sums.append(xp.pad(inside / inside.sum(axis=1, keepdims=True) ** 0.5, around))
            pins.append(xp.pad(graph.pins[:, None] == np.arange(inside.shape[1]), around))
        return xp.concatenate(sums).astype(self._dtype), xp.concatenate(pins).astype(self._dtype)

    def _change(self, border: Array, corner: int, sign: int) -> None:
        xp, solved = self._xp, self._solved(border)
        left = sign * (corner * xp.eye(len(border), dtype=self._dtype) - solved @ border.T)
        root = linalg.cholesky((left + left.T) / 2)
        whiten = linalg.lower_inverse(root)
        self.logdet += 2 * xp.log(xp.diagonal(root)).sum()
        self._changes.append((whiten @ solved, whiten @ border, sign))

    def _solved(self, right: Array) -> Array:
        """G times each row."""
        solved = self._core.solve(right)
        for half, _, sign in self._changes:
            solved = solved + sign * (right @ half.T) @ half
        return solved

    def _flat(self, parts: Sequence[Array]) -> tuple[Array, Array]:
        flat = namespace(*parts).concatenate([part.ravel() for part in parts])
        return flat[: self._size], flat[self._size :]

    def _parts(self, sparse: Array, dense: Array, count: int) -> list[Array]:
        """With the border's values, which the sparse terms follow."""
        if len(dense):
            sparse = sparse - dense @ self._regression[: len(dense)]
            sparse = namespace(sparse).concatenate([sparse, dense])
        return [sparse[self._span(k)].reshape(self._shapes[k]) for k in range(count)]

    def solve(self, right: Sequence[Array], linear: bool = False) -> list[Array]:
        (sparse, dense), cut = self._flat(right), self._cut
        if len(dense):
            dense = dense - self._regression[: len(dense)] @ sparse
            effects, beta = self._whiten.T @ (self._whiten @ dense[:cut]), dense[cut:]
            if len(beta):
                beta = linalg.solve(self.schur, beta - dense[:cut] @ self._on_beta)
                effects = effects - self._on_beta @ beta
            dense = namespace(effects).concatenate([effects, beta])
        return self._parts(self._solved(sparse[None])[0], dense, len(right))

    def sample(self, noise: Sequence[Array]) -> list[Array]:
        sparse, dense = self._flat(noise)
        draw = self._core.sample(sparse[None])[0]
        if self._changes:
            # The sums that the constraint removes are fresh standard normals for the pins' part.
            (held, sums, _), (freed, *_) = self._changes
            draw = draw + (sums @ draw) @ (freed - held)
        return self._parts(draw, dense @ self._whiten if len(dense) else dense, len(noise))

    def inverse_root(self) -> Stack:
        raise TypeError("A field's levels are not independent.")

    def _border_inverse(self, beta_cov: Array | None) -> Array:
        """C."""
        of_effects = self._whiten.T @ self._whiten
        if self.schur is None:
            return of_effects
        cov = self._xp.zeros_like(self.schur) if beta_cov is None else beta_cov
        side = -self._on_beta @ cov
        return self._xp.block([[of_effects - side @ self._on_beta.T, side], [side.T, cov]])

    @cached_property
    def _given_border(self) -> Array:
        """G at the sparse matrix's entries."""
        return sum(
            (
                sign * _paired(half, half, *self._plan.sparse.entries)
                for half, _, sign in self._changes
            ),
            self._core.selected_inverse,
        )

    def _inverse_entries(self, beta_cov: Array | None, span: slice) -> Array:
        count = self._cut if beta_cov is None else len(self._regression)
        if not count:
            return self._given_border[span]
        cov, regression = self._border_inverse(beta_cov)[:count, :count], self._regression[:count]
        more = _paired(cov @ regression, regression, *self._plan.sparse.entries[:, span])
        return self._given_border[span] + more

    def selected_inverse(self, beta_cov: Array | None = None) -> Blocks:
        blocks, shapes, size = {}, self._shapes, self._size
        entries = self._inverse_entries(beta_cov, slice(self._entries[self._pairs[-1]][1]))
        for a, b in self._pairs:
            blocks[a, b] = entries[slice(*self._entries[a, b])].reshape(
                -1, shapes[a][1], shapes[b][1]
            )
        if self._many < len(shapes):
            cov = self._border_inverse(beta_cov)
            side = -self._regression.T @ cov
            for b in range(self._many, len(shapes)):
                for a in range(b + 1):
                    rows = side[self._span(a)] if a < self._many else cov[self._span(a, size)]
                    blocks[a, b] = rows[:, self._span(b, size)].reshape(*shapes[a], -1)
        return blocks

    def linked_inverse(self, k: int, beta_cov: Array | None = None) -> Array:
        """H⁻¹ at the links of the field `k`."""
        return self._inverse_entries(beta_cov, slice(*self._entries[k]))

    def sum_variances(self, loads: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        from scipy import sparse  # slow to import

        sparse_loads = sparse.hstack(loads[: self._many], "csr")
        variance = self._core.sum_variances(sparse_loads)
        for half, _, sign in self._changes:
            variance += sign * ((sparse_loads @ half.T) ** 2).sum(axis=1)
        dense = sparse.hstack(loads[self._many :]).toarray() - sparse_loads @ self._regression.T
        effects, beta = np.hsplit(dense, [self._cut])
        variance += ((effects @ self._whiten.T) ** 2).sum(axis=1)
        beta = beta - effects @ self._on_beta
        return variance, variance + ((beta @ linalg.inverse(self.schur)) * beta).sum(axis=1)


def field_factor(prior: FieldPrior, information: Any = 0.0, most: float = np.inf) -> SparseCholesky:
    """Of one field on its own, with this much more on Q's diagonal. For NumPy arrays."""
    plan, _ = sparse_plan([Term(prior.size)], [None], {0: prior.field.links}, most)
    diagonal = (prior.values[: prior.size] + information)[:, None, None]
    return SparseCholesky({(0, 0): diagonal}, plan, 1, {0: prior})


def field_draws(fields: Mapping[int, FieldPrior], plan: Plan, noise: list[Array]) -> list[Array]:
    """Each term's standard normal `noise`, with the fields' turned into draws from their priors."""
    xp, many = namespace(*noise), [part for part in noise if len(part) > 1]
    blocks = {
        (a, b): xp.zeros((len(met.first), many[a].shape[1], many[b].shape[1]), noise[0].dtype)
        for (a, b), met in plan.level_pairs.items()
    }
    for k, part in enumerate(many):
        diagonal = fields[k].values[: len(part)] if k in fields else xp.ones_like(part[:, 0])
        blocks[k, k] = diagonal[:, None, None] * xp.eye(part.shape[1], dtype=part.dtype)
    drawn = SparseCholesky(blocks, plan, len(many), fields).sample(many)
    return [drawn[k] if k in fields else part for k, part in enumerate(noise)]

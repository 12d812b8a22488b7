"""The smooth problem that is left once it is known which kinks the optimum rests on.

Those rows of D say D_A·β = at_A, so β = origin + basis·γ. The other rows have a constant slope.
The fit is then an ordinary one of γ, with the design X·basis, the offset X·origin and a prior.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcred.engine.design import Coded, Design
from jaxcred.engine.model import Problem
from jaxcred.engine.priors import Quadratic
from jaxcred.solvers.drivers import Array, namespace, while_loop
from jaxcred.solvers.kinked_quadratic import Kinks


class ActiveSet(NamedTuple):
    """γ is β[free]. No row of D may span two of the design's blocks."""

    free: np.ndarray
    basis: np.ndarray
    origin: np.ndarray

    def design(self, full: Design) -> Design:
        ends = np.cumsum([0, full.dense.shape[1], *(block.table.shape[1] for block in full.coded)])
        tables = [full.dense, *(block.table for block in full.coded)]
        for k, table in enumerate(tables):
            kept = slice(*np.searchsorted(self.free, ends[k : k + 2]))
            if kept.stop - kept.start < table.shape[1]:
                tables[k] = table @ self.basis[ends[k] : ends[k + 1], kept]
        blocks = zip(full.coded, tables[1:], strict=True)
        coded = tuple(Coded(block.codes, table) for block, table in blocks if table.size)
        return Design(np.asfortranarray(tables[0]), coded)

    def offset(self, full: Design) -> Any:
        return full.dot(self.origin) if self.origin.any() else 0.0

    def prior(self, beta: np.ndarray, slopes: np.ndarray, precision: Any) -> Quadratic | None:
        """In γ, for the penalty slopes′β + ½β′·precision·β. Its log-density is 0 at `beta`."""
        if precision is None and not slopes.any():
            return None
        if precision is None:
            precision = np.zeros((len(beta),) * 2)
        score = -(slopes + precision @ beta) @ self.basis
        return Quadratic(beta[self.free], score, self.basis.T @ precision @ self.basis)

    def problem(self, full: Problem, prior: Quadratic | None) -> Problem:
        rows = full.rows._replace(offset=full.rows.offset + self.offset(full.design))
        return full._replace(design=self.design(full.design), rows=rows, prior=prior)


def find_active_set(kinks: Kinks, signs: np.ndarray) -> ActiveSet:
    """By elimination, which keeps zeros and ties exact. A row that others imply is skipped.

    Rows that fix a level or join two have no rounding, and are taken one by one at little cost.
    """
    from scipy import sparse  # slow to import

    matrix, resting = sparse.csr_array(kinks.matrix), np.flatnonzero(signs == 0)
    D, width, others = matrix[resting], matrix.shape[1], []
    # Each coefficient is its origin plus the free one that leads it; `width` stands for none.
    leader, origin, followers = list(range(width)), [0.0] * width, {j: [j] for j in range(width)}
    indices, data, ends = D.indices.tolist(), D.data.tolist(), D.indptr.tolist()
    for row, at, start, end in zip(
        resting, kinks.at[resting].tolist(), ends, ends[1:], strict=False
    ):
        columns, values = indices[start:end], data[start:end]
        if len(values) != 1 and (len(values) != 2 or sum(values)):
            others.append(row)
            continue
        leaders = [leader[j] for j in columns] + [width] * (len(columns) == 1)
        if leaders[0] == leaders[1]:
            continue
        side = int(leaders[0] == width or leaders[0] < leaders[1] < width)
        shift = (at - sum(v * origin[j] for v, j in zip(values, columns, strict=True))) / values[
            side
        ]
        moved = followers.pop(leaders[side])
        for j in moved:
            leader[j], origin[j] = leaders[1 - side], origin[j] + shift
        followers.get(leaders[1 - side], []).extend(moved)
    free = np.array(list(followers), int)
    basis = 1.0 * (np.array(leader, int)[:, None] == free)
    if not others:
        return ActiveSet(free, basis, np.array(origin))
    rows = kinks.part(np.array(others))._replace(matrix=matrix[others].toarray())
    sizes = abs(matrix).max(axis=0).toarray().ravel()[free]
    is_free, basis, shifted = eliminate(
        rows, np.ones(len(others), bool), basis, np.array(origin), sizes
    )
    return ActiveSet(free[is_free], basis[:, is_free], shifted)


def eliminate(
    kinks: Kinks, rests: Array, basis: Array, origin: Array, sizes: Array
) -> tuple[Array, Array, Array]:
    """Which columns of `basis` the resting rows leave free, and the new basis and origin.

    The other columns become 0, so no shape changes, and this serves either driver. `sizes` are the
    largest entries of D for those columns. The largest pivot goes first: neighbouring rows of a
    curve are nearly parallel, and their difference would magnify rounding into a new constraint.
    """
    xp, places = namespace(kinks.matrix, rests), np.arange(basis.shape[1])
    sizes, least = xp.where(sizes > 0, sizes, 1), float(np.finfo(basis.dtype).eps) ** 0.45

    def pivots(rows: Array) -> Array:
        return abs(rows) / sizes / lengths

    def step(state: tuple) -> tuple:
        rows, gaps, is_free, basis, origin = state
        i, j = xp.divmod(pivots(rows)[:, ::-1].argmax(), len(places))
        j = len(places) - 1 - j
        row, gap = rows[i] / rows[i, j], gaps[i] / rows[i, j]
        return (
            rows - xp.outer(rows[:, j], row),
            gaps - rows[:, j] * gap,
            is_free & (places != j),
            basis - xp.outer(basis[:, j], row),
            origin + basis[:, j] * gap,
        )

    rows = xp.where(rests[:, None], kinks.matrix @ basis, 0)
    lengths = ((abs(kinks.matrix) @ abs(basis)) / sizes).max(axis=1, initial=0)[:, None]
    lengths = xp.where(lengths > 0, lengths, 1)
    first = rows, kinks.at - kinks.matrix @ origin, xp.ones(len(places), bool), basis, origin
    if not rows.size:
        return first[2:]
    return while_loop(lambda state: pivots(state[0]).max() > least, step, first, xp is np)[2:]

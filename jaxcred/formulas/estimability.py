"""Which new rows a fit with aliased columns cannot estimate.

In the fitted rows, each aliased column is some combination of the others. A new row that breaks
such a relation gets a prediction that depends on which column happened to be dropped.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcred.formulas.encoding import Encoded

_ROUNDING = 1e-8


class Relation(NamedTuple):
    """`X @ direction` is 0 in every fitted row, to within `slack`."""

    direction: np.ndarray
    slack: float

    def is_broken(self, rows: Encoded) -> np.ndarray:
        X = _sparse(rows, len(self.direction), {})
        rounding = _ROUNDING * (abs(X) @ np.abs(self.direction))
        return np.abs(X @ self.direction) > self.slack + rounding


def find_relation(fitted: Encoded, names: list[str], aliased: list[str], count: int) -> Relation:
    """One mixture of all the relations, in irregular shares so that no two breaches cancel.

    Only the first `count` columns take part: a penalty determines the others.
    """
    dropped = np.isin(names, aliased)
    # Centring keeps a calendar year and its square apart in the normal equations.
    has_intercept = names[0] == "Intercept" and not dropped[0]
    centres = {i: part.mean() for i, part in fitted.dense.items() if i and has_intercept}
    X = _sparse(fitted, len(names), centres)
    gram = (X.T @ X).toarray()
    sizes = np.sqrt(np.diag(gram) / fitted.size)
    for i in centres:  # what centring leaves of a constant is rounding
        sizes[i] = max(sizes[i], _ROUNDING * abs(centres[i]))
    sizes[sizes == 0] = 1
    gram /= np.outer(sizes, sizes)

    direction = np.where(dropped, np.random.default_rng(0).uniform(1, 2, len(names)), 0)
    kept = np.flatnonzero(~dropped[:count])
    direction[kept] = np.linalg.solve(gram[np.ix_(kept, kept)], -gram[kept] @ direction)
    direction /= sizes
    left = np.abs(X @ direction).max()
    direction[0] -= sum(direction[i] * centre for i, centre in centres.items())
    return Relation(direction, 100 * left + 100 * _ROUNDING)


def _sparse(rows: Encoded, width: int, centres: dict[int, float]) -> Any:
    from scipy import sparse  # slow to import

    parts = [sparse.csr_array(block.table)[block.codes] for block in rows.blocks]
    if rows.dense:
        dense = [values - centres.get(i, 0) for i, values in rows.dense.items()]
        parts.append(sparse.csr_array(np.column_stack(dense)))
    places = np.array([*(i for block in rows.blocks for i in block.positions), *rows.dense])
    joined = sparse.hstack(parts, format="csr")
    return sparse.csr_array(
        (joined.data, places[joined.indices], joined.indptr), (rows.size, width)
    )

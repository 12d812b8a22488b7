"""The score test for the variance of (1 | a:b), without refitting.

Let s be the rows' scores in η summed by cell, once the fit's coefficients and the main effects of a
and b are profiled out. The score of the term's variance is Q = s′s. With no interaction s has a
covariance V, so Q is a weighted sum of χ², with cumulants in tr V, tr V² and tr V³. It is referred
to the χ² that has the same skewness.

The column with more levels, a, is profiled out first. With the cells' information d, and its sum n
in a level, that leaves the block V₁ = diag(d) − dd′/n for each level. Then for the other effects

    V = V₁ − Ã·P·Ã′,    Ã = A − (d/n)·C,    P = (K − C′C/n)⁺

where K is their information, A what each cell shares with them, and C the sum of A in each level.
Ã is dense, and is never built.

The dispersion is the rows' own, Σs² / Σw. Q is then free of each row's square, which matters where
cells hold few rows.

Cost: a few passes over the rows, and O(L·k² + k³) for L levels of a and k other effects.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from jaxcred.engine import Design, sums
from jaxcred.solvers import linalg
from jaxcred.tables.codes import cross

_ALIASED = 1e-9  # the share of an effect's information under which others have explained it


class Scores(NamedTuple):
    """Each row's score and information in η, and the fit's design."""

    score: np.ndarray
    weight: np.ndarray
    design: Design


class _Cells(NamedTuple):
    """Each cell's information d, and its level of a and of b."""

    d: np.ndarray
    a: np.ndarray
    b: np.ndarray


def _summing(codes: np.ndarray, values: np.ndarray, count: int | None = None) -> Any:
    """The sparse matrix that sums rows times their `values`, by code."""
    from scipy import sparse  # slow to import

    shape = count or codes.max() + 1, len(codes)
    return sparse.csc_array((values, codes, np.arange(len(codes) + 1)), shape)


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, np.zeros(len(values)), where=values > 0)


class PairTest:
    """The test for any two columns of the rows that have these `scores`."""

    def __init__(self, scores: Scores) -> None:
        self._scores, (score, weight, design) = scores, scores
        self._gram, self._gradient = design.gram(weight), design.transposed_dot(score)
        self._unspent = 1 - min(design.width / len(score), 0.9)
        self._dispersion = score @ score / weight.sum() / self._unspent

    def __call__(self, one: np.ndarray, other: np.ndarray) -> tuple[float, int] | None:
        """The statistic and the number of cells, or None if the fit leaves the pair nothing.

        `one` and `other` are each row's code in the two columns.
        """
        (score, weight, _), (b, a) = self._scores, sorted([one, other], key=np.max)
        codes, examples = cross([a, b], [int(a.max()) + 1, int(b.max()) + 1])
        codes, count = codes.astype(np.intp), len(examples)
        cells = _Cells(np.bincount(codes, weight, count), a[examples], b[examples])
        given = self._by_cell(codes, count), self._gram, self._gradient
        s, variances, second, third = _profile(cells, np.bincount(codes, score, count), *given)
        if not variances.sum() > 1e-6 * cells.d.sum():
            return None
        # What each row's square adds to Q and to its variance is known, and so taken out.
        left = variances * _inverse(cells.d)
        squares = left @ np.bincount(codes, score**2, count) / self._dispersion
        variance = second - left**2 @ np.bincount(codes, weight**2, count)
        if not variance > 1e-3 * second:
            return None
        z = (s @ s / self._dispersion - squares / self._unspent) / np.sqrt(2 * variance)
        freedom = float(np.clip(second**3 / max(third, 1e-300) ** 2, 1, 1e8))
        # Wilson and Hilferty's cube root takes that χ² to a standard normal.
        spread = 2 / (9 * freedom)
        return float((np.cbrt(1 + z * np.sqrt(2 / freedom)) - 1 + spread) / spread**0.5), count

    def _by_cell(self, codes: np.ndarray, count: int) -> Any:
        """The design's weighted rows summed by cell, as a sparse matrix."""
        from scipy import sparse  # slow to import

        _, weight, design = self._scores
        if count * design.width <= 4 * len(weight):
            return sparse.csr_array(sums(design, weight, codes, count))
        return _summing(codes, weight, count).tocsr() @ self._sparse_design

    @functools.cached_property
    def _sparse_design(self) -> Any:
        from scipy import sparse  # slow to import

        dense, coded = self._scores.design
        blocks = [sparse.csr_array(block.table)[block.codes] for block in coded]
        return sparse.hstack([sparse.csr_array(dense), *blocks], format="csr")


def _generalised_inverse(K: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """By a pivoted Cholesky factor. `sizes` is the diagonal before anything was profiled out."""
    scale, P = np.sqrt(_inverse(sizes)), np.zeros_like(K)
    scaled = K * scale * scale[:, None]
    if scaled.diagonal().max() > _ALIASED:
        root, order, rank, _ = lapack.dpstrf(scaled, tol=_ALIASED, lower=True)
        whiten = linalg.lower_inverse(np.tril(root[:rank, :rank]))
        P[np.ix_(order[:rank] - 1, order[:rank] - 1)] = whiten.T @ whiten
    return P * scale * scale[:, None]


def _profile(
    cells: _Cells, s: np.ndarray, X: Any, gram: np.ndarray, gradient: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """The profiled scores, V's diagonal, tr V² and tr V³. `X` is the design's part of A."""
    from scipy import sparse  # slow to import

    (d, a, b), ones = cells, np.ones(len(s))
    kept = np.ones(len(gram), bool)
    for codes in (a, b):  # a function of one column is among its main effects already
        explained = _inverse(np.bincount(codes, d)) @ (_summing(codes, ones) @ X) ** 2
        kept &= gram.diagonal() - explained > _ALIASED * gram.diagonal()
    X, width, by_b = X[:, np.flatnonzero(kept)], kept.sum(), _summing(b, d)
    A = sparse.hstack([X, by_b.T], format="csr")

    def by_level(values: np.ndarray) -> np.ndarray:
        return (_summing(a, values).tocsr() @ A).toarray()

    per_n, C, shared = _inverse(np.bincount(a, d)), by_level(ones), _summing(b, ones) @ X
    shared, w, whitened = shared.toarray(), d * per_n[a], C * np.sqrt(per_n)[:, None]
    K = np.block([[gram[np.ix_(kept, kept)], shared.T], [shared, np.diag(np.bincount(b, d))]])
    P = _generalised_inverse(K - whitened.T @ whitened, K.diagonal())

    level_scores = np.bincount(a, s)
    effects = P @ (np.append(gradient[kept], np.bincount(b, s)) - (per_n * level_scores) @ C)
    s = s - A @ effects - w * (level_scores - C @ effects)[a]

    def row_dots(matrix: Any, table: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """Each row of a sparse matrix times its row of the table."""
        entries = matrix.tocoo()
        return np.bincount(
            entries.row, entries.data * table[codes[entries.row], entries.col], len(d)
        )

    CP = C @ P
    taken = row_dots(X, X @ P[:width, :width], np.arange(len(d)))  # becomes diag(Ã·P·Ã′)
    taken = taken + d * (2 * row_dots(X, P[width:], b) + d * P.diagonal()[width + b])
    taken += w * (w * np.sum(CP * C, axis=1)[a] - 2 * row_dots(A, CP, a))

    def squares(values: np.ndarray) -> np.ndarray:
        """Ã′·diag(values)·Ã."""
        half = (by_level(values * w) - np.bincount(a, values * w**2)[:, None] / 2 * C).T @ C
        return (A.T @ (A * values[:, None])).toarray() - half - half.T

    # With Gⱼ = Ã′V₁ʲÃ, each trace is a sum of products of P and the Gⱼ. Eⱼ sums dʲÃ by level.
    E1, E2 = (by_level(d**j) - np.bincount(a, d**j * w)[:, None] * C for j in (1, 2))
    q2, q3 = (np.bincount(a, d**j) * per_n for j in (2, 3))
    PG0, G1 = P @ squares(ones), squares(d) - (E1.T * per_n) @ E1
    trace_PG2 = d**2 @ taken + per_n @ np.sum((E1 @ P) * (q2[:, None] * E1 - 2 * E2), axis=1)
    second = d @ d - 2 * q3.sum() + q2 @ q2 - 2 * np.sum(P * G1) + np.sum(PG0 * PG0.T)
    third = np.sum(d**3) - 3 * d**3 @ w + 3 * q2 @ q3 - np.sum(q2**3) - 3 * trace_PG2
    third += np.sum((3 * G1 @ P - PG0.T @ PG0.T) * PG0)
    return s, d * (1 - w) - taken, second, third

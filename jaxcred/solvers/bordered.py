"""The matrices H + D′·diag(w)·D, for one H and D and many weights w.

The levels of one factor share no row of data, and a penalty or a constraint joins only neighbours.
So in those L columns the matrix is a tridiagonal T, and the other k columns are its border:

    [T  C]⁻¹   [T⁻¹ 0]   [−G]
    [C′ E]   = [0   0] + [ I]·S⁻¹·[−G′ I],    G = T⁻¹C,    S = E − C′G

Cost: O(L·k² + k³) for each w, where a dense factorisation takes O((L + k)³).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array, on_host

LONG_CHAIN = 150  # columns, below which dense algebra is as quick
_DENSE = 20_000  # entries of D, below which sparse products cost more than they save


def penalised_matrix(H: Array, D: Any, scale: Array) -> "DenseMatrix | BorderedMatrix":
    """For H with its rows and columns multiplied by `scale`. D may be SciPy's sparse array."""
    if on_host(H):
        from scipy import sparse  # slow to import

        if len(H) >= LONG_CHAIN:
            chain = _longest_chain(H, sparse.csr_array(D))
            if chain.stop - chain.start >= LONG_CHAIN:
                return BorderedMatrix(H, sparse.csr_array(D), scale, chain)
        D = in_quickest_form(D)
    return DenseMatrix(H * scale * scale[:, None], D)


def in_quickest_form(D: Any) -> Any:
    """A NumPy or SciPy matrix as a dense array if it is small, and otherwise as a sparse one."""
    from scipy import sparse  # slow to import

    if D.shape[0] * D.shape[1] > _DENSE:
        return sparse.csr_array(D)
    return D.toarray() if sparse.issparse(D) else D


def _longest_chain(H: np.ndarray, D: Any) -> slice:
    """The longest run of columns within which H and D′D are tridiagonal."""
    joined, places = H != 0, np.arange(len(H))
    joined[(abs(D).T @ abs(D)).nonzero()] = True
    joined &= np.tri(len(H), k=-2, dtype=bool)
    after_last = np.where(joined.any(axis=1), len(H) - joined[:, ::-1].argmax(axis=1), 0)
    starts = np.maximum.accumulate(after_last)
    end = (places - starts).argmax()
    return slice(starts[end], end + 1)


class DenseMatrix:
    """For any H and D, and for either driver."""

    def __init__(self, H: Array, D: Any) -> None:
        self._H, self.D, self.transposed = H, D, D.T

    def times(self, x: Array) -> Array:
        """Hx."""
        return self._H @ x

    def _root(self, weights: Array) -> Array:
        return linalg.damped_cholesky(self._H + (self.transposed * weights) @ self.D)[0]

    def solver(self, weights: Array) -> Callable[[Array], Array]:
        """Multiplication by the inverse, with the least damping that a factorisation needs."""
        root = self._root(weights)
        return lambda right: linalg.solve_factored(root, right)

    def moments(self, weights: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With Σ for the inverse: Σ·right, and d′Σd for each row d of D."""
        whiten = linalg.lower_inverse(self._root(weights))
        return (whiten @ right) @ whiten, np.sum((self.D @ whiten.T) ** 2, axis=1)


class BorderedMatrix:
    """`DenseMatrix`'s methods, where the columns `chain` are tridiagonal. For NumPy arrays."""

    def __init__(self, H: np.ndarray, D: Any, scale: np.ndarray, chain: slice) -> None:
        border = np.delete(np.arange(len(H)), chain)
        self._chain, self._border, self.D, self.transposed = chain, border, D, D.T.tocsr()
        inner, outer = scale[chain], scale[border]
        self._diagonal = np.diagonal(H)[chain] * inner**2
        self._beside = np.diagonal(H[chain, chain], 1) * inner[1:] * inner[:-1]
        self._cross = H[chain, border] * inner[:, None] * outer
        self._corner = H[np.ix_(border, border)] * outer[:, None] * outer
        self._in_chain, self._in_border = D[:, chain], D[:, border]
        self._squares = (self._in_chain**2).T.tocsr()
        self._products = (self._in_chain[:, 1:] * self._in_chain[:, :-1]).T.tocsr()
        self._bordering = np.flatnonzero(np.diff(self._in_border.indptr))
        self._border_rows = self._in_border[self._bordering].toarray()
        self._chain_rows = self._in_chain[self._bordering].T.tocsr()

    def _joined(self, inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
        whole = np.empty(len(inner) + len(outer))
        whole[self._chain], whole[self._border] = inner, outer
        return whole

    def times(self, x: np.ndarray) -> np.ndarray:
        inner, outer = x[self._chain], x[self._border]
        product = self._diagonal * inner + self._cross @ outer
        product[1:] += self._beside * inner[:-1]
        product[:-1] += self._beside * inner[1:]
        return self._joined(product, inner @ self._cross + self._corner @ outer)

    def _factors(self, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """The pivots and the subdiagonal of T = LΔL′; G; and the Cholesky factor of S."""
        diagonal = self._diagonal + self._squares @ weights
        beside = self._beside + self._products @ weights
        for damping in (0, *10.0 ** np.arange(-13, 4)):
            pivots, lower, failed = lapack.dpttrf(diagonal + damping * (1 + abs(diagonal)), beside)
            if not failed:
                break
        cross, corner = self._cross, self._corner
        if len(self._bordering):
            weighted = weights[self._bordering, None] * self._border_rows
            cross, corner = (
                cross + self._chain_rows @ weighted,
                corner + weighted.T @ self._border_rows,
            )
        if not len(corner):
            return pivots, lower, cross, corner
        follow = lapack.dpttrs(pivots, lower, cross)[0]
        return pivots, lower, follow, linalg.damped_cholesky(corner - cross.T @ follow)[0]

    def _solve(self, factors: tuple[np.ndarray, ...], right: np.ndarray) -> np.ndarray:
        pivots, lower, follow, root = factors
        inner = right[self._chain]
        outer = linalg.solve_factored(root, right[self._border] - inner @ follow)
        return self._joined(lapack.dpttrs(pivots, lower, inner)[0] - follow @ outer, outer)

    def solver(self, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        factors = self._factors(weights)
        return lambda right: self._solve(factors, right)

    def moments(self, weights: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pivots, lower, follow, root = factors = self._factors(weights)
        # Takahashi's recursion for Z = T⁻¹: Zᵢᵢ = 1/Δᵢ + lᵢ²·Zᵢ₊₁,ᵢ₊₁, and Zᵢ,ᵢ₊₁ = −lᵢ·Zᵢ₊₁,ᵢ₊₁.
        diagonal = lapack.dgtsv(0 * lower, np.ones(len(pivots)), -(lower**2), 1 / pivots)[3]
        variances = self._squares.T @ diagonal - 2 * (self._products.T @ (lower * diagonal[1:]))
        if len(root):
            through = self._in_chain @ follow - self._in_border.toarray()
            variances += np.sum((through @ linalg.lower_inverse(root).T) ** 2, axis=1)
        return self._solve(factors, right), variances

"""`solvers.linalg` for NumPy arrays. As in JAX, a failure gives NaN and not an exception."""

from typing import Any

import numpy as np
from scipy.linalg import bandwidth, blas, lapack


def _is_single(matrix: Any) -> bool:
    return matrix.size == matrix.shape[-1] ** 2 > 0


def _checked(found: tuple[np.ndarray, int], like: Any) -> Any:
    return np.full_like(like, np.nan) if found[1] else found[0].T.reshape(like.shape)


def _upper(lower: Any) -> np.ndarray:
    """A row-major lower triangle is LAPACK's upper one, without a copy."""
    return lower.reshape(lower.shape[-2:]).T


def cholesky(matrix: Any, overwrite: bool = False) -> Any:
    if _is_single(matrix):
        return _checked(lapack.dpotrf(_upper(matrix), overwrite_a=overwrite), matrix)
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:  # it does not say which of the stack failed
        half = len(matrix) // 2
        return np.concatenate([cholesky(matrix[:half]), cholesky(matrix[half:])])


def lower_inverse(lower: Any) -> Any:
    if _is_single(lower):
        return _checked(lapack.dtrtri(_upper(lower)), lower)
    if lower.shape[-1] > 20 and lower.size:
        return np.stack([lower_inverse(each) for each in lower])
    inverse = np.zeros_like(lower)
    for i in range(lower.shape[-1]):  # a row at a time, over the whole stack
        inverse[..., i, :i] = -np.einsum(
            "...k,...kj->...j", lower[..., i, :i], inverse[..., :i, :i]
        )
        inverse[..., i, i] = 1
        inverse[..., i, :] /= lower[..., i, i, None]
    return inverse


def solve_factored(root: Any, right: Any) -> Any:
    if right.ndim == 1 and len(right) > 100:  # LAPACK would copy the matrix into panels first
        return blas.dtrsv(root.T, blas.dtrsv(root.T, right, trans=True))
    return lapack.dpotrs(root.T, right)[0] if right.size else right


def logdet(root: Any) -> Any:
    return 2 * np.log(np.diagonal(root)).sum()


def _mirrored(lower: Any) -> Any:
    whole = lower + lower.T
    np.fill_diagonal(whole, np.diagonal(lower))
    return whole


def lower_of_inverse(root: Any) -> Any:
    return _checked(lapack.dpotri(root.T), root)


def inverse(root: Any) -> Any:
    """(LL′)⁻¹."""
    return _mirrored(lower_of_inverse(root))


def sandwich(outer: Any, middle: Any) -> Any:
    """outer·middle·outer′. An upper triangle around a diagonal of one sign costs a sixth."""
    if outer.shape == middle.shape and bandwidth(outer)[0] == 0 and bandwidth(middle) == (0, 0):
        sign = np.sign(np.trace(middle))
        if (sign * np.diagonal(middle) >= 0).all() and sign:
            half = outer * np.sqrt(sign * np.diagonal(middle))
            return _mirrored(sign * lapack.dlauum(half, overwrite_c=True)[0].T)
    return product(outer, product(middle, outer.T))


def product(left: Any, right: Any) -> Any:
    """Of two large matrices. A diagonal one costs next to nothing, and a triangular one half."""
    bands = [bandwidth(m) if m.shape[0] == m.shape[1] else (1, 1) for m in (left, right)]
    if bands[0] == (0, 0):
        return np.diagonal(left)[:, None] * right
    if bands[1] == (0, 0):
        return left * np.diagonal(right)
    if left.__array_interface__ == right.T.__array_interface__:
        if bands[0][0] == 0:
            return _mirrored(lapack.dlauum(left)[0].T)
        return left @ right  # NumPy sees the symmetry
    for side, (triangle, other) in enumerate(((left, right), (right, left))):
        if 0 in bands[side]:  # BLAS sees the transposes, without a copy
            flipped = not triangle.flags.c_contiguous
            given = {
                "side": 1 - side,
                "lower": (bands[side][0] == 0) != flipped,
                "trans_a": flipped,
            }
            return blas.dtrmm(1.0, triangle if flipped else triangle.T, other.T, **given).T
    return left @ right

"""What the engine asks of a factorisation of H, the curvature of h. Nobody reads its layout."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from jaxcred.engine.cholesky.blocked import BlockedCholesky
from jaxcred.engine.cholesky.blocks import Blocks, Stack
from jaxcred.engine.cholesky.plan import Plan
from jaxcred.engine.cholesky.sparse import SparseCholesky
from jaxcred.engine.fields import FieldPrior
from jaxcred.solvers.drivers import Array


class Cholesky(Protocol):
    """Vectors are lists, with an array (levels, q) for each term, and perhaps one more for β."""

    logdet: Array  # of the effects' part
    schur: Array  # β's Schur complement, or None without β

    def solve(self, right: Sequence[Array], linear: bool = False) -> list[Array]:
        """H⁻¹ times a vector. Pass `linear=True` in a derivative rule, where that is a tangent."""

    def selected_inverse(self, beta_cov: Array | None = None) -> Blocks:
        """H⁻¹ where H is not zero, if β has this covariance or else is known."""

    def sample(self, noise: Sequence[Array]) -> list[Array]:
        """From independent standard normals to a draw with the covariance H⁻¹, without β."""

    def inverse_root(self) -> Stack:
        """For a model with one term: each level's L⁻¹, where its block of H is LL′."""

    def sum_variances(self, loads: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal of A·H⁻¹·A′: given β, and in all. For NumPy arrays.

        `loads` has A's columns as a sparse matrix for each term, and then β's.
        """


def factorise(
    blocks: Blocks,
    plan: Plan,
    terms: int,
    axis_name: str | None = None,
    fields: Mapping[int, FieldPrior] | None = None,
) -> Cholesky:
    """`blocks` are those of so many terms, and perhaps β's after them."""
    if fields:
        return SparseCholesky(blocks, plan, terms, fields, axis_name)
    return BlockedCholesky(blocks, plan, terms, axis_name)

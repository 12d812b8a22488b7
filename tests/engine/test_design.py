"""Sums over coded columns, and products that skip zeros, equal plain matrix algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcred.engine.design import Coded, Design, Indicator, cross_sums, forms, on_shared_codes
from jaxcred.solvers import lapack

rng = np.random.default_rng(0)
ROWS = 40_000
AGE, KIND, GROUP = (rng.integers(count, size=ROWS) for count in (30, 4, 11))
WEIGHT, SMOOTH = rng.normal(size=ROWS), Coded(AGE, rng.normal(size=(30, 5)))
LATE = np.arange(ROWS) // 15_000  # has two values in the first rows alone
DENSE = np.column_stack([AGE - 7.5, WEIGHT > 0, WEIGHT**2, LATE, np.ones(ROWS)])
FIXED = Design(DENSE, (Coded(KIND, rng.normal(size=(4, 3))),))


def matrix(design):
    blocks = [table if codes is None else table[codes] for codes, table in design.coded]
    return np.hstack([design.dense, *blocks])


def test_columns_move_onto_the_codes_that_they_follow():
    moved = on_shared_codes(FIXED, [SMOOTH])
    assert np.array_equal(matrix(moved), matrix(FIXED))
    assert [block.codes is not None for block in moved.coded] == [True, True, False, True, True]


@pytest.mark.parametrize("block", [SMOOTH, Indicator(AGE, np.eye(30))])
@pytest.mark.parametrize("group", [None, GROUP])
def test_sums_and_forms_are_those_of_the_matrices(block, group):
    left = Design(np.empty((ROWS, 0)), (block,))
    codes, count = (0 * GROUP, 1) if group is None else (group, 11)
    for right in (left, on_shared_codes(FIXED, [block])):
        A, B = matrix(left), matrix(right)
        summed = np.array([(A.T * (WEIGHT * (codes == k))) @ B for k in range(count)])
        assert_allclose(cross_sums(left, right, WEIGHT, group, count), summed, atol=1e-8)
        each = sum(((A @ summed[k]) * B).sum(axis=1) * (codes == k) for k in range(count))
        assert_allclose(forms(left, right, summed, group), each, atol=1e-6)


FULL = rng.normal(size=(9, 9))
SHAPES = [FULL, np.tril(FULL), np.tril(FULL).T, np.triu(FULL), np.diag(FULL[0])]
SHAPES += [np.diag(FULL[0] ** 2), np.diag(-(FULL[0] ** 2)), 0 * FULL]


@pytest.mark.parametrize("outer", SHAPES)
def test_products_that_skip_zeros(outer):
    before = outer.copy()
    assert_allclose(lapack.product(outer, outer.T), outer @ before.T, atol=1e-12)
    for other in SHAPES:
        assert_allclose(lapack.product(outer, other), outer @ other, atol=1e-12)
        assert_allclose(lapack.sandwich(outer, other), outer @ other @ outer.T, atol=1e-12)
    assert np.array_equal(outer, before)

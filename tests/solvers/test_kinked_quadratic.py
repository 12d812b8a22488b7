import numpy as np
import pytest
from scipy.optimize import isotonic_regression, lsq_linear

from jaxcred.solvers.bordered import BorderedMatrix, penalised_matrix
from jaxcred.solvers.kinked_quadratic import KinkedQuadratic, KinkedSolution, Kinks


def solved(H, b, kinks):
    count = len(kinks.at)
    start = KinkedSolution(np.zeros(len(b)), np.zeros(count), np.zeros(count))
    return KinkedQuadratic(H, kinks).solve(b, kinks, start)


@pytest.mark.parametrize("size", [12, 300])
def test_a_chain_of_inequalities_is_isotonic_regression(size):
    rng = np.random.default_rng(size)
    y, weight = np.linspace(0, 2, size) + rng.normal(size=size), rng.lognormal(0, 2, size)
    zeros = np.zeros(size - 1)
    kinks = Kinks(np.diff(np.eye(size), axis=0), zeros, zeros - np.inf, zeros)
    x, _, signs = solved(np.diag(weight), weight * y, kinks)
    expected = isotonic_regression(y, weights=weight).x
    np.testing.assert_allclose(x, expected, atol=1e-6)
    assert ((signs == 0) == (np.diff(expected) == 0)).all()


@pytest.mark.parametrize("seed", range(8))
def test_dependent_rows_of_every_kind_agree_with_the_dual(seed):
    rng = np.random.default_rng(seed)
    root, b = rng.normal(size=(20, 8)) * rng.lognormal(0, 1, 8), 5 * rng.normal(size=8)
    D = rng.normal(size=(14, 8))
    D[7], slopes = D[0], rng.uniform(0.1, 3, 14)
    below, above = np.where(np.arange(14) < 6, -np.inf, -slopes), slopes * (np.arange(14) >= 6)
    at = -rng.uniform(0, 0.1, 14) * (np.arange(14) % 7 > 0)
    H = root.T @ root
    # The dual is least squares within a box. A small ridge on ν carries its linear term.
    whiten, small = np.linalg.inv(np.linalg.cholesky(H)), 1e-5
    matrix = np.vstack([whiten @ D.T, small * np.eye(14)])
    dual = lsq_linear(matrix, [*(whiten @ b), *(-at / small)], (below, above), "bvls", 1e-14)
    expected = np.linalg.solve(H, b - dual.x @ D)
    np.testing.assert_allclose(solved(H, b, Kinks(D, at, below, above)).x, expected, atol=1e-5)


def test_of_a_segment_of_optima_the_heavier_level_stays():
    weight, y = np.array([30.0, 70.0]), np.array([1.0, 0.0])
    X = np.column_stack([np.ones(2), np.eye(2)])
    kinks = Kinks(np.eye(3)[1:], np.zeros(2), np.full(2, -3.0), np.full(2, 3.0))
    x, _, signs = solved(X.T * weight @ X, X.T @ (weight * y), kinks)
    assert signs.tolist() == [1, 0]
    np.testing.assert_allclose(X @ x, y + np.array([-3, 3]) / weight)


def test_a_bordered_chain_is_the_dense_matrix():
    rng, levels = np.random.default_rng(0), 160
    X = np.column_stack([rng.normal(size=800), np.eye(levels)[np.arange(800) % levels]])
    X = np.column_stack([X, rng.normal(size=(800, 2))])
    unit = np.eye(levels + 3)
    D = np.vstack([np.diff(unit[1:-2], axis=0), unit[-1], unit[40] - unit[0]])
    scale, weights = rng.lognormal(size=len(unit)), rng.lognormal(0, 2, len(D))
    H, right = X.T @ X * np.outer(scale, scale), rng.normal(size=len(unit))
    matrix, cov = penalised_matrix(X.T @ X, D, scale), np.linalg.inv(H + D.T * weights @ D)
    assert isinstance(matrix, BorderedMatrix)
    np.testing.assert_allclose(matrix.times(right), H @ right)
    mean, variances = matrix.moments(weights, right)
    np.testing.assert_allclose(mean, cov @ right)
    np.testing.assert_allclose(variances, np.diag(D @ cov @ D.T))

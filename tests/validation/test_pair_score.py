import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse

from jaxcred.validation.pair_score import _Cells, _profile


def test_the_traces_are_those_of_the_dense_covariance():
    """With a row for each cell, V = D − DZ(Z′DZ)⁺Z′D for the design and the main effects Z."""
    rng = np.random.default_rng(0)
    a, b = np.divmod(np.sort(rng.choice(12 * 5, 45, replace=False)), 5)
    d, s = rng.lognormal(size=45), rng.normal(size=45)
    X = np.column_stack([np.ones(45), rng.normal(size=(45, 2)), a**2, b == 1, a + b])
    Z = np.column_stack([X, np.eye(12)[a], np.eye(5)[b]])
    hat = (Z.T * d).T @ np.linalg.pinv(Z.T * d @ Z, 1e-13) @ Z.T
    V = np.diag(d) - hat * d
    found = _profile(_Cells(d, a, b), s, sparse.csr_array(X * d[:, None]), X.T * d @ X, s @ X)
    expected = s - hat @ s, np.diag(V), np.trace(V @ V), np.trace(V @ V @ V)
    for ours, dense in zip(found, expected, strict=True):
        assert_allclose(ours, dense, atol=1e-7)

"""The variances of sums over many levels, against dense algebra."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse

from jaxcred.engine.cholesky.sum_variances import quadratic_forms


def test_empty_short_and_long_rows_give_the_dense_forms():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(50, 120)) * (rng.random((50, 120)) < np.linspace(0, 0.3, 50)[:, None])
    matrix = np.cov(rng.normal(size=(120, 200)))
    found = quadratic_forms(sparse.csr_array(rows), matrix)
    assert_allclose(found, np.diag(rows @ matrix @ rows.T), atol=1e-12)

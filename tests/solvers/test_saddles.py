import jax
import numpy as np

from jaxcred.solvers.saddles import uphill


def test_a_peak_gets_newtons_step_and_a_saddle_a_way_out(x64):
    peak, saddle = np.array([[2.0, 1.0], [1.0, 3.0]]), np.diag([4.0, -9.0])
    slopes = np.array([[1.0, -1.0], [2.0, 0.0]])
    step = jax.jit(uphill)(slopes, np.stack([peak, saddle]))
    np.testing.assert_allclose(step.direction[0], np.linalg.solve(peak, slopes[0]))
    np.testing.assert_allclose(np.abs(step.direction[1]), [2 / 4, 1 / 3])
    np.testing.assert_allclose(step.curvature, [peak, np.abs(saddle)], atol=1e-12)
    np.testing.assert_allclose(np.einsum("nij,nj->ni", *step[1:]), step.gradient)

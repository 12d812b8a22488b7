import jax
import numpy as np
import pytest

from jaxcred.models.linear import fit_buhlmann_straub, fit_hachemeister, fit_jewell

rng = np.random.default_rng(1)
GROUP = np.repeat(np.arange(8, dtype=np.int32), 6)
X = np.column_stack([np.ones(48), np.tile(np.arange(6.0), 8)])
WEIGHT = rng.gamma(3, 1, 48) * (GROUP != 7) * (np.arange(48) != 2)
Y = np.sum(X * rng.normal([10, 0], [2, 0.7], (8, 2))[GROUP], 1) + rng.normal(size=48)
Y[WEIGHT == 0] = np.nan

PREMIUMS = {
    "iterative": lambda y, w: (
        fit_buhlmann_straub(y, GROUP, 8, weights=w, method="iterative").premium
    ),
    "jewell": lambda y, w: (
        fit_jewell(y, GROUP, (3, 8), [np.arange(8) // 3], weights=w).levels[1].premium
    ),
    "hachemeister": lambda y, w: fit_hachemeister(X.astype(y.dtype), y, GROUP, 8, weights=w).beta[
        :, 1
    ],
}


@pytest.mark.parametrize("name", PREMIUMS)
def test_gradients_match_differences_despite_empty_rows(name, x64):
    value = jax.jit(jax.value_and_grad(lambda y, w: PREMIUMS[name](y, w) @ np.arange(8.0), (0, 1)))
    _, slopes = value(Y, WEIGHT)
    assert np.isfinite(slopes).all()
    step = 1e-5 * np.random.default_rng(2).normal(size=(2, 48)) * (WEIGHT > 0)
    ahead, behind = (value(Y + s * step[0], WEIGHT + s * step[1])[0] for s in (1, -1))
    assert np.sum(np.array(slopes) * step) == pytest.approx(float(ahead - behind) / 2, rel=1e-5)


@pytest.mark.parametrize("name", ["iterative", "hachemeister"])
def test_float32_agrees_with_float64(name):
    single = PREMIUMS[name](Y.astype(np.float32), WEIGHT.astype(np.float32))
    with jax.enable_x64(True):
        double = np.asarray(PREMIUMS[name](Y, WEIGHT))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, double, rtol=1e-3, atol=1e-4)


def test_the_hessian_is_finite_where_the_between_variance_is_zero(x64):
    flat = np.tile([1.0, -1.0], 24)
    hessian = jax.jit(jax.hessian(lambda y: PREMIUMS["iterative"](y, np.ones(48))[0] ** 2))(flat)
    np.testing.assert_allclose(hessian, 2 / 48**2)


def test_what_cannot_be_estimated_is_nan(x64):
    one_group, one_period = WEIGHT * (GROUP == 1), 1.0 * (np.arange(48) % 6 == 0) * (GROUP < 7)
    for weight in (one_group, one_period, -WEIGHT):
        for name in ("iterative", "hachemeister"):
            assert np.isnan(PREMIUMS[name](Y, weight)).all()
    assert np.isnan(
        fit_buhlmann_straub(Y, GROUP + 2, 8, weights=WEIGHT, method="iterative").z
    ).all()


def test_unbiased_variances_and_mse_in_simulation(x64):
    rng = np.random.default_rng(3)
    group, weight = np.repeat(np.arange(60), 4), rng.gamma(2, 1, 240)
    truth = rng.normal(5, 1, (2000, 60))
    y = truth[:, group] + rng.normal(0, 2, (2000, 240)) / np.sqrt(weight)
    fit = jax.vmap(lambda y: fit_buhlmann_straub(y, group, 60, weights=weight))(y)
    assert fit.unbiased.mean() == pytest.approx(1, rel=0.02)
    assert fit.within.mean() == pytest.approx(4, rel=0.01)
    # The formula takes the variances as known, so it is a little low.
    assert 1 < np.mean((fit.premium - truth) ** 2) / fit.mse.mean() < 1.08

import jax
import numpy as np
import pytest
from scipy import stats

from jaxcred import limited_fluctuation as classical
from jaxcred.datasets.papers import fluctuation_table

pytestmark = pytest.mark.usefixtures("x64")


def test_the_surveys_probability_table():
    printed = fluctuation_table()
    ours = classical.probability(printed.index.to_numpy()[:, None], printed.columns.to_numpy())
    printed.loc[500, 0.025] = 0.4238  # 0.42384988, which the survey rounds twice, to 42.39%
    np.testing.assert_allclose(ours, printed, atol=5e-5)


@pytest.mark.parametrize(
    ("confidence", "quantile"),
    [(0.8, 1.282), (0.9, 1.645), (0.95, 1.96), (0.99, 2.576), (0.999, 3.291), (0.9999, 3.891)],
)
def test_the_surveys_normal_quantiles(confidence, quantile):
    assert classical.standard(confidence, 0.05) ** 0.5 * 0.05 == pytest.approx(quantile, abs=5e-4)


def test_each_standard_against_its_closed_form():
    base = (stats.norm.ppf(0.95) / 0.05) ** 2
    assert classical.standard(0.9, 0.05) == pytest.approx(1082.217, abs=1e-3)
    assert classical.standard(0.9, 0.05, kind="severity", cv=3) == pytest.approx(9 * base)
    premium = classical.standard(0.9, 0.05, kind="pure_premium", cv=3, dispersion=1.5)
    assert premium == pytest.approx(10.5 * base)
    mowbray = classical.standard(0.9, 0.05, dispersion=1 - 0.2, frequency=0.2)
    assert mowbray == pytest.approx(base * 0.8 / 0.2)


def test_a_simulated_pure_premium_meets_its_standard():
    options = {"kind": "pure_premium", "cv": 2**-0.5}
    claims = float(classical.standard(0.9, 0.05, **options))
    rng = np.random.default_rng(0)
    totals = rng.gamma(2 * rng.poisson(claims, 200_000), 0.5)
    assert np.mean(abs(totals / claims - 1) <= 0.05) == pytest.approx(0.9, abs=0.003)
    assert classical.probability(claims, 0.05, **options) == pytest.approx(0.9)


def test_the_square_root_rule():
    np.testing.assert_allclose(classical.partial(np.array([0, 250, 4000]), 1000), [0, 0.5, 1])
    assert jax.grad(classical.partial)(250.0, 1000.0) == pytest.approx(0.001)
    assert jax.grad(classical.partial)(0.0, 1000.0) == 0


@pytest.mark.parametrize(
    ("function", "arguments", "name"),
    [
        (classical.standard, (90.0, 0.05), "confidence"),
        (classical.standard, (0.9, 0.0), "tolerance"),
        (classical.probability, (100.0, 1.0), "tolerance"),
        (classical.probability, (-1.0, 0.1), "claims"),
        (classical.partial, (10.0, 0.0), "standard"),
    ],
)
def test_bad_input_is_an_error_or_nan(function, arguments, name):
    for call in (function, jax.grad(function)):
        with pytest.raises(ValueError, match=name):
            call(*arguments)
    assert np.isnan(jax.jit(function)(*arguments))


@pytest.mark.parametrize("options", [{"kind": "severity"}, {"cv": 1.0}, {"kind": "size"}])
def test_options_that_do_not_go_together(options):
    with pytest.raises(ValueError, match=r"cv|kind"):
        classical.standard(0.9, 0.05, **options)

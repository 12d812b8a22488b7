import jax
import numpy as np
import pytest
from scipy.stats import norm

from jaxcred.models.full_credibility import interval, probability, sufficient_variance

pytestmark = pytest.mark.usefixtures("x64")


def test_example_3_1_is_necessary_but_not_sufficient():
    papers = (np.log(0.9) / norm.ppf(0.95)) ** 2
    assert papers == pytest.approx(0.00410, abs=5e-6)
    assert probability("log", 1.0, papers, 0.1) == pytest.approx(0.8816, abs=3e-4)
    assert sufficient_variance("log", 1.0, 0.1, 0.9) < papers


@pytest.mark.parametrize("link", ["inverse", "logit"])
def test_the_sufficient_variance_inverts_the_probability(link):
    mean, tolerance, confidence = np.meshgrid(
        [0.01, 0.6, 0.95], [0.001, 0.1, 0.99], [0.05, 0.49, 0.51, 0.9, 0.999999]
    )

    @jax.jit
    def round_trip():
        needed = sufficient_variance(link, mean, tolerance, confidence)
        return probability(link, mean, needed, tolerance)

    np.testing.assert_allclose(round_trip(), confidence, rtol=1e-9)


def test_only_one_edge_binds_where_the_other_is_past_certainty():
    chance = jax.jit(jax.value_and_grad(lambda mean: probability("logit", mean, 1.0, 0.1)))(0.95)
    assert chance[0] == pytest.approx(norm.cdf(np.log(19) - np.log(0.855 / 0.145)))
    assert np.isfinite(chance[1])


def test_a_negative_mean_and_a_bad_tolerance():
    assert probability("identity", -10.0, 1.0, 0.1) == pytest.approx(2 * norm.cdf(1) - 1)
    assert np.isnan(probability("identity", 1.0, 0.0, 1.5))


@pytest.mark.parametrize(
    ("link", "ends"), [("inverse", (1 / 3, np.inf)), ("sqrt", (-np.inf, 9)), ("identity", (-1, 3))]
)
def test_an_interval_that_leaves_the_links_domain(link, ends):
    found = jax.jit(interval, static_argnums=0)(link, 1.0, 4.0, 2 * norm.cdf(1) - 1)
    np.testing.assert_allclose(found, ends)

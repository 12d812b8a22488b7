"""Risks and persistency functions with no closed form, against simulation and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxcred as jc
from jaxcred import bayes
from jaxcred import persistency as p

pytestmark = pytest.mark.usefixtures("x64")

POISSON = bayes.PoissonGamma(3, 2)
EXPONENTIAL, LOGISTIC = p.Exponential(1.2, 0.5, 0.4), p.Logistic(0.85, 1.0, 0.4)
WRITTEN = p.Custom(lambda gap, rate: 1.2 * jnp.exp(-rate * gap), 0.4, (0.5,))
SIZE = 400_000


def gamma_prior(mean):
    return 5 * jnp.log(mean) - 4 * mean


def lognormal(y, mean, weight):
    return jax.scipy.stats.norm.logpdf(jnp.log(y), jnp.log(mean) - 0.125, 0.5) - jnp.log(y)


def tweedie(rng, means):
    return rng.gamma(rng.poisson(4 * means**0.5), means**0.5 / 4)


# A risk with the prior Gamma(6, 4), and a draw of its mean claim over two periods.
FAMILIES = {
    "poisson": (lambda: bayes.PoissonGamma(6, 4), lambda rng, means: rng.poisson(2 * means) / 2),
    "tweedie": (lambda: bayes.Model("tweedie", gamma_prior, smooth=True), tweedie),
    "lognormal": (
        lambda: bayes.Model(jc.Family(lognormal), gamma_prior, smooth=True),
        lambda rng, means: means * rng.lognormal(-0.125, 0.5, SIZE),
    ),
}


def assert_simulated(found, sample):
    assert abs(found - sample.mean()) < 4 * sample.std() / len(sample) ** 0.5


@pytest.mark.parametrize(
    ("family", "form"),
    [
        ("poisson", p.Exponential),
        ("poisson", p.Logistic),
        ("tweedie", p.Exponential),
        ("tweedie", p.Logistic),
        ("lognormal", p.Logistic),
    ],
)
def test_customers_who_stay_or_leave_confirm_the_gain_and_business(family, form):
    rng, (risk, draw) = np.random.default_rng(1), FAMILIES[family]
    means = rng.gamma(6, 1 / 4, SIZE)
    observed = draw(rng, means)
    price = 1 + 0.6 * observed
    gap = price - 0.6 * means - 0.4 * observed
    if form is p.Logistic:
        stays = rng.random(SIZE) < special.expit(special.logit(0.8) - 0.7 * gap)
    else:
        stays = rng.poisson(0.8 * np.exp(-0.7 * gap))  # above 1, a customer brings others
    found = p.evaluate(risk(), form(0.8, 0.7, 0.4), 1, 0.6, 2)
    assert_simulated(found.business, stays)
    assert_simulated(found.gain, stays * (price - means))


@pytest.mark.slow
def test_the_general_solvers_find_the_closed_forms():
    rule = p.best_rule(POISSON, EXPONENTIAL, 2, min_business=1)
    assert p.best_rule(POISSON, WRITTEN, 2, min_business=1) == pytest.approx(
        np.array(rule), rel=1e-8
    )
    book = p.next_book(POISSON, EXPONENTIAL, 1, 0.5, 2)
    assert p.next_book(POISSON, WRITTEN, 1, 0.5, 2) == pytest.approx(np.array(book), rel=1e-8)
    value = p.gain_function(POISSON, EXPONENTIAL, lambda x: rule.intercept + rule.slope * x, 2, 3)
    assert value == pytest.approx(float(rule.gain) + 3, rel=1e-8)
    model = bayes.Model(jc.Family.from_variance(lambda mean: mean), gamma_prior, smooth=True)
    closed = p.best_rule(bayes.PoissonGamma(6, 4), EXPONENTIAL, 2)
    assert p.best_rule(model, EXPONENTIAL, 2) == pytest.approx(np.array(closed), rel=1e-6)


def test_a_solved_premium_has_the_papers_derivatives():
    def price(rate):
        return p.premium(POISSON, WRITTEN._replace(params=(rate,)), 2.5, 2)

    found = jax.jit(lambda x: (price(x), jax.grad(price)(x), jax.hessian(price)(x)))(0.5)
    expected = (2 + 8 / 3.7, -4 + 4.8 / 3.7**2, 16 + 5.76 / 3.7**3)
    assert found == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_binomial_claims_against_a_plain_sum():
    rates, shares = special.roots_sh_jacobi(60, 7, 2)  # for the weight θ(1 − θ)⁵
    observed = np.arange(4)[:, None] / 3
    joint = shares / shares.sum() * stats.binom.pmf(3 * observed, 3, rates)
    for keep in (p.Exponential(0.9, 6, 0.3), p.Logistic(0.9, 6, 0.3)):
        kept = joint * np.asarray(keep(0.2 + 0.4 * observed - 0.7 * rates - 0.3 * observed))
        found = p.evaluate(bayes.BinomialBeta(2, 6), keep, 0.2, 0.4, 3)
        expected = (np.sum(kept * (0.2 + 0.4 * observed - rates)), kept.sum())
        assert found[:2] == pytest.approx(expected, rel=1e-8)


def loyal(gap):
    """A tenth of the customers hardly mind the price: the gain has a second, higher peak."""
    return 0.9 * jax.nn.sigmoid(-6 * gap) + 0.1 * jax.nn.sigmoid(-gap / 30)


@pytest.mark.parametrize(
    "keep",
    [
        LOGISTIC,
        p.Exponential(0.9, 2, 0.4, relative=True),
        p.Exponential(0.9, 2, market=3, relative=True),
        p.Linear(0.9, 0.1, market=3),
        p.Custom(loyal),
    ],
    ids=["logistic", "relative", "relative to market", "market", "two peaks"],
)
def test_a_premium_is_the_global_maximum(keep):
    points, shares = special.roots_genlaguerre(80, 7)
    means, shares = points / 4, shares / shares.sum()
    anchor = 0.6 * means + 1 if keep.own_weight else means if keep.market is None else 3 + 0 * means

    def loss(price):
        gap = price / anchor - 1 if keep.relative else price - anchor
        return -(np.asarray(keep(gap)) * (price + 0.2 - means)) @ shares

    grid = np.linspace(0.1, 100, 1000)
    rough = grid[loss(grid[:, None]).argmin()]
    best = optimize.minimize_scalar(loss, (rough - 0.1, rough, rough + 0.1), tol=1e-10)
    assert p.premium(POISSON, keep, 2.5, 2, 0.2) == pytest.approx(best.x, rel=1e-6)


def test_a_logistic_rule_is_the_best_in_either_precision_and_its_business_has_a_limit():
    rule = p.best_rule(POISSON, LOGISTIC, 2, min_business=0.7)
    best = optimize.minimize(
        lambda x: -float(p.evaluate(POISSON, LOGISTIC, *x.tolist(), 2).gain),
        [1, 0.5],
        constraints={
            "type": "ineq",
            "fun": lambda x: float(p.evaluate(POISSON, LOGISTIC, *x.tolist(), 2).business) - 0.7,
        },
        tol=1e-12,
    )
    assert rule[:2] == pytest.approx(tuple(best.x), abs=1e-5)
    with pytest.raises(ValueError, match=r"attainable business runs from 0\.457.* about 0\.999"):
        p.best_rule(POISSON, LOGISTIC, 2, min_business=1.1)
    single = p.best_rule(POISSON, LOGISTIC, np.float32(2), min_business=0.7)
    assert single.slope.dtype == np.float32
    assert single == pytest.approx(np.array(rule), rel=1e-4)


@pytest.mark.parametrize(
    ("risk", "keep"),
    [
        (POISSON, p.Exponential(1, 8, 0.5)),
        (POISSON, WRITTEN._replace(params=(7.0,))),
        (POISSON, p.Custom(lambda gap: 0.2 + 0.7 * jax.nn.sigmoid(-gap))),
        (bayes.GammaInverseGamma(500, 499), EXPONENTIAL),
        (bayes.GammaInverseGamma(500, 499), WRITTEN),
        (bayes.Model("gamma", lambda mean: -50 * jnp.log(mean) - 50 / mean), EXPONENTIAL),
    ],
)
def test_an_unbounded_problem_has_no_price(risk, keep):
    with pytest.raises(ValueError, match="unbounded"):
        p.premium(risk, keep, 1, 2)


def test_an_unbounded_rule_is_an_error_or_nan():
    with pytest.raises(ValueError, match="unbounded"):
        p.best_rule(POISSON, p.Exponential(1, 8, 0.5), 2, min_business=1)
    with pytest.raises(ValueError, match="unbounded"):
        p.evaluate(bayes.GammaInverseGamma(500, 499), EXPONENTIAL, 1, 0.5, 2)
    assert np.isnan(jax.jit(p.premium)(POISSON, p.Exponential(1, 8, 0.5), 1, 2))


@pytest.mark.parametrize(
    ("keep", "message"),
    [
        (p.Exponential(1, 0), "sensitivity must be positive"),
        (p.Exponential(1, -0.5), "sensitivity must be positive"),
        (p.Exponential(1, 0.5, 1.5), "own_weight"),
        (p.Logistic(1.2, 0.5), "ceiling"),
        (0.5, "persistency function"),
    ],
)
def test_a_bad_persistency_is_refused(keep, message):
    with pytest.raises(ValueError, match=message):
        p.premium(POISSON, keep, 1, 2)


def test_a_linear_persistency_that_turns_negative_is_reported():
    risk, keep = bayes.NormalNormal(1000, 250, 250), p.Linear(1, 0.05)
    with pytest.warns(p.NegativePersistencyWarning, match="turns negative"):
        p.best_rule(risk, keep, 1)
    with pytest.warns(p.NegativePersistencyWarning):
        found = p.expected(risk, keep, 1010, 1000, 1)
    assert found.negative == pytest.approx(stats.norm.cdf(-10 / 125**0.5))


def test_a_book_meets_its_target_with_one_volume_value():
    observed, weight, size = np.array([[0, 1, 3, np.nan], [1, 2, 5, 0], [1, 2, 3, 4]])
    book = p.price_book(POISSON, LOGISTIC, observed, weight, size, min_business=0.8)
    assert np.average(book.retention, weights=size) == pytest.approx(0.8)
    assert book.price == pytest.approx(
        p.premium(POISSON, LOGISTIC, observed, weight, book.volume_value)
    )

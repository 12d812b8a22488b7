import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats as jstats
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import jaxcred as jc

slow = pytest.mark.slow
LAYER = jc.censored(jc.truncated("gamma", below="deductible"), above="limit")


def weibull(y, mean, weight, shape):
    z = y * jnp.exp(jax.scipy.special.gammaln(1 + 1 / shape)) / mean
    return weight * (jnp.log(shape / y) + shape * jnp.log(z) - z**shape)


def weibull_tail(y, mean, weight, shape):
    return -((y * jnp.exp(jax.scipy.special.gammaln(1 + 1 / shape)) / mean) ** shape)


def geometric(y, mean, weight):
    return weight * jstats.geom.logpmf(y + 1, 1 / (1 + mean))


def scipys_weibull(mean, shape):
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


# Each family, SciPy's distribution from the mean and the family's parameter, and its true value.
CASES = {
    "gamma": ("gamma", lambda m, p: stats.gamma(1 / p, scale=m * p), 0.5),
    "lognormal": ("lognormal", lambda m, p: stats.lognorm(p**0.5, scale=m * np.exp(-p / 2)), 0.8),
    "pareto": ("pareto", lambda m, p: stats.lomax(p, scale=m * (p - 1)), 2.5),
    "negative_binomial": ("negative_binomial", lambda m, p: stats.nbinom(p, p / (p + m)), 2.0),
    "integrated": (jc.Family(weibull, extra={"shape": 1.0}), scipys_weibull, 1.4),
    "given tail": (
        jc.Family(weibull, extra={"shape": 1.0}, log_survival=weibull_tail),
        scipys_weibull,
        1.4,
    ),
}


def observed(rng, losses, **columns):
    """With a deductible and a limit for each row."""
    bounds = {"deductible": [0, 1, 2], "limit": [6, 12, np.inf]}
    columns |= {name: rng.choice(values, len(losses)) for name, values in bounds.items()}
    table = pd.DataFrame({"y": np.minimum(losses, columns["limit"]), **columns})
    return table[losses > table.deductible].reset_index(drop=True)


def log_likelihoods(law, table):
    y, limit, deductible = (table[name].to_numpy() for name in ("y", "limit", "deductible"))
    is_count = hasattr(law.dist, "pmf")
    seen = law.logpmf(y) if is_count else law.logpdf(y)
    return np.where(y < limit, seen, law.logsf(y - is_count)) - law.logsf(deductible)


@pytest.mark.parametrize(
    "name", [name if name == "gamma" else pytest.param(name, marks=slow) for name in CASES]
)
def test_a_layers_fit_is_scipys_maximum_likelihood(name):
    (family, law, truth), rng = CASES[name], np.random.default_rng(1)
    x = rng.normal(size=1000)
    table = observed(rng, law(np.exp(1.5 + 0.3 * x), truth).rvs(random_state=rng), x=x)
    family = jc.censored(jc.truncated(family, below="deductible"), above="limit")
    fit = jc.glm("y ~ x", table, family)

    def loss(at):
        return -log_likelihoods(law(np.exp(at[0] + at[1] * table.x.values), at[2]), table).sum()

    best = optimize.minimize(loss, [1.5, 0.3, truth], method="Nelder-Mead", tol=1e-8)
    assert_allclose([*fit.params, *fit.extra.values()], best.x, rtol=1e-5)
    assert_allclose(fit.llf, -best.fun, rtol=1e-10)
    steps = 1e-3 * np.eye(3)
    curvature = [
        [sum(s * t * loss(best.x + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(curvature) / 4e-6)))
    assert_allclose([*fit.bse, *fit.extra_bse.values()], errors, rtol=1e-3)

    new = pd.DataFrame({"x": 0.0, "deductible": [0, 3, 40], "limit": [np.inf, 9, 50]})
    fitted = law(np.exp(fit.params.iloc[0]), *fit.extra.values())
    if name == "negative_binomial":
        areas = [fitted.sf(np.arange(d, min(u, 999))).sum() for _, d, u in new.values]
    else:
        areas = [integrate.quad(fitted.sf, d, u, epsabs=0)[0] for _, d, u in new.values]
    assert_allclose(fit.predict(new), new.deductible + areas / fitted.sf(new.deductible), 1e-6)


@slow
@pytest.mark.parametrize("family", ["poisson", jc.Family(geometric)])
def test_counts_of_four_or_more(family):
    law = stats.poisson if family == "poisson" else lambda mean: stats.geom(1 / (1 + mean), -1)
    y = np.minimum(law(2.2).rvs(1500, random_state=2), 4)

    def loss(mean):
        return -np.where(y < 4, law(mean).logpmf(y), law(mean).logsf(3)).sum()

    best = optimize.minimize_scalar(loss, bounds=(1, 9), options={"xatol": 1e-9})
    fit = jc.glm("y ~ 1", {"y": y}, jc.censored(family, above=4))
    assert_allclose([np.exp(fit.params.iloc[0]), fit.llf], [best.x, -best.fun], rtol=1e-6)
    assert_allclose(fit.predict().iloc[0], law(best.x).sf(np.arange(4)).sum(), rtol=1e-6)


@slow
def test_bounds_on_the_other_sides_and_a_formula_for_the_dispersion():
    rng = np.random.default_rng(3)
    x = rng.normal(size=900)
    y = np.maximum(rng.normal(100 + 50 * x, 80 * np.exp(0.2 * x)), 0)
    x, y = x[y <= 250], y[y <= 250]
    family = jc.truncated(jc.censored("normal", below=0), above=250)
    fit = jc.glm("y ~ x", {"x": x, "y": y}, family, formulas={"dispersion": "~ x"})

    def loss(at):
        law = stats.norm(at[0] + at[1] * x, np.exp((at[2] + at[3] * x) / 2))
        return -(np.where(y > 0, law.logpdf(y), law.logcdf(0)) - law.logcdf(250)).sum()

    best = optimize.minimize(loss, [100, 50, 9, 0.4], method="Nelder-Mead", tol=1e-8)
    assert_allclose([*fit.params, *fit.parts["dispersion"].params], best.x, rtol=1e-5)


@pytest.fixture(scope="module")
def fleets():
    rng = np.random.default_rng(4)
    fleet, x = np.repeat(np.arange(100), 10), rng.integers(0, 2, 1000)
    mean = np.exp(1.5 + 0.3 * x + 0.5 * rng.normal(size=100)[fleet])
    table = observed(rng, rng.gamma(2, mean / 2), fleet=fleet, x=x)
    return table, jc.glmm("y ~ x + (1 | fleet)", table, LAYER, method="quadrature")


@slow
def test_a_random_effect_agrees_with_plain_integration_and_recovers_the_truth(fleets):
    table, fit = fleets
    variance, dispersion = fit.cov_re["fleet"].iat[0, 0], fit.extra["dispersion"]
    grid = np.linspace(-3.5, 3.5, 281)[:, None]
    mean = np.exp(fit.params.iloc[0] + fit.params.iloc[1] * table.x.values + grid)
    law = CASES["gamma"][1](mean, dispersion)
    joint = pd.DataFrame(log_likelihoods(law, table).T).groupby(table.fleet).sum().to_numpy().T
    joint = joint + stats.norm.logpdf(grid, 0, variance**0.5)
    assert_allclose(fit.llf, special.logsumexp(joint, axis=0, b=0.025).sum(), rtol=1e-8)
    ground_up = (special.softmax(joint, axis=0)[:, table.fleet] * mean).sum(axis=0)
    assert_allclose(fit.predict(table.assign(deductible=0, limit=np.inf)), ground_up, rtol=1e-5)

    assert (abs(fit.params - [1.5, 0.3]) < 3 * fit.bse).all()
    assert abs(variance - 0.25) < 0.1
    assert abs(dispersion - 0.5) < 3 * fit.extra_bse["dispersion"]


@slow
def test_a_tariff_is_of_the_ground_up_mean_and_a_saved_fit_keeps_its_bounds(fleets, tmp_path):
    table, fit = fleets
    tariff = jc.tariff(fit)
    ground_up = fit.predict(table.assign(deductible=0, limit=np.inf))
    assert_allclose(tariff.predict(table[["x", "fleet"]]), ground_up, rtol=1e-6)
    assert "ground_up" in [note.code for note in tariff.notes]
    fit.save(tmp_path / "fit.jaxcred")
    assert_allclose(jc.load(tmp_path / "fit.jaxcred").predict(table), fit.predict(table))


@slow
@pytest.mark.parametrize(
    "family",
    [
        jc.censored(jc.truncated("lognormal", below=0.2), above=3),
        jc.truncated(jc.censored("poisson", above=4), below=1),
        jc.hurdle(jc.censored("pareto", above=3)),
    ],
    ids=lambda family: family.name,
)
def test_the_density_mean_variance_and_draws_of_a_layer_agree(family):
    assert jc.check_family(family).problems == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"y": [3, 0.5, 4]},
            "truncated below 'deductible', yet it is not above that bound in row 1",
        ),
        ({"y": [3, 4, 7]}, "censored above 'limit', yet it is above that bound in row 2"),
        ({"deductible": [1, 8, 1]}, "lower bound is not below the upper one in row 1"),
        ({"y": [6, 6, 6]}, "in every row"),
        ({"limit": ["6", "6", "none"]}, "limit"),
    ],
)
def test_rows_outside_their_bounds_are_named(change, message):
    table = pd.DataFrame({"y": [3, 4, 6], "deductible": 1, "limit": 6} | change)
    with pytest.raises(jc.JaxcredError, match=message):
        jc.glm("y ~ 1", table, LAYER)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jc.censored("gamma"), "needs a bound"),
        (lambda: jc.censored("quasi_poisson", above=4), "needs a likelihood"),
        (lambda: jc.censored("gamma", above=np.ones(3)), "name of a column"),
        (lambda: jc.censored(jc.truncated("gamma", below=5), above=2), "lower bound"),
        (lambda: jc.censored(LAYER, above=9), "already"),
        (lambda: jc.censored(jc.Family(lambda y, mean, weight: -y / mean), above=2), "total one"),
    ],
)
def test_bounds_that_make_no_family_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_layer_is_made_again_from_its_name_or_a_pickle():
    odd = jc.hurdle(jc.censored("gamma", below=1e-7, above="Plafond (€), l'été"))
    for family in (LAYER, odd):
        assert jc.family(family.name) == family == pickle.loads(pickle.dumps(family))
    assert jc.family("truncated(censored(Gamma, above=limit), below=deductible)") == LAYER


def test_a_density_that_jax_cannot_differentiate_is_offered_censored():
    def capped(y, mean, weight, shape):
        given = y, shape, 0, mean / shape
        return jnp.where(y < 2, jstats.gamma.logpdf(*given), jstats.gamma.logsf(*given))

    family = jc.Family(capped, extra={"shape": 1.5})
    with pytest.raises(jc.JaxcredError, match=r"calls gammainc.*censored\(\)"):
        jc.glm("y ~ 1", {"y": [0.5, 1, 2, 2, 0.3]}, family)

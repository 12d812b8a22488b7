import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxcred as jc
from jaxcred.likelihoods import ranges, tails

pytestmark = pytest.mark.usefixtures("x64")


def test_the_gammas_tails_are_scipys_at_any_shape():
    shape, ratio = np.meshgrid([0.01, 0.3, 1, 2.5, 30, 1e4], [1e-6, 0.3, 0.99, 1, 1.01, 1.2, 4, 40])
    shape, x = shape.ravel(), (shape * ratio).ravel()
    found = jax.jit(jax.vmap(tails.gamma_tails))(x, shape)
    for ours, theirs in zip(found, (special.gammainc, special.gammaincc), strict=True):
        known = theirs(shape, x) > 1e-300
        assert_allclose(ours[known], np.log(theirs(shape, x)[known]), rtol=1e-9, atol=1e-9)


def test_a_negative_binomials_tail_holds_up_to_the_poisson_limit():
    cases = np.meshgrid([0.0, 3, 60], [1e-3, 0.4, 5, 50], [0.05, 1, 30, 1e9])
    count, mean, shape = (each.ravel() for each in cases)
    _, above = jax.jit(jax.vmap(tails.negative_binomial_tails))(count, mean / shape, shape)
    wanted = special.betainc(count + 1, shape, mean / (mean + shape))
    assert_allclose(above, np.log(wanted), rtol=1e-7, atol=1e-8)


def test_the_normals_tail_holds_where_erfc_underflows():
    x = np.linspace(-60, 60, 241)
    assert_allclose(jax.vmap(tails.normal_tails)(x)[1], special.log_ndtr(-x), 1e-12, 1e-14)


@pytest.mark.parametrize("x", [0.4, 6.0, 5000.0])
def test_slopes_in_the_shape_are_the_cumulants_of_the_log_in_the_tail(x):
    """∂ᵏ/∂aᵏ log ∫ yᵃ⁻¹ e⁻ʸ dy over y > x is the k-th cumulant of log y there."""
    shape = 1.7

    def moment(k, centre=0.0):
        def term(gap):
            return (np.log1p(gap / x) - centre) ** k * (1 + gap / x) ** (shape - 1) * np.exp(-gap)

        return integrate.quad(term, 0, np.inf, epsabs=0, epsrel=1e-11)[0]

    mean = moment(1) / moment(0)
    second, third = (moment(k, mean) / moment(0) for k in (2, 3))
    wanted = [np.log(x) + mean, second, third] - special.polygamma([0, 1, 2], shape)
    assert_allclose(_slopes_in_shape(x, shape), wanted, rtol=1e-8)


@jax.jit
def _slopes_in_shape(x, shape):
    first = jax.grad(lambda a: tails.gamma_tails(x, a)[1])
    return jnp.array([first(shape), jax.grad(first)(shape), jax.jacfwd(jax.jacfwd(first))(shape)])


INTEGRATED = {
    "gamma": ({"dispersion": 2.5}, stats.gamma(0.4, scale=2.5 * 3)),
    "lognormal": ({"dispersion": 2.0}, stats.lognorm(2**0.5, scale=3 / np.e)),
    "pareto": ({"shape": 1.3}, stats.lomax(1.3, scale=0.9)),
    "normal": ({"dispersion": 400.0}, stats.norm(3, 20)),
    "inverse_gaussian": ({"dispersion": 0.5}, stats.invgauss(1.5, scale=2)),
    "negative_binomial": ({"shape": 0.8}, stats.nbinom(0.8, 0.8 / 3.8)),
    "negative_binomial_1": ({"dispersion": 2.0}, stats.nbinom(1.5, 1 / 3)),
    "poisson": ({}, stats.poisson(3)),
}


@pytest.mark.parametrize(
    "name",
    [
        name if name in ("gamma", "poisson") else pytest.param(name, marks=pytest.mark.slow)
        for name in INTEGRATED
    ],
)
def test_a_ranges_chance_and_mean_are_scipys_with_a_formula_and_without(name):
    (named, law), family = INTEGRATED[name], jc.family(name)
    low, high = np.array([[0.0, 1], [1, 7], [40, 90], [2, np.inf]]).T
    chance = law.sf(low) - law.sf(high)
    if ranges.is_discrete(family):
        counts = np.arange(2000.0)[:, None]
        total = (counts * law.pmf(counts) * (counts > low) * (counts <= high)).sum(axis=0)
    else:
        ends = zip(low, high, strict=True)
        total = [integrate.quad(lambda y: y * law.pdf(y), *end, epsabs=0)[0] for end in ends]
    row = ranges.Row(jnp.float64(3), jnp.float64(1), jax.tree.map(jnp.float64, named))
    for each in (family, family._replace(tails=None)):
        found = jax.jit(jax.vmap(lambda a, b, f=each: ranges.mass(f, row, a, b, 1)))(low, high)
        assert_allclose(found.log_chance, np.log(chance), rtol=1e-8)
        assert_allclose(found.moment, total / chance, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gamma", "negative_binomial"])
def test_integrated_tails_have_the_formulas_second_derivatives_in_reverse_mode(name):
    family = jc.family(name)
    (parameter,) = family.extra

    def curvature(family, x):
        def log_tail(at):
            row = ranges.Row(at[0], jnp.float64(1), {parameter: at[1]})
            return ranges.mass(family, row, x, None).log_chance

        return jax.jacrev(jax.grad(log_tail))(jnp.array([2.0, 0.7]))

    both = (family, family._replace(tails=None))
    found = [jax.jit(jax.vmap(curvature, (None, 0)))(f, jnp.array([1.0, 300])) for f in both]
    assert_allclose(*found, rtol=1e-7)

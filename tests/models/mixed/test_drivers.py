"""The engine's two drivers agree, and its chain rule is the derivative of its objective."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxcred as jc
from jaxcred import models
from jaxcred.likelihoods import rows as by_row
from jaxcred.models import differences, passes
from jaxcred.models.mixed import information, marginal, places, poisson, routes
from jaxcred.runtime.precision import in_float64

rng = np.random.default_rng(0)
ROWS = 900
BOOK = pd.DataFrame(
    {"x": rng.normal(size=ROWS), "a": rng.integers(60, size=ROWS), "b": rng.integers(7, size=ROWS)}
)
BOOK["top"], BOOK["wide"] = BOOK.a // 6, rng.integers(300, size=ROWS)
BOOK["other"], BOOK["kind"] = rng.integers(250, size=ROWS), rng.choice(list("pqr"), ROWS)
ETA = 0.3 * BOOK.x + sum(rng.normal(0, 0.5, 300)[BOOK[name]] for name in ("a", "b", "top", "wide"))
BOOK["n"] = rng.negative_binomial(4, 4 / (4 + np.exp(1 + ETA)))
BOOK["y"], BOOK["any"] = rng.gamma(3, np.exp(ETA)), 1 * (BOOK.n > 2)
BOOK["east"], BOOK["north"] = BOOK.wide % 17, BOOK.wide // 17
BOOK["mapped"] = BOOK.n + rng.poisson(4 + 4 * np.sin(BOOK.east / 3))
X = np.column_stack([np.ones(ROWS), BOOK.x])


@pytest.mark.parametrize(
    ("formula", "family", "groups", "options"),
    [
        ("any ~ x + (1 + x | a)", "binomial", ["a"], {"Z": (X,)}),
        ("y ~ x + (1 | a) + (1 | b)", "gamma", ["a", "b"], {}),
    ],
)
def test_a_table_and_arrays_give_one_fit(x64, formula, family, groups, options):
    table, y = jc.glmm(formula, BOOK, family), BOOK[formula.split()[0]].to_numpy()
    codes = tuple(BOOK[name].to_numpy() for name in groups)
    fit = models.fit_mixed(family, X, y, codes, tuple(c.max() + 1 for c in codes), **options)
    assert fit.converged and table.converged
    assert_allclose(fit.llf, table.llf, rtol=1e-11)
    assert_allclose(fit.beta, table.params, atol=1e-7)
    assert_allclose(fit.cov, table.cov_params(), rtol=1e-4)
    for name, variance in zip(groups, fit.variance, strict=True):
        assert_allclose(variance, table.cov_re[name].squeeze(), atol=1e-7)
    means = models.posterior_means(family, fit, X, y, codes, **options)
    assert_allclose(means, table.predict(), rtol=1e-6)


def away_from_the_optimum(fit):
    (model, *_, problem), (params, modes) = fit.description.fitted, fit.description.solver_point()
    return model, params + 0.1 * np.cos(np.arange(len(params))), modes, problem


@pytest.mark.parametrize(
    ("fit", "formula", "family", "options"),
    [
        (jc.glmm, "n ~ x + kind + (1 + x | a) + (1 | top)", "negative_binomial", {"reml": True}),
        (jc.glmm, "n ~ x + (1 + x | wide) + (1 | other) + (x | b)", "poisson", {"reml": True}),
        (jc.glmm, "any ~ x + (1 + x | a) + (1 + x | b)", "binomial", {}),
        (jc.glmm, "any ~ x + (1 + x | a)", "binomial", {"method": "quadrature", "nodes": 3}),
        (jc.hglm, "y ~ x + (1 | a) + (1 | b)", "gamma", {}),
        (jc.hglm, "n ~ x + (1 | a)", "poisson", {}),
    ],
)
@in_float64
def test_the_gradient_is_the_objectives_slope(fit, formula, family, options):
    model, params, modes, problem = away_from_the_optimum(fit(formula, BOOK, family, **options))

    def evaluate(params):
        closer = marginal.evaluate(model, params, modes, problem).carry.modes
        return marginal.evaluate(model, params, closer, problem)

    steps = 1e-5 * np.eye(len(params))
    slopes = [(evaluate(params + s).value - evaluate(params - s).value) / 2e-5 for s in steps]
    assert_allclose(evaluate(params).gradient, slopes, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("fit", "formula", "family"),
    [
        (jc.glmm, "any ~ x + kind + (1 + x | a)", "binomial"),
        (jc.hglm, "n ~ x + kind + (1 | wide)", "poisson"),
        (jc.glmm, "any ~ x + kind + ar1(b | a)", "binomial"),
        (jc.glmm, "mapped ~ x + kind + spatial(east, north)", "poisson"),
        (jc.glmm, "mapped ~ x + kind + spatial(east, north, k=30)", "poisson"),
    ],
)
@in_float64
def test_each_way_to_the_information_gives_the_same(fit, formula, family, monkeypatch):
    description = fit(formula, BOOK, family, method="laplace").description
    given = description.model, *description.solver_point(), description.fitted.problem
    first = information.derivatives(*given).curvature
    monkeypatch.setattr(poisson, "is_fast", lambda *_: False)
    for least in (0, np.inf):
        monkeypatch.setattr(information, "_BY_GROUP", least)
        assert_allclose(information.derivatives(*given).curvature, first, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(
    ("response", "family", "link"),
    [("mapped", "poisson", None), ("mapped", "negative_binomial", None), ("y", "normal", "log")],
)
@pytest.mark.filterwarnings("ignore:The predictions are")
@in_float64
def test_a_lone_maps_own_way_is_the_general_one(response, family, link):
    """One place has no weight. Under the normal's log link, some places bend upwards."""
    formula, weights = f"{response} ~ x + spatial(east, north)", 1.0 * (BOOK.wide != BOOK.wide[0])
    fit = jc.glmm(formula, BOOK, family, link=link, reml=False)
    model, params, modes, problem = away_from_the_optimum(fit)
    problem = problem._replace(rows=problem.rows._replace(weight=weights.to_numpy()))
    assert places.applies(model, problem)
    own = routes.evaluate(model, params, modes, problem)
    again = routes.evaluate(model, params + 0.01, own.carry.modes, problem, near=own.carry.near)
    for point, found in ((params, own), (params + 0.01, again)):
        general = marginal.evaluate(model, point, found.carry.modes, problem)
        assert_allclose(found.value, general.value, rtol=1e-9)
        assert_allclose(found.gradient, general.gradient, rtol=1e-5, atol=1e-5)
        assert_allclose(found.carry.modes.effects, general.carry.modes.effects, atol=1e-5)


@pytest.mark.parametrize("factor", [1e-4, 1.02, 1e9])
@in_float64
def test_a_wrong_curvature_does_not_move_the_modes(factor):
    fit = jc.glmm("n ~ x + (1 | a) + (1 | b)", BOOK, "poisson")
    model, params, modes, problem = away_from_the_optimum(fit)
    right = marginal.evaluate(model, params, modes, problem)
    near = {pair: factor * block for pair, block in right.carry.near.items()}
    found = marginal.evaluate(model, params, modes, problem, near=near)
    assert_allclose(found.value, right.value, rtol=1e-9)
    assert_allclose(found.gradient, right.gradient, atol=1e-3)


@in_float64
def test_unsettled_modes_do_not_move_the_information():
    description = jc.glmm("any ~ x + (1 + x | a)", BOOK, "binomial").description
    (params, modes), problem = description.solver_point(), description.fitted.problem
    off = modes._replace(effects=(modes.effects[0] + 1e-4,))
    one, other = (
        information.derivatives(description.model, params, m, problem) for m in (modes, off)
    )
    assert_allclose(other.curvature, one.curvature, rtol=1e-5, atol=1e-5)


@in_float64
def test_the_guide_is_near_the_curvature():
    description = jc.glmm("n ~ x + (1 | wide) + (1 | b)", BOOK, "poisson", reml=True).description
    given = description.model, *description.solver_point(), description.fitted.problem
    exact = information.derivatives(*given).curvature
    assert_allclose(np.diag(marginal.evaluate(*given).guide), np.diag(exact), rtol=0.15)


def test_tiles_change_nothing(monkeypatch):
    def numbers():
        fit = jc.glmm("n ~ x + kind + (1 + x | b)", BOOK, "negative_binomial")
        return [fit.llf, *fit.params, *fit.predict()]

    whole = numbers()
    monkeypatch.setattr(passes, "TILE", 16)
    assert_allclose(numbers(), whole, rtol=1e-7)


def negative_binomial(y, mean, weight, shape):
    ways = gammaln(y + shape) - gammaln(shape) - gammaln(y + 1)
    return weight * (
        ways + jnp.log(shape / (shape + mean)) * shape + y * jnp.log(mean / (shape + mean))
    )


OWN = jc.Family(negative_binomial, extra={"shape": 1.0})


@in_float64
def test_a_users_density_is_split_at_the_mean():
    y, eta, extra = np.arange(5.0), np.linspace(-1, 1, 5), {"shape": np.array(2.0)}
    rows = by_row.Rows(y, 0 * y + 3, 0 * y)
    constant = by_row.constant(OWN, rows, extra)
    assert_allclose(constant, 3 * np.log(special.binom(y + 1, y)), atol=1e-12)
    whole = 3 * stats.nbinom.logpmf(y, 2, 2 / (2 + np.exp(eta)))
    assert_allclose(by_row.varying(OWN, eta, rows, extra) + constant, whole)


@pytest.mark.parametrize("long", [False, True])
def test_a_users_density_gives_the_built_in_fit_however_long_it_is(long, monkeypatch):
    assert not differences.is_long(OWN)
    for module in (passes, differences):
        monkeypatch.setattr(module, "is_long", lambda family: long and not family.kernel)
    ours, own = (jc.glmm("n ~ x + (1 | a)", BOOK, f) for f in ("negative_binomial", OWN))
    assert_allclose([own.llf, *own.params], [ours.llf, *ours.params], rtol=1e-7)
    assert_allclose([*own.bse, own.extra_bse["shape"]], [*ours.bse, ours.extra_bse["shape"]], 1e-4)


@in_float64
def test_the_information_of_a_long_density_is_not_noisy():
    book, formulas = BOOK.assign(n=BOOK.n * (BOOK.kind != "p")), {"zero": "x", "shape": "x"}
    fit = jc.glmm("n ~ x + (1 | a)", book, "zero_inflated(nbinom2)", formulas=formulas)
    model, params, modes, problem = away_from_the_optimum(fit)
    assert differences.is_long(model.family)
    one, other = (information.derivatives(model, params + d, modes, problem) for d in (0, 1e-11))
    units = np.sqrt(np.outer(*[np.diag(one.curvature)] * 2))
    assert_allclose((one.curvature - other.curvature) / units, 0, atol=1e-6)


def test_a_negative_binomial_without_spread_is_poisson():
    even = BOOK.assign(n=np.random.default_rng(1).binomial(6, special.expit(ETA / 2)))
    for fit, terms in ((jc.glm, "x"), (jc.glmm, "x + (1 | b)")):
        found, plain = (fit(f"n ~ {terms}", even, f) for f in ("negative_binomial", "poisson"))
        assert found.converged and "Poisson" in found.notes[-1]
        assert_allclose([found.llf, *found.bse], [plain.llf, *plain.bse], rtol=1e-5)


def test_a_model_without_a_fixed_term():
    fit = jc.glmm("y ~ 0 + (1 | a)", BOOK, "normal")
    same = BOOK.a.to_numpy()[:, None] == BOOK.a.to_numpy()
    cov = fit.cov_re["a"].iat[0, 0] * same + fit.scale * np.eye(ROWS)
    assert fit.converged
    assert_allclose(fit.llf, stats.multivariate_normal(cov=cov).logpdf(BOOK.y))
    counts = jc.glmm("n ~ 0 + (1 | a)", BOOK, "poisson")
    assert counts.converged and "Random effects" in counts.summary()
    assert np.isfinite(counts.premiums().premium).all()

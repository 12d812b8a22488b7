"""The engine's two drivers agree, and its chain rule is the derivative of its objective."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from jax.scipy.stats import t as student
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxcred as jc
from jaxcred import models
from jaxcred.engine import differences, information, row_derivatives, tiles
from jaxcred.engine.model import Problem, WarmStart
from jaxcred.engine.objectives import gaussian_process, poisson_totals
from jaxcred.engine.objectives.choice import choose_objective, general_objective
from jaxcred.engine.priors import Ridge
from jaxcred.likelihoods import rows as by_row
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


def away_from_the_optimum(fit, ridge=False):
    objective, (params, modes) = fit.description.objective, fit.description.solver_point()
    if ridge:  # about as strong as the data
        width = objective.problem.design.width
        prior = Ridge(np.full(width, 0.2), 50.0 + 10 * np.arange(width))
        objective = objective.on(objective.problem._replace(prior=prior))
    return objective, params + 0.1 * np.cos(np.arange(len(params))), WarmStart(modes)


def settled(objective, params, warm):
    return objective.evaluate(params, objective.evaluate(params, warm).carry)


def spy(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a: (calls.append(name), function(*a))[1])
    return calls


STUDENT = jc.Law(
    lambda effect, variance, df: student.logpdf(effect, df, scale=variance**0.5), extra={"df": 5.0}
)
BOOK["heavy"] = rng.poisson(np.exp(1 + 0.4 * rng.standard_t(2, 60).clip(-6, 6)[BOOK.a]))
PARTS, NODES = {"formulas": {"dispersion": "x"}}, {"method": "quadrature", "nodes": 3}
OBJECTIVES = [
    ("GLMLikelihood", jc.glm, "y ~ x", "gamma", PARTS),
    ("Restricted", jc.glmm, "n ~ x + kind + (1 + x | a) + (1 | top)", "nbinom2", {"reml": True}),
    (
        "Restricted",
        jc.glmm,
        "n ~ x + (1 + x | wide) + (1 | other) + (x | b)",
        "poisson",
        {"reml": True},
    ),
    ("Laplace", jc.glmm, "any ~ x + (1 + x | a) + (1 + x | b)", "binomial", {}),
    ("Restricted", jc.hglm, "y ~ x + (1 | a) + (1 | b)", "gamma", {}),
    ("Laplace", jc.glmm, "y ~ x + (1 | a)", "gamma", {"formulas": {"dispersion": "x + (1 | b)"}}),
    ("Laplace", jc.glmm, "n ~ x + ar1(b | a)", "poisson", {}),
    ("Restricted", jc.hglm, "heavy ~ x + (1 | a)", "poisson", {"random": STUDENT}),
    (
        "Restricted",
        jc.glmm,
        "mapped ~ x + spatial(east, north, neighbours=5)",
        "poisson",
        {"reml": True},
    ),
    ("GaussHermite", jc.glmm, "any ~ x + (1 + x | a)", "binomial", NODES),
    ("GaussHermite", jc.glmm, "y ~ x + (1 | a)", "gamma", NODES | PARTS),
    ("PoissonTotals", jc.hglm, "n ~ x + (1 | a)", "poisson", {}),
    ("PoissonTotals", jc.glmm, "n ~ x + (1 | a)", "poisson", NODES),
    (
        "PoissonTotals",
        jc.hglm,
        "heavy ~ x + (1 | a)",
        "poisson",
        {"random": STUDENT, "method": "laplace"},
    ),
    ("GaussianProcess", jc.glmm, "mapped ~ x + spatial(east, north)", "poisson", {}),
    ("GaussianProcess", jc.glmm, "y ~ x + spatial(east, north)", "gamma", PARTS),
]
each_objective = pytest.mark.parametrize(
    ("kind", "fit", "formula", "family", "options"), OBJECTIVES
)


@each_objective
@pytest.mark.filterwarnings("ignore:The (predictions|data's tail)")
@in_float64
def test_the_gradient_and_information_are_the_slopes(kind, fit, formula, family, options):
    """Under a strong ridge, which must move the objective."""
    result = fit(formula, BOOK, family, **options)
    objective, params, warm = away_from_the_optimum(result, ridge=True)
    assert type(objective).__name__ == kind
    here, steps = settled(objective, params, warm), 1e-4 * np.eye(len(params))
    assert here.value < settled(*away_from_the_optimum(result)).value - 0.5
    above, below = ([settled(objective, params + s, warm) for s in x] for x in (steps, -steps))
    slopes = [(a.value - b.value) / 2e-4 for a, b in zip(above, below, strict=True)]
    assert_allclose(here.gradient, slopes, rtol=1e-6, atol=1e-5)
    falls = [(b.gradient - a.gradient) / 2e-4 for a, b in zip(above, below, strict=True)]
    curvature = objective.information(params, here.carry.modes).curvature
    assert_allclose(curvature, falls, rtol=1e-4, atol=1e-4 * np.abs(falls).max())


@pytest.mark.slow
@each_objective
@pytest.mark.filterwarnings("ignore:The (predictions|data's tail)")
@in_float64
def test_both_drivers_evaluate_alike(kind, fit, formula, family, options):
    objective, params, warm = away_from_the_optimum(fit(formula, BOOK, family, **options), True)

    @jax.jit
    def traced(params, warm, problem):
        return choose_objective(objective.model, problem).evaluate(params, warm)[:2]

    stepped = settled(objective, params, warm)
    value, gradient = traced(params, warm, objective.problem)
    assert_allclose(value, stepped.value, rtol=1e-9)
    assert_allclose(gradient, stepped.gradient, rtol=1e-6, atol=1e-5)


@pytest.mark.slow
@each_objective
@pytest.mark.filterwarnings("ignore:The (predictions|data's tail)")
@in_float64
def test_each_gradient_by_hand_is_autodiffs(kind, fit, formula, family, options):
    objective, params, warm = away_from_the_optimum(fit(formula, BOOK, family, **options), True)
    by_hand = settled(objective, params, warm)
    found = objective.completed(params, objective.by_autodiff(params, warm.modes, False)[0])
    assert_allclose(by_hand.value, found.value, rtol=1e-9)
    assert_allclose(by_hand.gradient, found.gradient, rtol=1e-6, atol=1e-5)
    if found.carry.modes.effects:
        general = general_objective(objective.model, objective.problem)
        offsets = objective.by_autodiff(params, found.carry.modes, True)[1]
        assert_allclose(general.offset_slopes(params, found.carry.modes)[1], offsets, atol=1e-7)


@pytest.mark.parametrize(
    ("fit", "options"),
    [(jc.hglm, {}), (jc.glmm, {}), (jc.glmm, NODES), (jc.glmm, {"weights": "any"})],
)
@pytest.mark.filterwarnings("ignore:The (predictions|data's tail)")
def test_a_panel_searched_in_runs_of_levels_gives_the_same_fit(fit, options, monkeypatch):
    whole = fit("n ~ x + (1 | a)", BOOK, "poisson", **options)
    monkeypatch.setattr(poisson_totals, "TILE", 14)
    monkeypatch.setattr("jaxcred.engine.small_fits.fit.TILE", 14)
    calls = spy(monkeypatch, poisson_totals, "own_codes")
    split = fit("n ~ x + (1 | a)", BOOK, "poisson", **options)
    assert calls and split.converged
    assert_allclose(split.llf, whole.llf, rtol=1e-10)
    assert_allclose(split.params, whole.params, atol=1e-6)
    assert_allclose(split.bse, whole.bse, rtol=1e-4)
    assert_allclose(split.predict(), whole.predict(), rtol=1e-5)


def test_a_part_of_a_problem_keeps_all_that_is_not_by_row():
    whole = jc.glmm("n ~ x + (1 | a)", BOOK, "poisson").description.fitted.problem
    by_row = {"design", "rows", "groupings", "linked", "distinct"}
    others = {name: object() for name in Problem._fields if name not in by_row}
    part = whole._replace(**others).part(slice(5))
    assert len(part.rows.y) == 5 and others == {name: getattr(part, name) for name in others}


@pytest.mark.parametrize(
    ("fit", "formula", "family"),
    [
        (jc.glmm, "any ~ x + kind + (1 + x | a)", "binomial"),
        (jc.hglm, "n ~ x + kind + (1 | wide)", "poisson"),
        (jc.glmm, "any ~ x + kind + ar1(b | a)", "binomial"),
        (jc.glmm, "mapped ~ x + kind + spatial(east, north)", "poisson"),
        (jc.glmm, "mapped ~ x + kind + spatial(east, north, k=80)", "poisson"),
    ],
)
@in_float64
def test_each_way_to_the_information_gives_the_same(fit, formula, family, monkeypatch):
    description = fit(formula, BOOK, family, method="laplace").description
    point, calls = description.solver_point(), spy(monkeypatch, information, "beta_block")
    first = description.objective.information(*point).curvature
    general = general_objective(description.model, description.fitted.problem)
    for least in (0, np.inf):
        monkeypatch.setattr(information, "_BY_GROUP", least)
        assert_allclose(general.information(*point).curvature, first, rtol=1e-4, atol=1e-3)
        assert len(calls) == 1


@pytest.mark.parametrize(
    ("response", "family", "link"),
    [("mapped", "poisson", None), ("mapped", "negative_binomial", None), ("y", "normal", "log")],
)
@pytest.mark.filterwarnings("ignore:The predictions are")
@in_float64
def test_a_lone_maps_own_way_is_the_general_one(response, family, link, monkeypatch):
    """One place has no weight. Under the normal's log link, some places are convex."""
    formula, weights = f"{response} ~ x + spatial(east, north)", 1.0 * (BOOK.wide != BOOK.wide[0])
    objective, params, warm = away_from_the_optimum(
        jc.glmm(formula, BOOK, family, link=link, reml=False)
    )
    problem = objective.problem
    problem = problem._replace(rows=problem.rows._replace(weight=weights.to_numpy()))
    objective, calls = objective.on(problem), spy(monkeypatch, gaussian_process, "through_rows")
    own = objective.evaluate(params, warm)
    again = objective.evaluate(params + 0.01, own.carry)
    assert len(calls) == (0 if link else 2)
    for point, found in ((params, own), (params + 0.01, again)):
        general = general_objective(objective.model, problem).evaluate(
            point, WarmStart(found.carry.modes)
        )
        assert_allclose(found.value, general.value, rtol=1e-9)
        assert_allclose(found.gradient, general.gradient, rtol=1e-5, atol=1e-5)
        assert_allclose(found.carry.modes.effects, general.carry.modes.effects, atol=1e-5)


@pytest.mark.parametrize("factor", [1e-4, 1.02, 1e9])
@in_float64
def test_a_wrong_curvature_does_not_move_the_modes(factor):
    fit = jc.glmm("n ~ x + (1 | a) + (1 | b)", BOOK, "poisson")
    objective, params, warm = away_from_the_optimum(fit)
    right = objective.evaluate(params, warm)
    near = {pair: factor * block for pair, block in right.carry.curvature.items()}
    found = objective.evaluate(params, warm._replace(curvature=near))
    assert_allclose(found.value, right.value, rtol=1e-9)
    assert_allclose(found.gradient, right.gradient, atol=1e-3)


@in_float64
def test_unsettled_modes_do_not_move_the_information():
    description = jc.glmm("any ~ x + (1 + x | a)", BOOK, "binomial").description
    params, modes = description.solver_point()
    off = modes._replace(effects=(modes.effects[0] + 1e-4,))
    one, other = (description.objective.information(params, m) for m in (modes, off))
    assert_allclose(other.curvature, one.curvature, rtol=1e-5, atol=1e-5)


@in_float64
def test_the_guide_is_near_the_curvature():
    description = jc.glmm("n ~ x + (1 | wide) + (1 | b)", BOOK, "poisson", reml=True).description
    objective, (params, modes) = description.objective, description.solver_point()
    exact = objective.information(params, modes).curvature
    guide = objective.evaluate(params, WarmStart(modes)).guide
    assert_allclose(np.diag(guide), np.diag(exact), rtol=0.15)


@pytest.mark.slow
def test_tiles_change_nothing(monkeypatch):
    def numbers():
        fit = jc.glmm("n ~ x + kind + (1 + x | b)", BOOK, "negative_binomial")
        return [fit.llf, *fit.params, *fit.predict()]

    whole = numbers()
    monkeypatch.setattr(tiles, "TILE", 16)
    cuts = spy(monkeypatch, Problem, "part")
    assert_allclose(numbers(), whole, rtol=1e-7)
    assert len(cuts) > 20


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
    for module in (row_derivatives, differences):
        monkeypatch.setattr(module, "is_long", lambda family: long and not family.kernel)
    ours, own = (jc.glmm("n ~ x + (1 | a)", BOOK, f) for f in ("negative_binomial", OWN))
    assert_allclose([own.llf, *own.params], [ours.llf, *ours.params], rtol=1e-7)
    assert_allclose([*own.bse, own.extra_bse["shape"]], [*ours.bse, ours.extra_bse["shape"]], 1e-4)


@in_float64
def test_the_information_of_a_long_density_is_not_noisy():
    book, formulas = BOOK.assign(n=BOOK.n * (BOOK.kind != "p")), {"zero": "x", "shape": "x"}
    fit = jc.glmm("n ~ x + (1 | a)", book, "zero_inflated(nbinom2)", formulas=formulas)
    objective, params, warm = away_from_the_optimum(fit)
    assert differences.is_long(fit.family)
    one, other = (objective.information(params + d, warm.modes) for d in (0, 1e-11))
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

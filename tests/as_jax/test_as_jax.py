"""A table's fit as JAX functions: against the table, differences and closed forms."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import stats

import jaxcred as jc

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore:The (predictions|data's tail)"),
]

rng = np.random.default_rng(0)
ROWS = 480
BOOK = pd.DataFrame(
    {
        "x": rng.normal(size=ROWS),
        "g": np.arange(ROWS) % 24,
        "year": np.arange(ROWS) // 24 % 4,
        "other": rng.integers(8, size=ROWS),
        "usage": rng.choice(["car", "taxi", "van"], ROWS),
        "age": rng.integers(18, 70, ROWS),
        "expo": rng.uniform(0.5, 1.5, ROWS),
        "limit": rng.uniform(3, 6, ROWS),
    }
)
BOOK["top"], BOOK["east"], BOOK["north"] = BOOK.g // 4, BOOK.g % 6, BOOK.g // 6
WALK = rng.normal(0, 0.35, (24, 4)).cumsum(axis=1)
ETA = 0.5 + rng.normal(0.3, 0.3, 24)[BOOK.g] * BOOK.x + WALK[BOOK.g, BOOK.year]
ETA += rng.normal(0, 0.4, 8)[BOOK.other] + 0.5 * np.sin(BOOK.age / 8) + 0.6 * np.sin(BOOK.east)
ETA += rng.normal(0, 0.5, 6)[BOOK.top]
BOOK["n"], BOOK["y"] = rng.poisson(BOOK.expo * np.exp(ETA)), rng.gamma(3, np.exp(ETA) / 3)
BOOK["zeros"] = BOOK.n * (rng.random(ROWS) > 1 / (1 + np.exp(1 - BOOK.x)))
BOOK["any"], BOOK["capped"] = 1 * (BOOK.n > 1), np.minimum(rng.exponential(np.exp(ETA)), BOOK.limit)
BOOK["log"] = np.log(BOOK.y)


def capped(y, mean, weight, limit):
    return -weight * (y / mean + jnp.where(y < limit, jnp.log(mean), 0))


COUNTS = {"family": "poisson", "exposure": "expo"}
MODELS = {
    "one factor": (jc.glmm, "n ~ x + usage + (1 | g)", COUNTS),
    "glm": (jc.glm, "y ~ x + usage", {"family": "gamma", "weights": "expo"}),
    "conjugate": (jc.hglm, "n ~ x + (1 | g)", COUNTS),
    "adjusted h": (jc.hglm, "y ~ x + (1 | g)", {"family": "gamma"}),
    "linear": (jc.glmm, "log ~ x + (1 | g)", {"family": "normal", "reml": False}),
    "quadrature": (jc.glmm, "any ~ x + (1 | g)", {"family": "binomial", "method": "quadrature"}),
    "pseudo": (jc.glmm, "n ~ x + (1 | g)", COUNTS | {"method": "pseudo"}),
    "slopes": (jc.glmm, "n ~ x + (1 + x | g)", COUNTS),
    "crossed": (jc.glmm, "n ~ x + (1 | g) + (1 | other)", COUNTS),
    "nested": (jc.glmm, "n ~ x + (1 | top / g)", COUNTS),
    "ar1": (jc.glmm, "n ~ x + ar1(year | g)", COUNTS),
    "map": (jc.glmm, "n ~ x + spatial(east, north)", COUNTS),
    "smooth": (jc.glmm, "n ~ x + s(age)", COUNTS),
    "zero formula": (
        jc.glmm,
        "zeros ~ x + (1 | g)",
        COUNTS | {"family": "zero_inflated(poisson)", "formulas": {"zero": "~ x"}},
    ),
    "capped": (jc.glmm, "capped ~ x + (1 | g)", {"family": jc.Family(capped, columns=["limit"])}),
}
EACH = [pytest.param(n, marks=() if i < 2 else pytest.mark.slow) for i, n in enumerate(MODELS)]


def fitted(name, book=BOOK, **changes):
    estimator, formula, options = MODELS[name]
    return estimator(formula, book, **options | changes)


@functools.cache
def both(name):
    fit = fitted(name)
    return fit, fit.as_jax()


@pytest.mark.parametrize("name", EACH)
def test_the_functions_equal_the_table(name):
    fit, model = both(name)
    if name not in ("adjusted h", "pseudo"):  # those report a restricted likelihood
        assert_allclose(model.log_likelihood(model.params), fit.llf, rtol=1e-9)
    assert_allclose(model.predict(model.params), fit.predict(), rtol=1e-6)
    assert_allclose(model.premiums(model.params), fit.premiums().premium, rtol=1e-6)
    assert_allclose(model.estimates(model.params).beta, fit.params, rtol=1e-12)


@pytest.mark.parametrize("name", EACH)
def test_a_refit_on_other_responses_is_the_tables(name):
    fit, model = both(name)
    response = MODELS[name][1].split()[0]
    y = (
        np.roll(BOOK[response], 96)
        if name != "capped"
        else np.minimum(BOOK.capped * 1.1, BOOK.limit)
    )
    table, refit = fitted(name, BOOK.assign(**{response: y})), jax.jit(model.fit)(y=np.asarray(y))
    assert refit.converged and not np.allclose(refit.beta, fit.params, rtol=1e-3)
    assert_allclose(refit.beta, table.params, atol=1e-6)
    assert_allclose(refit.cov, table.cov_params(), rtol=1e-3, atol=1e-7)
    assert_allclose(refit.llf, table.llf, rtol=1e-8)
    assert_allclose(model.predict(refit.params, y=y), table.predict(), rtol=1e-5)


def moved(model):
    """A mix of a refit's parameters, along a direction in the weights and one in the offsets."""
    directions = np.random.default_rng(1).normal(0, 0.3, (2, ROWS))

    def total(steps):
        data = {"weights": model.data["weights"], "offset": model.data["offset"]}
        data = {k: v + steps[i] * directions[i] for i, (k, v) in enumerate(data.items())}
        flat = ravel_pytree(model.fit(**data).params)[0]
        return flat @ jnp.cos(jnp.arange(len(flat)))

    return total


STEPS = 1e-4 * np.array([[[0, 0], [0, 0]], [[1, 0], [-1, 0]], [[0, 1], [0, -1]]])


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_refits_derivative_under_jit_vmap_and_scan_and_for_cuda(name):
    total = moved(both(name)[1])

    def summed(steps):
        values = jax.lax.map(jax.vmap(total), steps)
        return values.sum(), values

    program = jax.jit(jax.grad(summed, has_aux=True))
    slopes, values = program(STEPS)
    assert_allclose(slopes[0, 0], (values[1:, 0] - values[1:, 1]) / 2e-4, rtol=2e-4, atol=1e-6)
    text = jax.export.export(program, platforms=["cuda"])(STEPS).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text and "lapack" not in text


@pytest.mark.slow
def test_a_refits_second_derivative_inside_a_scan():
    total = moved(both("one factor")[1])
    slope = jax.grad(lambda steps: jax.lax.map(jax.vmap(total), steps).sum())
    along = np.zeros((3, 2, 2)) + np.eye(2)  # the two of each pair move in the two directions
    slopes, seconds = jax.jit(lambda steps: jax.jvp(slope, (steps,), (along,)))(STEPS)
    assert_allclose(seconds[0], (slopes[1:, 0] - slopes[1:, 1]) / 2e-4, rtol=1e-3, atol=1e-5)
    assert abs(seconds[0]).min() > 1e-4


def test_the_h_likelihood_is_the_joint_density():
    fit, model = both("one factor")
    u, sd = model.effects["g"][:, 0], fit.cov_re["g"].iat[0, 0] ** 0.5
    assert_allclose(abs(sd * u), abs(fit.random_effects["g"].iloc[:, 0]))
    means = model.predict(model.params, effects=model.effects)
    assert_allclose(means, fit.predict(random="mode"))
    expected = stats.poisson.logpmf(BOOK.n, means).sum() + stats.norm.logpdf(u).sum()
    value, slope = jax.value_and_grad(model.h_likelihood, 1)(model.params, model.effects)
    assert_allclose(value, expected)
    assert_allclose(slope["g"], 0, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_rows_that_did_not_count_keep_their_place_and_may_count_in_a_refit():
    book = BOOK.assign(weight=1.0 * (BOOK.g != 3), expo=BOOK.expo * (BOOK.n + BOOK.year > 0))
    book.loc[3, "x"], book.loc[7, "n"] = np.nan, np.nan
    options = {"weights": "weight", "missing": "drop"}
    fit = fitted("one factor", book, **options)
    model = fit.as_jax()
    assert {len(values) for values in model.data.values()} == {ROWS - 1} == {len(fit.predict())}
    assert_allclose(model.predict(model.params), fit.predict(), rtol=1e-6)
    assert_allclose(model.premiums(model.params), fit.premiums().premium, rtol=1e-6)
    refit = model.fit(weights=1.0)
    assert_allclose(
        refit.beta, fitted("one factor", book.assign(weight=1.0), **options).params, 1e-5
    )


def test_a_weight_makes_no_row_count_that_lacks_a_response_or_exposure():
    book = BOOK.assign(weight=1.0 * (BOOK.g != 3), y=BOOK.y.where(BOOK.g != 3))
    book.loc[BOOK.g == 4, ["expo", "y"]] = 0.0
    fit = jc.glm("y ~ x", book, "normal", weights="weight", exposure="expo")
    model = fit.as_jax()
    assert_allclose(model.log_likelihood(model.params, weights=1), fit.llf)
    y, sd = book.y.fillna(2.0), np.sqrt(np.mean(fit.resid_response[~BOOK.g.isin([3, 4])] ** 2))
    expected = stats.norm.logpdf(y, fit.predict(), sd)[BOOK.g != 4].sum()
    assert_allclose(model.log_likelihood(model.params, weights=1, y=y), expected)


def test_premiums_stay_per_unit_of_an_exposure_that_was_one_in_every_row():
    fit = jc.glm("n ~ usage", BOOK.assign(expo=1.0), **COUNTS)
    model = fit.as_jax()
    twice = model.data["offset"] + np.log(2)
    assert_allclose(model.predict(model.params, offset=twice), 2 * fit.predict())
    assert_allclose(model.premiums(model.params, offset=twice), fit.premiums().premium)


@pytest.mark.slow
def test_the_delta_method_knows_the_mean_of_a_free_beta():
    fit = jc.hglm("any ~ x + (1 | g)", BOOK, "binomial", random="free_beta", method="laplace")
    row = fit.delta_method(lambda p: p.extra["mean"]).iloc[0]
    assert_allclose(row[["estimate", "std err"]], [fit.extra["mean"], fit.extra_bse["mean"]], 1e-4)


def test_a_refit_leaves_a_variance_of_zero():
    flat = BOOK.assign(n=np.arange(ROWS) // 24 % 3, expo=1.0, x=np.arange(ROWS) // 24 % 5)
    fit = fitted("one factor", flat)
    assert fit.cov_re["g"].iat[0, 0] == 0
    model, table = fit.as_jax(), fitted("one factor", flat.assign(n=BOOK.n))
    variances = [model.estimates(model.fit(y=y).params).cov_re["g"][0, 0] for y in (flat.n, BOOK.n)]
    assert_allclose(variances, [0, table.cov_re["g"].iat[0, 0]], rtol=1e-5)


@pytest.mark.parametrize("name", ["one factor", pytest.param("smooth", marks=pytest.mark.slow)])
def test_simulated_responses_have_the_collectives_means(name):
    fit, model = both(name)
    keys = jax.random.split(jax.random.key(0), 2000)
    means = jax.vmap(model.simulate, (0, None))(keys, model.params).mean(axis=0)
    ratios = (means / fit.predict(random="none")).groupby(BOOK.age // 10).mean()
    assert_allclose(ratios, 1, atol=0.03)


@pytest.mark.slow
def test_estimates_name_a_correlation_and_pass_through_vmap():
    fit, model = both("ar1")
    stacked = jax.tree.map(lambda x: jnp.stack([x, x + 0.1]), model.params)
    points, table = jax.vmap(model.estimates)(stacked), fit.variance_intervals().estimate
    (name,) = (name for name in table.index if name.endswith("rho"))
    assert_allclose([points[name][0], points["rho"][0]], table[name])
    assert points["rho"][1] > points["rho"][0]
    assert fit.delta_method(lambda p: p["rho"])["std err"][0] > 0


def test_a_model_is_an_argument_and_a_refit_pickles():
    fit, model = both("glm")
    refit = jax.jit(lambda model: model.fit())(model)
    assert_allclose(pickle.loads(pickle.dumps(refit)).cov, fit.cov_params(), rtol=1e-6)


def test_float32_is_said_once_and_is_near():
    fit = both("glm")[0]
    with jax.enable_x64(False):
        with pytest.warns(jc.JaxcredWarning, match="float32"):
            model = fit.as_jax()
        refit = model.fit()
        assert refit.converged and refit.beta.dtype == np.float32
        assert_allclose(refit.beta, fit.params, atol=1e-4)


def test_mistakes_are_named():
    model = both("glm")[1]
    for call, message in [
        (lambda: model.fit(weight=1), "weights"),
        (lambda: model.fit(y=np.ones((3, ROWS))), "jax.vmap"),
        (lambda: model.predict(model.params["beta"]), "like model.params"),
        (lambda: jax.grad(lambda w: fitted("glm", weights=w).llf)(jnp.ones(ROWS)), "as_jax"),
        (lambda: jax.jit(lambda y: fitted("glm", dict(BOOK) | {"y": y}))(jnp.ones(ROWS)), "as_jax"),
        (lambda: fitted("conjugate", method="moments").as_jax(), "moments"),
    ]:
        with pytest.raises(jc.JaxcredError, match=message):
            call()
    assert not model.fit(y=-model.data["y"]).converged


@pytest.mark.parametrize("held", [True, False])
def test_a_traced_value_in_a_tables_family_names_as_jax(held):
    def llf(power):
        own = jc.Family(lambda y, mean, weight: -weight * (power * y / mean + jnp.log(mean)))
        return fitted("glm", family=jc.family("tweedie", power=power) if held else own).llf

    with pytest.raises(jc.JaxcredError, match="as_jax"):
        jax.grad(llf)(1.5)


@pytest.mark.parametrize("name", EACH)
def test_a_fit_on_a_device_is_the_usual_one(name):
    usual, fit = both(name)[0], fitted(name, device=jax.devices("cpu")[-1])
    assert fit.converged and fit.notes == usual.notes
    assert_allclose([fit.llf, *fit.params], [usual.llf, *usual.params], rtol=1e-7, atol=1e-6)
    assert_allclose(fit.bse, usual.bse, rtol=1e-3)
    assert_allclose(fit.predict(), usual.predict(), rtol=1e-5)


def test_estimates_that_leave_a_jit_still_give_premiums(x64):
    fit = jc.glm("y ~ g", {"g": [*"aabb"], "y": [1, 3, 4, 6]}, "poisson")
    point = jax.jit(lambda model: model.estimates(model.params))(fit.as_jax())
    np.testing.assert_allclose(point.premiums("g"), [2, 5])

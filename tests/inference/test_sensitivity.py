import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcred as jc
from jaxcred.inference.percentiles import Percentiles

rng = np.random.default_rng(0)
GROUP = np.repeat(np.arange(20), 6)
BOOK = pd.DataFrame({"group": GROUP, "x": rng.normal(size=120), "w": rng.uniform(1, 2, 120)})
BOOK["area"] = np.tile(["a", "b", "c"], 40)
BOOK["years"] = rng.uniform(1, 3, 120) * (GROUP != 19) * (BOOK.index != 7)
RATE = np.exp(0.5 + 0.3 * BOOK.x + rng.normal(0, 0.5, 20)[GROUP])
BOOK["claims"] = rng.poisson(BOOK.years * RATE).astype(float)
BOOK["loss"] = 10 + rng.normal(0, 2, 20)[GROUP] + rng.normal(size=120)


def glm(book=BOOK, family="poisson", **options):
    return jc.glm("claims ~ area + x", book, family, exposure="years", **options)


def glmm(book=BOOK):
    return jc.glmm("claims ~ x + (1 | group)", book, "poisson", exposure="years", weights="w")


def linear(book=BOOK):
    return jc.glmm("loss ~ (1 | group)", book, "normal")


@pytest.mark.parametrize(
    ("fit", "level", "group"),
    [(lambda book: glm(book, weights="w"), "b", "area"), (glmm, 3, None), (glmm, 19, "group")],
)
def test_influence_matches_refits(fit, level, group):
    found = fit(BOOK).influence(level, group)
    assert not found[BOOK.years == 0].any(axis=None)
    for column, name in (("claims", "response"), ("w", "weight")):
        move = 1e-4 * BOOK[column] * np.cos(np.arange(120))
        above, below = (
            fit(BOOK.assign(**{column: BOOK[column] + side * move})).premiums(group).premium[level]
            for side in (1, -1)
        )
        assert found[name] @ move == pytest.approx((above - below) / 2, rel=1e-4)


def test_at_a_variance_of_zero_a_premium_is_the_plain_mean():
    book = BOOK.assign(claims=np.tile([1, 2, 3, 2, 0, 4], 20))
    found = jc.hglm("claims ~ (1 | group)", book, "poisson").influence(3)
    np.testing.assert_allclose(found.response, 1 / 120, rtol=1e-6)
    np.testing.assert_allclose(found.weight, (book.claims - 2) / 120, atol=1e-8)


def test_delta_method_has_the_closed_form_of_a_relativity():
    fit = glm()
    found = fit.delta_method(lambda p: {"b": jnp.exp(p["area[T.b]"]), "all": p.beta}, alpha=0.1)
    relativity = np.exp(fit.params["area[T.b]"])
    error = relativity * fit.bse["area[T.b]"]
    expected = [relativity, error, *stats.norm.interval(0.9, relativity, error)]
    np.testing.assert_allclose(found.loc["b"], expected)
    np.testing.assert_allclose(found["std err"][1:], fit.bse)


def test_delta_method_has_the_anova_error_of_a_variance_and_reaches_the_premiums():
    fit = linear()
    found = fit.delta_method(lambda p: {"v": p.cov_re["group"], "s": p.scale, "p": p.premiums()})
    between, within = found.estimate[["v", "s"]]
    variance = 2 * ((6 * between + within) ** 2 / 19 + within**2 / 100) / 36
    expected = np.sqrt([variance, 2 * within**2 / 100])
    np.testing.assert_allclose(found["std err"][:2], expected, rtol=1e-4)
    np.testing.assert_allclose(found.estimate[2:], fit.premiums().premium)


def test_a_linear_bootstrap_has_the_known_sampling_laws(tmp_path):
    fit = linear()
    boot = fit.bootstrap(2000)
    assert (boot.draws, boot.failed) == (2000, 0)
    assert stats.kstest(100 * boot.variances.scale / fit.scale, stats.chi2(100).cdf).pvalue > 0.01
    assert boot.conf_int()["std err"].item() == pytest.approx(fit.bse.item(), rel=0.05)
    errors = fit.effect_errors()["group"].Intercept ** 2
    z = fit.premiums().z
    # A premium is the intercept plus the effect, whose errors are negatively correlated.
    expected = np.sqrt(errors + (1 - 2 * z) * fit.bse.item() ** 2)
    np.testing.assert_allclose(boot.premiums()["std err"], expected, rtol=0.08)

    boot.save(tmp_path / "boot")
    back = jc.load(tmp_path / "boot")
    assert back.summary() == boot.summary()
    pd.testing.assert_frame_equal(back.premiums(), boot.premiums())


def test_a_thin_groups_interval_is_its_gamma_posterior():
    fit = jc.hglm("claims ~ (1 | group)", BOOK, "poisson", exposure="years", variance=0.5)
    found, table = fit.bootstrap(1500).premiums(), fit.premiums()
    shape = 2 + (table.observed * table.weight).fillna(0)
    expected = stats.gamma.interval(0.95, shape, scale=table.premium / shape)
    np.testing.assert_allclose(found[["lower", "upper"]][:19].T, np.array(expected)[:, :19], 0.15)
    assert found.lower[19] < 0.2 * table.premium[19] < 0.1 * found.upper[19]  # it has no data


def test_draws_depend_on_the_seed_alone():
    first = glm().bootstrap(40, seed=1).params
    np.testing.assert_allclose(glm().bootstrap(10, seed=1, chunk=4).params, first[:10])
    assert not np.allclose(glm().bootstrap(40, seed=2).params, first)


def test_failed_refits_are_counted_and_reported():
    poisson = jc.family("poisson")

    def faulty(key, mean, weight):
        drawn = poisson.sample(key, mean, weight)
        return jnp.where(drawn.sum() % 2 == 0, drawn, jnp.nan)

    fit = glm(family=jc.Family(poisson.log_prob, sample=faulty))
    with pytest.warns(jc.JaxcredWarning, match="of 100 refits failed"):
        boot = fit.bootstrap(100)
    assert 30 < boot.failed < 70
    assert len(boot.params) == 100 - boot.failed
    assert f"{boot.failed} of 100 refits failed" in boot.summary()


def test_streamed_percentiles_equal_numpys():
    draws = rng.gamma(2, size=(1000, 3))
    found = Percentiles(pd.Series([2.0] * 3), 1000, 0.1)
    for chunk in np.array_split(draws, 37):
        found.add(chunk)
    expected = [draws.std(axis=0, ddof=1), *np.quantile(draws, [0.05, 0.95], 0, method="weibull")]
    np.testing.assert_allclose(found.table().iloc[:, 1:].T, expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.influence("z", "area"), "'z' is not a level of 'area'"),
        (lambda fit: fit.delta_method(lambda p: np.exp(p["x"])), "jax.numpy"),
        (lambda fit: fit.delta_method(lambda p: p["age"]), "no coefficient 'age'"),
        (lambda fit: fit.bootstrap(1), "draws is 1"),
        (lambda fit: fit.bootstrap(10).conf_int(95), "alpha is 95"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(jc.JaxcredError, match=message):
        call(glm())

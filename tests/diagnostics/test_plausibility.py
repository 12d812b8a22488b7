import numpy as np
import pytest

import jaxcred as jc
from jaxcred.models.tails import Groups, excess_variance

ROWS = 3000
TWEEDIE = jc.family("tweedie", power=1.5)


def compound(counts, draw):
    return np.bincount(np.repeat(np.arange(len(counts)), counts), draw(counts.sum()), len(counts))


@pytest.mark.parametrize("groups", [1, 30, 600])
@pytest.mark.parametrize("law", ["lognormal", "pareto"])
def test_a_heavy_tail_gets_a_warning_that_names_the_method(law, groups):
    rng = np.random.default_rng(0)
    y = rng.lognormal(6, 1.4, ROWS) if law == "lognormal" else rng.pareto(2.2, ROWS)
    book = {"y": y, "g": rng.integers(groups, size=ROWS)}
    with pytest.warns(jc.JaxcredWarning, match="much heavier|out of balance"):
        fit = (
            jc.hglm("y ~ (1 | g)", book, "gamma") if groups > 1 else jc.glm("y ~ 1", book, "gamma")
        )
    assert "much heavier" in fit.notes[0] and 'method="moments"' in fit.notes[0]


def test_a_tweedie_of_heavy_claims_gets_it_too():
    rng = np.random.default_rng(0)
    y = compound(rng.poisson(0.5, ROWS), lambda size: rng.lognormal(6, 1.4, size))
    with pytest.warns(jc.JaxcredWarning, match="much heavier than the tweedie"):
        jc.glm("y ~ 1", {"y": y}, TWEEDIE)


@pytest.mark.parametrize("rows", [40, ROWS])
@pytest.mark.parametrize("power", [1.2, 1.5, 2, 3])
def test_a_familys_own_data_rarely_raise_the_alarm(power, rows):
    """With weights, skew from slight to extreme, and large real effects that the fit misses."""
    rng, alarms = np.random.default_rng(0), 0
    for scale in np.geomspace(0.1, 10, 100):
        weight, group = rng.integers(1, 6, rows), rng.integers(rows // 5, size=rows)
        mean, groups = np.ones(rows), None
        if power == 2:
            effects = rng.lognormal(0, 0.7, rows // 5)
            y = effects[group] * rng.gamma(weight / scale, scale / weight)
            mean, groups = effects[group], Groups(group, rows // 5, mean)
        elif power == 3:
            y = rng.wald(1, weight / scale)
        else:
            counts = rng.poisson(weight / scale / (2 - power))
            y = rng.gamma(counts * (2 - power) / (power - 1), scale * (power - 1) / weight)
        alarms += excess_variance(y, mean, weight.astype(float), power, 1, groups) is not None
    assert alarms <= 2


def test_each_row_is_judged_at_its_own_dispersion():
    rng = np.random.default_rng(0)
    wild = np.arange(ROWS) % 10 == 0
    shape = np.where(wild, 0.7, 20)
    book = {"y": rng.gamma(shape, 1 / shape), "wild": wild}
    formulas = {"dispersion": "~ wild"}
    assert not jc.glm("y ~ 1", book, "gamma", formulas=formulas).notes
    book["y"] = np.where(wild, book["y"], 5 + rng.pareto(2.2, ROWS))
    with pytest.warns(jc.JaxcredWarning, match="much heavier"):
        jc.glm("y ~ wild", book, "gamma", formulas=formulas)


def test_totals_that_miss_the_claims_get_the_cause_and_the_rate_does_not():
    rng = np.random.default_rng(0)
    years = rng.choice([0.05, 1.0], ROWS)
    book = {"y": rng.gamma(rng.poisson(0.3 * years**0.5), 1000), "years": years}
    book["g"] = rng.integers(20, size=ROWS)
    for estimator, formula in ((jc.glm, "y ~ 1"), (jc.hglm, "y ~ (1 | g)")):
        with pytest.warns(jc.JaxcredWarning, match="much heavier|over the total.*weights="):
            fit = estimator(formula, book, TWEEDIE, exposure="years")
        assert f"are {fit.predict().sum() / book['y'].sum() - 1:.0%} over" in " ".join(fit.notes)
    assert not jc.glm("y / years ~ 1", book, TWEEDIE, weights="years").notes

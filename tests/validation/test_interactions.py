import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcred as jc


def simulated(seed, effect=0.0, rows=3000):
    rng = np.random.default_rng(seed)
    book = pd.DataFrame({"age": rng.integers(18, 80, rows), "power": rng.lognormal(4, 0.3, rows)})
    book["sex"], book["use"] = rng.choice(["f", "m"], rows), rng.choice(["home", "work"], rows)
    book["area"] = rng.integers(25, size=rows)
    eta = ((book.age - 50) / 30) ** 2 - 1 + effect * (book.age < 35) * (book.sex == "m")
    return book.assign(y=rng.poisson(np.exp(eta + rng.normal(0, 0.2, 25)[book.area])))


def test_the_true_pair_comes_first_and_its_term_can_be_added():
    book, formula = simulated(0, 0.8), "y ~ s(age) + power + sex + use + (1 | area)"
    fit = jc.glmm(formula, book, "poisson")
    pairs = jc.interactions(fit)
    best = pairs.iloc[0]
    assert {best["first"], best["second"]} == {"age", "sex"} and best.pvalue < 1e-4
    assert len(pairs) == 10 and pairs.pvalue.is_monotonic_increasing
    larger = jc.glmm(f"{formula} + {best.term}", book, "poisson")
    assert larger.llf > fit.llf + 8 and best.term not in set(jc.interactions(larger).term)
    new = simulated(1)[:50].assign(age=np.linspace(16.5, 82, 50))
    assert_allclose(jc.tariff(larger).predict(new), larger.predict(new), rtol=0.03)


def test_two_by_two_is_the_classical_score_test():
    book = simulated(3, rows=20_000)
    book["y"] += (book.sex == "m") & (book.use == "work") & (book.index % 40 == 0)
    fit = jc.glm("y ~ sex + use", book, "quasi_poisson")
    cells = book.assign(mean=fit.predict()).groupby(["sex", "use"])[["y", "mean"]].sum()
    statistic = ((cells.y - cells["mean"]) ** 2 / cells["mean"]).sum() / fit.scale
    assert_allclose(jc.interactions(fit).pvalue[0], stats.chi2.sf(statistic, 1), atol=0.01)


def test_a_table_offers_further_columns_or_other_rows():
    book = simulated(0, 0.5)
    book["amount"] = 100.0 * book.y
    fit = jc.glm("y ~ age + use", book, "poisson")
    for rows in (book, simulated(1, 0.5).assign(amount=lambda rows: 100.0 * rows.y)):
        with pytest.warns(jc.JaxcredWarning, match="Left out 'amount'"):
            best = jc.interactions(fit, rows).iloc[0]
        assert (best["first"], best["second"]) == ("age", "sex")


@pytest.mark.slow
def test_without_an_interaction_the_p_values_hold_their_level():
    formula = "y ~ s(age) + power + sex + use + (1 | area)"
    fits = (jc.glmm(formula, simulated(seed), "poisson") for seed in range(60))
    pvalues = np.concatenate([jc.interactions(fit).pvalue for fit in fits])
    assert 0.025 < np.mean(pvalues < 0.05) < 0.075 and 0.42 < np.mean(pvalues < 0.5) < 0.58

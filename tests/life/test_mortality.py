import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxcred as jc
from experiments.cglm_loop import credibility_formulas, plain_loop
from experiments.cglm_mortality import old_men, thinning
from jaxcred.plots.mortality import kappa_paths


@pytest.fixture
def men(real):
    return old_men(real("european_mortality.csv.gz"))


@pytest.fixture
def fit(men):
    return jc.cbd(men, population="country")


def by_dense_design(men):
    """The loop on the normed design (7.2), and the columns' norms."""
    parts = [np.kron(np.eye(30), column[:, None]) for column in (np.ones(11), np.arange(-5.0, 6))]
    norms = np.repeat([np.linalg.norm(part) for part in parts], 30)
    clusters = [
        (np.hstack(parts) / norms, t.deaths.to_numpy(), np.ones(330), np.log(t.exposure.to_numpy()))
        for _, t in men.sort_values(["year", "age"]).groupby("country")
    ]
    return plain_loop(sm.families.Poisson(), clusters), norms


def test_the_blocks_give_the_dense_answer(men, fit):
    loop, norms = by_dense_design(men)
    np.testing.assert_allclose(fit.individual, loop["individual"] / norms, rtol=1e-8)
    np.testing.assert_allclose(fit.params, loop["beta"] / norms, rtol=1e-8)
    np.testing.assert_allclose(fit.between, loop["between"] / np.outer(norms, norms), atol=1e-10)
    pull = fit.credibility.loc["IS"].to_numpy() @ (fit.individual.loc["IS"] - fit.collective)
    np.testing.assert_allclose(fit.params.loc["IS"], fit.collective + pull)

    yearly, pair = jc.cbd(men, population="country", between="yearly"), [3, 33]
    alone = credibility_formulas(loop["individual"][:, pair], loop["within"][:, pair][:, :, pair])
    np.testing.assert_allclose(yearly.kappa.xs(1983, level="year"), alone["beta"] / norms[pair])


def test_luxembourg_and_iceland_move_most_and_gain_on_a_holdout(men, fit):
    for moved in fit.deviations.T.to_numpy():
        assert fit.params.index[np.argsort(-moved)[:2]].tolist() == ["LU", "IS"]
    gains = thinning(men, splits=8).loc[["IS", "LU"]]
    assert gains[["full beats", "yearly beats"]].all(axis=None)


def test_rates_follow_the_paths(men, fit, tmp_path):
    new = pd.DataFrame({"country": ["IS", "elsewhere"], "year": 1990, "age": 88})
    paths = fit.kappa.loc["IS", 1990], fit.collective.xs(1990, level="year")
    np.testing.assert_allclose(fit.rates(new), [np.exp(path @ [1, 3]) for path in paths])
    own = (fit.predict(random="individual") - men.deaths).groupby([men.country, men.year]).sum()
    np.testing.assert_allclose(own, 0, atol=1e-6)
    with pytest.raises(jc.JaxcredError, match="year that was not fitted"):
        fit.rates(new.assign(year=2030))
    fit.save(tmp_path / "fit")
    loaded = jc.load(tmp_path / "fit")
    assert loaded.summary() == fit.summary()
    pd.testing.assert_series_equal(loaded.predict(), fit.predict(men))


def test_a_population_that_lacks_a_year_keeps_its_other_years(men, fit):
    with pytest.warns(jc.JaxcredWarning, match="FR in 2009"):
        ours = jc.cbd(men.query("country != 'FR' or year < 2009"), population="country")
    assert ours.exists[~ours.exists].index.tolist() == ["FR"]
    loop, norms = by_dense_design(men.query("country != 'FR'"))
    np.testing.assert_allclose(ours.params.drop("FR"), loop["beta"] / norms, rtol=1e-8)
    level = fit.individual["kappa1"].loc["FR"]
    gaps = [(path - level).abs() for path in (ours.params.loc["FR"].kappa1, ours.collective.kappa1)]
    assert gaps[0].mean() < gaps[1].mean() / 3
    assert gaps[0][2009] < gaps[1][2009] / 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.query("country == 'IS'"), "at least two usable populations"),
        (lambda t: t.query("age == 80"), "No population can identify the slope"),
        (lambda t: t.assign(deaths=t.deaths * (t.year != 1999)), "no estimate for 1999"),
        (lambda t: pd.concat([t, t]), "duplicate"),
        (lambda t: t.assign(deaths=-t.deaths), "'deaths' is negative"),
        (lambda t: t.assign(exposure=0), "deaths without exposure"),
        (lambda t: t.assign(deaths=t.deaths.mask(t.age == 90)), "'deaths' is missing"),
    ],
)
def test_what_cannot_be_fitted_says_why(men, change, message):
    with pytest.raises(jc.JaxcredError, match=message):
        jc.cbd(change(men), population="country")


def test_the_plot_draws_the_three_paths(fit):
    panels = kappa_paths(fit).axes
    assert [axes.get_title("left") for axes in panels[:2]] == ["LU", "IS"]
    expected = fit.individual.loc["IS"], fit.params.loc["IS"], fit.collective
    for line, path in zip(panels[3].lines, expected, strict=True):
        np.testing.assert_array_equal(line.get_ydata(), path["kappa2"])
    with pytest.raises(jc.JaxcredError, match="Unknown population 'XX'"):
        kappa_paths(fit, "XX")


def test_a_population_in_two_spellings_is_one(men, fit):
    codes = pd.factorize(men.country, sort=True)[0] + 10
    mixed = men.assign(country=[str(c) if i % 2 else c for i, c in enumerate(codes.tolist())])
    again = jc.cbd(mixed, population="country")
    np.testing.assert_allclose(again.predict(men.assign(country=codes)), fit.predict(men))


def test_a_singular_covariance_between_populations_is_noted(men, fit):
    assert np.linalg.matrix_rank(fit.between, 1e-12) <= 13
    assert "singular: 14 populations can differ in at most 13 of its 60" in fit.notes[0]
    assert "singular" in fit.summary()
    assert "singular" not in jc.cbd(men, population="country", between="yearly").summary()

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxcred as jc
from jaxcred import bayes, persistency
from jaxcred.cli import run
from jaxcred.plots import frontier

COLUMNS = {"lapse": "left", "price": "offer", "anchor": "market"}
CURVES = {
    "exponential": lambda gap, young: 0.8 * np.exp(-0.004 * gap - 0.1 * young),
    "logistic": lambda gap, young: special.expit(special.logit(0.8) - 0.004 * gap - 0.1 * young),
    "linear": lambda gap, young: 0.8 * (1 - 0.004 * gap) - 0.1 * young,
}
KEEP = persistency.Exponential(0.9, 0.004, 0.3)


def renewals(form="exponential", lowest=-40, size=15_000):
    rng = np.random.default_rng(3)
    market, gap = rng.uniform(300, 600, size), rng.uniform(lowest, 150, size)
    young = rng.integers(0, 2, size)
    left = rng.random(size) > CURVES[form](gap, young)
    return pd.DataFrame({"left": left, "offer": market + gap, "market": market, "young": young})


@pytest.mark.parametrize(
    ("form", "lowest"), [*((form, -40) for form in CURVES), ("exponential", -200)]
)
def test_the_parameters_of_simulated_renewals_are_recovered(form, lowest):
    fit = jc.persistency_fit(renewals(form, lowest), **COLUMNS, form=form, covariates=["young"])
    assert (abs(fit.params - [0.8, 0.004, -0.1]) < 3 * fit.bse).all()
    assert fit.bse["sensitivity"] < 5e-4
    own = fit.keep_for({"young": [0, 1]})
    assert own(50.0) == pytest.approx(CURVES[form](50, np.array([0, 1])), abs=0.02)
    assert any("left out" in note for note in fit.notes) == (lowest < -100)


@pytest.mark.parametrize("form", CURVES)
def test_standard_errors_match_statsmodels_and_counts_stand_for_policies(form):
    import statsmodels.api as sm

    records = renewals(form).assign(offer=lambda t: (t["offer"] - t["market"]).round(-1), market=0)
    fit = jc.persistency_fit(records, **COLUMNS, form=form)
    stays, X = 1.0 - records["left"], sm.add_constant(records["offer"])
    if form == "linear":
        peer = sm.OLS(stays, X).fit(cov_type="HC0")
        assert fit.bse["base"] == pytest.approx(peer.bse["const"], rel=1e-6)
    elif form == "logistic":
        peer = sm.Logit(stays, X).fit(disp=False)
        assert fit.bse["sensitivity"] == pytest.approx(peer.bse["offer"], rel=1e-6)
    cells = records.groupby(["offer", "market"])["left"].agg(left="mean", count="size")
    grouped = jc.persistency_fit(cells.reset_index(), **COLUMNS, form=form, weights="count")
    np.testing.assert_allclose([grouped.params, grouped.bse], [fit.params, fit.bse], rtol=1e-5)


def test_a_lapse_may_be_yes_or_no():
    records = renewals("logistic")
    said = records.assign(left=np.where(records["left"], "Yes", "no"))
    one, other = (jc.persistency_fit(t, **COLUMNS, form="logistic") for t in (records, said))
    assert one.params.equals(other.params)


def test_a_confounded_price_is_reported_and_refused(real, tmp_path):
    records, columns = real("renewal_lapses.csv.gz"), {"lapse": "lapse", "price": "prem_final"}
    for relative in (False, True):
        with pytest.warns(jc.JaxcredWarning, match="wrong sign.*confounded"):
            fit = jc.persistency_fit(records, **columns, anchor="prem_last", relative=relative)
    fit.save(tmp_path / "keep.jaxcred")
    assert jc.load(tmp_path / "keep.jaxcred").summary() == fit.summary()
    assert "wrong sign" in fit.summary()
    with pytest.raises(ValueError, match="sensitivity must be positive"):
        persistency.premium(bayes.PoissonGamma(3, 2), fit.keep, 1, 2)
    assert jc.persistency_fit(records, **columns, anchor="prem_market").params["sensitivity"] > 0


@pytest.mark.parametrize(
    ("change", "message"),
    [({"left": 2}, "between 0 and 1"), ({"left": 0}, "every row"), ({"offer": np.nan}, "missing")],
)
def test_bad_records_are_refused(change, message):
    with pytest.raises(jc.JaxcredError, match=message):
        jc.persistency_fit(renewals(size=50).assign(**change), **COLUMNS)


@pytest.fixture(scope="module")
def counts():
    book = jc.datasets.motor()
    return jc.hglm("claims ~ usage + (1 | region)", book, "poisson", exposure="exposure")


def test_a_portfolio_is_priced_by_proposition_7_1_under_its_target(counts):
    premiums = counts.premiums()
    size = pd.Series(np.arange(len(premiums)), premiums.index)[::-1]
    table = jc.price(counts, KEEP, size=size, severity=2000, min_business=0.8)
    shape = 1 / counts.cov_re["region"].iloc[0, 0]
    rate = shape / premiums["prior"] + premiums["weight"] - 2000 * 0.004 * 0.7
    esscher = (shape + premiums["weight"] * premiums["observed"]) / rate
    np.testing.assert_allclose(table["price"], 250 - table.attrs["volume_value"] + 2000 * esscher)
    assert (table["retention"] * size).sum() / size.sum() == pytest.approx(0.8)
    gain = size * table["retention"] * (table["price"] - 2000 * esscher)
    np.testing.assert_allclose(table["gain"], gain[table.index])
    same = jc.price(counts, KEEP, size=size, severity=2000, volume_value=500, min_gain=gain.sum())
    np.testing.assert_allclose(same["price"], table["price"])


def test_impossible_prices_are_explained(counts):
    with pytest.raises(jc.JaxcredError, match=r"cannot both be met.* at most"):
        jc.price(counts, KEEP, severity=2000, min_gain=0, min_business=2)
    with pytest.raises(jc.JaxcredError, match=r"unbounded.*group 'R01'"):
        jc.price(counts, KEEP, severity=1e6)
    with pytest.raises(jc.JaxcredError, match="no value for 'R02'"):
        jc.price(counts, KEEP, size={"R01": 1})


@pytest.mark.parametrize(
    ("model", "family", "kind"),
    [(jc.glmm, "poisson", bayes.Model), (jc.hglm, "gamma", bayes.GammaInverseGamma)],
)
def test_a_fits_risks_have_its_premiums_as_their_means(model, family, kind):
    rng = np.random.default_rng(4)
    table = pd.DataFrame({"g": np.arange(200) % 20, "x": rng.normal(size=200)})
    means = np.exp(0.5 * table["x"] + rng.normal(0, 0.6, 20)[table["g"]])
    table["y"] = rng.poisson(means) if family == "poisson" else rng.gamma(2, means / 2)
    fit = model("y ~ x + (1 | g)", table, family)
    risks = fit.risks()
    assert isinstance(risks.risk, kind)
    with jax.enable_x64(True):
        np.testing.assert_allclose(risks.posterior().mean, fit.premiums()["premium"], rtol=1e-6)


def test_buhlmann_straub_is_priced_by_proposition_6_1(real):
    fit = jc.buhlmann_straub(real("workers_comp.csv"), ratio="LOSS / PR", group="CL", weights="PR")
    with pytest.warns(jc.JaxcredWarning, match="tenfold"):  # small classes with a large loss
        table = jc.price(fit, persistency.Exponential(1, 200, 0.5))
    premiums = fit.premiums()
    load = 1 / 200 + 100 * fit.between * (1 - premiums["z"])
    np.testing.assert_allclose(table["price"], premiums["premium"] + load)


def test_the_command(tmp_path, capsys):
    output = tmp_path / "prices.csv"
    formula = ["--formula", "claims ~ usage + (1 | region)", "--family", "poisson"]
    options = ["price", *formula, "--exposure", "exposure", "--severity", "2000"]
    assert (
        run([*options, "--sensitivity", "0.004", "--min-business", "0.8", "--output", str(output)])
        == 0
    )
    table = pd.read_csv(output)
    assert table.columns[0] == "region"
    assert np.average(table["retention"], weights=table["size"]) == pytest.approx(0.8)
    assert run(options) == run([*options, "--sensitivity", "-1"]) == 1
    assert "sensitivity must be positive" in capsys.readouterr().err


def test_the_frontier_plot_marks_what_meets_the_targets():
    keep = persistency.Exponential(1.5, 0.01, 0.75)
    rules = persistency.frontier(bayes.NormalNormal(1000, 250, 250), keep, 1)
    (axes,) = frontier(rules, min_gain=25, min_business=1.1).axes
    business, gain = axes.lines[-1].get_xydata().T
    assert (business[0], gain[-1]) == pytest.approx((1.1, 25), rel=5e-3)

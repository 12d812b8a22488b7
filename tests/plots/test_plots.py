import functools
import io
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcred as jc
from jaxcred import plots
from jaxcred.plots.fit_checks import quantile_residuals
from jaxcred.plots.style import tick_labels

BOOK = jc.datasets.motor()
FIXED = "claims ~ usage + area + age + power"
ODD = {"R01": r"$\undefined{$", "R02": "<script>alert(1)</script>", "R03": "_x"}


@functools.cache
def fitted(model):
    if model == "buhlmann_straub":
        table = BOOK.replace({"region": ODD})
        return jc.buhlmann_straub(
            table, ratio="claims/exposure", group="region", weights="exposure"
        )
    formula = FIXED + ("" if model == "glm" else " + (1 | region)")
    return getattr(jc, model)(
        formula, BOOK.replace({"region": ODD}), "poisson", exposure="exposure"
    )


def points(figure, line=0):
    return figure.axes[0].lines[line].get_xydata()


@pytest.mark.parametrize("model", ["hglm", "buhlmann_straub"])
def test_rates_and_credibility_are_the_premium_tables(model):
    table, figure = fitted(model).premiums(), plots.rates(fitted(model))
    np.testing.assert_array_equal(points(figure), table[["weight", "observed"]])
    np.testing.assert_array_equal(points(figure, 1), table[["weight", "premium"]])
    np.testing.assert_array_equal(points(plots.credibility(table)), table[["weight", "z"]])


def test_rates_show_the_collective_and_ticks_in_one_style():
    figure = plots.rates(fitted("buhlmann_straub"))
    assert points(figure, 2)[0, 1] == fitted("buhlmann_straub").collective
    table = fitted("hglm").premiums()
    axes = plots.rates(table.assign(weight=np.geomspace(1e6, 1e11, 60))).axes[0]
    np.testing.assert_array_equal(axes.lines[2].get_ydata(), table["prior"])
    assert {"10m", "1bn", "10bn"} <= {text.get_text() for text in axes.get_xticklabels()}


def test_long_labels_stay_apart():
    bands = [f"cut(age_of_the_driver, [17, 25, 35, 50, 65, 95])[T.({a}, 95]]" for a in (25, 35)]
    assert tick_labels(bands) == ["age_of_the_driver (25, 95]", "age_of_the_driver (35, 95]"]
    assert len(set(tick_labels([f"{'a' * 50}{n}{'b' * 50}" for n in range(4)]))) == 4


def test_many_cells_show_the_share_of_exposure():
    figure = plots.full_credibility(fitted("glm"), tolerance=0.15)
    credible = fitted("glm").full_credibility(tolerance=0.15)["credible"]
    share = 100 * np.average(credible, weights=BOOK["exposure"])
    assert 1 < share < 99
    assert figure.axes[0].patches[1].get_data().values.sum() == pytest.approx(share)


def test_relativities_lift_and_actual_against_expected_are_their_tables():
    made, check = jc.tariff(fitted("glm")), jc.validate(fitted("glm"), BOOK)
    axes, bars = plots.relativities(fitted("glm"), "usage").axes
    ends = np.array(axes.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(ends, made.table("usage")[["lower", "upper"]])
    heights = [bar.get_height() for bar in bars.patches]
    np.testing.assert_allclose(heights, BOOK.groupby("usage")["exposure"].sum())
    np.testing.assert_allclose(points(plots.lift(check))[:, 1], check.lift["observed"])
    expected = points(plots.actual_expected(check, "area"), 1)[:, 1]
    np.testing.assert_allclose(expected, check.by("area")["predicted"])


def test_a_level_with_few_claims_has_about_jeffreys_interval():
    book = pd.DataFrame({"cell": np.repeat([0, 1, 2], 5000), "y": 0})
    book.loc[[5000, 5001, *range(10_000, 10_010)], "y"] = 1
    figure = plots.actual_expected(jc.validate(jc.glm("y ~ 1", book, "poisson"), book), "cell")
    ends = 5000 * np.array(figure.axes[0].collections[0].get_segments())[:, :, 1]
    expected = stats.gamma.ppf([0.025, 0.975], np.array([[0.5], [2.5], [10.5]]))
    np.testing.assert_allclose(ends, expected, rtol=0.01, atol=0.001)


def test_a_fits_report_reads_from_totals_to_diagnostics(tmp_path):
    fit = jc.hglm("claims ~ usage + (1 | region)", BOOK, "poisson", exposure="exposure")
    plots.write_report(fit, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert re.findall(r"<h2[^>]*>(.*?)</h2>", page) == [
        *("What was rated", "Totals and balance", "Relativities", "Groups that moved most"),
        *("Validation", "Premiums", "Diagnostics"),
    ]
    assert f"<dd>{jc.cross_validate(fit).gini:.3f}</dd>" in page
    moves = fit.premiums().eval("premium / prior - 1")
    assert f"{moves.max():+.1%}" in page and f"{moves.min():+.1%}" in page


def test_coefficients_show_their_intervals():
    segments = plots.effects(fitted("glm"), alpha=0.1).axes[0].collections[0].get_segments()
    np.testing.assert_allclose(np.array(segments)[:, :, 0], fitted("glm").conf_int(0.1)[1:])


def test_effects_are_in_order_and_their_labels_are_not_mathematics():
    figure = plots.effects(fitted("hglm"))
    modes = fitted("hglm").random_effects["region"].iloc[:, 0]
    np.testing.assert_array_equal(points(figure)[:, 0], modes.sort_values(ascending=False))
    figure.savefig(io.BytesIO(), format="svg")
    assert r"\$\undefined{\$" in [text.get_text() for text in figure.axes[0].get_yticklabels()]


def test_residuals_of_sparse_counts_are_normal_only_if_the_model_holds():
    rng, mean = np.random.default_rng(1), fitted("glm").predict()
    p_values = []
    for multiplier in (1, rng.gamma(0.05, 20, len(BOOK))):
        table = BOOK.assign(claims=rng.poisson(mean * multiplier))
        fit = jc.glm(FIXED, table, "poisson", exposure="exposure")
        p_values.append(stats.kstest(quantile_residuals(fit)[0], "norm").pvalue)
    assert p_values[0] > 0.05 and p_values[1] < 1e-3
    np.testing.assert_array_equal(points(plots.qq(fit))[:, 1], np.sort(quantile_residuals(fit)[0]))
    np.testing.assert_allclose(np.sort(points(plots.residuals(fit))[:, 0]), np.sort(fit.predict()))


def test_residuals_of_skewed_amounts_are_normal():
    table = BOOK.assign(amount=np.random.default_rng(2).gamma(0.8, BOOK["power"]))
    values, _ = quantile_residuals(jc.glm("amount ~ log(power)", table, "gamma"))
    assert stats.kstest(values, "norm").pvalue > 0.05


def test_cells_are_split_at_the_standard():
    fit = jc.glm("claims ~ usage", BOOK, "poisson", exposure="exposure")
    figure = plots.full_credibility(fit, confidence=0.85)
    chance = fit.full_credibility(BOOK.drop_duplicates("usage"))["probability"].sort_values()
    np.testing.assert_allclose(points(figure)[:, 0], chance[chance < 0.85])
    np.testing.assert_allclose(points(figure, 1)[:, 0], chance[chance >= 0.85])


@pytest.mark.parametrize(
    "plot", [plots.rates, plots.lift, plots.effects, plots.qq, plots.full_credibility]
)
def test_the_wrong_kind_of_result_is_refused(plot):
    with pytest.raises(jc.JaxcredError, match="This plot needs"):
        plot(pd.DataFrame({"x": [1]}))


def test_the_report_is_self_contained_and_labels_are_text(tmp_path):
    plots.write_report(fitted("buhlmann_straub"), tmp_path / "page.html", title="<b>$x")
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed((tmp_path / "page.html").read_text("utf-8"))
    names = [tag for tag, _ in tags]
    assert names.count("img") >= 2 and set(fitted("buhlmann_straub").premiums().index) <= set(texts)
    assert not {"script", "link", "b"} & set(names)
    targets = [given[key] for _, given in tags for key in ("src", "href") if key in given]
    assert all(target.startswith(("data:", "#")) for target in targets)
    assert {*ODD.values(), "<b>$x"} <= set(texts)

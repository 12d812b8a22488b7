import datetime
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc
from jaxcred import plots
from jaxcred.plots.rating import column_relativities
from jaxcred.results.columns import formatted

BOOK = jc.datasets.motor(2000).replace({"usage": {"private": "<i>"}})
CURRENT = jc.read_tariff(
    {"usage": {"<i>": 1, "(other)": 1.3}, "Age": {"<30": 1.5, "30+": 1}},
    base_rate=200,
    exposure="exposure",
)
FLAT = dict.fromkeys(BOOK["region"], 1)
NEW = jc.read_tariff(
    {"age (band)": {"<=25": 2, ">25": 1}, "age (band 2)": {"<=60": 1, ">60": 1.2}, "region": FLAT},
    base_rate=250,
    exposure="exposure",
)
REVIEW = jc.compare(NEW, CURRENT, BOOK, observed="amount", cap=(-0.2, 0.3))


def lines(figure):
    return [line.get_ydata() for line in figure.axes[0].lines]


def test_the_plots_show_their_tables():
    table = jc.one_way(BOOK, ["usage", "area"], claims="claims", exposure="exposure")
    drawn = np.ravel(lines(plots.one_way(table)))
    assert_allclose(np.sort(drawn), np.sort(table["frequency"]))
    heights = [bar.get_height() for bar in plots.dislocation(REVIEW).axes[0].patches]
    assert_allclose(heights, REVIEW.dislocation[["policies", "capped policies"]].T.stack() / 2000)
    lift = REVIEW.double_lift[["observed", "current", "new"]]
    assert_allclose(lines(plots.double_lift(REVIEW)), (lift / lift.mean()).T)
    totals = REVIEW.by("usage")
    totals["observed"] *= totals["new"].sum() / totals["observed"].sum()
    rates = totals[["observed", "current", "new"]].T / totals["weight"]
    assert_allclose(lines(plots.changes(REVIEW, "usage")), rates)


def test_many_unordered_levels_are_labelled_and_not_joined():
    largest = set(BOOK.groupby("region")["exposure"].sum().nlargest(24).index)
    check = jc.validate(NEW, BOOK, observed="amount")
    for figure in (plots.changes(REVIEW, "region"), plots.actual_expected(check, "region")):
        axes = figure.axes[0]
        assert {text.get_text() for text in axes.get_xticklabels()} == largest
        assert {line.get_linestyle() for line in axes.lines} == {"None"}


def test_two_bandings_of_a_column_are_one_chart():
    figure = column_relativities(NEW, ["age (band)", "age (band 2)"])
    assert_allclose(lines(figure)[0], [2, 1, 1.2])


def test_a_column_has_one_format():
    table = pd.DataFrame({"new": [1234.5, 20.25, 3], "change": [0.1, np.nan, -1e-9]})
    assert formatted(table).T.to_numpy().tolist() == [
        ["1,234.50", "20.25", "3.00"],
        ["+10.0%", "", "+0.0%"],
    ]


@pytest.mark.slow
def test_a_reviews_report_opens_with_the_change_and_who_moves(tmp_path):
    check = jc.validate(NEW, BOOK, observed="3 * amount")
    plots.write_report(REVIEW, tmp_path / "page.html", validation=check)
    page = (tmp_path / "page.html").read_text("utf-8")
    opening = page[: page.index("<img")]
    new, current = NEW.predict(BOOK), CURRENT.predict(BOOK)
    young = BOOK["age"] <= 25
    for words in (
        str(datetime.date.today()),
        f"{new.sum() / current.sum() - 1:+.1%}",
        f"{new[young].sum() / current[young].sum() - 1:+.1%}",
        f"{check.balance:.1%} in the validation, outside",
    ):
        assert words in opening
    assert [a for a in re.findall('alt="(.*?)"', page) if " " not in a] == ["age", "usage", "Lift"]
    assert "region makes no difference" in page and "R01" not in re.sub("<img.*?>", "", page)
    assert "each factor, times exposure." in page and "<i>" not in page

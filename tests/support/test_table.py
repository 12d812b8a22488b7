"""The table of what is supported agrees with the code, the results and the manual."""

import pickle
import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcred as jc
from jaxcred.fitted.features import DETECTORS
from jaxcred.results.loading import KINDS
from jaxcred.support.exceptions import Unsupported
from jaxcred.support.refusals import refused
from jaxcred.support.table import FEATURES, RESULTS, USES
from tests.results.saved import examples

ROOT = Path(__file__).parents[2]
SOURCE = "".join(path.read_text("utf-8") for path in (ROOT / "jaxcred").rglob("*.py"))
RAISED = set(re.findall(r'refusal\(\s*"(\w+)",\s*"(\w+)"', SOURCE))


def test_the_manuals_page_is_current():
    writer = runpy.run_path(str(ROOT / "docs" / "support_page.py"))
    assert writer["PAGE"].read_text("utf-8") == writer["page"](), "run docs/support_page.py"


def test_the_table_and_the_code_name_the_same_rows():
    named = {use for f in FEATURES.values() for uses in f.refuses for use in uses.split()}
    assert named <= set(USES)
    assert not {(use, feature) for use, feature in RAISED if feature not in refused(use)}
    assert set(DETECTORS) | {feature for _, feature in RAISED} == set(FEATURES)
    assert set(RESULTS) == set(KINDS)


def stored(name):
    if name == "tariff":
        return jc.tariff(examples.counts(jc.glm, "usage"))
    return jc.load(examples.FOLDER / f"{name}.v2.fit")


CALLS = {
    "predict": lambda fit: fit.predict(examples.NEW),
    "predict_fitted": lambda fit: fit.predict(),
    "premiums": lambda fit: fit.premiums(),
    "intervals": lambda fit: fit.premiums(alpha=0.1)[["lower", "upper"]],
}
FURTHER_CALLS = {
    "tariff": lambda fit: jc.tariff(fit).predict(examples.NEW),
    "price": lambda fit: jc.price(fit, jc.persistency.Exponential(0.8, 0.01)),
    "update": lambda fit: fit.update(examples.book()).premiums(),
    "explain": lambda fit: fit.explain(fit.premiums().index[0]),
    "bonus_malus": lambda fit: jc.bonus_malus(fit, 0.1),
    "validate": lambda fit: jc.validate(fit, examples.book()).deviance,
    "cross_validate": lambda fit: jc.cross_validate(fit, folds=2, data=examples.book()).deviance,
}


@pytest.mark.filterwarnings("ignore::jaxcred.JaxcredWarning")
@pytest.mark.parametrize(
    "name",
    [name for name in (*examples.EXAMPLES, "tariff") if name not in ("glmm", *examples.TERMS)],
)
@pytest.mark.parametrize("calls", [CALLS, pytest.param(FURTHER_CALLS, marks=pytest.mark.slow)])
def test_each_result_does_what_the_table_marks_and_refuses_the_rest(name, calls):
    fit = stored(name)
    keeps_no_rows = {"predict_fitted"} if name in ("buhlmann_straub", "jewell") else set()
    for use, call in calls.items():
        if use in RESULTS[fit.kind][1] - keeps_no_rows:
            assert np.isfinite(np.asarray(call(fit), float)).any(), use
        else:
            with pytest.raises(Unsupported):
                call(fit)


def test_a_result_without_a_method_still_lacks_the_attribute():
    fit = stored("reserves")
    assert not hasattr(fit, "predict") and not hasattr(fit, "premiums")


def test_linear_credibility_predicts_its_own_rows():
    table = pd.DataFrame(
        {"loss": [9, 11, 19, 21, 29, 31, 50], "region": [*"aabbcc", None]}, index=range(10, 17)
    )
    with pytest.warns(jc.JaxcredWarning, match="Dropped"):
        fit = jc.buhlmann_straub(table, ratio="loss", group="region", missing="drop")
    by_hand = [10.1, 10.1, 20, 20, 29.9, 29.9, np.nan]  # v = 2 and a = 99, so z = 0.99
    pd.testing.assert_series_equal(fit.predict(), pd.Series(by_hand, table.index))


def test_a_refusal_keeps_its_row_through_a_pickle():
    with pytest.raises(Unsupported) as caught:
        stored("moments").simulate()
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (copy.use, copy.feature, str(copy)) == ("simulate", "moments", str(caught.value))

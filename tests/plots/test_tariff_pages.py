"""A report says what `predict` does."""

import pandas as pd
import pytest

import jaxcred as jc


@pytest.mark.slow
def test_a_review_tells_of_the_fee_the_interaction_and_the_caps_scale(tmp_path):
    typed = {"age": {"<25": 1, "25+": 1}, "sex": {"m": 1, "f": 1}, "age:sex": {"<25:f": 0.7}}
    current = jc.read_tariff(typed | {"fee": 10}, base_rate=100)
    new = current.edit({"age": {"<25": 2, "25+": 0.99}})
    rows = pd.DataFrame({"age": [20] + [40] * 19, "sex": "m"})
    jc.plots.write_report(jc.compare(new, current, rows, cap=(-0.1, 0.1)), tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "sex acts only through age:sex" in page and "plus a fee of 10" in page
    assert "a cut into a rise for 19 policies" in page

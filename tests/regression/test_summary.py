import contextlib
import io
import pickle
import re

import pytest

import jaxcred as jc
from jaxcred.results.summary import format_estimate


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (0.123456, 0.0312, "0.123"),
        (-0.0004, 0.29, "0.00"),
        (123456.7, 2500.0, "123,457"),
        (1.23456e-9, 4.1e-11, "1.235e-09"),
        (0.5, float("nan"), "0.5"),
    ],
)
def test_an_estimate_has_the_digits_that_its_error_supports(value, error, shown):
    assert format_estimate(value, error) == shown


def test_a_summary_has_no_p_value_of_zero_and_is_a_table_in_a_notebook():
    book = jc.datasets.motor().replace({"area": {"urban": "urban<b>"}})
    fit = jc.glm("claims ~ usage + area", book, "poisson", exposure="exposure")
    heading, intercept = re.search(r"(.*estimate.*)\n(.*)", fit.summary()).groups()
    assert "z" not in heading.split() and intercept.split()[4] == "<0.001"
    page = fit._repr_html_()
    assert "<td>&lt;0.001</td>" in page and "urban&lt;b&gt;" in page and "<b>" not in page
    assert pickle.loads(pickle.dumps(fit.summary()))._repr_html_() == page


@pytest.mark.parametrize(("encoding", "shown"), [("cp1252", "\\u0141ód\\u017a"), ("utf-8", "Łódź")])
def test_a_summary_prints_in_any_code_page(encoding, shown):
    book = jc.datasets.motor().replace({"area": {"urban": "Łódź"}})
    summary = jc.glm("claims ~ usage + area", book, "poisson", exposure="exposure").summary()
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as stream:
        print(summary, f"{summary}", repr(summary), flush=True)
        assert "Łódź" in summary.as_text()
    assert stream.buffer.getvalue().decode(encoding).count(shown) == 3

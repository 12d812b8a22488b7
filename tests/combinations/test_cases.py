"""Runs the fixed list of cases, and checks that it is whole."""

import functools

import pytest

import jaxcred as jc

from .case import USES, Case
from .choices import AXES
from .pairs import lacking, read, stated

pytestmark = pytest.mark.filterwarnings("ignore::jaxcred.JaxcredWarning")
LINES = read()
case_of = functools.lru_cache(1)(Case)  # a case's uses follow one another, and share its fit


@pytest.mark.parametrize(
    ("choice", "use", "features"),
    [
        pytest.param(
            line.choice,
            use,
            features,
            id=f"{line.choice}-{use}",
            marks=[pytest.mark.slow] * (line.when == "slow"),
        )
        for line in LINES
        for use, features in line.every_use.items()
    ],
)
def test_case(choice, use, features, tmp_path):
    case = case_of(choice)
    if not features:
        USES[use](case, tmp_path)
        return
    if use != "fit":
        assert case.fit.converged
    with pytest.raises(jc.JaxcredError) as refusal:
        case.fit if use == "fit" else USES[use](case, tmp_path)
    assert getattr(refusal.value, "feature", refusal.value) in features


def test_every_pair_is_run_or_else_refused_by_name():
    assert list(lacking(LINES)) == [], "Run: PYTHONPATH=tests python -m combinations.pairs"
    assert [stated(*line) for line in LINES] == LINES


def test_a_pair_that_is_left_out_or_only_refused_is_found():
    pair = ("family", "tweedie"), ("use", "as_jax")
    others = [
        line for line in LINES if line.choice.family != "tweedie" or line.uses.get("as_jax", 1)
    ]
    assert pair in lacking(others)


def test_the_quick_part_runs_every_term_option_method_and_use():
    quick = [line for line in LINES if line.when == "quick" and "fit" not in line.uses]
    for axis in ("term", "option", "method", "book"):
        assert {getattr(line.choice, axis) for line in quick} == set(AXES[axis])
    assert {use for line in quick for use, why in line.every_use.items() if not why} == set(USES)

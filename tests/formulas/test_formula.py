import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcred as jc
from jaxcred.formulas.expression import Expression
from jaxcred.model_frame.formula import parse_formula
from jaxcred.model_frame.model_data import ModelData
from jaxcred.tables import limits

seeded = settings(max_examples=200, derandomize=True, deadline=None, database=None)
BOOK = jc.datasets.motor(60, 4)


def prepared(terms, table=BOOK, **options):
    return ModelData(f"claims ~ {terms}", table, jc.family("poisson"), **options)


@pytest.mark.parametrize(
    ("terms", "fixed", "random"),
    [
        ("x + (1 | g)", "1 x", [("1", ("g",), True)]),
        ("(x|g) + x - 1", "x", [("1 x", ("g",), True)]),
        ("(0 + x || g)", "1", [("x", ("g",), False)]),
        ("(1 | a/b)", "1", [("1", ("a",), True), ("1", ("a", "b"), True)]),
        ("(1|a:b) + (1|`c | d`)", "1", [("1", ("a", "b"), True), ("1", ("c | d",), True)]),
        ("I((x > 1) | (x < 0))", "1 I((x > 1) | (x < 0))", []),
    ],
)
def test_random_terms_are_split_off(terms, fixed, random):
    parsed = parse_formula(f"y ~ {terms}")
    assert " ".join(map(str, parsed.fixed)) == fixed
    found = [(" ".join(map(str, t.inputs)), t.columns, t.is_correlated) for t in parsed.random]
    assert found == random


@pytest.mark.parametrize(
    "terms",
    [
        "usage * area + age:usage",
        "0 + usage + np.log(power) + I(age**2)",
        "bs(age, df=4) + poly(power, 2) + center(exposure)",
        "cr(age, df=3) + scale(power)",
        "C(usage, contr.treatment('private')) + C(area, contr.sum)",
        "C(usage, levels=['private', 'commute', 'business']) / power",
    ],
)
def test_the_design_is_formulaics_at_fitting_and_on_new_rows(terms):
    data, theirs = prepared(terms), model_matrix(terms, BOOK, context={"np": np})
    assert data.fixed.names == list(theirs.columns)
    np.testing.assert_allclose(data.sample.fixed.matrix(), theirs, atol=1e-12)
    np.testing.assert_allclose(data.new_sample(BOOK[5:8]).fixed.matrix(), theirs[5:8], atol=1e-12)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(x > 1) + (x > 2)", [0, 1, 2]),
        ("~(x > 1) | (g == 'b')", [1, 0, 1]),
        ("(x * 4000000000)**2", [16e18, 64e18, 144e18]),
        ("log(x, 2)", np.log2([1, 2, 3])),
        ("ifelse(g != 'a', x, -1)", [-1, -1, 3]),
        ("clip(x, None, 2)", [1, 2, 2]),
        ("x == '2'", [0, 1, 0]),
        ("isin(code, [1, 3])", [1, 0, 1]),
        ("g == code", [0, 0, 0]),
        ("gap > 1", [0, np.nan, 1]),
        ("Q('class') / `a b`", [1, 1, 1]),
    ],
)
def test_expressions_mean_what_they_do_in_r(text, expected):
    x = [1, 2, 3]
    table = {"x": x, "class": x, "a b": x, "g": [*"aab"], "code": [*"123"], "gap": [1, None, 3]}
    values = Expression(text).evaluate(pd.DataFrame(table))
    np.testing.assert_allclose(np.asarray(values, float), expected)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("age +", "no term after"),
        ("age + (1 | region", r"'\)' is missing"),
        ("age + 1 | region", "in brackets"),
        ("(1 | region):age", "on its own"),
        ("(1 | region + area)", r"after a '\|' comes a column"),
        ("(1 | region) + (age | region)", "twice"),
        ("age - (1 | region)", "only be added"),
        ("age^2", r"I\(age\*\*2\)"),
        ("agee", "did you mean 'age'"),
        ("C(class)", 'Q."class"'),
        ("log(usage)", "'usage' has text"),
        ("cut(age, 1)", "needs a list"),
        ("C(usage, levels=['private', 'commute'])", "leave out 'business'"),
        ("log(age, out=power)", "takes the arguments"),
        ("I(age / age.max())", "not a listed transform"),
        ("I(age.__class__)", "no column"),
        ("I([a for a in age])", "only columns, numbers"),
        ("I((lambda: age)())", "only columns, numbers"),
        ("np.load('book.npy')", "not a listed transform"),
        ("I(I([1]) * power(9, 9) + age)", "only columns, numbers"),
        ("I(age * 9**9**9)", "missing or infinite"),
    ],
)
def test_a_mistake_is_explained(terms, message):
    with pytest.raises(jc.JaxcredError, match=message):
        prepared(terms)


@pytest.mark.parametrize(
    "terms",
    [
        "age + " * limits.FORMULA_CHARACTERS + "age",
        "(" * 3000 + "age" + ")" * 3000,
        "I(" + "-" * 9000 + "age)",
        "*".join(f"x{i}" for i in range(40)),
        "(age + power)**999999999",
        " + ".join(f"(1 | g{i})" for i in range(500)),
        "bs(age, df=1000000000)",
        "poly(age, degree=1000000000)",
        "bs(age, df=200):bs(power, df=200)",
        "C(policy):C(age):C(power)",
    ],
    ids=lambda terms: terms[:20],
)
def test_a_formula_past_a_limit_is_refused(terms):
    with pytest.raises(jc.JaxcredError, match="limit of"):
        prepared(terms)


def test_the_data_are_pickled_without_their_transforms():
    data = prepared("C(usage, Sum) + I(!age > 30) + ns(power, 3)")
    back = pickle.loads(pickle.dumps(data))
    np.testing.assert_array_equal(back.new_sample(BOOK).fixed.matrix(), data.sample.fixed.matrix())


def parses_or_is_refused(formula):
    try:
        data = ModelData(formula, BOOK, jc.family("poisson"))
        assert data.sample.fixed.matrix().shape == (len(BOOK), len(data.fixed.names))
        assert np.isfinite(data.new_sample(BOOK).fixed.matrix()).all()
    except jc.JaxcredError as error:
        assert str(error).isprintable()


TEXT = st.text([*map(chr, range(128)), *"é\u2028٣\ud800"], max_size=12)
TOKENS = [
    "age",
    "usage",
    "region",
    "1",
    "0",
    "2",
    "log(",
    "C(",
    "offset(",
    "(1|",
    "||",
    "**",
    "%in%",
]
TOKENS += [*"()()+++-*/:|~`'\"{}[],.^= \n\\\0é"]


@seeded
@given(st.lists(st.sampled_from(TOKENS), max_size=9))
def test_any_tokens(tokens):
    parses_or_is_refused("claims ~ " + "".join(tokens))


@seeded
@given(TEXT, TEXT)
def test_any_text(left, right):
    parses_or_is_refused(f"{left}~{right}")


def joined(forms):
    return lambda inner: st.builds(str.format, st.sampled_from(forms), inner, inner)


ATOMS = st.sampled_from(["age", "usage", "region", "1", "0", "2.5", "'a'", "[30, 50]", "None"])
CALLS = ["I({} + {})", "I({} > {})", "I({} == {})", "log({})", "C({}, {})", "C({})", "cut({}, {})"]
CALLS += ["poly({}, 2)", "bs({}, df=3)", "scale({})", "where(age > 40, {}, {})", "cbind({}, {})"]
TERMS = ["{} + {}", "{}:{}", "{} * {}", "{} - {}", "({} | {})", "({} || region)", "offset({})"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@seeded
@given(st.recursive(ATOMS, joined(CALLS + TERMS), max_leaves=5))
def test_any_nesting_of_terms_and_transforms(terms):
    parses_or_is_refused(f"claims ~ {terms}")


def test_the_order_and_spacing_of_terms_change_nothing():
    terms = ["age", "(1 + age | a/b)", "offset(log(e))", "C(x)"]
    found = set()
    for order, plus in itertools.product(itertools.permutations(terms), ["+", " +\n\t"]):
        parsed = parse_formula("y~" + plus.join(order))
        found.add((frozenset(map(str, parsed.fixed)), *parsed.offsets, str(parsed.random)))
    assert len(found) == 1

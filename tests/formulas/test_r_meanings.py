"""A formula means what it means in R. The expected columns are built here by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc
from jaxcred.formulas.expression import Expression
from jaxcred.model_frame.factors import find_factors
from jaxcred.model_frame.formula import parse_formula
from jaxcred.model_frame.model_data import ModelData

SIZES = ["small", "medium", "large"]
rng = np.random.default_rng(0)
BOOK = pd.DataFrame(
    {
        "y": rng.poisson(3, 60),
        "x": rng.permutation(60) + 10.0,
        "n": np.arange(60) % 3,
        "u": rng.uniform(size=60) < 0.5,
        "g": rng.choice([*"abc"], 60),
        "size": pd.Categorical(rng.choice(SIZES, 60), SIZES, ordered=True),
    }
)
x, n, u, g = (BOOK[name].to_numpy() for name in "xnug")
size = BOOK["size"].cat.codes.to_numpy()
NAN = np.nan


def prepared(terms, table=BOOK, **options):
    return ModelData(f"y ~ {terms}", table, jc.family("poisson"), **options)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x > 1 & x < 3", [0, 1, 0]),
        ("x == 1 | x == 2 & g == 'b'", [1, 0, 0]),
        ("(x > 1 | g == 'a') > 0", [1, 1, 1]),
        ("!x > 1 | g != 'a'", [1, 0, 1]),
        ("!g %in% c('a', '|')", [0, 0, 1]),
        ("x + 1 %in% 1:2", [2, 3, 4]),
        ("-x %% 3 + 10 * (x %/% 2L)", [2, 11, 10]),
        ("2^x^2", [2, 16, 512]),
        ("sqrt(x - 2) > 0", [NAN, 0, 1]),
        ("x > 1 & sqrt(x - 2) > 0", [0, 0, 1]),
        ("x < 2 | sqrt(x - 2) > 0", [1, 0, 1]),
        ("ifelse(sqrt(x - 2) > 0, 5, 6)", [NAN, 6, 5]),
        ("said & x > 1", [0, 0, 1]),
        ("said == TRUE", [1, 0, 1]),
        ("x == code", [0, 1, 0]),
        ("id == 202400000000000001", [0, 1, 0]),
        ("grade > 1", [0, 1, 0]),
        ("'b' > ordered(g, levels=c('a', 'b'))", [1, 1, 0]),
        ("as.numeric(code)", [30, 2, 10]),
        ("as.numeric(factor(code))", [3, 2, 1]),
        ("as.numeric(grade)", [2, 3, 1]),
        ("as.numeric(as.character(grade))", [1, 2, 3]),
        ("as.numeric(x > 1)", [0, 1, 1]),
        ("cut(x, 2, labels=FALSE)", [1, 1, 2]),
        ("cut(x, breaks=c(3, 1, 2), labels=F)", [NAN, 1, 2]),
        ("cut(x, seq(1, 3, by=1), FALSE, include.lowest=TRUE)", [1, 1, 2]),
        ("cut(x, c(1, 2, 3), FALSE, TRUE, right=FALSE)", [1, 2, 2]),
        ("cut(x, c(-Inf, 1, Inf), c('low', 'high')) == 'high'", [0, 1, 1]),
    ],
)
def test_an_expression(text, expected):
    table = {
        "x": [1, 2, 3],
        "g": [*"aab"],
        "said": ["Yes", "no", "TRUE"],
        "code": ["30", "2", "10"],
        "id": [202_400_000_000_000_000 + i for i in range(3)],
        "grade": pd.Categorical([1, 2, 3], [3, 1, 2], ordered=True),
    }
    values = Expression(text).evaluate(pd.DataFrame(table))
    assert_allclose(values.to_numpy(float, na_value=NAN), expected)


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("0 + u", {"u[False]": ~u, "u[True]": u}),
        ("0 + g + u", {"g[a]": g == "a", "g[b]": g == "b", "g[c]": g == "c", "u": u}),
        ("x * u", {"Intercept": 1, "x": x, "u": u, "x:u": x * u}),
        ("u + u:x", {"Intercept": 1, "u": u, "u[False]:x": x * ~u, "u[True]:x": x * u}),
        ("0 + x:I(n > 0)", {"x:I(n > 0)[False]": x * (n == 0), "x:I(n > 0)[True]": x * (n > 0)}),
        ("0 + x:as.numeric(u)", {"x:as.numeric(u)": x * u}),
        ("I((n & u) == 0)", {"Intercept": 1, "I((n & u) == 0)": ~((n > 0) & u)}),
        ("I(n>0&u)", {"Intercept": 1, "I(n > 0 & u)": (n > 0) & u}),
        ("I(g == 'a)')", {"Intercept": 1, "I(g == 'a)')": 0}),
        ("I(size >= 'medium')", {"Intercept": 1, "I(size >= 'medium')": size >= 1}),
        ("0 + as.numeric(size)", {"as.numeric(size)": size + 1}),
        ("0 + x %in% n", {"x:n": x * n}),
        ("relevel(g, 'b')", {"Intercept": 1, "[T.a]": g == "a", "[T.c]": g == "c"}),
        ("relevel(factor(n), ref=2)", {"Intercept": 1, "[T.0]": n == 0, "[T.2]": n == 2}),
        ("relevel(as.factor(n), ref='2')", {"Intercept": 1, "[T.0]": n == 0, "[T.1]": n == 1}),
        ("C(n, Treatment('1'))", {"Intercept": 1, "[T.0]": n == 0, "[T.2]": n == 2}),
        ("factor(n, c('2', '0', '1'))", {"Intercept": 1, "[T.0]": n == 0, "[T.1]": n == 1}),
        ("factor(n, 0:2, labels=c('a', 'b', 'b'))", {"Intercept": 1, "[T.b]": n > 0}),
        (
            "ordered(n)",
            {"Intercept": 1, "[.L]": (n - 1) / 2**0.5, "[.Q]": (3 * (n - 1) ** 2 - 2) / 6**0.5},
        ),
        ("cut(x, 2)", {"Intercept": 1, "[T.(39.5, 69.059]]": x > 39.5}),
        ("0", {}),
    ],
)
def test_the_columns_at_fitting_and_for_one_new_row_of_text(terms, columns):
    data = prepared(terms)
    assert len(data.fixed.names) == len(columns)
    assert all(map(str.endswith, data.fixed.names, columns)), data.fixed.names
    expected = np.array([np.broadcast_to(c, 60) for c in columns.values()], float).reshape(-1, 60).T
    assert_allclose(data.sample.fixed.matrix(), expected, atol=1e-12)
    row = BOOK[7:8].astype({"size": str, "g": str})
    assert_allclose(data.new_sample(row).fixed.matrix(), expected[7:8], atol=1e-12)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("a + b %in% a", "a + b:a"),
        ("(a + b) %in% (c + d)", "a:c:d + b:c:d"),
        ("a * b %in% c", "a + b:c + a:b:c"),
        ("diag(x | g)", "(x || g)"),
        ("diag(0 + x + z | g/h)", "(0 + x + z || g/h)"),
        ("us(x | as.factor(g))", "(x | g)"),
        ("offset(log(e)) + offset(log( e ))", "offset(log( e ))"),
    ],
)
def test_two_ways_to_write_one_model(written, meant):
    assert repr(parse_formula(f"y ~ {written}")[1:]) == repr(parse_formula(f"y ~ {meant}")[1:])


@pytest.mark.parametrize(
    ("written", "options", "meant"),
    [
        (".", {}, "x + n + u + `g h`"),
        (". - X + log(x)", {}, "n + u + `g h` + log(x)"),
        (". + (1 | `g h`) + offset(log(x))", {}, "n + u"),
        (".^2", {"weights": "x", "groups": ["g h"]}, "n * u"),
        ("x * (. - x - `g h`) + I(n > .5)", {}, "x * (n + u) + I(n > 0.5)"),
    ],
)
def test_a_dot_is_every_column_without_another_part(written, options, meant):
    table = BOOK.drop(columns="size").rename(columns={"g": "g h"})
    data = prepared(written, table, **options)
    assert data.fixed.names == prepared(meant, table).fixed.names
    assert prepared(data.formula.text[4:], data.frame).fixed.names == data.fixed.names


def test_a_truth_value_without_an_intercept_has_two_random_effects():
    assert find_factors(prepared("(0 + u | g)"))[0].effects == ["u[False]", "u[True]"]
    assert find_factors(prepared("(u | g)"))[0].effects == ["Intercept", "u"]


def test_knots_may_come_in_any_order():
    for name in ("bs", "ns", "cr"):
        one, other = (prepared(f"{name}(x, knots={k})") for k in ("c(50, 30)", "[30, 50]"))
        assert_allclose(one.sample.fixed.matrix(), other.sample.fixed.matrix())


def test_a_natural_spline_spans_the_truncated_powers_also_beyond_its_ends():
    """The basis (5.4) and (5.5) of Hastie, Tibshirani and Friedman's Elements."""
    at, knots = np.linspace(-20, 110, 40), np.quantile(x, [0, 0.25, 0.5, 0.75, 1])
    cubes = np.maximum(at[:, None] - knots, 0) ** 3
    d = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    powers = np.column_stack([at**0, at, d[:, :-1] - d[:, -1:]])
    ours = prepared("ns(x, df=4)").new_sample({"x": at}).fixed.matrix()
    assert ours.shape == powers.shape
    assert_allclose(ours @ np.linalg.lstsq(ours, powers)[0], powers, atol=1e-7)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(1 < x < 3)", "join two comparisons"),
        ("I(x > 1 && u)", "not a valid expression"),
        ("I(2 * x %% 3)", "need brackets"),
        ("x > 30", r"inside I\(\)"),
        ("g %in% c('a', 'b')", r"I\(x %in%"),
        ("I(g > 'a')", "only ordered levels"),
        ("I(size > 'huge')", "'huge' is none of the levels"),
        ("as.numeric(g)", "'g' has text"),
        ("relevel(g, 'z')", "'z' is none of its levels"),
        ("relevel(n, 1)", "as text"),
        ("bs(x, knots=c(30, 90))", "knot 90 lies outside"),
        ("ns(n, 5)", "a knot falls on an end"),
        ("cut(x, c(10, 40, 70))", r"outside its edges, \(10, 70\], in row"),
        ("cut(x, 10000)", "limit of"),
        ("cut(x, 1:999999999)", "limit of"),
        ("(x - 1)", "outside the brackets"),
        ("x + y", "response is also"),
        (". - z", "no column 'z'"),
        ("us(x || g)", "looks like"),
    ],
)
def test_what_would_mean_something_else_is_refused(terms, message):
    with pytest.raises(jc.JaxcredError, match=message):
        prepared(terms)


def test_a_value_outside_the_edges_is_named_when_dropped_or_predicted():
    with pytest.warns(jc.JaxcredWarning, match="Dropped 1 of 60.*outside its edges"):
        prepared("cut(x, c(10, 40, 70))", missing="drop")
    with pytest.raises(jc.JaxcredError, match=r"outside its edges, \(9.941, 69.059\], in row 1"):
        prepared("cut(x, 3)").new_sample({"x": [69, 70]})


def test_a_model_may_have_no_fixed_term():
    fit = jc.glm("y ~ 0 + offset(x)", BOOK, "normal")
    assert fit.params.empty
    assert_allclose(fit.predict({"x": [3.0]}), 3)


@pytest.mark.parametrize(
    ("edges", "label", "low", "high"),
    [
        ("c(0, 3000, 5000, Inf)", "(3e+03,5e+03]", 3000, 5000),
        ("c(0, 3000, 5000, Inf)", "(3000,5000]", 3000, 5000),
        ("c(0, 3000, 5000, Inf)", "(5e+03,Inf]", 5000, np.inf),
        ("c(-Inf, 2345, 4567.5, Inf)", "(2.34e+03,4.57e+03]", 2345, 4567.5),
    ],
)
def test_a_band_answers_to_its_name_in_r(edges, label, low, high):
    table, bands = BOOK.assign(x=100 * x), f"cut(x, {edges})"
    inside = (table.x > low) & (table.x <= high)
    for term in (f"relevel({bands}, ref='{label}')", f"C({bands}, Treatment('{label}'))"):
        fit = jc.glm(f"y ~ {term}", table, "poisson")
        assert_allclose(np.exp(fit.params["Intercept"]), table.y[inside].mean())
    for test in (f"{bands} == '{label}'", f"{bands} %in% c('{label}')"):
        assert Expression(test).evaluate(table).tolist() == inside.tolist()
    assert not Expression(f"{bands} == '(3000,5001]'").evaluate(table).any()


def test_a_structure_nests_as_an_intercept_does():
    nested, apart = "y ~ ar1(t + 0 | a/b)", "y ~ ar1(t | a) + ar1(t | a:b)"
    assert repr(parse_formula(nested).random) == repr(parse_formula(apart).random)

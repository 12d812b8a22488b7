import warnings

import numpy as np
import pandas as pd
import pytest

import jaxcred as jc
from jaxcred.fitted.identification import aliased_columns
from jaxcred.model_frame.model_data import ModelData

rng = np.random.default_rng(0)
ALL = pd.DataFrame(
    {
        "y": 1.0,
        "a": rng.choice([*"pqr"], 120),
        "b": rng.choice([*"stu"], 120),
        "year": rng.integers(2015, 2021, 120),
        "age": rng.integers(20, 23, 120),
        "cover": rng.integers(1, 4, 120) * 1e9 + 0.1,
    }
)
ALL["born"] = ALL.year - ALL.age + (rng.uniform(size=120) < 0.2)


@pytest.mark.parametrize(
    ("terms", "fitted"),
    [
        ("0 + a:b", "a != 'r' or b != 'u'"),
        ("a * b", "a != 'p' or b != 's'"),
        ("C(a, Sum) * b + age", "a != 'q' or b == 's'"),
        ("a + b", "(a == 'p') == (b == 's')"),
        ("a * age", "a != 'q' or age == 21"),
        ("year + age + born", "born == year - age"),
        ("year + I(year**2) + I(2 * year)", "y > 0"),
        ("year + a", "year == 2020"),
        ("cover + age", "cover < 1.5e9"),
        ("I(age > 21)", "age <= 21"),
    ],
)
def test_just_the_rows_outside_the_fitted_rows_span_get_a_warning(terms, fitted):
    data = ModelData(f"y ~ {terms}", ALL.query(fitted), jc.family("normal"))
    X = data.sample.fixed.matrix()
    centred = X - (data.fixed.names[0] == "Intercept") * (X[0] - np.eye(X.shape[1])[0])
    data.aliased = [data.fixed.names[i] for i in aliased_columns(centred.T @ centred)]
    assert data.aliased
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        data.new_sample(ALL.query(fitted))
    for label in ALL.index.difference(data.frame.index)[:6]:
        with pytest.warns(jc.JaxcredWarning, match=f"cannot estimate row {label}:"):
            data.new_sample(ALL.loc[[data.frame.index[0], label]])


def test_a_fit_warns_also_after_loading(tmp_path):
    with pytest.warns(jc.JaxcredWarning, match="Dropped"):
        fit = jc.glm("age ~ a * b", ALL.query("a != 'r' or b != 'u'"), "poisson")
    fit.save(tmp_path / "fit")
    for each in (fit, jc.load(tmp_path / "fit")):
        each.predict({"a": ["r"], "b": ["t"]})
        with pytest.warns(jc.JaxcredWarning, match="cannot estimate row 0"):
            each.predict({"a": ["r"], "b": ["u"]})

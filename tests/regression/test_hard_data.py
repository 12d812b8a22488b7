"""Faults that users of other packages report. Each gets the right answer or a clear message."""

import functools

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import jaxcred as jc

BOOK = jc.datasets.motor(900, 12, seed=3)
BOOK["claims"] = np.random.default_rng(0).poisson(
    BOOK["exposure"] * (BOOK["region"].str[1:].astype(int) % 4 + 1) * (90 - BOOK["age"]) / 150
)
each_model = pytest.mark.parametrize("model", ["glm", "glmm", "hglm"])
each_mixed_model = pytest.mark.parametrize("model", ["glmm", "hglm"])


def fit(model, table, terms="usage + age", family="poisson", response="claims", **options):
    formula = f"{response} ~ {terms}" + ("" if model == "glm" else " + (1 | region)")
    return getattr(jc, model)(formula, table, family, **{"exposure": "exposure"} | options)


@functools.cache
def clean(model):
    return fit(model, BOOK)


def assert_as_clean(result, model):
    assert result.converged
    expected = clean(model).predict().to_numpy()
    np.testing.assert_allclose(result.predict(), expected, rtol=1e-6)


@each_model
def test_exposure_and_offsets_reach_every_output(model):
    table = BOOK.assign(log_exposure=np.log(BOOK["exposure"]))
    for result in (
        clean(model),
        fit(model, table, exposure=None, offset="log_exposure"),
        fit(model, table, "usage + age + offset(log(exposure))", exposure=None),
    ):
        assert_as_clean(result, model)
        assert result.llf == pytest.approx(clean(model).llf, abs=1e-6)
        assert result.deviance == pytest.approx(clean(model).deviance)
        np.testing.assert_allclose(result.predict(table), result.fittedvalues)
        twice = table.assign(exposure=2 * table.exposure, log_exposure=np.log(2 * table.exposure))
        np.testing.assert_allclose(result.predict(twice), 2 * result.fittedvalues)
        with pytest.raises(jc.JaxcredError, match=r"no column.*exposure"):
            result.predict(BOOK.drop(columns="exposure"))


def test_likelihood_and_null_deviance_with_exposure_are_statsmodels():
    poisson = sm.families.Poisson()
    peer = smf.glm("claims ~ usage + age", BOOK, family=poisson, exposure=BOOK["exposure"]).fit()
    for name in ("llf", "deviance", "null_deviance"):
        assert getattr(clean("glm"), name) == pytest.approx(getattr(peer, name), rel=1e-8)


@each_model
@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1950), (1, 20_200_000)])
def test_a_column_in_any_units_converges(model, scale, shift):
    result = fit(model, BOOK.assign(age=BOOK["age"] * scale + shift))
    assert_as_clean(result, model)
    assert result.bse["age"] * scale == pytest.approx(clean(model).bse["age"], rel=1e-5)


@each_model
@pytest.mark.parametrize("level", ["business", "private"])  # the base level, and another
def test_a_level_without_claims_is_named_and_harms_no_other(model, level):
    others = BOOK["usage"] != level
    with pytest.warns(jc.JaxcredWarning, match=f"usage = {level}"):
        result = fit(model, BOOK.assign(claims=BOOK["claims"] * others))
    # The level all but left out, in a table of the same shape that shares its compiled program.
    faint = np.where(others, 1, 1e-7)
    without = fit(model, BOOK.assign(claims=BOOK.claims * faint, exposure=BOOK.exposure * faint))
    assert result.converged
    np.testing.assert_allclose(result.predict()[others], without.predict()[others], rtol=1e-5)
    assert result.bse["age"] == pytest.approx(without.bse["age"], rel=1e-4)
    assert result.predict()[~others].max() < 1e-5


@each_model
def test_separation_by_a_number_is_named(model):
    table = BOOK.assign(age=(BOOK["age"] - 60).clip(0), claims=BOOK["claims"] * (BOOK["age"] <= 60))
    with pytest.warns(jc.JaxcredWarning, match=r"'age'.*separation"):
        fit(model, table)


@each_model
def test_aliased_and_constant_columns_are_dropped_and_named(model):
    table = BOOK.assign(born=2024 - BOOK["age"], year=2024)
    with pytest.warns(jc.JaxcredWarning, match="'born', 'year'"):
        result = fit(model, table, "usage + age + born + year")
    pd.testing.assert_series_equal(result.params, clean(model).params, rtol=1e-6)
    np.testing.assert_allclose(result.predict(table), clean(model).predict(), rtol=1e-6)


@each_model
def test_a_factor_with_one_level_is_dropped_and_named(model):
    with pytest.warns(jc.JaxcredWarning, match="'country'"):
        result = fit(model, BOOK.assign(country="FR"), "usage + age + country")
    assert_as_clean(result, model)
    with pytest.raises(jc.JaxcredError, match="'BE'"):
        result.predict(BOOK.assign(country="BE"))


@each_model
def test_counts_in_the_millions(model):
    rate = 1e7 * BOOK["exposure"] * np.exp(-0.01 * BOOK["age"])
    if model != "glm":
        rate *= BOOK["region"].str[1:].astype(int) % 4 + 1
    result = fit(model, BOOK.assign(claims=np.random.default_rng(1).poisson(rate)))
    assert result.converged
    assert abs(result.params["age"] + 0.01) < 4 * result.bse["age"] < 1e-5
    np.testing.assert_allclose(result.predict(), rate, rtol=1e-3)


@each_model
def test_exposures_near_zero_count_for_nearly_nothing(model):
    tiny = BOOK[:20].assign(exposure=np.logspace(-300, -10, 20), claims=0)
    result = fit(model, pd.concat([BOOK, tiny]))
    pd.testing.assert_series_equal(result.params, clean(model).params, rtol=1e-6)


@each_model
def test_amounts_over_ten_orders_of_magnitude(model):
    rng = np.random.default_rng(2)
    size = rng.uniform(0, 10 * np.log(10), len(BOOK))
    mean = np.exp(size) * (BOOK["region"].str[1:].astype(int) % 4 + 1)
    table = BOOK.assign(size=size, amount=rng.gamma(5, mean / 5))
    result = fit(model, table, "size", "gamma", "amount", exposure=None)
    assert result.converged
    assert abs(result.params["size"] - 1) < 4 * result.bse["size"] < 0.02


@each_model
def test_a_saved_fit_with_an_odd_index_comes_back_identical(model, tmp_path):
    result = fit(model, BOOK.set_index("area"))
    result.save(tmp_path / "fit")
    back = jc.load(tmp_path / "fit")
    assert back.summary() == result.summary()
    assert back.predict().equals(result.predict())
    assert back.premiums().equals(result.premiums())


@each_model
def test_a_new_fixed_level_is_refused_by_name(model):
    with pytest.raises(jc.JaxcredError, match=r"'usage'.*'taxi'.* row 1"):
        clean(model).predict(BOOK[:2].assign(usage=["private", "taxi"]))


@each_mixed_model
def test_a_new_group_gets_the_collectives_premium(model):
    new = BOOK[:5].assign(region="elsewhere")
    np.testing.assert_allclose(clean(model).predict(new), clean(model).predict(new, random="none"))


@each_mixed_model
def test_groups_with_one_row_have_little_credibility(model):
    table = BOOK.copy()
    table.loc[:2, "region"] = ["A", "B", "C"]
    result = fit(model, table)
    alone = result.premiums()[:3]
    assert result.converged and alone["z"].between(0.01, 0.5).all()
    moved = (alone["premium"] - alone["prior"]) / (alone["observed"] - alone["prior"])
    assert moved.between(0.01, 0.5).all()


def with_unused_categories(table):
    return table.assign(
        usage=pd.Categorical(table["usage"], ["bus", "private", "commute", "business"]),
        region=pd.Categorical(table["region"], ["none", *sorted(set(table["region"]))]),
    )


FORMS = {
    "unused categories": with_unused_categories,
    "duplicated index": lambda table: table.set_axis([7] * len(table)),
    "reversed index": lambda table: table.set_axis(table.index[::-1]),
    "group in the index": lambda table: table.set_index(["region", "policy"]),
    "nullable": lambda table: table.convert_dtypes(),
    "arrow dtypes": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda table: table.astype(object),
    "small integers": lambda table: table.astype({"age": "int8", "claims": "uint8"}),
    "polars": pl.from_pandas,
    "lazy polars": lambda table: (
        pl.from_pandas(table).lazy().cast({"usage": pl.Categorical, "age": pl.Decimal(6, 2)})
    ),
    "arrow table": pa.table,
}


@each_model
@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_the_table_gives_the_same_fit(model, form):
    table = FORMS[form](BOOK)
    result = fit(model, table)
    assert_as_clean(result, model)
    np.testing.assert_allclose(clean(model).predict(table), clean(model).predict())
    if isinstance(table, pd.DataFrame):
        assert result.predict().index.equals(table.index)
        pd.testing.assert_frame_equal(table, FORMS[form](BOOK))
    if model != "glm":
        assert result.premiums().index.tolist() == sorted(set(BOOK["region"]))


@each_model
@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
@pytest.mark.parametrize("name", ["claims", "usage", "age", "exposure"])
def test_a_null_is_refused_or_dropped(model, backend, name):
    table = pd.concat([BOOK, BOOK[:1]], ignore_index=True).convert_dtypes(dtype_backend=backend)
    table.loc[900, name] = None
    with pytest.raises(jc.JaxcredError, match=f"'{name}' is missing.* row 900"):
        fit(model, table)
    with pytest.warns(jc.JaxcredWarning, match="Dropped 1 of 901"):
        assert_as_clean(fit(model, table, missing="drop"), model)


@each_model
def test_column_names_with_spaces(model):
    table = BOOK.rename(columns={"age": "driver age", "claims": "n claims", "exposure": "in force"})
    result = fit(model, table, "usage + `driver age`", response="`n claims`", exposure="in force")
    assert_as_clean(result, model)


@each_model
@pytest.mark.parametrize(
    ("age", "message"),
    [
        (BOOK["age"].astype(str).mask(BOOK.index == 4, "?"), r"'\?' in row 4"),
        (BOOK["age"].astype(object).mask(BOOK.index % 3 == 1, "unknown"), "'unknown' in rows 1, 4"),
        ((BOOK["age"] + 0.5).astype(str), "numbers as text"),
        (pd.to_datetime(BOOK["age"], unit="D"), "dates"),
        (pd.to_datetime(BOOK["age"], unit="D").astype(str), "dates"),
    ],
    ids=["one word", "many words", "text", "dates", "dates as text"],
)
def test_a_column_never_becomes_a_factor_by_accident(model, age, message):
    with pytest.raises(jc.JaxcredError, match=rf"'age'.*{message}.*C\(age\)"):
        fit(model, BOOK.assign(age=age))


@pytest.mark.parametrize(
    ("labels", "term"),
    [(["1", "2", "3+"], "usage"), (["01", "02", "NA"], "usage"), (["1", "2", "x"], "C(usage)")],
)
def test_labels_that_look_like_numbers_can_be_a_factor(labels, term):
    usage = BOOK["usage"].map(dict(zip(["business", "commute", "private"], labels, strict=True)))
    assert_as_clean(fit("glm", BOOK.assign(usage=usage), f"{term} + age"), "glm")

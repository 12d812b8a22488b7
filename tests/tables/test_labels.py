import datetime
import decimal
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc
from jaxcred.model_frame.model_data import ModelData
from jaxcred.tables.columns import column, levels, match, to_frame

BIG = 202_400_000_000_000_000
LOSSES = [10, 12, 30, 34, 20, 18]
PREMIUMS = [11.1721068, 31.7982196, 19.0296736]  # actuar's cm
NFC, NFD = (unicodedata.normalize(form, "Zürich") for form in ("NFC", "NFD"))
SAME = [
    (101, "101"),
    (101.0, "101"),
    (101, "101.0"),
    (1000, "01000"),
    (BIG + 1, str(BIG + 1)),
    (2**64 + 1, str(2**64 + 1)),
    (np.float32(0.1), "0.1"),
    (decimal.Decimal("101.00"), "101"),
    (NFC, NFD),
    (b"A7", "A7"),
    (datetime.date(2020, 1, 31), "2020-01-31"),
    (datetime.date(2020, 1, 31), pd.Timestamp("2020-01-31")),
    (True, "TRUE"),
    ("Yes", "yes"),
]
APART = [
    ("1.1", "1.10"),
    ("01000", "1000"),
    ("North", "north"),
    (BIG + 1, float(BIG)),
    (BIG + 1, str(BIG)),
    (np.uint64(BIG + 1), BIG),
    ("yes", "no"),
]


@pytest.mark.parametrize(
    ("pair", "same"), [(p, True) for p in SAME] + [(p, False) for p in APART], ids=ascii
)
def test_fitting_and_prediction_agree_on_what_is_one_level(pair, same):
    found = [levels(pd.Series(cells, dtype=object)) for cells in (pair, pair[::-1])]
    assert found[0].labels.tolist() == found[1].labels.tolist()
    assert len(found[0].labels) == 2 - same
    for known, new in (pair, pair[::-1]):
        assert match(pd.Index(np.array([known])), pd.Index(np.array([new]))) == [same - 1]


def test_a_number_that_two_texts_stand_for_is_the_one_that_spells_it():
    assert match(pd.Index(["01", "1", "02", "002"]), pd.Index([1, 2, "x"])).tolist() == [1, -1, -1]


def test_a_float32_is_found_widened_or_as_it_is_written():
    known = pd.Index(np.array([0.1, 0.2], np.float32))
    assert match(known, pd.Index([float(known[1]), 0.1, 0.3])).tolist() == [1, 0, -1]


def test_a_category_keeps_its_order_when_spellings_join():
    found = levels(pd.Series(pd.Categorical([7, "7", "z", None], ["unused", "z", "7", 7])))
    assert (found.labels.tolist(), found.codes.tolist()) == (["z", "7"], [1, 1, 0, -1])


IDS = [BIG, BIG, BIG + 1, BIG + 1, BIG + 1000, BIG + 1000, None]
CONTAINERS = {
    "lists": dict,
    "lists with NaN": lambda d: {k: [np.nan if x is None else x for x in v] for k, v in d.items()},
    "arrow": pa.table,
    "batch": pa.record_batch,
    "arrow arrays": lambda d: {k: pa.array(v) for k, v in d.items()},
    "polars": pl.DataFrame,
    "lazy": pl.LazyFrame,
    "polars series": lambda d: {k: pl.Series(v) for k, v in d.items()},
    "polars objects": lambda d: pl.DataFrame(d, {"fleet": pl.Object, "loss": pl.Int64}),
    "masked": lambda d: d | {"fleet": np.ma.masked_equal([i or 0 for i in d["fleet"]], 0)},
    "dictionary": lambda d: d | {"fleet": pa.array(d["fleet"]).dictionary_encode("encode")},
    "arrow in pandas": lambda d: pa.table(d).to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_long_ids_beside_a_gap_stay_apart(container):
    table = CONTAINERS[container]({"fleet": IDS, "loss": [*LOSSES, 5]})
    with pytest.warns(jc.JaxcredWarning, match="Dropped 1 of 7"):
        fit = jc.buhlmann_straub(table, ratio="loss", group="fleet", missing="drop")
    assert fit.premiums().index.tolist() == IDS[:6:2]
    assert_allclose(fit.predict({"fleet": [BIG + 1, 0.5, BIG + 2]}), [PREMIUMS[1], *[62 / 3] * 2])


def test_ids_that_came_as_floats_get_a_warning():
    table = pd.DataFrame({"fleet": IDS[:6], "loss": LOSSES})
    with pytest.warns(jc.JaxcredWarning, match="too long to keep every digit"):
        ModelData("loss ~ (1 | fleet)", table.astype(float), jc.family("normal"))
    fit = jc.buhlmann_straub(table, ratio="loss", group="fleet")
    with pytest.warns(jc.JaxcredWarning, match="too long to keep every digit"):
        fit.predict(table.astype(float))


def dictionary(ordered):
    return pa.DictionaryArray.from_arrays([0, 1, 2], ["low", "mid", "high"], ordered=ordered)


DECLARED = ["low", "mid", "high"]


@pytest.mark.parametrize(
    ("table", "declared"),
    [
        (pa.table({"g": dictionary(True)}), True),
        (pa.table({"g": dictionary(False)}), False),
        ({"g": dictionary(True)}, True),
        ({"g": dictionary(False)}, False),
        (pa.table({"g": dictionary(True)}).to_pandas(types_mapper=pd.ArrowDtype), True),
        (pa.table({"g": dictionary(False)}).to_pandas(types_mapper=pd.ArrowDtype), False),
        (pa.table(pd.DataFrame({"g": pd.Categorical(DECLARED, DECLARED)})), True),
        (pl.DataFrame({"g": pl.Series(DECLARED, dtype=pl.Enum(DECLARED))}), True),
        (pl.DataFrame({"g": pl.Series(DECLARED, dtype=pl.Categorical)}), False),
        (pa.table({"g": pa.array(DECLARED, pa.string_view())}), False),
    ],
)
def test_only_a_declared_order_is_kept(table, declared):
    found = levels(column(to_frame(table), "g"))
    assert found.labels.tolist() == (DECLARED if declared else sorted(DECLARED))
    assert found.labels[found.codes].tolist() == DECLARED


@pytest.mark.parametrize("twin", ["north", "North ", "Nor th", "North\xa0", "NORTH"])
@pytest.mark.parametrize("terms", ["g", "C(g)", "(1 | g)", "I(g == 'North')"])
def test_levels_that_differ_only_in_case_or_spaces_get_a_warning(terms, twin):
    table = {"g": ["North", twin, "South"] * 2, "y": LOSSES}
    with pytest.warns(jc.JaxcredWarning, match="differ only in case or spaces"):
        assert ModelData(f"y ~ {terms}", table, jc.family("normal")).notes


@pytest.mark.parametrize("rare", [[], [None], ["ab", None, "é", "ab", "A"]])
def test_a_long_text_column_keeps_its_rare_levels(rare):
    cells = ["b", *rare, *["c", "a", "b"] * 7000]
    codes, labels = levels(pd.concat([pd.Series(cells[:9000]), pd.Series(cells[9000:])]))
    assert labels.tolist() == sorted(set(cells) - {None})
    assert np.array([*labels, None])[codes].tolist() == cells


def test_twins_are_found_among_many_ids():
    ids = [f"PN{i}" for i in range(1500)]
    ModelData("y ~ (1 | g)", {"g": ids, "y": 1.0}, jc.family("normal"))
    with pytest.warns(jc.JaxcredWarning, match="'PN77' and 'pn77'"):
        ModelData("y ~ (1 | g)", {"g": [*ids, "pn77"], "y": 1.0}, jc.family("normal"))
    with pytest.raises(jc.JaxcredError, match="did you mean 'PN77'"):
        ModelData("y ~ g", {"g": ids, "y": 1.0}, jc.family("normal")).new_sample({"g": ["PN77 "]})


def test_a_new_group_that_is_nearly_a_known_one_gets_a_warning():
    fit = jc.buhlmann_straub({"g": [*"AABBCC"], "y": LOSSES}, ratio="y", group="g")
    with pytest.warns(jc.JaxcredWarning, match="'a' for 'A'"):
        assert_allclose(fit.predict({"g": ["a", "B"]}), [fit.collective, PREMIUMS[1]])


@pytest.mark.parametrize(
    ("cells", "y", "success"),
    [
        (["Yes", "no"], [1, 0], "Yes"),
        (["YES", "yes", " No", "NO"], [1, 1, 0, 0], "YES"),
        (["True", "false", False], [1, 0, 0], "True"),
        (["No", "No"], [0, 0], "yes"),
        (["Y", "n"], [1, 0], "Y"),
        (["Lapsed", "active"], [1, 0], "Lapsed"),
        (pd.Categorical(["Yes", "no"]), [1, 0], "Yes"),
        (pd.Categorical(["kept", "lost"], ["lost", "kept"]), [1, 0], "kept"),
        (pd.Categorical(["yes", "no"], ["yes", "no"], ordered=True), [0, 1], "no"),
        ([True, False], [1, 0], "True"),
        (["1", 0, "0"], [1, 0, 0], "1"),
        (["0.2", "0.5"], [0.2, 0.5], "1"),
    ],
)
def test_the_success_is_named_and_follows_from_the_labels_alone(cells, y, success):
    for step in (1, -1):
        data = ModelData("y ~ 1", {"y": cells[::step]}, jc.family("binomial"))
        assert (data.measures.y.tolist(), data.facts) == (y[::step], {"Success": success})


def test_a_doubtful_success_gets_a_warning_or_is_refused():
    def read(cells):
        return ModelData("y ~ 1", {"y": cells}, jc.family("binomial")).measures.y.tolist()

    with pytest.warns(jc.JaxcredWarning, match="success of 'y' is 'no'"):
        assert read(pd.Categorical(["yes", "no"], ["yes", "no"])) == [0, 1]
    with pytest.warns(jc.JaxcredWarning, match="taken as one"):
        assert read(["Lost", "lost", "kept"]) == [1, 1, 0]
    with pytest.raises(jc.JaxcredError, match="needs two levels"):
        read(["yes", "no", "maybe"])


def test_covariances_find_their_clusters_by_label():
    estimates, variances = {1: [1.0], 2: [2.0], 3: [4.0]}, {"3": 1.0, "1": 0.5, "2": 0.2}
    expected = jc.combine([1.0, 2.0, 4.0], [0.5, 0.2, 1.0]).params
    assert_allclose(jc.combine(estimates, variances).params, expected)
    with pytest.raises(jc.JaxcredError, match="twice"):
        jc.combine(estimates | {"1": [3.0]}, 1.0)

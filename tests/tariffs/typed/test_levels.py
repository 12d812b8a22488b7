"""Levels as people spell them, and those that no value could match."""

import numpy as np
import pytest

import jaxcred as jc


def places(levels, values):
    """Each value's level, counted from 1. The one after the last is (other)."""
    table = {level: place for place, level in enumerate([*levels, "(other)"], 1)}
    return jc.read_tariff({"x": table}, base_rate=1).predict({"x": values}).tolist()


@pytest.mark.parametrize(
    ("levels", "values"),
    [
        (["$0 - $9,999", "$10,000 - $24,999"], [9999, 10_000, 25_000]),
        (["bis 9.999 €", "10.000 € – 19.999 €"], [9999, 10_000, 20_000]),
        (["Under £10k", "£10k-£1.5m"], [9999, 1.5e6, 1.6e6]),
        (["0-9,999 miles", "10,000+ miles"], [9999, 10_000, -1]),
        (["up to 1 200 kg", "over 1 200 kg up to 2 000 kg"], [1200, 1200.5, 2001]),
        (["100,000", "1,000,000"], [100_000, 1_000_000, 5]),
        (["$500", "$1,000"], ["500", "$1,000", "750"]),
        (["No claims", "1 claim", "2-3 claims"], ["no claims", "1", "3", "4"]),
        (["2009 and older", "2020 or newer"], [2009, 2020, 2010]),
        (["pre-2010", "after 2019"], [2009, 2020, 2010]),
        (["10 years or older", "3 years or newer"], [10, 3, 4]),
        (["Age 17-20", "Age 70 and older"], [17, 70, 30]),
        (["between 1 and 5 sq m", "at least 9 sq m"], [5, 9, 7]),
        (["Unknown", "18-25", "26-64"], ["unknown", 18, 64, 65]),
        (["0-10%", "11-50%"], [10, 11, 60]),
        (["<0.7", "0.7 to <0.9"], np.float32([0.6, 0.7, 0.9])),
        (["1.10", "1.2"], ["1.10", "1.2", "1.1"]),
    ],
)
def test_each_value_finds_its_level(levels, values):
    assert places(levels, values) == list(range(1, len(values) + 1))


@pytest.mark.parametrize(
    ("levels", "values", "message"),
    [
        (["18-25", "26-64"], [25.5], "outside its bands.*25.5"),
        (["18-25", "26-64"], ["18-24"], "outside its bands"),
        (["18-25", "26 or so"], [30], "'26 or so' is no band"),
        (["0", "1", "2 or so"], [0], "'2 or so', in the entry 'x'.*can match no value"),
        (["6-11 months", "1-2 years"], [1], "can match no value"),
        (["young", "old"], [20], "'young', in the entry 'x'.*can match no value"),
        (["0-10%", "11-50%"], [0.3], "fractions"),
    ],
)
def test_other_hides_no_level_that_was_not_understood(levels, values, message):
    with pytest.raises(jc.JaxcredError, match=message):
        places(levels, values)


@pytest.mark.parametrize(
    ("levels", "values", "message"),
    [
        (["New", "1-3"], [0, 2], "'New'.*so 0 got"),
        (["Male", "Female"], ["M", "F"] * 10, "No row has a listed level"),
        (["1.10", "1.20"], ["1.1", "1.10"], "priced as numbers"),
    ],
)
def test_a_doubtful_match_gets_a_warning(levels, values, message):
    with pytest.warns(jc.JaxcredWarning, match=message):
        places(levels, values)


def test_a_column_with_its_unit_in_brackets_is_no_call():
    made = jc.read_tariff({"power(kW)": {"<50": 2, "50+": 3}}, base_rate=1)
    assert made.predict({"power(kW)": [20, 60]}).tolist() == [2, 3]

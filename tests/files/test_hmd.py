import gzip
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcred as jc

TEXT = """Ruritania, Deaths (period 1x1), \tLast modified: 01 Jan 2020

  Year          Age             Female            Male           Total
  1958         109                 1.50            0.25            1.75
  1958         110+                   .            2.00               .
  1959-        109                 3.00            4.00            7.00
  1959+        109                 5.00            6.00           11.00
  1960+        109                 0.00            1.00            1.00
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("hmd") / "Deaths_1x1.txt"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jc.read_hmd(path, **options)

    return read


def test_iceland_as_it_comes(data_path):
    path = data_path("ISL.Deaths_1x1.txt")
    table = jc.read_hmd(path)
    assert table.attrs["title"].startswith("Iceland, Deaths")
    assert table.age.tolist() == list(range(111)) * 5
    assert table.open_age.tolist() == (table.age == 110).tolist()
    expected = np.loadtxt(path, skiprows=3, usecols=(0, 2, 3, 4))
    np.testing.assert_array_equal(table[["year", "female", "male", "total"]], expected)


@pytest.mark.parametrize(("territory", "kept"), [("after", 5), ("before", 3)])
def test_a_year_with_two_territories_is_counted_once(read, territory, kept):
    with pytest.warns(jc.JaxcredWarning, match="1959 for two territories"):
        table = read(TEXT, territory=territory)
    assert table.year.tolist() == [1958, 1958, 1959, 1960]
    np.testing.assert_array_equal(table.female, [1.5, np.nan, kept, 0])


@pytest.mark.parametrize(
    "content",
    [
        TEXT.split("\n", 2)[2],
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(TEXT.encode("utf-8-sig"), mtime=0),
    ],
    ids=["no title", "windows", "packed"],
)
def test_other_forms_of_the_file_read_the_same(read, content):
    table = read(content, territory="both")
    assert table.territory.tolist() == ["", "", "-", "+", "+"]
    assert table.male.tolist() == [0.25, 2, 4, 6, 1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("110+", "105-109", "Line 5 .* not a single age"),
        ("1960+", "1960-1964", "not a single year"),
        ("0.25", "0,25", "'0,25' in column 'male'"),
        ("0.25", "-0.25", "not a number"),
        ("0.25", "", "4 values for the header's 5"),
        ("1959+", "1959-", "Line 7 .* repeats"),
        ("Female", "Male", "each column once"),
        (TEXT, "<html>Please log in</html>", "no header"),
    ],
)
def test_a_flaw_is_named(read, old, new, message):
    with pytest.raises(jc.JaxcredError, match=message):
        read(TEXT.replace(old, new))


def test_a_life_table_keeps_both_lx_and_its_capital(read):
    table = read(
        "Ruritania, Life tables (period 1x1), Females\n\n"
        "Year Age mx qx ax lx dx Lx Tx ex\n"
        "1980 0 0.00410 0.00409 0.06 100000 409 99617 8011232 80.11\n"
    )
    assert list(table)[:5] == ["year", "age", "mx", "qx", "ax"]
    assert table.loc[0, ["lx", "Lx", "Tx"]].tolist() == [100_000, 99_617, 8_011_232]


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.integers(0, len(TEXT)), st.integers(0, 30), st.binary(max_size=4) | st.text("09.+-e \n"))
def test_a_damaged_file_gives_a_table_or_our_error(read, start, length, patch):
    patch = patch.encode() if isinstance(patch, str) else patch
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.JaxcredWarning)
        try:
            table = read(TEXT.encode()[:start] + patch + TEXT.encode()[start + length :])
        except jc.JaxcredError:
            return
    assert not table.duplicated(["year", "age"]).any()
    assert not np.isinf(table.to_numpy(float)).any()

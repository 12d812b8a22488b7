"""Every file is read or gets a clear error, and the limits hold."""

import bz2
import contextlib
import gzip
import io
import tracemalloc
import zipfile

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcred as jc
from jaxcred.tables import limits

pytestmark = pytest.mark.filterwarnings("ignore::jaxcred.JaxcredWarning")
seeded = settings(max_examples=200, derandomize=True, deadline=None, database=None)

CELLS = [
    "",
    " ",
    "a",
    "NA",
    "Total",
    "0",
    "01",
    "-1",
    "1.5",
    "1,5",
    "1.234",
    "1,234",
    "1e999",
    "5%",
]
CELLS += ["$3", "(2)", "+1", "9" * 19, "true", "é", "٣", "inf", "1.", ".", "'=1", "1 000", '"']


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "file"


def read_or_refuse(path, content):
    path.write_bytes(content)
    try:
        assert isinstance(jc.read_table(path), pd.DataFrame)
    except jc.JaxcredError as error:
        assert str(error).isprintable()


@seeded
@given(
    st.lists(st.sampled_from([*CELLS, *",;\t\n\r" * 3, "\0", "sep=", "\ufeff"]), max_size=30),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_any_text(path, pieces, encoding):
    read_or_refuse(path, "".join(pieces).encode(encoding, "replace"))


@seeded
@given(st.lists(st.lists(st.sampled_from(CELLS), min_size=2, max_size=2), max_size=5))
def test_any_cells(path, rows):
    read_or_refuse(path, "\n".join(map(";".join, [["x", "y"], *rows])).encode())


@seeded
@given(st.binary(max_size=60))
def test_any_bytes(path, content):
    read_or_refuse(path, content)


@pytest.mark.parametrize("ending", ["csv.gz", "csv.bz2", "csv.xz", "csv.zip", "xlsx", "parquet"])
def test_any_damage(path, ending):
    jc.write_table({"g": ["a", "b"], "x": [1.5, 2]}, whole := path.with_name(f"whole.{ending}"))
    content = whole.read_bytes()
    for at in range(0, len(content), len(content) // 40 + 1):
        read_or_refuse(path, content[:at])
        read_or_refuse(path, content[:at] + bytes([content[at] ^ 0x55]) + content[at + 1 :])


@seeded
@given(
    st.lists(st.floats(-1e12, 1e12).map(lambda x: round(x, 2)), min_size=1, max_size=4),
    st.sampled_from([",.", ".,", " ,", "'."]),
)
def test_amounts_in_any_convention_keep_their_value(path, amounts, marks):
    cells = [f"{x:,.2f}".translate(str.maketrans(",.", marks)) for x in amounts]
    path.write_text("g;x\n" + "".join(f"a;{cell}\n" for cell in cells))
    assert jc.read_table(path)["x"].tolist() == amounts


@contextlib.contextmanager
def refused_within(size):
    tracemalloc.start()
    try:
        with pytest.raises(jc.JaxcredError, match="limit of"):
            yield
        assert tracemalloc.get_traced_memory()[1] < size
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress])
def test_a_file_that_unpacks_to_gigabytes_is_refused_early(path, pack):
    path.write_bytes(pack(b"0" * 10_000_000) * 400)
    with refused_within(2 * limits.FILE_FREE_BYTES):
        jc.read_table(path)


def test_an_archive_is_refused_by_its_declared_size(path, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 1_000_000)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("book.csv", "0" * 5_000_000)
    with refused_within(2_000_000):
        jc.read_table(path)


def test_one_far_cell_does_not_exhaust_memory(path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "x", 1
    book.save(content := io.BytesIO())
    path.write_bytes(content.getvalue())
    with pytest.raises(jc.JaxcredError, match="1,048,576 rows and 16,384 columns, over the limit"):
        jc.read_table(path)


def test_too_many_columns_are_refused(path):
    path.write_text("a," * 100_000)
    with pytest.raises(jc.JaxcredError, match="limit of 20,000 columns"):
        jc.read_table(path)

import csv
import datetime
import os
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from python_calamine import CalamineWorkbook

import jaxcred as jc
from jaxcred.files.atomic import whole_file
from jaxcred.files.sheet_formats import load_sheet

LABELS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "'=x", "01000", "NA", "Liège", 'a "b", c', "a\nb"]
TABLE = pd.DataFrame(
    {"=premium": np.linspace(-1, 1, 10) / 3, "count": range(10)}, pd.Index(LABELS, name="group")
)


@pytest.mark.parametrize("ending", ["csv", "tsv", "csv.gz", "csv.zip", "tsv.xz", "xlsx", "parquet"])
def test_a_table_comes_back_as_it_was_written(tmp_path, ending):
    table = TABLE.drop("'=x") if ending == "xlsx" else TABLE
    jc.write_table(table, path := tmp_path / f"out.{ending}")
    pd.testing.assert_frame_equal(jc.read_table(path), table.reset_index(), rtol=1e-15)


def test_no_label_becomes_a_formula(tmp_path):
    jc.write_table(TABLE, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert all(cell[0] not in "=+-@" for cell in [*header, *(row[0] for row in rows)])
    assert float(rows[0][1]) == -1 / 3

    jc.write_table(TABLE, tmp_path / "out.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert [cell.value for cell in sheet["A"]] == ["group", *LABELS]
    assert {cell.data_type for cell in (*sheet["A"], sheet["B1"])} == {"s"}


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet"])
def test_odd_columns_can_be_written(tmp_path, ending):
    table = pd.DataFrame(
        {"mixed": [1, "a\x1b"], "band": pd.cut([1, 2], [0, 1, 2]), "x": [np.inf, np.nan]}
    )
    jc.write_table(table, path := tmp_path / f"out.{ending}")
    back = jc.read_table(path)
    assert back["band"].tolist() == ["(0, 1]", "(1, 2]"]
    np.testing.assert_array_equal(back["x"], table["x"])


def test_polars_frames_are_written(tmp_path):
    jc.write_table(pl.DataFrame({"x": [1, 2]}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().split() == ["x", "1", "2"]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "out.csv").write_text("old")
    with pytest.raises(jc.JaxcredError, match="No space"), whole_file(path) as file:
        file.write(b"half")
        raise OSError(28, "No space left on device")
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and links")
def test_a_private_file_stays_private_and_a_link_stays_a_link(tmp_path):
    (target := tmp_path / "target.csv").touch(0o600)
    (link := tmp_path / "link.csv").symlink_to(target)
    jc.write_table(TABLE, link)
    assert link.is_symlink()
    assert target.stat().st_size and target.stat().st_mode & 0o777 == 0o600


def test_an_unknown_ending_is_refused(tmp_path):
    with pytest.raises(jc.JaxcredError, match=r"end its name with \.csv"):
        jc.write_table(TABLE, tmp_path / "out.xls")


def test_decimals_dates_and_escapes_reach_excel_as_they_are(tmp_path):
    day, noon = datetime.date(2024, 1, 31), datetime.datetime(2024, 1, 31, 12)
    same = [day, noon, noon.time(), "_x0020_", "a_x005F_x0041_", "a\rb", " a ", True]
    changed = {
        Decimal("123.45"): 123.45,
        Decimal("NaN"): "",
        Decimal(10**17 + 1): "100000000000000001",
        np.datetime64(noon): noon,
        datetime.date(1899, 1, 1): "1899-01-01",
    }
    cells = pd.Series([*same, *changed], dtype=object)
    jc.write_table({"_x0041_": cells}, path := tmp_path / "out.xlsx")
    rows = load_sheet(book := CalamineWorkbook.from_path(path), book.sheet_names[0]).to_python()
    assert [cell for (cell,) in rows] == ["_x0041_", *same, *changed.values()]
    with pytest.raises(jc.JaxcredError, match="32,767 characters"):
        jc.write_table({"text": ["x" * 40_000]}, path)


def test_characters_that_xml_lacks_leave_the_workbook_whole(tmp_path):
    jc.write_table({"name": ["a\ufffe", "_x0041\uffff"]}, path := tmp_path / "out.xlsx")
    stored = [cell.value for cell in openpyxl.load_workbook(path).active["A"]]
    assert stored == ["name", "a_xFFFE_", "_x005F_x0041_xFFFF_"]

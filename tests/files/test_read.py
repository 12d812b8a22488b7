import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

import jaxcred as jc
from jaxcred.files.text import read_text

CLEAN = pd.DataFrame(
    {
        "postcode": ["01000", "01000", "20095", "75001"],
        "region": ["Liège", "NA", "Paris, Nord", "Zürich"],
        "sum insured": [125000, 950, 1500000, 45000],
        "exposure": [0.5, 1.0, 0.125, 0.875],
        "amount": [0.0, 1250.75, -15.5, 10432.1],
    }
)
CSV = CLEAN.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)
EUROPEAN = """postcode;region;sum insured;exposure;amount
01000;Liège;125.000;0,5;0
01000;NA;950;1;1.250,75
20095;Paris, Nord;1.500.000;0,125;-15,5
75001;Zürich;45.000;0,875;10.432,1
"""
AMERICAN = """postcode,region,sum insured,exposure,amount
01000,Liège,"125,000",50%,$0.00
01000,NA,950,100%,"$1,250.75"
20095,"Paris, Nord","1,500,000",12.5%,($15.50)
75001,Zürich,"45,000",87.5%,"$10,432.10"
"""


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "book"
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jc.read_table(path, **options)

    return read


ROWS = [list(CLEAN), *CLEAN.to_numpy().tolist()]
TWINS = {
    "clean": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "utf-32": CSV.encode("utf-32"),
    "windows line ends": CSV.replace("\n", "\r\n"),
    "old mac line ends": CSV.replace("\n", "\r"),
    "no last line end": CSV.strip(),
    "tabs": CLEAN.to_csv(index=False, sep="\t"),
    "bars": CLEAN.to_csv(index=False, sep="|"),
    "decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "european thousands": EUROPEAN,
    "spaces for thousands": EUROPEAN.replace(".", "\u202f"),
    "excel's separator line": "sep=;\n" + EUROPEAN,
    "money and percentages": AMERICAN,
    "title": "Motor book, as of today\n\n" + CSV,
    "title as wide as the table": "Motor book, 2020, final, all regions, gross\n" + CSV,
    "title wider than the table": "a, b, c, d, e, f, g\n" + CSV,
    "codes kept as text for excel": CSV.replace("01000", '="01000"'),
    "padded titles": "Motor book;;;;\nYear;2020;;;\n;;;;\n" + EUROPEAN,
    "single quotes": CLEAN.to_csv(index=False, quotechar="'", quoting=csv.QUOTE_NONNUMERIC),
    "single quotes around all": CLEAN.to_csv(index=False, quotechar="'", quoting=csv.QUOTE_ALL),
    "single quotes where needed": CLEAN.to_csv(index=False, quotechar="'"),
    "single quotes and tabs": CLEAN.to_csv(index=False, sep="\t", quotechar="'", quoting=2),
    "description with colons": "Book:,Motor,a,b,c\nYear:,2020,,,\nBy:,Us,a,b,c\n" + CSV,
    "description as wide as the table": "Book,a,b,c,d\n" * 9 + "\n" + CSV,
    "empty rows": f"\n{HEADER}\n\n,,,,\n{BODY}  \n\n",
    "padded cells": CSV.replace(",", " , ").replace(" ,  Nord", ", Nord"),
    "empty last column": CSV.replace("\n", ",\n"),
    "repeated header": CSV + "\ufeff" + HEADER,
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "zstandard": pa.compress(CSV.encode(), "zstd", asbytes=True),
    "zip": zipped({"book.csv": CSV, "__MACOSX/._book.csv": "x"}),
    "parquet": CLEAN.to_parquet(),
    "parquet with an index": CLEAN.set_index("postcode").to_parquet(),
    "excel": workbook(book=ROWS),
    "excel with a title": workbook(
        notes=[["Read me"]], book=[[None, "Motor"], [], *([None, *row] for row in ROWS)]
    ),
    "excel with numbers as text": workbook(book=[r.split(";") for r in EUROPEAN.splitlines()]),
}


@pytest.mark.parametrize("form", TWINS)
def test_a_file_reads_as_its_clean_twin(read, form):
    pd.testing.assert_frame_equal(read(TWINS[form]), CLEAN)


@pytest.mark.parametrize("name", ["belgian_motor.csv.gz", "workers_comp.csv"])
def test_real_files_read_as_in_pandas(data_path, real, name):
    pd.testing.assert_frame_equal(jc.read_table(data_path(name)), real(name))


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1252", ["Liège", "Zürich", "Málaga"]),
        ("cp1252", ["Besançon", "Tromsø", "São Paulo"]),
        ("cp1251", ["Москва", "Новосибирск", "Екатеринбург"]),
    ],
)
def test_a_code_page_is_guessed_aloud(read, encoding, towns):
    content = ("town,claims\n" + "".join(f"{town},1\n" for town in towns)).encode(encoding)
    with pytest.warns(jc.JaxcredWarning, match=f"encoding='{encoding}'.*--encoding"):
        assert read(content)["town"].tolist() == towns
    assert read(content, encoding=encoding)["town"].tolist() == towns


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("g;x\na;1.234\nb;950\n", "'1.234' in row 2.*--decimal", {"decimal": ","}, [1234, 950]),
        ("g;x\na;1,234\nb;950\n", "'1,234' in row 2.*--decimal", {"decimal": ","}, [1.234, 950]),
        ("g;x\na;1,5\nb;2.5\n", "two ways.*--text", {"text": "x"}, ["1,5", "2.5"]),
        ("1,2\n3,4\ng,x\na,5\n", "Row 1 holds numbers.*--skip-rows", {"skip_rows": 2}, [5]),
        (
            workbook(old=[["g", "x"], ["a", 1]], new=[["g", "x"], ["a", 2]]),
            "'old', 'new'.*sheet=.*--sheet",
            {"sheet": "new"},
            [2],
        ),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, message, options, expected):
    with pytest.raises(jc.JaxcredError, match=message):
        read(content)
    assert read(content, **options)["x"].tolist() == expected


def test_a_likely_thousands_mark_is_read_aloud(read):
    with pytest.warns(jc.JaxcredWarning, match="'1,234'.*--decimal"):
        assert read('g,x\na,"1,234"\nb,950\n')["x"].tolist() == [1234, 950]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        ("Ruritania, Life tables\n\n Year Age lx Lx\n" + " 1980 0 9 8\n" * 9, "read_hmd"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Row 3 has 3 cells"),
        ("a,b,c\n1,2,3\n3,4\n6,7,8\n", "Row 3 has 2 cells"),
        ('a,b\n1,"x\n2,y\n3,z\n', "quotation mark in row 2"),
        ('a,b\n1,"x\n2,"y\n3,z\n', "quotation mark in row 2"),
        ("town,x\nLiège,1\n".encode() + "Liège,2\n".encode("cp1252"), "partly UTF-8.*line 3"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "not text"),
        (gzip.compress(CSV.encode())[:-9], "damaged"),
        (CLEAN.to_parquet()[:-20], "damaged Parquet"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "password"),
        (zipped({"a.csv": CSV, "b.csv": CSV}), "2 files, 'a.csv', 'b.csv'"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_broken_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(jc.JaxcredError, match=message):
        read(content)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no file .*nothing\.csv"):
        jc.read_table(tmp_path / "nothing.csv")


def test_missing_values_and_identifiers(read):
    table = read("x,id,flag\n1,9007199254740993,TRUE\nNA,9007199254740992,false\n,,true\n")
    np.testing.assert_array_equal(table["x"], [1, np.nan, np.nan])
    assert table["id"].nunique() == 2
    assert table["flag"].tolist() == [True, False, True]


def test_a_stray_word_is_named_and_never_fitted_as_a_factor(read):
    ages = [f"{20 + i},5" for i in range(30)]
    ages[7] = "unknown"
    content = "claims;age\n" + "".join(f"{i % 3};{age}\n" for i, age in enumerate(ages))
    with pytest.warns(jc.JaxcredWarning, match="'age'.*'unknown' in row 9"):
        table = read(content)
    with pytest.raises(jc.JaxcredError, match=r"'age'.*'unknown' in row 7"):
        jc.glm("claims ~ age", table, "poisson")


def test_bands_are_labels(read):
    assert read("doors,x\n1,1\n2,1\n3+,1\n")["doors"].tolist() == ["1", "2", "3+"]


def test_totals_and_notes_below_the_table_are_left_out_aloud(read):
    with pytest.warns(jc.JaxcredWarning) as caught:
        table = read("g,x\na,1\nb,2\nTotal,3\n\nSource: ledger\n")
    assert table.to_dict("list") == {"g": ["a", "b"], "x": [1, 2]}
    assert "ledger" in str(caught[0].message)
    assert "row 4" in str(caught[1].message)
    with pytest.warns(jc.JaxcredWarning, match="Row 4 was kept"):
        assert len(read("g,x\na,1\nb,2\nTotal,7\n")) == 3
    assert len(read("cover,x\nTotal,1\nPartial,2\nTotal,3\n")) == 3


def test_names_may_be_numbers_or_absent(read):
    assert list(read("origin,1,2\n2001,5,6\n2002,7,\n")) == ["origin", "1", "2"]
    assert list(read(",x,y\n0,5,6\n1,7,8\n")) == ["column_1", "x", "y"]
    assert list(read("x,,y\n0,5,6\n1,7,8\n")) == ["x", "column_2", "y"]
    assert read("x\n1\n2\n")["x"].tolist() == [1, 2]


def test_row_numbers_are_the_files_own(read):
    assert read("Title\n\ng,x\na,1\n\nb,2\n", row_numbers=True).index.tolist() == [4, 6]


def test_excel_keeps_zeros_that_a_format_shows_and_its_dates(read):
    day = pd.Timestamp("2020-03-01")
    book = workbook(book=[["postcode", "start"], [1000, day], [75001, day]])
    for row in (2, 3):
        book["book"].cell(row, 1).number_format = "00000"
    assert read(book).to_dict("list") == {"postcode": ["01000", "75001"], "start": [day, day]}


def test_read_text_unpacks_and_decodes(tmp_path):
    (tmp_path / "t").write_bytes(gzip.compress("Año\r\n1\r\n".encode("utf-16")))
    assert read_text(tmp_path / "t") == "Año\n1\n"


def test_a_header_in_capitals_gives_the_same_premiums(read):
    book = jc.datasets.motor(300, 5)
    shouted = book.rename(columns=lambda name: f" {name.upper()} ")
    fits = [
        jc.glm("claims ~ usage", table, "poisson", exposure="exposure").premiums()
        for table in (book, read(shouted.to_csv(index=False, sep=";", decimal=",")))
    ]
    pd.testing.assert_frame_equal(*fits)


def test_an_apostrophe_that_belongs_to_a_label_stays(read):
    towns = ["'s-Hertogenbosch", "'t Zand", "Den Haag", "'Old' Town", "'X'"]
    table = read("town,n,cover\n" + "".join(f"{town},1,Farmers'\n" for town in towns))
    assert table.town.tolist() == towns and set(table.cover) == {"Farmers'"}
    table = read("town,n\n'L''Aquila',1\n'L\\'Aquila, IT',2\n'',3\n")
    assert table.town.fillna("").tolist() == ["L'Aquila", "L'Aquila, IT", ""]
    with pytest.warns(jc.JaxcredWarning, match="'R1' both with and without"):
        read("region,n\nR1,1\nR2,1\n'R1',2\n")


RATES = [[age, (age - 49) / 1000] for age in range(50, 56)]
ABOUT = [["Table", "Pensioners"], ["Identity", 9001], ["Provider", "Us"], ["Nation", "None yet"]]


@pytest.mark.parametrize("names", [["age", "q"], ["Row\\Column", "1"]])
@pytest.mark.parametrize("as_workbook", [False, True])
def test_a_table_below_a_description_of_its_own_width(read, names, as_workbook):
    def saved(*rows):
        text = "".join(",".join(map(str, row)) + "\n" for row in rows)
        return workbook(book=rows) if as_workbook else text

    expected = pd.DataFrame(RATES, columns=names)
    labelled = [[f"{label}:", value] for label, value in ABOUT]
    for about in (labelled, [*ABOUT, []], [*labelled, [], ["Table #", 1], *labelled, []]):
        pd.testing.assert_frame_equal(read(saved(*about, names, *RATES)), expected)
    with pytest.warns(jc.JaxcredWarning) as caught:
        read(saved(*ABOUT, names, *RATES))
    assert "skip_rows=4" in str(caught[0].message)


def test_rows_of_data_are_not_taken_for_a_description(read):
    rows = "a,NA\nb,NA\nc,n/a\n\nd,1\ne,2\nf,3\n"
    assert len(read("g,x\n" + rows)) == 6
    assert len(read("Item:,x\nPaid:,1\nDue:,2\nLeft:,3\nLost:,4\n")) == 4


def test_a_description_with_numbers_as_wide_as_the_table(tmp_path):
    path, table = tmp_path / "rates.csv", "age,q\n20,0.01\n21,0.02\n22,0.03\n"
    path.write_text(f"Name,CSO\nYear,2017\nInterest,0.04\n\n{table}")
    assert jc.read_table(path).to_dict("list") == {"age": [20, 21, 22], "q": [0.01, 0.02, 0.03]}
    path.write_text(f"Name,CSO\nYear,2017\nInterest,0.04\n{table}")
    with pytest.warns(jc.JaxcredWarning) as caught:
        jc.read_table(path)
    assert "skip_rows=3" in str(caught[0].message)


@pytest.mark.parametrize("separator", ",;\t")
def test_the_limit_of_columns_is_exact(tmp_path, monkeypatch, separator):
    def read(width):
        rows = ([f"c{k}" for k in range(width)], ["1"] * width, ["2"] * width)
        (tmp_path / "wide.csv").write_text("".join(separator.join(row) + "\n" for row in rows))
        return jc.read_table(tmp_path / "wide.csv")

    monkeypatch.setattr("jaxcred.tables.limits.FILE_COLUMNS", 6)
    assert read(6).shape == (2, 6)
    for width in (7, 8):
        with pytest.raises(jc.JaxcredError, match="limit of 6 columns"):
            read(width)

"""Merged cells, padded codes and long ids, in each kind of workbook and in CSV."""

import io
import re
import unicodedata
import zipfile

import openpyxl
import pytest
import xlwt

import jaxcred as jc

BIG = 202_400_000_000_000_000


class Code(int):
    """A number that is shown with five digits."""


def cells(rows):
    return ((r, c, x) for r, row in enumerate(rows) for c, x in enumerate(row) if x is not None)


def xlsx(path, rows, merges=()):
    book = openpyxl.Workbook()
    book.create_sheet("Notes", 0)
    sheet = book["Sheet"]
    for r, c, value in cells(rows):
        cell = sheet.cell(r + 1, c + 1, int(value) if isinstance(value, Code) else value)
        cell.number_format = "00000" if isinstance(value, Code) else "General"
    for top, left, bottom, right in merges:
        sheet.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    book.save(path)


def xls(path, rows, merges=()):
    book, padded = xlwt.Workbook(), xlwt.easyxf(num_format_str="00000")
    sheet = book.add_sheet("Sheet", cell_overwrite_ok=True)
    for top, left, bottom, right in merges:
        sheet.merge(top, bottom, left, right)
    for r, c, value in cells(rows):
        sheet.write(r, c, *((int(value), padded) if isinstance(value, Code) else (value,)))
    book.save(path)


def ods(path, rows, merges=(), repeats=1):
    spans = {(t, c): (b - t + 1, r - c + 1) for t, c, b, r in merges}

    def cell(r, c, value):
        if value is None:
            return "<table:covered-table-cell/>"
        kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
        down, across = spans.get((r, c), (1, 1))
        return (
            f'<table:table-cell office:value-type={kind} table:number-rows-spanned="{down}" '
            f'table:number-columns-spanned="{across}" table:number-columns-repeated="{repeats}">'
            f"<text:p>{value:{'05' if isinstance(value, Code) else ''}}</text:p></table:table-cell>"
        )

    body = "".join(
        f'<table:table-row table:number-rows-repeated="{repeats}">'
        f"{''.join(cell(r, c, value) for c, value in enumerate(row))}</table:table-row>"
        for r, row in enumerate(rows)
    )
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="Sheet">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )


def csv(path, rows):
    lines = (",".join("" if value is None else str(value) for value in row) for row in rows)
    path.write_text("\n".join(lines), "utf-8")


@pytest.fixture
def read(tmp_path):
    def read(write, *arguments):
        write(tmp_path / "book", *arguments)
        return jc.read_table(tmp_path / "book")

    return read


workbooks = pytest.mark.parametrize("write", [xlsx, xls, ods])
formats = pytest.mark.parametrize("write", [xlsx, xls, ods, csv])


@workbooks
def test_merged_labels_are_filled_under_merged_titles_and_names(read, write):
    rows = [
        [],
        [None, "Motor book"],
        [None, "region", "fleet", "2023", None, "2024"],
        [None, None, None, "n", "paid", "n", "paid"],
        [None, "North", "a", 1, 10, 2, 20],
        [None, None, "b", 3, 30, 4, 40],
        [None, None, "c", 5, 50, 6, 60],
    ]
    merges = [(1, 1, 1, 6), (2, 1, 3, 1), (2, 2, 3, 2), (2, 3, 2, 4), (2, 5, 2, 6), (4, 1, 5, 1)]
    table = read(write, rows, merges)
    assert list(table) == ["region", "fleet", "2023 n", "2023 paid", "2024 n", "2024 paid"]
    assert table.region.fillna("").tolist() == ["North", "North", ""]


@workbooks
def test_a_merged_number_and_a_merge_across_get_warnings(read, write):
    rows = [["g", "h", "x"], ["a", "b", 5], ["c", "d"], ["e", None, 7]]
    with pytest.warns(jc.JaxcredWarning) as caught:
        table = read(write, rows, [(1, 2, 2, 2), (3, 0, 3, 1)])
    assert table.x.tolist() == [5, 5, 7]
    assert "'x', in row 2, has a number merged" in str(caught[0].message)
    assert "'g', in row 4, is merged with the columns" in str(caught[1].message)


@workbooks
def test_a_record_that_is_two_rows_tall_counts_once(read, write):
    table = read(write, [["g", "x"], ["a", 5], [], ["b", 7]], [(1, 0, 2, 0), (1, 1, 2, 1)])
    assert table.to_dict("list") == {"g": ["a", "b"], "x": [5, 7]}


@workbooks
def test_padded_codes_keep_their_zeros_however_far_down(read, write):
    table = read(write, [["n", "postcode"], *[[1, 75001]] * 210, [2, Code(1000)]])
    assert table.postcode.tolist() == ["75001"] * 210 + ["01000"]
    assert table.n.sum() == 212


@formats
@pytest.mark.parametrize("gap", [None, "NA"])
def test_long_ids_beside_a_gap_or_a_short_one_stay_apart(read, write, gap):
    ids = [BIG + 1, BIG + 2, -BIG - 1]
    table = read(write, [["id", "x"], *([str(i), 1] for i in ids), [7, 1], [gap, 1]])
    assert table.id[:4].tolist() == [*ids, 7]
    assert table.id.isna().sum() == 1


def test_long_ids_that_a_file_holds_as_numbers(read, tmp_path):
    def exact_xlsx(path, rows):  # openpyxl would round them
        xlsx(draft := io.BytesIO(), [rows[0], [1001, 1], [1002, 1]])
        with zipfile.ZipFile(draft) as old, zipfile.ZipFile(path, "w") as new:
            for name in old.namelist():
                new.writestr(name, old.read(name).replace(b"<v>100", b"<v>%d" % (BIG // 10)))

    for write in exact_xlsx, ods:
        table = read(write, [["id", "x"], [BIG + 1, 1], [BIG + 2, 1]])
        assert table.id.tolist() == [BIG + 1, BIG + 2]
    assert read(csv, [["id"], [f"{BIG + 1}.0"], ["7.0"]]).id.tolist() == [BIG + 1, 7]
    assert read(csv, [["id"], [-(10**20) - 1], [-(10**20)]]).id.nunique() == 2


@formats
def test_ids_that_were_rounded_on_saving_get_a_warning(read, write):
    with pytest.warns(jc.JaxcredWarning, match="'id' has numbers of over 15 digits in row 2"):
        read(write, [["id", "x"], [2.024e17, 1], [7, 1]])


@formats
def test_accents_are_composed(read, write):
    town = unicodedata.normalize("NFD", "Zürich")
    table = read(write, [[town, "x"], [town, 1], ["Zürich", 2]])
    assert table["Zürich"].tolist() == ["Zürich"] * 2


def test_repeated_cells_count_towards_the_limit(read):
    with pytest.raises(jc.JaxcredError, match="20,000 rows and 20,000 columns, over the limit"):
        read(ods, [[1]], (), 20_000)


def rewritten(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    assert any(re.search(old, content) for content in members.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, re.sub(old, new, content))
    return path


def test_a_formula_without_its_result_is_named(tmp_path):
    xlsx(path := tmp_path / "book.xlsx", [["cars", "premium"], [1, "=A2*2"], [2, "=A3*2"]])
    with pytest.warns(jc.JaxcredWarning, match="'B2', 'B3' .* formula without its result"):
        assert jc.read_table(path).premium.isna().all()
    with pytest.warns(jc.JaxcredWarning, match="'B2', 'B3' .* formula without its result"):
        jc.read_table(rewritten(path, r"<v ?/>|<v></v>", "<v>0</v>"))
    assert jc.read_table(rewritten(path, r"3\*2</f><v>0", "3*2</f><v>4")).premium.tolist() == [0, 4]
    rewritten(path, r'(<c r="B2").*?</c>', r'\1 t="str"><f>""</f><v></v></c>')
    assert jc.read_table(path).premium.isna().tolist() == [True, False]

    ods(path, [["cars", "premium"], [1, 2], [2, None]])
    rewritten(path, "<table:covered-table-cell/>", '<table:table-cell table:formula="of:=1"/>')
    with pytest.warns(jc.JaxcredWarning, match="'B3' .* formula without its result"):
        jc.read_table(path)

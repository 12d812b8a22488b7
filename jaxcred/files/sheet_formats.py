"""What calamine does not tell of a workbook: its size, codes, formulas and some merged cells."""

import inspect
import io
import posixpath
import re
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineSheet, CalamineWorkbook

from jaxcred.files.unpack import ZIP, FilePath, check_archive, file_name
from jaxcred.tables import limits
from jaxcred.tables.errors import JaxcredError

Rows = list[list[Any]]
Merge = tuple[tuple[int, int], tuple[int, int]]  # the first and the last cell, from 0
Digits = tuple[int, int, str]  # a row, a column, and the code that the cell stands for

# A cell with content beyond column Z or row 99,999.
_FAR_CELL = re.compile(rb"""\br=["'](?=[A-Z]{2}|[A-Z]\d{6})([A-Z]+)(\d{1,12})["'][^<>/]*>""")
_CELL = rb"""<(?:\w+:)?c(?=\s)(?=[^>]*\br=["']([A-Z]+)(\d+)["'])"""
_LONG = r"-?\d{16,60}"  # more digits than a float is sure to hold
_PADDED = re.compile(r"0[0-]*0")
_CODE = re.compile(r"0[0-9]+|[0-9]+(-[0-9]+)+")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"


# From version 0.12, calamine must be told whether to look for merged cells.
_ASKS_FOR_MERGES = "load_merged_cells" in str(inspect.signature(CalamineWorkbook.get_sheet_by_name))


def load_sheet(book: CalamineWorkbook, name: str, with_merges: bool = False) -> CalamineSheet:
    options = {"load_merged_cells": with_merges} if _ASKS_FOR_MERGES else {}
    return book.get_sheet_by_name(name, **options)


class Formats:
    """A workbook of which nothing more is known."""

    calamine_finds_merges = True

    def digits(self, sheet: str, rows: Rows) -> Iterator[Digits]:
        """The numbers that are codes: padded with zeros by a format, or too long for a float."""
        return iter(())

    def merges(self, sheet: CalamineSheet) -> list[Merge]:
        return sheet.merged_cell_ranges or []

    def percentages(self, sheet: str) -> Iterator[tuple[int, int, bool]]:
        """The row and column of each number that is shown with %, and whether also with +."""
        return iter(())

    def uncalculated(self, sheet: str) -> list[str]:
        """The cells, such as B2, with a formula that no spreadsheet program has worked out."""
        return []


def open_formats(content: bytes, path: FilePath) -> Formats:
    """This comes first, and checks the limits.

    calamine allocates a sheet's whole rectangle, so one far cell in a tiny file can exhaust memory.
    """
    if not content.startswith(ZIP):
        return _OldExcel(content)
    archive = zipfile.ZipFile(io.BytesIO(content))
    check_archive(path, archive)
    if "content.xml" in archive.namelist():
        return _OpenDocument(archive, path)
    for name in archive.namelist():
        height, width = 1, 26
        for found in _FAR_CELL.finditer(archive.read(name) if "sheet" in name else b""):
            height, width = max(height, int(found[2])), max(width, _column(found[1]) + 1)
        _check_span(path, height, width)
    return _Excel(archive) if "xl/workbook.xml" in archive.namelist() else Formats()


def _check_span(path: FilePath, height: int, width: int) -> None:
    if height * width > limits.SHEET_CELLS:
        raise JaxcredError(
            f"A sheet of {file_name(path)} spans {height:,} rows and {width:,} columns, "
            f"over the limit of {limits.SHEET_CELLS:,} cells: clear any stray ones."
        )


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(letters[:-9:-1])) - 1


def _letters(column: int) -> str:
    return (_letters(column // 26 - 1) if column > 25 else "") + chr(65 + column % 26)


def _padding(number_format: str) -> str:
    """The zeros and dashes of a format such as `00000` or `000\\-0000`; else nothing."""
    bare = re.sub(r"""\[[^]]*]|_.|[\\"]""", "", number_format.split(";")[0]).strip()
    return bare if _PADDED.fullmatch(bare) else ""


def _percent_format(number_format: str) -> str:
    """The format for positive numbers, if it scales them to percent. A quoted % does not."""
    code = number_format.split(";")[0]
    return code if "%" in re.sub(r'"[^"]*"|\\.', "", code) else ""


def _padded(rows: Rows, row: int, column: int, padding: str) -> Iterator[Digits]:
    """Excel shows the number 1000 as the postcode 01000 by a format."""
    value: Any = rows[row][column] if row < len(rows) and column < len(rows[row]) else None
    if type(value) in (int, float) and value % 1 == 0 and 0 <= value < 1e15:
        digits = list(str(int(value)).zfill(padding.count("0")))
        shown = [digits.pop() if mark == "0" else mark for mark in reversed(padding)]
        yield row, column, "".join(digits + shown[::-1])


class _Excel(Formats):
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def _find(self, member: str, tags: str) -> list[ElementTree.Element]:
        if member not in self._archive.namelist():
            return []
        return ElementTree.fromstring(self._archive.read(member)).findall(tags)

    def _sheet(self, name: str) -> bytes:
        sheets = self._find("xl/workbook.xml", "{*}sheets/{*}sheet")
        about = next(sheet for sheet in sheets if sheet.get("name") == name)
        key = next(value for key, value in about.items() if key.endswith("}id"))
        links = self._find("xl/_rels/workbook.xml.rels", "*")
        target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
        member = posixpath.normpath(posixpath.join("xl", target)).lstrip("/").lower()
        # Writers differ in the case of a part's name, and in the folder that it counts from.
        names = {name.lower(): name for name in self._archive.namelist()}
        return self._archive.read(names.get(member) or names[target.lower()])

    def _formatted(
        self, cells: bytes, feature: Callable[[str], str]
    ) -> Iterator[tuple[int, int, str]]:
        """The row, column and `feature` of each cell whose number format has one."""
        codes: dict[str | None, str] = {"9": "0%", "10": "0.00%"} | {
            found.get("numFmtId"): found.get("formatCode", "")
            for found in self._find("xl/styles.xml", "{*}numFmts/*")
        }
        styles = self._find("xl/styles.xml", "{*}cellXfs/*")
        features = [feature(codes.get(style.get("numFmtId"), "")) for style in styles]
        if numbers := b"|".join(b"%d" % i for i, found in enumerate(features) if found):
            for found in re.finditer(_CELL + rb"""[^>]*\bs=["'](%b)["']""" % numbers, cells):
                yield int(found[2]) - 1, _column(found[1]), features[int(found[3])]

    def percentages(self, sheet: str) -> Iterator[tuple[int, int, bool]]:
        for row, column, code in self._formatted(self._sheet(sheet), _percent_format):
            yield row, column, "+" in code

    def digits(self, sheet: str, rows: Rows) -> Iterator[Digits]:
        cells = self._sheet(sheet)
        for row, column, padding in self._formatted(cells, _padding):
            yield from _padded(rows, row, column, padding)
        value = rb"v>(%b)<" % _LONG.encode()
        if re.search(value, cells):
            pattern = _CELL + rb"[^>]*>\s*<(?:\w+:)?" + value
            found_cells = re.findall(pattern, cells)
            long = [(int(row) - 1, _column(at), text.decode()) for at, row, text in found_cells]
            yield from long if _are_exact(text for *_, text in long) else ()

    def uncalculated(self, sheet: str) -> list[str]:
        cells = self._sheet(sheet)
        if not re.search(rb"[<:]f[ >/]", cells):
            return []
        empty, zero, count = [], [], 0
        for _, cell in ElementTree.iterparse(io.BytesIO(cells)):
            if (tag := cell.tag.rpartition("}")[2]) == "row":
                cell.clear()
            elif tag == "c" and cell.find("{*}f") is not None:
                count, value = count + 1, cell.findtext("{*}v")
                if value == "0":
                    zero.append(cell.get("r", "?"))
                elif not value and cell.get("t") not in ("str", "inlineStr"):  # "" is a result
                    empty.append(cell.get("r", "?"))
        # XlsxWriter stores 0 for every formula, and asks for them to be worked out on opening.
        settings = self._find("xl/workbook.xml", "{*}calcPr")
        is_due = any(entry.get("fullCalcOnLoad") in ("1", "true") for entry in settings)
        return empty + (zero if is_due and len(empty + zero) == count else [])


def _are_exact(numbers: Iterable[str]) -> bool:
    """Whether long numbers were written from integers: some have digits that no float has."""
    return any(int(text) != float(text) and len(text.strip("-0")) > 15 for text in numbers)


class _OldExcel(Formats):
    def __init__(self, content: bytes) -> None:
        self._content = content

    def digits(self, sheet: str, rows: Rows) -> Iterator[Digits]:
        import xlrd

        options = {"formatting_info": True, "on_demand": True, "ignore_workbook_corruption": True}
        with xlrd.open_workbook(
            file_contents=self._content, logfile=io.StringIO(), **options
        ) as book:
            codes = {key: found.format_str or "" for key, found in book.format_map.items()}
            paddings = [_padding(codes.get(style.format_key, "")) for style in book.xf_list]
            if any(paddings):
                cells = book.sheet_by_name(sheet)
                for row in range(cells.nrows):
                    for column in range(cells.ncols):
                        if padding := paddings[cells.cell_xf_index(row, column)]:
                            yield from _padded(rows, row, column, padding)


class _OpenDocument(Formats):
    """The file holds each cell's text as it is shown, and counts repeated rows and cells."""

    calamine_finds_merges = False

    def __init__(self, archive: zipfile.ZipFile, path: FilePath) -> None:
        self._codes: dict[str, list[tuple[range, range, str]]] = defaultdict(list)
        self._long: dict[str, list[tuple[range, range, str]]] = defaultdict(list)
        self._percent: dict[str, list[tuple[range, range, bool]]] = defaultdict(list)
        self._merges: dict[str, list[Merge]] = defaultdict(list)
        self._uncalculated: dict[str, list[str]] = defaultdict(list)
        sheet, top, width = "", 0, 0
        with archive.open("content.xml") as file:
            for event, element in ElementTree.iterparse(file, ("start", "end")):
                if (event, element.tag) == ("start", f"{_TABLE}table"):
                    sheet, top, width = element.get(f"{_TABLE}name", ""), 0, 0
                elif (event, element.tag) == ("end", f"{_TABLE}table-row"):
                    rows = range(top, top := top + _count(element, "rows-repeated"))
                    if used := self._read_row(sheet, element, rows):
                        _check_span(path, top, width := max(width, used))
                    element.clear()

    def _read_row(self, sheet: str, row: ElementTree.Element, rows: range) -> int:
        """Note a row's codes and merged cells, and return how far its values reach."""
        left = used = 0
        for cell in row:
            columns = range(left, left := left + _count(cell, "columns-repeated"))
            if f"{_OFFICE}value-type" not in cell.attrib:
                if f"{_TABLE}formula" in cell.attrib and cell.find("{*}p") is None:
                    self._uncalculated[sheet].append(f"{_letters(columns[0])}{rows[0] + 1}")
                continue
            used = left
            down, across = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
            if down * across > 1:
                self._merges[sheet].append(
                    ((rows[0], columns[0]), (rows[0] + down - 1, columns[0] + across - 1))
                )
            if value := cell.get(f"{_OFFICE}value"):
                shown = "".join(text for part in cell.findall("{*}p") for text in part.itertext())
                if cell.get(f"{_OFFICE}value-type") == "percentage":
                    self._percent[sheet].append((rows, columns, shown.startswith("+")))
                elif re.fullmatch(_LONG, value):
                    self._long[sheet].append((rows, columns, value))
                elif _CODE.fullmatch(shown) and float(shown.replace("-", "")) == float(value):
                    self._codes[sheet].append((rows, columns, shown))
        return used

    def digits(self, sheet: str, rows: Rows) -> Iterator[Digits]:
        long = self._long[sheet] if _are_exact(text for *_, text in self._long[sheet]) else []
        for down, across, code in self._codes[sheet] + long:
            yield from ((row, column, code) for row in down for column in across)

    def percentages(self, sheet: str) -> Iterator[tuple[int, int, bool]]:
        for down, across, signed in self._percent[sheet]:
            yield from ((row, column, signed) for row in down for column in across)

    def merges(self, sheet: CalamineSheet) -> list[Merge]:
        return self._merges[sheet.name]

    def uncalculated(self, sheet: str) -> list[str]:
        return self._uncalculated[sheet]


def _count(element: ElementTree.Element, what: str) -> int:
    return max(int(element.get(f"{_TABLE}number-{what}", 1)), 1)

"""A tariff as a workbook, in which text stays text."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter

from jaxcred.files.atomic import whole_file
from jaxcred.files.excel_cell import excel_cell
from jaxcred.files.unpack import FilePath
from jaxcred.files.write import output_format, write_table
from jaxcred.tables.errors import JaxcredError
from jaxcred.tables.labels import truth
from jaxcred.tariffs.amounts import ROW_NAMES
from jaxcred.tariffs.keys import NEW, Key
from jaxcred.tariffs.table import level_names, refuse_level_named_new, shown_index, table_index
from jaxcred.tariffs.typed.listing import MULTIPLIED_BY, WEIGHTED_BY
from jaxcred.tariffs.workbook.cells import Formula, Page, cell_label
from jaxcred.tariffs.workbook.quote import FIRST_INPUT, HEADINGS, quote_rows
from jaxcred.tariffs.workbook.quote_levels import look_up_columns
from jaxcred.tariffs.workbook.record import RECORD, record_rows

_SHEET_ROWS, _SHEET_NAME = 1_048_576, 31
_RESERVED = ("Tariff", "About", "Quote", RECORD, "History")  # Excel keeps the last for itself
_FORMATS = dict.fromkeys(("relativity", "lower", "upper", "observed"), "0.0000") | {
    **dict.fromkeys(("weight", "claims", "observed severity", "observed pure premium"), "#,##0.0"),
    **dict.fromkeys(("z", "z of severity"), "0.000"),
    "amount": "#,##0",
}
_BOLD, _SHADED = Font("Calibri", 11, bold=True), PatternFill("solid", fgColor="FFF6DD")
_GUIDE = {
    "How to read it": "Multiply the base rate by one relativity of each factor{sizes}. A group "
    f"that is not listed takes the row {NEW}. For a number that is not listed, interpolate the "
    "relativity's logarithm: that is exact for a linear term. For a place that is not listed, use "
    "the saved tariff. The sheet Quote does this for one policy.",
    "Columns": "lower and upper are the ends of 95% intervals. weight is the exposure, and "
    "observed the claims for a unit of it, whatever else those policies have in common. z is a "
    "group's credibility. A band's open end is written as 1E+99.",
    "How to edit it": "Change the shaded cells: a relativity on its factor's sheet, and the base "
    "rate on the first, where rows 'policy fee' and 'minimum premium' may stand too. jaxcred's "
    "read_tariff takes the workbook back with those edits.",
}


def write_tariff(tariff: Any, path: FilePath) -> None:
    refuse_level_named_new(tariff.keys)
    relativities = tariff.relativities
    blanks = [np.nan] * (relativities.shape[1] - 3)
    amounts = [
        [ROW_NAMES[k], "all", value, *blanks] for k, value in tariff.amounts.items() if value
    ]
    rows = [*amounts, *relativities.to_numpy(object)]
    whole = pd.DataFrame(rows, columns=relativities.columns)
    named = {MULTIPLIED_BY: "; ".join(tariff.size_terms), WEIGHTED_BY: tariff.roles.get("weights")}
    sizes = {heading: pd.Series([text]) for heading, text in named.items() if text}
    if output_format(path)[0] != ".xlsx":
        levels = (name for factor in tariff.tables for name in _levels(tariff, factor))
        whole["level"] = [*["all"] * len(amounts), *levels]
        write_table(whole.assign(**sizes), path, index=False)
        return
    if len(whole) >= _SHEET_ROWS:
        raise JaxcredError(
            f"A tariff of {len(whole):,} rows does not fit on an Excel sheet: write it as .csv or "
            ".parquet."
        )
    pages: dict[str, Page] = {}
    beside = [pd.DataFrame(index=range(len(amounts)))]
    shown: list[Any] = ["all"] * len(amounts)
    for factor in tariff.tables:
        keys = tariff.keys_of(factor)
        index = shown_index(keys)
        shown += level_names(index)
        table = tariff.table(factor).set_axis(index).reset_index(allow_duplicates=True)
        beside.append(_experience(tariff, factor))
        table = pd.concat([table, look_up_columns(keys), beside[-1]], axis=1)
        pages[factor] = Page(_sheet_name(factor, [page.name for page in pages.values()]), table)
    whole["level"] = pd.Series(shown, dtype=object)
    whole = pd.concat([whole, pd.concat(beside, ignore_index=True)], axis=1).assign(**sizes)
    times = ", add the fee" * bool(tariff.fee) + ", raise it to the minimum" * bool(tariff.minimum)
    times += "".join(f", and {'multiply ' * bool(times)}by {term}" for term in tariff.size_terms)
    about = [*tariff.facts.items(), *((k, v.format(sizes=times)) for k, v in _GUIDE.items())]
    about += [("Note", note) for note in tariff.notes]
    quote = quote_rows(tariff, pages)
    record = record_rows(tariff, {factor: page.name for factor, page in pages.items()})
    with whole_file(path) as file:
        book = Workbook(write_only=True)
        _fill(book.create_sheet("Tariff"), whole, labels=2, editable=len(amounts))
        _fill_about(book.create_sheet("About"), about)
        for factor, page in pages.items():
            labels = table_index(tariff.keys_of(factor)).nlevels
            _fill(book.create_sheet(page.name), page.table, labels, len(page.table))
        _fill_quote(book.create_sheet("Quote"), *quote)
        hidden = book.create_sheet(RECORD)
        hidden.sheet_state = "hidden"
        for text in record:
            hidden.append([_cell(hidden, text)])
        book.save(file)


def _levels(tariff: Any, factor: str) -> list[Any]:
    """A plain table has only a band's name to go by, so that must not round its ends."""

    def exact(key: Key) -> Key:
        edges, bands = key.edges(), key.bands()
        if edges is None or not bands or (edges == [band[:2] for band in bands]).all():
            return key
        return key._replace(labels=pd.Index(map(str, bands)))

    return level_names(table_index(list(map(exact, tariff.keys_of(factor)))))


def _experience(tariff: Any, factor: str) -> pd.DataFrame:
    table = tariff.tables[factor]
    totals = {name: values.ravel() for name, values in (table.experience or {}).items()}
    columns, weight = {}, np.where(table.weights > 0, table.weights, np.nan).ravel()
    if "claims" in totals:
        claims = totals.pop("claims")
        columns = {"claims": claims, "observed": claims / weight}
        if (amount := totals.pop("amount", None)) is not None:
            columns["amount"] = amount
            columns["observed severity"] = amount / np.where(claims > 0, claims, np.nan)
            columns["observed pure premium"] = amount / weight
    return pd.DataFrame(columns | totals, pd.RangeIndex(len(weight)))


def _sheet_name(factor: str, taken: Iterable[str]) -> str:
    """Excel limits a name's length and characters, and ignores its case."""
    stem = re.sub(r"[][\\/?*'\x00-\x1f]", "_", factor.replace(":", " x "))
    stem = re.sub(r"_(?=x[0-9A-Fa-f]{4}_)", " ", stem)[:_SHEET_NAME]  # _x0020_ would be a space
    name, number, used = stem, 1, {other.casefold() for other in (*_RESERVED, *taken)}
    while name.casefold() in used:
        number += 1
        name = f"{stem[: _SHEET_NAME - 5]} {number}"
    return name


def _cell(sheet: Any, value: Any, number_format: str | None = None, **style: Any) -> Any:
    if value is None or value != value:
        return None
    if not isinstance(value, Formula):
        value = cell_label(value)
    is_text = isinstance(value, str) and not isinstance(value, Formula)
    cell = excel_cell(sheet, value) if is_text else WriteOnlyCell(sheet, value)
    if number_format:
        cell.number_format = number_format
    for name, setting in style.items():
        setattr(cell, name, setting)
    return cell


def _set_up(sheet: Any, widths: Iterable[float]) -> None:
    for number, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(number)].width = min(max(width, 11), 100)
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.fitToHeight = 0


def _fill(sheet: Any, table: pd.DataFrame, labels: int, editable: int) -> None:
    """The first `labels` columns are levels, and the relativities of `editable` rows are shaded."""
    texts = ([name, *(v[:1000] if v.dtype.kind == "O" else [])] for name, v in table.items())
    _set_up(sheet, (max(len(str(text)) for text in column) + 3 for column in texts))
    sheet.freeze_panes = "A2"
    left, right = Alignment(horizontal="left"), Alignment(horizontal="right")
    sides = [left] * labels + [right] * (table.shape[1] - labels)
    sheet.append(
        [_cell(sheet, n, font=_BOLD, alignment=a) for n, a in zip(table, sides, strict=True)]
    )
    # A row is written as it is appended, so one cell for each column saves styling every value.
    cells = [_cell(sheet, 0, alignment=left) for _ in range(labels)]
    cells += [_cell(sheet, 0, _FORMATS.get(name)) for name in table.columns[labels:]]
    shaded = _cell(sheet, 0, _FORMATS["relativity"], fill=_SHADED)
    for number, values in enumerate(table.itertuples(index=False, name=None)):
        row = [*cells[:labels], shaded, *cells[labels + 1 :]] if number < editable else list(cells)
        for j, value in enumerate(values):
            is_figure = j >= labels and isinstance(value, float) and not math.isinf(value)
            value = value if is_figure else cell_label(value)
            if isinstance(value, str) or value != value:
                row[j] = excel_cell(sheet, value)
            else:
                row[j].value = value
        sheet.append(row)


def _fill_about(sheet: Any, items: list[tuple[str, Any]]) -> None:
    _set_up(sheet, (26, 100))
    wrapped = Alignment(horizontal="left", vertical="top", wrap_text=True)
    sheet.append([_cell(sheet, name, font=_BOLD) for name in ("item", "value")])
    for number, item in enumerate(items, 2):
        sheet.row_dimensions[number].height = min(15 * (1 + len(str(item[1])) // 100), 409)
        sheet.append([_cell(sheet, value, alignment=wrapped) for value in item])


def _fill_quote(sheet: Any, rows: list[list[Any]], inputs: int) -> None:
    _set_up(sheet, (max(len(str(row[0])) for row in rows if row) + 3, 18, 60))
    right, apart = Alignment(horizontal="right"), Alignment(horizontal="left", indent=1)
    for number, row in enumerate(rows, 1):
        name, value, remark = (*row, None, None, None)[:3]
        style: dict[str, Any] = {"alignment": right}
        number_format = "#,##0.0000"
        if FIRST_INPUT <= number < FIRST_INPUT + inputs:
            style["fill"] = _SHADED
            is_code = isinstance(value, str) and truth(value) is None
            number_format = "@" if is_code else "General"  # 01000 keeps its zero
        is_heading = number <= 2 or (name in HEADINGS and value == "Value")
        font: dict[str, Any] = {"font": _BOLD} if is_heading else {}
        sheet.append(
            [
                _cell(sheet, name, **font),
                _cell(sheet, value, number_format, **style, **font),
                _cell(sheet, remark, alignment=apart),
            ]
        )

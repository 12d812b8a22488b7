"""Write a table so that its text stays text."""

import bz2
import gzip
import itertools
import lzma
import re
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from jaxcred.files.atomic import whole_file
from jaxcred.files.typed import relabelled
from jaxcred.files.unpack import FilePath, file_name
from jaxcred.tables.columns import is_numeric
from jaxcred.tables.containers import native, to_frame
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.tables.labels import spelling

_PACKERS: dict[str, Any] = {".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress}
_SEPARATORS = {".csv": ",", ".txt": ",", "": ",", ".tsv": "\t", ".tab": "\t"}
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384
_FORMULA = re.compile(r"(?![+-]\d+(\.\d+)?\Z)('*\s*[=+\-@]|[\t\r])")


def output_format(path: FilePath) -> tuple[str, str]:
    """The endings that give the format and the compression."""
    name = Path(Path(path).name.lower())
    packing = name.suffix if name.suffix in (*_PACKERS, ".zip") else ""
    ending = Path(name.stem).suffix if packing else name.suffix
    if ending not in _SEPARATORS and (packing or ending not in (".xlsx", ".parquet")):
        raise JaxcredError(
            f"Cannot tell which format to write {file_name(path)} in: end its name with .csv, "
            ".tsv, .csv.gz, .xlsx or .parquet."
        )
    return ending, packing


def write_table(table: Any, path: FilePath, *, index: bool | None = None) -> None:
    """Write a table as CSV, TSV, an Excel workbook or Parquet, so that its text stays text.

    In CSV, text that a spreadsheet would run gets an apostrophe in front, which `read_table` takes
    off again. The file is written whole or not at all.

    Parameters
    ----------
    table : table or pandas.Series
        A pandas or Polars frame, an Arrow table, or a dict of columns.
    path : str or os.PathLike
        The file, whose ending gives the format: .csv or .tsv (also with .gz, .bz2, .xz or .zip),
        .xlsx or .parquet. One that exists is replaced.
    index : bool, optional
        Whether to write the index. By default it is written if it has a name, or holds anything but
        integers.

    Examples
    --------
    >>> jc.write_table({"group": ["=1+1", "b"], "premium": [0.1, 0.2]}, "premiums.csv")
    >>> jc.read_table("premiums.csv").to_dict("list")
    {'group': ['=1+1', 'b'], 'premium': [0.1, 0.2]}
    """
    ending, packing = output_format(path)
    table = table.to_frame() if isinstance(table, pd.Series) else to_frame(table)
    if index is None:
        index = any(name is not None for name in table.index.names) or table.index.dtype.kind != "i"
    table = table.reset_index(drop=not index, allow_duplicates=True)
    names = [" ".join(map(str, n)).strip() if isinstance(n, tuple) else str(n) for n in table]
    table = table.set_axis(names, axis=1)
    for position, (_, values) in enumerate(table.items()):
        table.isetitem(position, native(values))
    with whole_file(path) as file:
        if ending == ".xlsx":
            _write_workbook(table, file)
        elif ending == ".parquet":
            _write_parquet(table, file)
        elif packing == ".zip":
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(Path(path).stem, _delimited(table, ending))
        else:
            file.write(_PACKERS.get(packing, bytes)(_delimited(table, ending)))


def _inert(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _delimited(table: pd.DataFrame, ending: str) -> bytes:
    safe = pd.DataFrame(
        {
            position: values if is_numeric(values) else values.astype(object).map(_inert)
            for position, (_, values) in enumerate(table.items())
        }
    )
    header = [_inert(name) for name in table.columns]
    # With both characters in the line end, a label that holds either one is quoted.
    text = safe.to_csv(index=False, header=header, sep=_SEPARATORS[ending], lineterminator="\r\n")
    # Excel reads UTF-8 only after a byte-order mark.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", "backslashreplace")


def _write_parquet(table: pd.DataFrame, file: BinaryIO) -> None:
    if table.columns.has_duplicates:
        name = quoted(table.columns[table.columns.duplicated()][0])
        raise JaxcredError(f"Parquet cannot hold two columns named {name}: rename one.")
    for name, values in table.items():
        if isinstance(values.dtype, pd.CategoricalDtype):
            labels = values.cat.categories
            # Parquet keeps the order of categories only if they are text.
            is_sorted = labels.dtype.kind != "O" and labels.is_monotonic_increasing
            if labels.inferred_type != "string" and not is_sorted:
                table[name] = relabelled(values, lambda old: list(map(spelling, old)))
        elif pd.api.types.infer_dtype(values) in ("mixed", "mixed-integer", "interval"):
            table[name] = values.astype("string")
    table.to_parquet(file, index=False)


def _write_workbook(table: pd.DataFrame, file: BinaryIO) -> None:
    from openpyxl import Workbook

    from jaxcred.files.excel_cell import excel_cell

    if len(table) >= _SHEET_ROWS or table.shape[1] > _SHEET_COLUMNS:
        raise JaxcredError(
            f"A table of {len(table):,} rows and {table.shape[1]:,} columns does not fit on an "
            "Excel sheet: write it as .csv or .parquet."
        )
    book = Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")

    try:
        for row in itertools.chain([table.columns], table.itertuples(index=False, name=None)):
            sheet.append([excel_cell(sheet, value) for value in row])
    except JaxcredError:
        sheet.close()
        raise
    book.save(file)

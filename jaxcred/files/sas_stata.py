"""A table from a SAS or Stata file, through pandas."""

import contextlib
import datetime
import io
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.files.layout import choose_table
from jaxcred.files.text import decode_cells
from jaxcred.files.typed import check_cells, relabelled, widened
from jaxcred.files.unpack import FilePath, check_unpacked_size, file_name
from jaxcred.tables.errors import JaxcredError, listing, quoted, warn
from jaxcred.tables.labels import spelling

SAS_FILE = re.compile(
    rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf|HEADER RECORD\*{7}LIB|\*\*COMPRESSED\*\* "
)
# Before Stata 13 a file begins with its version, its byte order and a 1.
STATA_FILE = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01")

_CARD = 80  # a transport file's unit of length
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMBER  HEADER RECORD")
_IBM_ZERO = 16.0**-65  # what pandas makes of a transport file's 0


@contextlib.contextmanager
def _reading(path: FilePath, kind: str) -> Iterator[None]:
    try:
        yield
    except (JaxcredError, MemoryError):
        raise
    except Exception:  # pandas raises whatever the damage leads to
        raise JaxcredError(
            f"{file_name(path)} is a damaged {kind} file, or of a kind that pandas cannot read: "
            "get a new copy, or export it as CSV."
        ) from None


def read_sas(
    content: bytes, path: FilePath, sheet: str | None, encoding: str | None
) -> pd.DataFrame:
    with _reading(path, "SAS"):
        if content.startswith(b"\0"):
            table, declared = _read_data_set(content, path)
        else:
            table, declared = _read_transport(content, path, sheet), None

    def decoded(cells: list[bytes]) -> list[str | None]:
        return [text or None for text in decode_cells(cells, path, encoding, declared)]

    for position, (_, values) in enumerate(table.items()):
        if values.dtype == object:
            table.isetitem(position, relabelled(values, decoded))
        else:
            table.isetitem(position, widened(values))
    return table


def _read_data_set(content: bytes, path: FilePath) -> tuple[pd.DataFrame, str]:
    with _open_sas(content, "sas7bdat") as reader:
        check_cells(path, reader.row_count, reader.column_count)
        check_unpacked_size(path, reader.row_count * reader.row_length, len(content))
        declared, table = reader.inferred_encoding, reader.read()
        if len(table) != reader.row_count:
            raise EOFError
    # Asked for no encoding, pandas reads the names as Latin-1.
    names = [name.encode("latin-1") for name in table.columns]
    return table.set_axis(decode_cells(names, path, None, declared), axis=1), declared


def _read_transport(content: bytes, path: FilePath, sheet: str | None) -> pd.DataFrame:
    if not content.startswith(b"HEADER RECORD*******LIBRARY"):
        raise JaxcredError(
            f"{file_name(path)} is a SAS transport file of version 8 or from PROC CPORT, which "
            "pandas cannot read: save it as .sas7bdat, or with the XPORT engine."
        )
    if len(content) % _CARD:
        raise EOFError
    # pandas would read the headers of a second table as rows of the first.
    starts = [found.start() for found in _MEMBER.finditer(content) if found.start() % _CARD == 0]
    members = {
        content[start + 2 * _CARD + 8 :][:8].decode().strip(): slice(start, end)
        for start, end in zip(starts, [*starts[1:], None], strict=True)
    }
    chosen = members[choose_table(list(members), list(members), sheet, path)]
    content = content[: starts[0]] + content[chosen]
    with _open_sas(content, "xport") as reader:
        # pandas takes any blanks near the end for padding, and so loses the last rows.
        end = max(len(content.rstrip(b" ")), len(content) - _CARD + 1)
        reader.nobs = -((reader.record_start - end) // reader.record_length)
        check_cells(path, reader.nobs, len(reader.columns))
        table = reader.read() if reader.nobs > 0 else pd.DataFrame(columns=reader.columns)
    for position, (_, values) in enumerate(table.items()):
        if values.dtype.kind == "f":
            table.isetitem(position, values.mask(values.abs() == _IBM_ZERO, 0.0))
    return table


def _open_sas(content: bytes, kind: str) -> Any:
    return pd.read_sas(io.BytesIO(content), format=kind, encoding=None, iterator=True)


def read_stata(content: bytes, path: FilePath, encoding: str | None) -> pd.DataFrame:
    def read(**options: Any) -> pd.DataFrame:
        return pd.read_stata(io.BytesIO(content), order_categoricals=False, **options)

    with _reading(path, "Stata"):
        try:
            table = read()
        except ValueError as error:
            if "not unique" not in str(error):
                raise
            raise JaxcredError(
                f"{file_name(path)} gives one value label to several codes: make the labels "
                "distinct in Stata, or turn the column into text with decode."
            ) from None
        if dated := [name for name, values in table.items() if _are_new_years(values)]:
            # pandas turns the format %ty into dates. Only there is the stored number the year.
            for name, stored in read(columns=dated, convert_dates=False).items():
                if [day.year for day in table[name].dropna()] == stored.dropna().tolist():
                    table[name] = stored
    check_cells(path, *table.shape)
    is_unicode = re.match(rb"<stata_dta><header><release>(11[89]|12)", content)

    def decoded(labels: list[Any]) -> list[str | None]:
        texts = list(map(spelling, labels))
        if not is_unicode:  # pandas has read the bytes as Latin-1
            texts = decode_cells([text.encode("latin-1") for text in texts], path, encoding, None)
        return [text or None for text in texts]

    for position, (name, values) in enumerate(table.items()):
        if isinstance(values.dtype, pd.CategoricalDtype):
            words = [label for label in values.cat.categories if isinstance(label, str)]
            if not words:
                values = pd.Series(np.asarray(values))
            elif len(words) < len(values.cat.categories):
                warn(
                    f"Column {quoted(name)} holds numbers and the value labels {listing(words)}, "
                    "so it was read as text: recode those, or drop the labels in Stata."
                )
                values = values.astype(object)
        is_text = values.dtype.kind == "O"
        table.isetitem(position, relabelled(values, decoded) if is_text else widened(values))
    return table


def _are_new_years(values: pd.Series) -> bool:
    days = values.dropna()
    return len(days) > 0 and all(
        isinstance(day, datetime.datetime) and (day.month, day.day) == (1, 1) for day in days
    )

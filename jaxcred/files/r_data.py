"""A table from R's `.rda`, `.RData` and `.rds` files.

`rdata` parses the file. Its converter is not used: that one turns dates and 64-bit integers into
plain floats, merges columns of one name, and fails on objects that merely lie beside the table.
"""

import contextlib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred._warnings import ignoring
from jaxcred.files.layout import choose_table
from jaxcred.files.r_pruning import only_data
from jaxcred.files.text import decode_cells
from jaxcred.files.typed import check_cells, integers
from jaxcred.files.unpack import FilePath, check_unpacked_size, file_name
from jaxcred.tables.errors import JaxcredError, listing, quoted, warn
from jaxcred.tables.labels import spelling

# A workspace's own line, if any, then the format and its version: binary, or as text.
R_FILE = re.compile(
    rb"(RD[XBA][23]\r?\n)?(X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n)"
)

_LATIN1, _UTF8 = 1 << 2, 1 << 3  # the flags of a string
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_VECTORS = ("LGL", "INT", "REAL", "CPLX", "STR")


class _Object(NamedTuple):
    kind: str
    value: Any
    attributes: dict[str, Any]


def read_r(content: bytes, path: FilePath, sheet: str | None, encoding: str | None) -> pd.DataFrame:
    try:
        from rdata.parser import parse_data
    except ImportError:
        raise JaxcredError(
            f"{file_name(path)} is an R file, which needs the package rdata: "
            "install it with pip install 'jaxcred[r]'."
        ) from None
    is_workspace = content.startswith(b"RD")
    try:
        with ignoring("Unknown file type|Tag not implemented"):
            try:
                parsed = parse_data(content, expand_altrep=False)
            except Exception:  # perhaps at a part of a model that lies beside the table
                parsed = parse_data(only_data(content), expand_altrep=False)
        native = parsed.extra.encoding
        reader = _Reader(path, len(content), encoding, native)
        objects = _pairs(parsed.object) if is_workspace else {"": parsed.object}
        tables = dict(found for item in objects.items() for found in reader.tables(*item))
        if not tables:
            among = f" among {listing(objects)}" if is_workspace and objects else ""
            raise JaxcredError(
                f"{file_name(path)} holds no data frame or matrix{among}: save one from R."
            )
        frames = [name for name, table in tables.items() if table.kind == "VEC"]
        is_single = list(tables) == [""]
        name = "" if is_single else choose_table(list(tables), frames or list(tables), sheet, path)
        return reader.table(tables[name])
    except (JaxcredError, MemoryError):
        raise
    except Exception:  # the parser raises whatever the damage leads to
        raise JaxcredError(
            f"{file_name(path)} holds an object that rdata cannot read, or is damaged: "
            "save the data frame alone, with saveRDS."
        ) from None


def _symbol(node: Any) -> str:
    return (node.referenced_object or node).value.value.decode(errors="replace")


def _pairs(node: Any) -> dict[str, Any]:
    """The items of one of R's linked lists, by name."""
    items = {}
    while node is not None and node.info.type.name == "LIST":
        items[_symbol(node.tag)], node = node.value
    return items


class _Reader(NamedTuple):
    path: FilePath
    size: int
    encoding: str | None
    native: str | None  # the encoding of the session that saved the file

    def open(self, node: Any) -> _Object:
        """An object, with R's compact forms of a vector written out."""
        if node.info.type.name != "ALTREP":
            return _Object(node.info.type.name, node.value, _pairs(node.attributes))
        about, state, attributes = node.value
        form = _symbol(about.value[0])
        if form.startswith("compact_"):
            count, start, step = state.value
            check_unpacked_size(self.path, 8 * int(count), self.size)
            kind = "INT" if form == "compact_intseq" else "REAL"
            return _Object(kind, start + step * np.arange(int(count)), _pairs(attributes))
        kind, value, _ = self.open(state.value[0])
        return _Object("DEFERRED" if form == "deferred_string" else kind, value, _pairs(attributes))

    def texts(self, node: Any) -> list[Any]:
        """A vector as text, with None for NA."""
        return [] if node is None else self._strings(self.open(node))

    def _strings(self, found: _Object) -> list[Any]:
        kind, value, _ = found
        if kind != "STR":  # R shows 15 digits
            numbers = [] if value is None else value.tolist()
            return [
                None if pd.isna(x) else spelling(x if x % 1 == 0 else f"{x:.15g}") for x in numbers
            ]
        cells = [(cell.info.gp & (_LATIN1 | _UTF8), cell.value) for cell in value]
        distinct = {cell for cell in cells if cell[1] is not None}
        decoded: dict[tuple[int, bytes], str] = {}
        for flag in {flag for flag, _ in distinct}:
            raw = sorted(text for mark, text in distinct if mark == flag)
            marked = {_LATIN1: "cp1252", _UTF8: "utf-8"}.get(flag)  # R reads Latin-1 so
            texts = decode_cells(
                raw, self.path, None if marked else self.encoding, marked or self.native
            )
            decoded |= {(flag, key): text for key, text in zip(raw, texts, strict=True)}
        return [decoded.get(cell) for cell in cells]

    def tables(self, name: str, node: Any) -> Iterator[tuple[str, _Object]]:
        """The data frames and matrices in an object. Those in a list are named as R would."""
        if node.info.type.name not in ("VEC", "ALTREP", *_VECTORS):
            return
        if node.info.type.name == "ALTREP" and "dim" not in _pairs(node.value[2]):
            return
        found = self.open(node)
        classes = self.texts(found.attributes.get("class"))
        if found.kind != "VEC":
            if len(self.texts(found.attributes.get("dim"))) == 2:
                yield name, found
        elif "data.frame" in classes:
            yield name, found
        elif not classes:  # the parts of a fitted model are not the user's tables
            names = self.texts(found.attributes.get("names")) or [""] * len(found.value)
            for number, (item_name, item) in enumerate(zip(names, found.value, strict=True), 1):
                yield from self.tables(f"{name}${item_name or number}".lstrip("$"), item)

    def table(self, found: _Object) -> pd.DataFrame:
        if found.kind != "VEC":
            return self._matrix(found)
        rows = self.open(found.attributes["row.names"])
        is_counted = rows.kind == "INT" and np.ma.is_masked(rows.value)  # stored as NA and ±count
        count = abs(int(rows.value[1])) if is_counted else len(rows.value)
        check_cells(self.path, count, len(found.value))
        names, columns = [], []
        if rows.kind == "STR":
            labels = self.texts(found.attributes["row.names"])
            if not all(re.fullmatch(r"[\d.]+", label) for label in labels):  # left by a subset
                names, columns = ["row_names"], [pd.Series(labels)]
        for name, node in zip(self.texts(found.attributes.get("names")), found.value, strict=True):
            values = self._column(name, node, count)
            if values is None:
                warn(f"Left out column {quoted(name)}, since its cells hold several values each.")
            else:
                names.append(name)
                columns.append(values)
        return pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)

    def _matrix(self, found: _Object) -> pd.DataFrame:
        """A matrix, such as a triangle. The names of its rows become the first column."""
        height, width = map(int, self.texts(found.attributes["dim"]))
        check_cells(self.path, height, width)
        cells = self._values(found).to_numpy()
        table = pd.DataFrame(cells.reshape(width, height).T)
        rows, columns, titles = [], [], []
        if "dimnames" in found.attributes:
            sides = self.open(found.attributes["dimnames"])
            rows, columns = map(self.texts, sides.value)
            titles = self.texts(sides.attributes.get("names"))
        table.columns = columns or [f"V{number + 1}" for number in range(width)]
        if rows:
            table.insert(0, (titles and titles[0]) or "row_names", rows, allow_duplicates=True)
        return table

    def _column(self, name: str, node: Any, count: int) -> pd.Series | None:
        found = self.open(node)
        if "POSIXlt" in self.texts(found.attributes.get("class")):
            return self._clock_times(found)
        if found.kind not in (*_VECTORS, "DEFERRED") or len(found.value) != count:
            return None
        values = self._values(found)
        if "POSIXct" in self.texts(found.attributes.get("class")):
            zone = next(iter(self.texts(found.attributes.get("tzone"))), None)
            return _in_zone(name, values, zone)
        return values

    def _clock_times(self, found: _Object) -> pd.Series:
        """`strptime` keeps the figures of the calendar and the clock, so no zone can move them."""
        second, minute, hour, day, month, year = (
            self._values(self.open(part)).astype(float) for part in found.value[:6]
        )
        months = 12 * (year - 70) + month  # R counts years from 1900, and months from 0
        first = months.fillna(0).to_numpy(np.int64).astype("M8[M]").astype("M8[ms]")
        seconds = 60 * (60 * (24 * (day - 1) + hour) + minute) + second
        return _durations(seconds.where(months.notna())) + first

    def _values(self, found: _Object) -> pd.Series:
        kind, value, attributes = found
        if kind in ("STR", "DEFERRED"):
            return pd.Series(self._strings(found), dtype=object)
        classes = self.texts(attributes.get("class"))
        missing, value = np.ma.getmaskarray(value), np.ma.getdata(value)
        if "factor" in classes:
            codes, levels = pd.factorize(pd.Series(self.texts(attributes["levels"]), dtype=object))
            codes = np.append(-1, codes)[np.where(missing, 0, value).astype(int)]
            return pd.Series(pd.Categorical.from_codes(codes, list(levels), "ordered" in classes))
        if "integer64" in classes:  # the package bit64 keeps an integer's bits in a double
            value = value.view(np.int64)
            return integers(value, value == np.iinfo(np.int64).min)
        if kind == "LGL":
            return pd.Series(pd.arrays.BooleanArray(value, missing) if missing.any() else value)
        # R's NA is a signalling NaN, on which NumPy's arithmetic warns.
        missing = missing | np.isnan(value)
        values = integers(value, missing) if kind == "INT" else pd.Series(value).mask(missing)
        if "difftime" in classes:
            return _durations(values * float(_SECONDS[self.texts(attributes["units"])[0]]))
        if "Date" in classes:
            return _durations(values * 86_400.0) + np.datetime64(0, "ms")
        if "POSIXct" in classes:
            return _durations(values) + np.datetime64(0, "ms")
        return values


def _in_zone(name: str, moments: pd.Series, zone: str | None) -> pd.Series:
    """R shows a time without a zone by its computer's clock, of which the file says nothing."""
    if zone:
        with contextlib.suppress(KeyError, ValueError):  # a zone that is not known here
            return moments.dt.tz_localize("UTC").dt.tz_convert(zone)
    known = moments.dropna()
    if (odd := known[known != known.dt.normalize()]).size:
        warn(
            f"Column {quoted(name)} has times without a known zone, which were read in UTC, as "
            f"{odd.iloc[0]}, and may fall on another day than in R: convert them with "
            ".dt.tz_localize('UTC').dt.tz_convert(your zone), or save them from R as dates."
        )
    return moments


def _durations(seconds: pd.Series) -> pd.Series:
    """In milliseconds, which reach the year 9999 that stands for an open end."""
    ticks = (1000.0 * seconds.where(np.isfinite(seconds))).round()
    return pd.Series(ticks.fillna(0).to_numpy(np.int64).view("m8[ms]")).where(ticks.notna())

"""A tariff from rows of factor, level and relativity, as people type them."""

import math
import re
import unicodedata
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.formulas.transforms import FUNCTIONS
from jaxcred.tables.columns import folded
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.tables.labels import blurred, spelling
from jaxcred.tariffs.bands import decimal_marks, typed_bands, typed_number
from jaxcred.tariffs.fixed_terms import TABLE_CELLS
from jaxcred.tariffs.keys import DEPARTURE, NEW, Key, Learned, is_other, match_loosely
from jaxcred.tariffs.table import Table, axis_size, level_names, table_index

_KIND = re.compile(r" \((band|group)( \d+)?\)$")  # tells apart two tables of one column
_CURRENCY = re.compile(r"[$€£¥]|\b(EUR|USD|GBP|CHF)\b")
_DECIMAL = re.compile(r"[-+]?(0|[1-9]\d{0,14})([.,]\d+)?(e[-+]?\d+)?")
# What these give depends on the rows that they first saw.
_LEARNS = re.compile(
    r"\b(cut\(.*,\s*(\w+\s*=\s*)?\d+\s*(\)$|,\s*[a-z])|(scale|center|standardize)\()"
)


class Entry(NamedTuple):
    """One row. A cell's place is text for a message, such as "cell B5 of sheet 'usage'"."""

    level: Any
    relativity: Any
    level_cell: str
    relativity_cell: str


def is_blank(value: Any) -> bool:
    return not value.strip() if isinstance(value, str) else pd.isna(value) is True


def decimal_mark(entries: Sequence[Entry]) -> str | None:
    """The mark of the relativities that are text. A relativity never runs to thousands."""
    texts = [entry.relativity for entry in entries if isinstance(entry.relativity, str)]
    marks = {mark for text in texts for mark in ".," if mark in text}
    return marks.pop() if len(marks) == 1 else None


def amount(entry: Entry, mark: str | None = None, what: str = "relativity") -> float:
    value = number = entry.relativity
    if isinstance(value, str):
        text = _CURRENCY.sub("", unicodedata.normalize("NFKC", value)).strip()
        if what == "relativity":
            mark = "," if "," in text else "."
        digits = text.removesuffix("%").strip()
        number = typed_number(digits, mark, entry.relativity_cell)
        if number is not None and text != digits:  # +10% could be meant as 1.1
            number = None if text.startswith("+") else number / 100
    is_number = isinstance(value, str) or not isinstance(value, bool | np.bool_)
    try:
        if is_number and 0 < float(number) < math.inf:
            return float(number)
    except (TypeError, ValueError):
        pass
    shown = "empty" if is_blank(value) else quoted(value)
    remedy = ", and save a workbook with formulas from a spreadsheet" * is_blank(value)
    raise JaxcredError(
        f"The {what} in {entry.relativity_cell} is {shown}: make it a positive number, such as "
        f"1.25{remedy}."
    )


def factor_parts(name: str, separator: str = ":") -> list[str]:
    """The name, cut at each separator that is outside brackets."""
    parts, depth = [""], 0
    for character in name:
        depth += (character in "([") - (character in ")]")
        if character == separator and depth <= 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def add_table(name: str, entries: Sequence[Entry], keys: list[Key], mark: str | None) -> Table:
    """One factor's table. Its keys join `keys`, but for those that it shares with another."""
    for entry in entries:
        if is_blank(entry.level):
            raise JaxcredError(f"The level in {entry.level_cell} is empty: fill it in.")
    values = [amount(entry) for entry in entries]
    is_map = all(":" in str(entry.level) for entry in entries) and len(factor_parts(name)) == 1
    names = factor_parts(name, "," if is_map else ":")
    levels = [_level_parts(name, entry, len(names)) for entry in entries]
    if len(names) > 1 and (is_map or any(all(map(is_other, level)) for level in levels)):
        keys.append(key := _joint_key(name, names, levels, entries, is_map))
        own, cells = [len(keys) - 1], [_joint_places(key, levels)]
    else:
        axes = zip(names, zip(*levels, strict=True), strict=True)
        own, cells = zip(*(_axis(*axis, entries, keys, mark) for axis in axes), strict=True)
    shape = [axis_size(keys[k]) for k in own]
    if math.prod(shape) > max(TABLE_CELLS, len(entries)):
        raise JaxcredError(
            f"{quoted(name)} would need a table of {math.prod(shape):,} cells, over the limit of "
            f"{TABLE_CELLS:,}: merge levels."
        )
    flat = np.ravel_multi_index(cells, shape)
    refuse_repeats(name, flat, entries)
    # Beside their own tables, the cells that an interaction leaves out add nothing.
    relativities = np.ones(shape)
    relativities.flat[flat] = values
    return Table.typed(tuple(own), relativities)._replace(
        experience={"listed": np.bincount(flat, minlength=relativities.size).reshape(shape) > 0}
    )


def complete(tables: list[Table], keys: list[Key]) -> list[Table]:
    """Refuse an interaction that lacks a cell, unless each of its columns has its own table."""
    alone = {table.keys[0] for table in tables if len(table.keys) == 1}
    for table in tables:
        listed = (table.experience or {})["listed"]
        if not (listed.all() or alone.issuperset(table.keys)):
            axes = [keys[k] for k in table.keys]
            (level,) = level_names(table_index(axes)[[listed.argmin()]])
            raise JaxcredError(
                f"{quoted(':'.join(key.name for key in axes))} has no row for {quoted(level)}: add "
                "it, with a relativity of 1 if it changes nothing."
            )
    return [table._replace(experience=None) for table in tables]


def refuse_repeats(name: str, cells: np.ndarray, entries: Sequence[Entry]) -> None:
    if (again := pd.Index(cells).duplicated()).any():
        second = int(again.argmax())
        first, entry = entries[int((cells == cells[second]).argmax())], entries[second]
        (level,) = level_names(pd.Index([entry.level], tupleize_cols=False))
        raise JaxcredError(
            f"{quoted(name)} has the level {quoted(level)} twice, in {first.level_cell} and in "
            f"{entry.level_cell}: keep one."
        )


def _level_parts(name: str, entry: Entry, count: int) -> list[Any]:
    level = entry.level
    parts = list(level) if isinstance(level, tuple) else [level]
    if len(parts) < count:
        parts = [level] * count if is_other(level) else str(level).split(":")
    if len(parts) != count or any(map(is_blank, parts)):
        raise JaxcredError(
            f"In {entry.level_cell}, {quoted(level)} is no level of {quoted(name)}: give one level "
            "of each column, with a colon between them."
        )
    return [part.strip() if isinstance(part, str) else part for part in parts]


def _axis(
    name: str, levels: Sequence[Any], entries: Sequence[Entry], keys: list[Key], mark: str | None
) -> tuple[int, np.ndarray]:
    """A column's key, and each row's place on it."""
    codes, _ = pd.factorize(
        np.array([NEW if is_other(x) else blurred(spelling(x)) for x in levels])
    )
    firsts = np.unique(codes, return_index=True)[1]
    rows = [int(row) for row in firsts if not is_other(levels[row])]
    cells = [entries[row].level_cell for row in rows]
    if not rows:
        raise JaxcredError(f"{quoted(name)} has no level but {NEW}, in {entries[0].level_cell}.")
    distinct, is_open = [levels[row] for row in rows], len(rows) < len(firsts)
    places = np.full(len(firsts), -1)
    for k, old in enumerate(keys):
        if folded(old.name) == folded(name) and (old.unlisted == "new" or not is_open):
            places[codes[rows]] = shared = match_loosely(old.labels, pd.Index(distinct, object))
            if (shared >= 0).all():
                return k, places[codes] % axis_size(old)
    key = _key(name, distinct, cells, mark)
    stem, is_departure, _ = name.partition(DEPARTURE)
    column = _KIND.sub("", stem)
    if is_departure and any([folded(column)] == list(map(folded, old.columns)) for old in keys):
        key = key._replace(columns=[column])
    keys.append(key._replace(unlisted="new") if is_open else key)
    places[codes[rows]] = np.arange(len(rows))
    return len(keys) - 1, places[codes] % axis_size(keys[-1])


def _key(name: str, levels: list[Any], cells: list[str], mark: str | None) -> Key:
    if name.partition("(")[0] in FUNCTIONS and name.endswith(")"):
        if _LEARNS.search(name):
            raise JaxcredError(
                f"The levels of {quoted(name)}, from {cells[0]}, depend on the rows that were "
                "fitted: read the tariff's workbook, or name the factor by its column and give "
                "each band's ends."
            )
        band = Learned(name, False, False, [])
        return Key(name, band.columns, pd.Index(levels), "refused", band)
    texts = [spelling(level) for level in levels]
    bounds = typed_bands(texts, mark, cells.__getitem__)
    labels = pd.Index(texts) if bounds else _labels(levels, cells, mark)
    return Key(name, [_KIND.sub("", name)], labels, "refused", typed=True, bounds=bounds)


def _labels(levels: Sequence[Any], cells: Sequence[str], mark: str | None) -> pd.Index:
    """Numbers if all are, and stay apart as numbers. Codes such as 01 or 1.1 and 1.10 are text."""
    texts = [spelling(level).removesuffix(" 00:00:00") for level in levels]  # a date's
    if not all(_DECIMAL.fullmatch(text) for text in texts):
        return pd.Index(
            [x if isinstance(x, bool) else t for x, t in zip(levels, texts, strict=True)]
        )
    typed = [text for text, level in zip(texts, levels, strict=True) if isinstance(level, str)]
    marks = decimal_marks(typed)
    mark = marks.pop() if len(marks) == 1 else mark
    numbers = [
        float(level if isinstance(level, Real) else typed_number(text, mark, cell) or 0)
        for level, text, cell in zip(levels, texts, cells, strict=True)
    ]
    if len(set(numbers)) < len(numbers):
        return pd.Index(texts)
    whole = all(number.is_integer() and abs(number) < 1e15 for number in numbers)
    return pd.Index(numbers).astype(int if whole else float)


def _joint_key(
    name: str, columns: list[str], levels: list[list], entries: Sequence[Entry], is_map: bool
) -> Key:
    """The listed combinations: of nested groups, or of a map's coordinates."""
    listed = [level for level in levels if not all(map(is_other, level))]
    rows = [[spelling(part) for part in level] for level in listed]
    labels = pd.MultiIndex.from_tuples(map(tuple, rows), names=columns).unique()
    if not is_map:
        return Key(name, [_KIND.sub("", c) for c in columns], labels, "new", typed=True)
    for level, entry in zip(levels, entries, strict=True):
        if not all(_DECIMAL.fullmatch(spelling(part)) for part in level):
            raise JaxcredError(
                f"The place in {entry.level_cell} is no pair of numbers: correct it."
            )
    points = [tuple(float(part.replace(",", ".")) for part in label) for label in labels]
    return Key(name, columns, pd.MultiIndex.from_tuples(points, names=columns).unique(), "map")


def _joint_places(key: Key, levels: list[list]) -> np.ndarray:
    rows = [tuple(map(spelling, level)) for level in levels]
    if key.unlisted == "map":
        return key.labels.get_indexer([tuple(float(x.replace(",", ".")) for x in r) for r in rows])
    return key.labels.get_indexer(rows) % axis_size(key)

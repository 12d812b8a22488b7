"""A tariff from rows of factor, level and relativity, as people type them."""

import datetime
import math
import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.formulas.transforms import FUNCTIONS
from jaxcred.tables.columns import folded
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.tables.labels import blurred, spelling
from jaxcred.tariffs.fixed_terms import TABLE_CELLS
from jaxcred.tariffs.keys import DEPARTURE, NEW, Key, Learned
from jaxcred.tariffs.levels.band_names import UNITS, typed_bands
from jaxcred.tariffs.levels.matching import is_marked_other, is_other, match_loosely, most_doubtful
from jaxcred.tariffs.levels.numbers import common_mark, is_blank, is_figure, typed_number
from jaxcred.tariffs.table import Table, axis_size, level_names, table_index
from jaxcred.tariffs.typed.relativities import Entry, relativities

_KIND = re.compile(r" \((band|group)( \d+)?\)$")  # tells apart two tables of one column
_DECIMAL = re.compile(r"[-+]?(0|[1-9]\d{0,14})([.,]\d+)?(e[-+]?\d+)?")
# What these give depends on the rows that they first saw.
_LEARNS = re.compile(
    r"\b(cut\(.*,\s*(\w+\s*=\s*)?\d+\s*(\)$|,\s*[a-z])|(scale|center|standardize)\()"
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
    values = relativities(entries, mark)
    is_map = all(":" in str(entry.level) for entry in entries) and len(factor_parts(name)) == 1
    is_map &= len(factor_parts(name, ",")) > 1
    names = factor_parts(name, "," if is_map else ":")
    levels = [_level_parts(name, entry, len(names)) for entry in entries]
    others = [list(map(is_other, level)) for level in levels]
    # In a grid, (other) also stands beside listed levels, and is then one level of its own column.
    is_joint = any(map(all, others)) and all(all(row) or not any(row) for row in others)
    if len(names) > 1 and (is_map or is_joint):
        keys.append(key := _joint_key(name, names, levels, entries, is_map))
        table_keys, cells = [len(keys) - 1], [_joint_places(key, levels)]
    else:
        axes = zip(names, zip(*levels, strict=True), strict=True)
        table_keys, cells = zip(*(_axis(*axis, entries, keys, mark) for axis in axes), strict=True)
    shape = [axis_size(keys[k]) for k in table_keys]
    if math.prod(shape) > max(TABLE_CELLS, len(entries)):
        raise JaxcredError(
            f"{quoted(name)} would need a table of {math.prod(shape):,} cells, over the limit of "
            f"{TABLE_CELLS:,}: merge levels."
        )
    flat = np.ravel_multi_index(cells, shape)
    refuse_repeats(name, flat, entries)
    # Beside their own tables, the cells that an interaction leaves out add nothing.
    filled = np.ones(shape)
    filled.flat[flat] = values
    return Table.typed(tuple(table_keys), filled)._replace(
        experience={"listed": np.bincount(flat, minlength=filled.size).reshape(shape) > 0}
    )


def complete(tables: list[Table], keys: list[Key], others: Sequence[Table] = ()) -> list[Table]:
    """Refuse an interaction that lacks a cell, unless each of its columns has its own table."""
    alone = {folded(keys[t.keys[0]].name) for t in (*tables, *others) if len(t.keys) == 1}
    for table in tables:
        listed = (table.experience or {})["listed"]
        is_crossed = len(table.keys) > 1 and all(folded(keys[k].name) in alone for k in table.keys)
        if not (listed.all() or is_crossed):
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
    takes_rest = catch_alls(levels)
    texts = (blurred(spelling(x)) for x in levels)
    codes, _ = pd.factorize(np.where(takes_rest, NEW, np.array(list(texts), object)))
    firsts = np.unique(codes, return_index=True)[1]
    rows = [int(row) for row in firsts if not takes_rest[row]]
    cells = [entries[row].level_cell for row in rows]
    if not rows:
        raise JaxcredError(f"{quoted(name)} has no level but {NEW}, in {entries[0].level_cell}.")
    distinct, is_open = [levels[row] for row in rows], len(rows) < len(firsts)
    places = np.full(len(firsts), -1)
    for k, old in enumerate(keys):
        if folded(old.name) == folded(name) and (old.unlisted == "new" or not is_open):
            places[codes[rows]] = shared = match_loosely(old.labels, pd.Index(distinct, object))
            # An interaction's (other) takes the levels that it leaves out, so it needs its own key.
            if (shared >= 0).all() and not (is_open and len(shared) < len(old.labels)):
                return k, places[codes] % axis_size(old)
    key, order = _key(name, distinct, cells, mark, is_open)
    stem, is_departure, _ = name.partition(DEPARTURE)
    column = _KIND.sub("", stem)
    if is_departure and any([folded(column)] == list(map(folded, old.columns)) for old in keys):
        key = key._replace(columns=[column])
    keys.append(key._replace(unlisted="new") if is_open else key)
    places[codes[rows][order]] = np.arange(len(rows))
    return len(keys) - 1, places[codes] % axis_size(keys[-1])


def catch_alls(levels: Sequence[Any]) -> list[bool]:
    """Beside (other), "All other" is a label. Among bands, a plain "Other" takes the rest too."""
    if any(marked := list(map(is_marked_other, levels))):
        return marked
    rest = [blurred(spelling(x)) in ("other", "others", "else", "default", "rest") for x in levels]
    listed = (x for x, is_rest in zip(levels, rest, strict=True) if not is_rest)
    are_numbers = any(rest) and all(re.match(r"[^a-z]*\d|.*[<>+-]", spelling(x)) for x in listed)
    worded = list(map(is_other, levels))
    return rest if are_numbers and not any(worded) else worded


def _is_expression(name: str, levels: list[Any]) -> bool:
    """cut(age, …) and I(age < 30) are, but power(kW) is a column with its unit."""
    function, _, inside = name.partition("(")
    if function not in FUNCTIONS or not name.endswith(")"):
        return False
    inside = inside[:-1].strip()
    has_ranges = any(re.match(r"[<>≤≥]|.*\d ?[-–+]", spelling(level)) for level in levels)
    is_label = function in ("C", "factor", "I") or not re.fullmatch(r"[\w/%$€£ ]+", inside)
    return is_label or not (has_ranges or UNITS.fullmatch(inside.casefold()))


def _key(
    name: str, levels: list[Any], cells: list[str], mark: str | None, is_open: bool
) -> tuple[Key, list[int]]:
    """The key, and which of `levels` each of its labels is."""
    order = list(range(len(levels)))
    if _is_expression(name, levels):
        if _LEARNS.search(name):
            raise JaxcredError(
                f"The levels of {quoted(name)}, from {cells[0]}, depend on the rows that were "
                "fitted: read the tariff's workbook, or name the factor by its column and give "
                "each band's ends."
            )
        band = Learned(name, False, False, [])
        return Key(name, band.columns, pd.Index(levels), "refused", band), order
    _refuse_dates(levels, cells)
    texts = [spelling(level) for level in levels]
    key = Key(name, [_KIND.sub("", name)], pd.Index(texts), "refused", typed=True)
    if typed := typed_bands(texts, mark, cells.__getitem__, is_open):
        words = [i for i in order if typed.bands[i] is None]
        order = [i for i in order if typed.bands[i] is not None] + words
        return key._replace(
            labels=key.labels[order],
            bounds=[band for band in typed.bands if band is not None],
            between=typed.between,
            doubtful=most_doubtful([texts[i] for i in words], [cells[i] for i in words]),
        ), order
    labels = _labels(levels, cells, mark)
    return key._replace(labels=labels, doubtful=most_doubtful(labels.tolist(), cells)), order


def _refuse_dates(levels: Sequence[Any], cells: Sequence[str]) -> None:
    """A spreadsheet turns 1-4 into the fourth of January."""
    dates = [i for i, level in enumerate(levels) if isinstance(level, datetime.date)]
    if dates and any(is_figure(x) or re.match(r"[<>]|\d+(\+|-\d+$)", str(x)) for x in levels):
        raise JaxcredError(
            f"In {cells[dates[0]]}, the date {spelling(levels[dates[0]])} is no band or number, as "
            "the levels beside it are: format the cell as text, and type it again."
        )


def _labels(levels: Sequence[Any], cells: Sequence[str], mark: str | None) -> pd.Index:
    """Numbers if all are, and stay apart as numbers. Codes such as 01 or 1.1 and 1.10 are text."""
    texts = [spelling(level).removesuffix(" 00:00:00") for level in levels]  # a date's
    if not all(_DECIMAL.fullmatch(text) for text in texts):
        return pd.Index(
            [x if isinstance(x, bool) else t for x, t in zip(levels, texts, strict=True)]
        )
    typed = [text for text, level in zip(texts, levels, strict=True) if isinstance(level, str)]
    mark = common_mark(typed, mark)
    numbers = [
        float(level if isinstance(level, Real) else typed_number(text, mark, cell) or 0)
        for level, text, cell in zip(levels, texts, cells, strict=True)
    ]
    # Class 1.10 comes after 1.9. As a number it would have no zero, or 1.9 would have one too.
    are_codes = all(re.fullmatch(r"\d+\.([1-9]\d?)", text) for text in texts) and all(
        any(re.search(ending, text) for text in typed) for ending in (r"\.\d0$", r"\.\d$")
    )
    if len(set(numbers)) < len(numbers) or are_codes:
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

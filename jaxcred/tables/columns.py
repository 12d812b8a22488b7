"""Checked columns of a user's table."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.tables.errors import JaxcredError, listing, plain, quoted

DROP_HINT = 'correct or remove them, or pass missing="drop"'

_NUMBER = re.compile(r"\s*[-+]?(\d[\d.,' \xa0\u202f]*|[.,]\d+)([eE][-+]?\d+)?\s*")
_BAND = re.compile(r"[<>≤≥]=? ?[\d.]+|[\d.]+ ?(\+|- ?[\d.]+|(or|and) \w+)")
_DATE = re.compile(r"(\d{4}([-/])\d\d\2\d\d|\d\d?([-/.])\d\d?\3\d{4})([ T][\d:.]+)?")
_FEW_LEVELS = 12


class Levels(NamedTuple):
    """A categorical column: `labels[codes]`, with the code −1 for a missing value."""

    codes: np.ndarray
    labels: pd.Index


def to_frame(data: Any) -> pd.DataFrame:
    """A pandas table, from pandas, Polars, Arrow or a dict of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(data)
        except ValueError:
            raise JaxcredError("The data's columns must be lists of the same length.") from None
    data = data.collect() if hasattr(data, "collect") else data
    frame = data.to_pandas() if hasattr(data, "to_pandas") else None
    if not isinstance(frame, pd.DataFrame):
        raise JaxcredError(
            f"The data must be a DataFrame, not {type(data).__name__}: "
            "read a file with jaxcred.read_table."
        )
    # Polars lists an unordered category's levels as they occur, so row order would set the base.
    for position, (_, values) in enumerate(frame.items()):
        if isinstance(values.dtype, pd.CategoricalDtype) and not values.cat.ordered:
            frame.isetitem(position, values.cat.set_categories(values.cat.categories.sort_values()))
    return frame


def as_frame(data: Any) -> pd.DataFrame:
    """The same, with at least one row."""
    frame = to_frame(data)
    if not len(frame):
        raise JaxcredError("The table is empty: it needs at least one row of data.")
    return frame


def folded(name: object) -> str:
    """A column's name without its letter case and spacing."""
    text = unicodedata.normalize("NFC", str(name))
    return "_".join(text.casefold().replace("_", " ").split())


def column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """The named column. Without an exact match, letter case and spaces do not matter."""
    exact = [i for i, label in enumerate(frame.columns) if label == name]
    found = exact or [i for i, label in enumerate(frame.columns) if folded(label) == folded(name)]
    if len(found) > 1:
        raise JaxcredError(f"The table has {len(found)} columns named {quoted(name)}: rename one.")
    if not found and name is not None and frame.index.names.count(name) == 1:
        return pd.Series(frame.index.get_level_values(name), frame.index)
    if not found:
        names = [str(label) for label in frame.columns]
        close = difflib.get_close_matches(str(name), names, n=1)
        hint = f"did you mean {quoted(close[0])}?" if close else "use one of its columns, "
        hint += "" if close else f"{listing(names, limit=15)}."
        raise JaxcredError(f"The table has no column {quoted(name)}: {hint}")
    return frame.iloc[:, found[0]]


def refuse_rows(bad: np.ndarray, index: pd.Index, problem: str, remedy: str) -> None:
    """Raise if any row is bad, naming the first few by their labels."""
    if bad.any():
        where = np.flatnonzero(bad)
        rows = "row" if len(where) == 1 else "rows"
        labels = listing(index[where[:5]].tolist(), len(where))
        raise JaxcredError(f"{problem} in {rows} {labels}: {remedy}.")


def is_numeric(values: pd.Series) -> bool:
    if values.dtype == object:
        kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
        return pd.api.types.infer_dtype(values, skipna=True) in kinds
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind == "c":
        return False
    return pd.api.types.is_numeric_dtype(values.dtype) or pd.api.types.is_bool_dtype(values.dtype)


def looks_like_number(label: object) -> bool:
    return _NUMBER.fullmatch(str(label)) is not None


def stray_words(found: Levels) -> np.ndarray:
    """The rows with a word, if the column is one of numbers but for those; else none.

    Codes with leading zeros, and a few classes such as 1, 2 and 3+, are labels.
    """
    codes, labels = found
    none = np.zeros(len(codes), bool)
    if labels.dtype.kind != "O" or sum(map(looks_like_number, labels[:1000])) < 2:
        return none
    texts = [str(label) for label in labels]
    is_word = np.array([not looks_like_number(text) for text in texts])
    words, figures = int(is_word.sum()), int((~is_word).sum())
    if not 0 < words < figures or any(re.fullmatch(r"0\d+", text) for text in texts):
        return none
    stray = np.append(is_word, False)[codes]
    if figures > _FEW_LEVELS:
        return stray if 3 * words <= figures or stray.mean() <= 0.1 else none
    if all(_BAND.fullmatch(text) for text, word in zip(texts, is_word, strict=True) if word):
        return none
    return stray if words == 1 or stray.mean() <= 0.1 else none


def check_factor(values: pd.Series, found: Levels, name: str) -> None:
    """Refuse a column that would become a factor by accident: dates, or numbers and a word."""
    shown = name if name.isidentifier() else f"`{name}`"
    as_factor = f"write C({plain(shown)}) to make each value a level"
    first = found.labels[: _FEW_LEVELS + 1]
    as_text = len(first) > _FEW_LEVELS and all(_DATE.fullmatch(str(label)) for label in first)
    if as_text or first.inferred_type.startswith(("date", "timedelta")):
        raise JaxcredError(
            f"Column {quoted(name)} holds dates or durations: turn it into a number, such as "
            f"years, or {as_factor}."
        )
    is_amount = len(first) > _FEW_LEVELS and all(map(looks_like_number, found.labels))
    if is_amount and any(re.search(r"[.,]\d", str(label)) for label in found.labels):
        raise JaxcredError(
            f"Column {quoted(name)} holds numbers as text, such as {quoted(first[-1])}: turn it "
            f"into numbers, or {as_factor}."
        )
    stray = stray_words(found)
    if stray.any():
        word = quoted(found.labels[found.codes[stray.argmax()]])
        problem = f"Column {quoted(name)} holds numbers, but text such as {word}"
        refuse_rows(stray, values.index, problem, f"correct or empty those cells, or {as_factor}")


def numbers(values: pd.Series, name: object) -> np.ndarray:
    """The column as float64, with NaN for a missing value."""
    if not is_numeric(values):
        if values.dtype.kind in "Mmc":
            raise JaxcredError(
                f"Column {quoted(name)} holds values of type {values.dtype}: turn it into plain "
                "numbers, such as years."
            )
        parsed = pd.to_numeric(values.astype(object), errors="coerce")
        text = (parsed.isna() & values.notna()).to_numpy()
        if text.any():
            problem = f"Column {quoted(name)} has text such as {quoted(values[text].iloc[0])}"
            refuse_rows(text, values.index, problem, "it must hold numbers")
        values = parsed
    if isinstance(values.dtype, np.dtype) and values.dtype != object:
        return values.to_numpy(dtype=np.float64)
    return values.to_numpy(dtype=np.float64, na_value=np.nan)


def finite_numbers(frame: pd.DataFrame, name: Any) -> np.ndarray:
    """The named column as float64, with no missing or infinite value."""
    values = numbers(column(frame, name), name)
    problem = f"Column {quoted(name)} is missing or infinite"
    refuse_rows(~np.isfinite(values), frame.index, problem, "correct or remove them")
    return values


def per_row(frame: pd.DataFrame, given: Any, role: str) -> pd.Series:
    """A column by its name, or an array with one value for each row, as a named Series."""
    if isinstance(given, str):
        return column(frame, given).rename(given)
    # By label and by position would both be plausible here, and they differ.
    if (
        isinstance(given, pd.Series)
        and not given.index.equals(frame.index)
        and frame.index.isin(given.index).all()
    ):
        raise JaxcredError(
            f"The {role} Series is indexed differently from the table: reindex it, "
            "or pass a plain array to match rows by position."
        )
    values = given.array if isinstance(given, pd.Series) else np.asarray(given)
    if values.shape not in ((), (len(frame),)):
        raise JaxcredError(
            f"The {role} has shape {values.shape}, but the table has {len(frame):,} rows: "
            "pass a column name, or one value for each row."
        )
    return pd.Series(values if values.ndim else values.item(), frame.index, name=role)


def levels(values: pd.Series) -> Levels:
    """Codes and the labels that occur: sorted, or in a categorical column's own order."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return compress(values.array.codes, values.cat.categories)
    try:
        codes, labels = pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise JaxcredError(
            f"Column {quoted(values.name)} holds lists or records: give each cell one value."
        ) from None
    if isinstance(labels.dtype, pd.api.extensions.ExtensionDtype) and labels.dtype != "str":
        labels = pd.Index(labels.tolist())
    if labels.is_monotonic_increasing:
        return Levels(codes.astype(np.int32), labels)
    try:
        order = labels.argsort()
    except TypeError:  # numbers and text together
        order = labels.astype(str).argsort()
    rank = np.full(len(order) + 1, -1, np.int32)
    rank[order] = np.arange(len(order))
    return Levels(rank[codes], labels[order])


def compress(codes: np.ndarray, labels: pd.Index) -> Levels:
    """The same column without the labels that no row has."""
    used = np.zeros(len(labels) + 1, bool)
    used[codes] = True
    if used[:-1].all():
        return Levels(codes.astype(np.int32, copy=False), labels)
    rank = np.append(np.cumsum(used[:-1]) - 1, -1).astype(np.int32)
    return Levels(rank[codes], labels[used[:-1]])


def complete_levels(frame: pd.DataFrame, name: Any) -> Levels:
    """The named column's levels, with no missing value."""
    found = levels(column(frame, name))
    problem = f"Column {quoted(name)} is missing"
    refuse_rows(found.codes < 0, frame.index, problem, "correct or remove them")
    return found


def cross(codes: Iterable[np.ndarray], sizes: Iterable[int]) -> tuple[np.ndarray, np.ndarray]:
    """A code for each combination that occurs, in sorted order, and one row that has each."""
    joint, count = np.zeros(0, np.int64), 1
    for part, size in zip(codes, sizes, strict=True):
        if count * size > 2**62:
            joint, count = _dense_ranks(joint, count)
        joint = part.astype(np.int64) + (joint * size if joint.size else 0)
        count *= size
    joint, count = _dense_ranks(joint, count)
    example = np.empty(count, np.int64)
    example[joint] = np.arange(len(joint))
    return joint.astype(np.int32), example


def _dense_ranks(codes: np.ndarray, count: int) -> tuple[np.ndarray, int]:
    if count > 4 * len(codes) + 4096:
        codes, distinct = pd.factorize(codes, sort=True)
        return codes, len(distinct)
    used = np.zeros(count, bool)
    used[codes] = True
    return (codes if used.all() else (np.cumsum(used) - 1)[codes]), int(used.sum())


def match(known: pd.Index, labels: pd.Index) -> np.ndarray:
    """Each label's position among the known ones, or −1.

    A file may give as text what a fit saw as numbers, or the other way round.
    """
    position = known.get_indexer(labels)
    if (position < 0).any() and pd.api.types.is_numeric_dtype(known) != (
        pd.api.types.is_numeric_dtype(labels)
    ):
        left, right = (
            pd.to_numeric(side.astype(object), errors="coerce") for side in (known, labels)
        )
        unique = np.flatnonzero(~left.duplicated(keep=False) & left.notna())
        again = np.append(unique, -1)[left[unique].get_indexer(right)]
        position = np.where(position < 0, again, position)
    return position


def group_levels(frame: pd.DataFrame, columns: tuple[str, ...]) -> Levels:
    """The combinations of these columns that occur. Several columns give a MultiIndex."""
    parts = [levels(frame[name]) for name in columns]
    if len(parts) == 1:
        return Levels(parts[0].codes, parts[0].labels.rename(columns[0]))
    codes, example = cross((part.codes for part in parts), (len(part.labels) for part in parts))
    labels = pd.MultiIndex(
        [part.labels for part in parts], [part.codes[example] for part in parts], names=columns
    )
    return Levels(codes, labels)

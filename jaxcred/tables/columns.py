"""Checked columns of a user's table."""

import difflib
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.tables.codes import Levels, compress, cross, distinct
from jaxcred.tables.containers import native, to_frame
from jaxcred.tables.errors import JaxcredError, listing, plain, quoted, warn
from jaxcred.tables.labels import has_lost_digits, lookalikes, match, merged, near_misses, truth
from jaxcred.tables.notes import Note

DROP_HINT = 'correct or remove them, or pass missing="drop"'

_NUMBER = re.compile(r"\s*[-+]?(\d[\d.,' \xa0\u202f]*|[.,]\d+)([eE][-+]?\d+)?\s*")
_BAND = re.compile(r"[<>≤≥]=? ?[\d.]+|[\d.]+ ?(\+|- ?[\d.]+|(or|and) \w+)")
_DATE = re.compile(r"(\d{4}([-/])\d\d\2\d\d|\d\d?([-/.])\d\d?\3\d{4})([ T][\d:.]+)?")
_FEW_LEVELS = 12


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas table with at least one row, from any container."""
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
    labels = frame.columns
    if (
        isinstance(name, str)
        and labels.inferred_type == "string"
        and labels.is_unique
        and name in labels
    ):
        return native(frame[name])
    exact = [i for i, label in enumerate(frame.columns) if label == name]
    found = exact or [i for i, label in enumerate(frame.columns) if folded(label) == folded(name)]
    if len(found) > 1:
        raise JaxcredError(f"The table has {len(found)} columns named {quoted(name)}: rename one.")
    if not found and name is not None and frame.index.names.count(name) == 1:
        return native(pd.Series(frame.index.get_level_values(name), frame.index))
    if not found:
        names = [str(label) for label in frame.columns]
        close = difflib.get_close_matches(str(name), names, n=1)
        hint = f"did you mean {quoted(close[0])}?" if close else "use one of its columns, "
        hint += "" if close else f"{listing(names, limit=15)}."
        raise JaxcredError(f"The table has no column {quoted(name)}: {hint}")
    return native(frame.iloc[:, found[0]])


def spellings(frame: pd.DataFrame, name: str) -> list[str]:
    """Every name under which a model's table holds one of the user's columns, in its order.

    A formula may call it `age` and a complement `Age`, and each keeps its own copy.
    """
    alike = [label for label in frame.columns if folded(label) == folded(name)]
    if name not in alike or len(alike) == 1:
        return alike
    values = frame[name].astype(object)
    return [label for label in alike if values.equals(frame[label].astype(object))]


def at_each_value(frame: pd.DataFrame, like: Any, name: str, values: pd.Index) -> pd.DataFrame:
    """Each of the rows at the places `like`, with the named column at each of the `values`."""
    rows = frame.iloc[np.repeat(like, len(values))].reset_index(drop=True)
    for label in spellings(frame, name) or [name]:
        rows[label] = values[np.tile(np.arange(len(values)), len(like))]
    return rows


def refuse_rows(bad: np.ndarray, index: pd.Index, problem: str, remedy: str) -> None:
    """Raise if any row is bad, naming the first few by their labels."""
    if bad.any():
        where = np.flatnonzero(bad)
        rows = "row" if len(where) == 1 else "rows"
        labels = listing(index[where[:5]].tolist(), len(where))
        raise JaxcredError(f"{problem} in {rows} {labels}: {remedy}.")


def is_numeric(values: pd.Series) -> bool:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiub":
        return True
    if values.dtype == object:
        kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
        return pd.api.types.infer_dtype(values, skipna=True) in kinds
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind == "c":
        return False
    return pd.api.types.is_numeric_dtype(values.dtype) or pd.api.types.is_bool_dtype(values.dtype)


def is_truth(values: pd.Series) -> bool:
    if values.dtype == object:
        return pd.api.types.infer_dtype(values, skipna=True) == "boolean"
    return values.dtype.kind == "b"


def looks_like_number(label: object) -> bool:
    return _NUMBER.fullmatch(str(label)) is not None


def stray_words(found: Levels) -> np.ndarray:
    """The rows with a word, if the column is one of numbers but for those; else none.

    Codes with leading zeros, and a few classes such as 1, 2 and 3+, are labels.
    """
    codes, labels = found
    none = np.zeros(len(codes), bool)
    if labels.dtype.kind != "O" or sum(map(looks_like_number, labels[:1000].tolist())) < 2:
        return none
    texts = [str(label) for label in labels.tolist()]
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
    is_short = found.labels.inferred_type == "string" and len(found.labels) <= _FEW_LEVELS
    if is_short and not any(map(looks_like_number, found.labels.tolist())):
        return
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


def truths(values: pd.Series, name: object) -> np.ndarray:
    """`numbers`, with 1 for yes or true and 0 for no or false, in any case."""
    if is_numeric(values):
        return numbers(values, name)
    codes, labels = distinct(values)
    said = [truth(label) for label in labels.tolist()]
    cells = [
        label if is_true is None else int(is_true)
        for label, is_true in zip(labels, said, strict=True)
    ]
    return numbers(pd.Series(np.array([*cells, None], object)[codes], values.index), name)


def finite_numbers(frame: pd.DataFrame, name: Any, read: Callable = numbers) -> np.ndarray:
    """The named column as float64, with no missing or infinite value."""
    values = read(column(frame, name), name)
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
    """Codes and the labels that occur: sorted, or in a categorical column's own order.

    Cells that `labels` takes for one level, such as 101 and "101", get one code.
    """
    values = native(values)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return merged(distinct(values), declared=False)
    return compress(*merged(Levels(values.array.codes, values.dtype.categories), declared=True))


def check_once(labels: pd.Index, problem: str) -> None:
    """Refuse labels among which a level comes twice, in whatever spelling."""
    codes = levels(pd.Series(labels.to_flat_index())).codes
    if len(twice := labels[pd.Index(codes).duplicated()].unique()):
        raise JaxcredError(f"{problem} {listing(twice.tolist())} twice: keep one.")


def label_notes(labels: pd.Index | pd.Series, name: object) -> list[str]:
    """What a fit should say of a column's labels: they may not be the levels that were meant."""
    if has_lost_digits(labels):
        return [
            Note(
                "lost_digits",
                f"Column {quoted(name)} holds ids as floats that are too long to keep every digit, "
                "so different ids may have become one: read it as integers or text.",
            )
        ]
    pairs = lookalikes(labels) if isinstance(labels, pd.Index) else []
    if not pairs:
        return []
    return [
        Note(
            "similar_labels",
            f"Column {quoted(name)} has levels that differ only in case or spaces, "
            f"{_pairs(pairs)}. They are rated apart: spell them alike if they are one.",
        )
    ]


def _pairs(pairs: list[tuple[str, str]], link: str = "and") -> str:
    shown = "; ".join(f"{quoted(one)} {link} {quoted(other)}" for one, other in pairs[:3])
    return shown + (f"; and {len(pairs) - 3:,} more" if len(pairs) > 3 else "")


def match_groups(known: pd.Index, labels: pd.Index, name: object) -> np.ndarray:
    """`match` at prediction, where a miss would get the collective's premium in silence."""
    position = match(known, labels)
    if has_lost_digits(labels):
        warn(label_notes(labels, name)[0])
    if pairs := near_misses(known, labels[position < 0]):
        warn(
            f"Column {quoted(name)} has labels that differ from fitted ones only in case or "
            f"spaces, {_pairs(pairs, 'for')}. They are rated as new groups: spell them as the "
            "fit does if they are the same."
        )
    return position


def complete_levels(frame: pd.DataFrame, name: Any, read: Callable = levels) -> Levels:
    """The named column's levels, with no missing value."""
    found = read(column(frame, name))
    problem = f"Column {quoted(name)} is missing"
    refuse_rows(found.codes < 0, frame.index, problem, "correct or remove them")
    return found


def locate_rows(known: pd.Index, frame: pd.DataFrame, name: Any) -> np.ndarray:
    """Each row's position among a fit's groups, or −1 for a new group."""
    codes, labels = complete_levels(frame, name, distinct)
    return match_groups(known, labels, name)[codes]


def group_levels(frame: pd.DataFrame, columns: tuple[str, ...]) -> Levels:
    """The combinations of these columns that occur. Several columns give a MultiIndex.

    A categorical column's levels are taken as settled, as those in a fit's frame are.
    """
    parts = [
        distinct(values) if isinstance(values.dtype, pd.CategoricalDtype) else levels(values)
        for values in (frame[name] for name in columns)
    ]
    # Rows that a formula can rate without some value are a level of their own, after the others.
    gaps = [part.codes.min(initial=0) < 0 for part in parts]
    sizes = [len(part.labels) + gap for part, gap in zip(parts, gaps, strict=True)]
    places = [p.codes % n if gap else p.codes for p, n, gap in zip(parts, sizes, gaps, strict=True)]
    if len(parts) == 1:
        observed_labels = pd.Index([*parts[0].labels, np.nan]) if gaps[0] else parts[0].labels
        return Levels(places[0], observed_labels.rename(columns[0]))
    codes, example = cross(places, sizes)
    labels = pd.MultiIndex(
        [part.labels for part in parts], [part.codes[example] for part in parts], names=columns
    )
    return Levels(codes, labels)


def places(known: pd.Index, values: pd.Series, name: str, owner: str) -> np.ndarray:
    codes, labels = levels(values)
    found = np.append(match(known, labels), -1)[codes]
    problem = f"{quoted(name)} has a level that {owner} does not know"
    refuse_rows(found < 0, values.index, problem, "map it to a known level")
    return found.astype(float)

"""From a complement's predictions to rates in the unit of the model that departs from it."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcred.model_frame.exposure import Size, Unit, constant_ratio, reading_of, row_product
from jaxcred.tables.columns import folded
from jaxcred.tables.errors import quoted
from jaxcred.tables.notes import Note

_ROUNDED = 2.0  # two exposures whose totals are within this factor are in one unit


class Conversion(NamedTuple):
    """Found once, on the new model's rows. These names are part of the saved format."""

    dropped: list[str]  # the complement's exposure and offsets that the new model's own replace
    added: list[str]  # offsets: the parts of the dropped ones that belong to the rate
    factor: float  # the complement's units in one of the new model's
    computed: list[str]  # the kept multipliers that are arithmetic, and no column's name

    def columns(self, size: Size) -> list[str]:
        """What a table needs for one of the complement's multipliers."""
        if size.text in self.dropped:
            return []
        return size.columns if size.text in self.computed else [size.text]


class Doubt(NamedTuple):
    """A choice that the rows cannot settle. The other reading multiplies each row by `ratio`."""

    text: str
    ratio: np.ndarray | float

    def note(self, amounts: np.ndarray) -> Note:
        """With the complement's total either way. `amounts` are its rows' as it was read."""
        one, other = np.nansum(amounts), np.nansum(amounts * self.ratio)
        totals = f"So the complement totals {one:,.6g}, and otherwise it would total {other:,.6g}"
        return Note("complement_unit", f"{self.text}. {totals}: give both the same exposure=.")


def by_names(old: Unit, shared: set[str]) -> Conversion:
    """The conversion of a file that holds none: what reads only the `shared` columns is dropped."""
    shared = set(map(folded, shared))
    dropped = [
        size.text
        for size in (*old.exposures, *old.multipliers)
        if (size.role == "exposure" and size in old.exposures)
        or folded(size.text) in shared
        or set(map(folded, size.columns)) <= shared
    ]
    return Conversion(dropped, [], 1.0, [])


def convert(old: Unit, new: Unit, frame: pd.DataFrame) -> tuple[Conversion, list[Doubt]]:
    """The conversion under which each row's amount is the same in both models."""
    new_sizes = [*new.measure, *new.multipliers]
    if old.weights is not None and old.weights == new.weights:  # they cancel
        new_sizes = [size for size in new_sizes if size != new.weights]
    values = {size: found for size in new_sizes if (found := size.found_in(frame)) is not None}
    shared = {folded(name) for size in new_sizes for name in (size.text, *size.columns)}
    volume = row_product((values[size] for size in new.measure if size in values), len(frame))
    dropped, added, factor, doubts = [], [], 1.0, []
    for size in (*old.measure, *old.multipliers):
        theirs = None if size.is_array else size.found_in(frame)
        is_measure = size in old.measure
        twin, ratio = _twin(theirs, values, new.exposures if size in old.exposures else ())
        if twin is not None:
            del values[twin]
            if ratio != 1 and "weights" in (size.role, twin.role):
                doubts.append(_other_unit(size, twin, ratio))
        elif size.role == "weights":
            continue
        elif is_measure and new.measure:
            rough, more = _rough_ratio(size, theirs, new, volume)
            doubts += more
            if rough is None:
                continue
            ratio = rough
        elif size.role == "exposure" and is_measure:
            doubts += _without_exposure(size, theirs)
        elif not _reads_only(size, shared):
            continue
        factor *= ratio
        dropped += [size.text] * (size.role != "weights")
        added += [size.rate_part] * bool(size.rate_part)
    kept = [size for size in (*old.exposures, *old.multipliers) if size.text not in dropped]
    computed = [size.text for size in kept if size.text not in frame]
    return Conversion(dropped, added, factor, computed), doubts


def column_doubts(name: str, rates: np.ndarray, volume: np.ndarray) -> list[Note]:
    """A complement that is a column must hold rates, and no row's exposure."""
    if reading_of(rates, volume) != "amount":
        return []
    text = (
        f"The complement {quoted(name)} grows with the exposure, as premiums do, but it is taken "
        f"for rates. So it totals {rates @ volume:,.6g}, and as premiums it would total "
        f"{rates.sum():,.6g}: if it holds premiums, divide it by the exposure."
    )
    return [Note("complement_unit", text)]


def _reads_only(size: Size, shared: set[str]) -> bool:
    names = set(map(folded, size.columns))
    return not size.is_array and (folded(size.text) in shared or names <= shared)


def _twin(
    theirs: np.ndarray | None, values: dict[Size, np.ndarray], peers: tuple[Size, ...]
) -> tuple[Size | None, float]:
    """The new model's size that is proportional to `theirs`, and their ratio.

    Any two constants are proportional, so those count only between `peers`.
    """
    for size, ours in values.items() if theirs is not None else ():
        ratio = constant_ratio(np.asarray(theirs), ours)
        if ratio is not None and (size in peers or np.nanmin(ours) < np.nanmax(ours)):
            return size, ratio
    return None, 1.0


def _other_unit(old: Size, new: Size, ratio: float) -> Doubt:
    text = (
        f"The complement is taken for a rate of {quoted(old.text)}, and this model for one of "
        f"{quoted(new.text)}, of which each is {ratio:.6g} of those"
    )
    return Doubt(text, 1 / ratio)


def _rough_ratio(
    size: Size, theirs: np.ndarray | None, new: Unit, volume: np.ndarray
) -> tuple[float | None, list[Doubt]]:
    """For two exposures that are not proportional. None keeps the old one as part of the rate."""
    ours = new.measure[0]
    if theirs is None:
        days = [_days_in(each) for each in (size, ours)]
        if days[0] == days[1] or days[0] is None or days[1] is None or new.is_rate:
            return 1.0, []
        ratio = days[1] / days[0]
        return ratio, [_other_unit(size, ours, ratio)]
    both = np.isfinite(theirs) & np.isfinite(volume)
    if reading_of(theirs, volume) == "amount":  # one exposure, rounded or capped
        ratio = float(theirs[both].sum() / volume[both].sum())
        if 1 / _ROUNDED < ratio < _ROUNDED or new.is_rate:
            return 1.0, []
        return ratio, [_other_unit(size, ours, ratio)]
    if size.role == "exposure" or set(size.columns) <= set(ours.columns):
        return 1.0, []
    if Unit((size,)).is_plain:
        return 1.0, []
    text = (
        f"The complement's offset {quoted(size.text)} is named like an exposure, but does not "
        f"follow {quoted(ours.text)}, so it is kept as part of the rate"
    )
    with np.errstate(all="ignore"):
        return None, [Doubt(text, 1 / theirs)]


def _days_in(size: Size) -> float | None:
    """The length of the period after which a column is named."""
    name, *others = size.columns
    if others or re.search(r"\d", size.text.replace(name, "")):
        return None
    periods = {"day": 1.0, "month": 365 / 12, "year": 365.0}
    return next((days for period, days in periods.items() if period in name.lower()), None)


def _without_exposure(size: Size, theirs: np.ndarray | None) -> list[Doubt]:
    if theirs is None or (theirs == 1).all():
        return []
    text = (
        f"The complement has the exposure {quoted(size.text)}, and this model has none, so every "
        "row is taken for one unit"
    )
    return [Doubt(text, theirs)]

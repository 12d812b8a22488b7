"""Which column of a headed table holds what: factors, levels, bands' ends and relativities."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from jaxcred.files.text import setting
from jaxcred.tables.errors import JaxcredError, listing, quoted
from jaxcred.tariffs.amounts import BASE_RATE
from jaxcred.tariffs.levels.numbers import is_figure
from jaxcred.tariffs.typed.headings import (
    ASIDE,
    FACTOR,
    LEVEL,
    MAYBE_LEVEL,
    band_side,
    heading_of,
    words,
)
from jaxcred.tariffs.typed.relativities import DISCOUNT, LOADING, RELATIVITY
from jaxcred.tariffs.typed.sheets import Cells

_WRITTEN = ["relativity", "lower", "upper", "weight"]
_LOOK_DOWN = 6  # rows, for a column's first cells


class Axis(NamedTuple):
    """The columns that give one level: its name, or a band's ends. `name` may be empty."""

    name: str
    level: int | None = None
    low: int | None = None
    high: int | None = None

    @property
    def columns(self) -> list[int]:
        return [j for j in self[1:] if isinstance(j, int)]


class Columns(NamedTuple):
    """`values` has one column, or a discount's and a loading's.

    A table `is_written` if `Tariff.write` made it: its other columns are no part of the price.
    """

    row: int
    span: range
    factor: int | None
    axes: list[Axis]
    values: list[int]
    is_written: bool


def headed_tables(cells: Cells, i: int, wanted: str | None) -> Iterator[Columns]:
    """The tables whose headings are in this row. `wanted` chooses among columns of values."""
    row = cells.values[i]
    if not any(_is_value(cells, i, j, wanted) for run in cells.runs(i) for j in run):
        return
    waiting: range | None = None  # headings of levels, an empty column away from their values
    for run in cells.runs(i):
        first = run[0]
        if _is_value(cells, i, first, wanted) and not _is_long(cells, i, run):
            if first and not cells.filled[i, first - 1] and _beneath(cells, i, first - 1):
                run = range(first - 1, run.stop)
            elif waiting:
                run = range(waiting.start, run.stop)
        elif waiting and FACTOR.fullmatch(words(row[waiting.start])):
            run = range(waiting.start, run.stop)
        waiting = run
        for span in _side_by_side(cells, i, run, wanted):
            if found := _columns(cells, i, span, wanted):
                waiting = None
                yield found


def _beneath(cells: Cells, i: int, j: int) -> list:
    rows = range(i + 1, min(i + 1 + _LOOK_DOWN, len(cells.values)))
    return [cells.values[k, j] for k in rows if cells.unread[k, j]]


def _is_value(cells: Cells, i: int, j: int, wanted: str | None) -> bool:
    cell = cells.values[i, j]
    is_wanted = wanted is not None and is_named(cell, wanted)
    if not (is_wanted or heading_of(cell)):
        return False
    beneath = _beneath(cells, i, j)
    if FACTOR.fullmatch(words(cell)):  # it may head the factors' names
        return bool(beneath) and is_figure(beneath[0])
    return any(map(is_figure, beneath)) or words(cell) == RELATIVITY


def is_named(cell: object, wanted: str) -> bool:
    heading = heading_of(cell)
    text = words(cell if isinstance(cell, str) else str(cell).removesuffix(".0"))
    return words(wanted) in (text, heading and heading.version)


def _is_long(cells: Cells, i: int, span: range) -> tuple[int, int | None] | None:
    """The columns of the factor and of its level, if the table lists several factors."""
    names = {j: words(cells.values[i, j]) for j in span if cells.filled[i, j]}
    factors = [j for j in names if FACTOR.fullmatch(names[j]) and not _is_value(cells, i, j, None)]
    levels = [j for j in names if "level" in names[j] and LEVEL.fullmatch(names[j])]
    if levels and not factors:
        factors = [j for j in names if names[j] in ("category", "table") and j < levels[0]]
    if not factors:
        return None
    maybe = [j for j in names if MAYBE_LEVEL.fullmatch(names[j]) and j != factors[0]]
    maybe.sort(key=lambda j: names[j] == "description")
    levels = levels or [j for j in maybe if not (heading_of(names[j]) and j == span[-1])]
    if levels or any(band_side(name) for name in names.values()):
        return factors[0], levels[0] if levels else None
    return None


def _side_by_side(cells: Cells, i: int, run: range, wanted: str | None) -> list[range]:
    """A run of headings, cut where another table starts without an empty column before it."""
    row = cells.values[i]
    if _is_written(cells, i, run) is not None:
        return [run]
    values = [j for j in run[1:] if _is_value(cells, i, j, wanted)]
    starts = [run.start]
    for one, other in itertools.pairwise(values):
        if _is_long(cells, i, range(starts[-1], one + 1)) is None and _is_long(cells, i, run):
            continue
        between = [j for j in range(one + 1, other) if not ASIDE.fullmatch(words(row[j]))]
        starts += between[:1]
    return [range(*ends) for ends in itertools.pairwise([*starts, run.stop])]


def _is_written(cells: Cells, i: int, span: range) -> int | None:
    names = [words(cell) for cell in cells.values[i, span.start : span.stop]]
    return next((span[k] for k in range(1, len(names)) if names[k : k + 4] == _WRITTEN), None)


def _columns(cells: Cells, i: int, span: range, wanted: str | None) -> Columns | None:
    row = cells.values[i]
    if (at := _is_written(cells, i, span)) is not None:
        if [words(cell) for cell in row[span.start : at]][-2:] == ["factor", "level"]:
            is_asked = [j for j in span if wanted and is_named(row[j], wanted)]
            return Columns(i, span, at - 2, [Axis("", at - 1)], is_asked[:1] or [at], True)
        axes = [Axis(str(row[j]).strip(), j) for j in range(span.start, at)]
        return Columns(i, span, None, axes, [at], True)
    factor, level = _is_long(cells, i, span) or (None, None)
    others = span[1:] if factor is None else [j for j in span if j not in (factor, level)]
    candidates = [j for j in others if _is_value(cells, i, j, wanted)]
    if not candidates:
        return None
    values = _chosen(cells, i, candidates, wanted)
    if factor is not None:
        ends = [axis for axis in _axes(cells, i, list(others)) if axis.level is None]
        axis = (ends or [Axis("")])[0]._replace(level=level)
        return Columns(i, span, factor, [axis], values, False) if axis.columns else None
    headings = {j: heading_of(row[j]) for j in candidates}
    first = min(
        j for j, h in headings.items() if j in values or not h or h.version or not h.subject
    )
    if (heading := headings[first]) and not (heading.scale or heading.version):  # "Value"
        first = values[0]
    left = [j for j in range(span.start, first) if cells.filled[i, j] or _beneath(cells, i, j)]
    axes = _axes(cells, i, [j for j in left if not ASIDE.fullmatch(words(row[j]))] or left[:1])
    return Columns(i, span, None, axes, values, False) if axes else None


def _chosen(cells: Cells, i: int, candidates: list[int], wanted: str | None) -> list[int]:
    row = cells.values[i]
    if len(named := [j for j in candidates if wanted and is_named(row[j], wanted)]) == 1:
        return named
    headings = {j: heading for j in candidates if (heading := heading_of(row[j]))}
    headings = {j: h for j, h in headings.items() if h.scale or h.version} or headings
    scales = [heading.scale for heading in headings.values()]
    versions = {heading.version for heading in headings.values()}
    if len(headings) == 1 or (sorted(scales) == [DISCOUNT, LOADING] and len(versions) == 1):
        return list(headings)
    plain = [j for j, heading in headings.items() if heading == (RELATIVITY, False, "", "")]
    if len(plain) == 1 and versions == {""} and BASE_RATE not in scales:
        return plain
    names = [row[j] for j in headings or candidates]
    if len(set(map(words, names))) == 1:
        raise JaxcredError(f"The tariff has two columns named {quoted(names[0])}: keep one.")
    raise JaxcredError(
        f"The table at {cells.place(i, candidates[0])} has the columns {listing(names)}: say which "
        f"holds the tariff, as in {setting('column', names[-1])}."
    )


def _axes(cells: Cells, i: int, columns: list[int]) -> list[Axis]:
    """A From and a To column make one axis. Either alone does if it holds just numbers."""
    row, axes = cells.values[i], list[Axis]()
    sides = {j: side for j in columns if (side := band_side(row[j]))}
    paired = set()
    for j in columns:
        side, after = sides.get(j), sides.get(j + 1)
        if j in paired:
            continue
        if side and after and (side[0], after[0]) == ("from", "to"):
            paired.add(j + 1)
            axes.append(Axis(side[1] or after[1], None, j, j + 1))
        elif side and _is_lone_end(words(row[j])) and any(map(is_figure, _beneath(cells, i, j))):
            axes.append(Axis(side[1], None, *((j, None) if side[0] == "from" else (None, j))))
        else:
            axes.append(Axis(str(row[j]).strip() if cells.filled[i, j] else "", j))
    return axes


def _is_lone_end(heading: str) -> bool:
    """A column such as "max speed" or "start year" is a rating factor, and no band's end."""
    return bool({"from", "to"} & set(heading.split())) or heading.endswith("bound")

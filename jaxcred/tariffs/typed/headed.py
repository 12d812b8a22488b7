"""The rows of a table with headings: of one factor, or with a column that names the factors."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxcred.tables.columns import folded
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.tables.labels import spelling
from jaxcred.tariffs.amounts import BASE_RATE, amount_named
from jaxcred.tariffs.levels.matching import is_other
from jaxcred.tariffs.levels.numbers import CURRENCY, is_blank, is_figure
from jaxcred.tariffs.typed.band_ends import band_names, shared_ends_note
from jaxcred.tariffs.typed.columns import Axis, Columns
from jaxcred.tariffs.typed.headings import (
    LEVEL,
    MAYBE_LEVEL,
    ValueHeading,
    band_side,
    heading_of,
    title_name,
    words,
)
from jaxcred.tariffs.typed.listing import MULTIPLIED_BY, WEIGHTED_BY, Listing
from jaxcred.tariffs.typed.relativities import CHANGE, DISCOUNT, LOADING, RATE, RELATIVITY, Entry
from jaxcred.tariffs.typed.sheets import Cells, Sheet

_NO_LEVEL = re.compile(r"|all|-|n/a|rate|base|base rate|amount|per .*|all policies")
_REMARK = re.compile(r"[#*].+|(notes?|sources?|nb)\b.*|(grand )?total|average")
_CHARGE = re.compile(r"\b(fees?|tax|commission|levy|ipt|vat|max(imum)? premium)\b")
_ANY_SHEET = re.compile(r"(sheet|tabelle|feuil|blad|hoja) ?\d*|factors|rates|tariff|relativities|")


class Row(NamedTuple):
    number: int
    section: str  # the factor that a cell or a line above names, if any


class HeadedTable:
    """Reads one table into `listing`, and marks the cells that it takes."""

    def __init__(self, sheet: Sheet, cells: Cells, columns: Columns, listing: Listing) -> None:
        self._sheet, self._cells, self._columns, self._listing = sheet, cells, columns, listing
        self._headings = cells.values[columns.row]
        self._labels = [j for axis in columns.axes for j in axis.columns]
        if columns.factor is not None:
            self._labels.insert(0, columns.factor)
        self._used = [*self._labels, *columns.values]
        at = cells.title_above(columns.row, columns.span)
        self._title = "" if at is None else cells.values[at]

    def read(self) -> None:
        cells, columns = self._cells, self._columns
        sections: dict[str, list[int]] = {}
        spelled: dict[str, str] = {}
        rows = list(self._body())
        for i, section in rows:
            self._refuse_split_number(i)
            if not self._read_amount(i, section):
                name = spelled.setdefault(re.sub(" ?: ?", ":", folded(section)), section)
                sections.setdefault(name, []).append(i)
            cells.unread[i, columns.span if columns.is_written else self._used] = False
        self._take_headings(columns.row)
        for section, numbers in sections.items():
            self._add_factor(section, numbers)

    def _take_headings(self, i: int) -> None:
        """A number that happens to stand beside the headings is none of them."""
        for j in self._columns.span:
            if j in self._used or not is_figure(self._cells.values[i, j]):
                self._cells.unread[i, j] = False

    def _is_heading(self, i: int) -> bool:
        """Whether another table starts in this row."""
        row, span = self._cells.values[i], self._columns.span
        if any(is_figure(row[j]) for j in self._columns.values):
            return False
        is_long = self._columns.factor is not None
        named = [j for j in span[1:] if not (is_long and j in self._labels) and heading_of(row[j])]
        return bool(named) and any(self._cells.filled[i, j] for j in span if j < named[-1])

    def _body(self) -> Iterator[Row]:
        cells, columns = self._cells, self._columns
        is_long, height = columns.factor is not None, len(cells.values)
        has_sections = len(columns.axes) == 1 and self._is_generic(columns.axes[0], True)
        numbers = [i for i in range(columns.row + 1, height) if cells.filled[i, self._used].any()]
        section, previous, count = "", columns.row, 0
        for i, following in zip(numbers, [*numbers[1:], None], strict=True):
            row, is_apart, previous = cells.values[i], i > previous + 1, i
            if (cells.filled[i, self._used] & ~cells.unread[i, self._used]).any():
                return
            if all(words(row[j]) == words(self._headings[j]) != "?" for j in self._used):
                if is_apart and not is_long:
                    return
                self._take_headings(i)
                continue
            if self._is_heading(i):
                return
            labels = [row[j] for j in self._labels if cells.filled[i, j]]
            values = [row[j] for j in columns.values if cells.filled[i, j]]
            is_line = len(labels) == 1 and not values and isinstance(labels[0], str)
            if is_line and following is not None and self._is_heading(following):
                is_repeat = words(cells.values[following, self._used[-1]]) == words(
                    self._headings[self._used[-1]]
                )
                if is_apart or not is_repeat or not count or self._title:
                    return
            if is_long:
                if cells.filled[i, columns.factor]:
                    section = " ".join(spelling(row[columns.factor]).split())
                if not values and len(labels) == cells.filled[i, columns.factor]:
                    continue  # a factor's name above its levels, or a note
            elif is_line and has_sections and (section or not count):
                section = title_name(labels[0]) if is_apart or not count else self._next(i, section)
                continue
            elif is_apart and count and not (labels and any(map(is_figure, values))):
                return
            elif not values and labels and _REMARK.fullmatch(words(labels[0])):
                continue
            elif labels and not columns.is_written and not amount_named(labels[0], False):
                label = words(labels[0])
                if is_apart and count and (amount_named(label) or str(labels[0]).endswith(":")):
                    return
                if _CHARGE.search(label) and not amount_named(label) and not is_other(label):
                    continue
                if is_apart and count and not (section or is_other(label)):
                    self._listing.notes.append(
                        f"{quoted(labels[0])}, in {cells.place(i, self._labels[0])}, was read as "
                        "a level of the table above it: remove the empty row between them, or "
                        "give it headings of its own."
                    )
            count += 1
            yield Row(i, section)

    def _next(self, i: int, section: str) -> str:
        """A line without a number, straight below a section's levels, could be a level too."""
        name = title_name(self._cells.values[i, self._labels[0]])
        self._listing.notes.append(
            f"{quoted(name)}, in {self._cells.place(i, self._labels[0])}, has no number, so it was "
            f"read as the next factor, not a level of {quoted(section)}: put an empty row above it."
        )
        return name

    def _refuse_split_number(self, i: int) -> None:
        """In a CSV file, an unquoted 1,4 is two cells."""
        j = self._columns.span.stop
        is_stray = self._sheet.is_text and self._cells.is_unread(i, j)
        if is_stray and all(str(cell).isdecimal() for cell in self._cells.values[i, j - 1 : j + 1]):
            raise JaxcredError(
                f"The number in {self._cells.place(i, j)} has no heading: if it is the decimals of "
                "the one before it, put quotes around both, or use a decimal point."
            )

    def _read_amount(self, i: int, section: str) -> bool:
        """Take the row if it is a base rate, a fee or a minimum premium."""
        cells, columns = self._cells, self._columns
        row, at = cells.values[i], columns.values[0]
        levels = [j for j in self._labels if j != columns.factor and cells.filled[i, j]]
        level = row[levels[0]] if levels else ""
        if columns.factor is None:
            heading = heading_of(self._headings[at])
            is_list = (
                heading is not None and not heading.scale and self._is_generic(columns.axes[0])
            )
            label, kind = level, None if columns.is_written else amount_named(level, is_list)
        elif columns.is_written:
            label, kind = section, amount_named(section) if level in ("all", "") else None
        elif not cells.filled[i, at] and is_figure(level) and amount_named(section):
            label, kind, at = section, amount_named(section), levels[0]
        elif _NO_LEVEL.fullmatch(words(level) if levels else "") and amount_named(section):
            label, kind = section, amount_named(section)
        else:
            label, kind = level, amount_named(level, is_alone=False)
            if kind == BASE_RATE and is_figure(row[at]) and str(row[at]) in ("1", "1.0", "1.00"):
                kind = None  # a factor's base level
        if kind is None:
            return False
        place = cells.place(i, at)
        self._listing.amounts.append((kind, Entry(label, row[at], place, place)))
        for j in columns.span:
            if self._headings[j] in (MULTIPLIED_BY, WEIGHTED_BY) and cells.filled[i, j]:
                setattr(self._listing, self._headings[j].replace(" ", "_"), str(row[j]))
                cells.unread[i, j] = False
        return True

    def _is_generic(self, axis: Axis, is_doubt_enough: bool = False) -> bool:
        """Whether a heading such as "Level" leaves it to a title to name the factor."""
        name, heading = words(axis.name), heading_of(self._headings[self._columns.values[0]])
        is_plain = heading is not None and heading.scale == RELATIVITY and not self._title
        is_doubtful = MAYBE_LEVEL.fullmatch(name) and (is_doubt_enough or not is_plain)
        is_named = name in ("value", "class", "group", "code") and not is_doubt_enough
        return not self._columns.is_written and bool(
            LEVEL.fullmatch(name) or (is_doubtful and not is_named and self._fallback_name())
        )

    def _fallback_name(self) -> str:
        heading = heading_of(self._headings[self._columns.values[0]])
        title, sheet = title_name(self._title), title_name(self._sheet.name)
        sheet = "" if _ANY_SHEET.fullmatch(words(sheet)) else sheet
        count = sum(words(cell) == words(self._headings[self._used[-1]]) for cell in self._column())
        is_shared = count > 1 or self._columns.span.start > 1 or self._has_neighbour()
        names = [title, sheet] if is_shared else [sheet, title]
        return next(filter(None, [heading and heading.subject, *names]), "")

    def _column(self) -> Any:
        return self._cells.values[:, self._used[-1]]

    def _has_neighbour(self) -> bool:
        return any(map(heading_of, self._headings[self._columns.span.stop :]))

    def _levels(self, axis: Axis, rows: list[int]) -> list[Any]:
        values = self._cells.values
        levels = [""] * len(rows) if axis.level is None else list(values[rows, axis.level])
        if axis.low is None and axis.high is None:
            return levels
        sides = axis.low, axis.high
        ends = [None if j is None else list(values[rows, j]) for j in sides]
        said = [None if j is None else band_side(self._headings[j]) for j in sides]
        includes = [side[2] if side else None for side in said]
        names, is_guess = band_names(ends[0], ends[1], (includes[0], includes[1]))
        if is_guess:
            place = self._cells.place(rows[0], axis.columns[-1])
            self._listing.notes.append(shared_ends_note(place))
        return [name or level for name, level in zip(names, levels, strict=True)]

    def _axes(self, rows: list[int]) -> list[Axis]:
        """A column before a bare From and To names the factor, if it only labels the bands."""
        axes = list(self._columns.axes)
        for k in range(len(axes) - 1, 0, -1):
            before, ends = axes[k - 1 : k + 1]
            if before.level is not None and ends.level is None:
                bands = self._levels(ends, rows)
                is_alike = not ends.name or words(ends.name) in words(before.name)
                if len(set(bands)) == len(rows) and (is_alike or self._is_generic(before, True)):
                    name = ends.name or before.name
                    axes[k - 1 : k + 1] = [ends._replace(name=name, level=before.level)]
                    self._cells.unread[rows, before.level] = True
        return axes

    def _value(self, i: int, section: str) -> tuple[int, ValueHeading]:
        """The row's column of values, and what its number is."""
        row, columns = self._cells.values[i], self._columns
        changes = [j for j in columns.values if re.search("[1-9]", str(row[j]))]
        if len(changes) > 1:
            raise JaxcredError(
                f"{self._cells.place(i, changes[0]).capitalize()} and the cell beside it give a "
                "discount and a loading: keep one."
            )
        at = (changes or [j for j in columns.values if not is_blank(row[j])] or columns.values)[0]
        heading = heading_of(self._headings[at]) or ValueHeading("", False, "", "")
        if columns.is_written:
            return at, heading._replace(scale=RELATIVITY)
        if heading.scale in (DISCOUNT, LOADING, CHANGE) and CURRENCY.search(
            words(self._headings[at])
        ):
            raise JaxcredError(
                f"{quoted(self._headings[at])}, in {self._cells.place(columns.row, at)}, heads "
                "amounts of money: a tariff multiplies, so give them as percentages."
            )
        kinds = [heading_of(row[j]) for j in columns.span if j not in self._used]
        kinds = [kind for kind in kinds if kind and not kind.subject]  # a column such as "Type"
        if heading.scale in ("", RATE):
            is_percent = heading.in_percent or "%" in str(row[at]) or hasattr(row[at], "signed")
            named = [heading_of(text) for text in (section, self._title, self._sheet.name)]
            for kind in [*kinds, *named * is_percent]:
                if kind and kind.scale in (DISCOUNT, LOADING, CHANGE):
                    return at, heading._replace(scale=kind.scale)
        return at, heading._replace(scale=heading.scale or RATE)

    def _add_factor(self, section: str, rows: list[int]) -> None:
        cells, axes = self._cells, self._axes(rows)
        if self._columns.factor is not None and not section:
            place = cells.place(rows[0], self._columns.factor)
            raise JaxcredError(f"The factor in {place} is empty: fill it in.")
        levels = [self._levels(axis, rows) for axis in axes]
        for outer in levels[:-1]:  # merged cells, or a level that is typed once for its rows
            for k in range(1, len(rows)):
                outer[k] = outer[k - 1] if is_blank(outer[k]) else outer[k]
        entries = []
        for i, *level in zip(rows, *levels, strict=True):
            at, heading = self._value(i, section)
            places = cells.place(i, axes[0].columns[0]), cells.place(i, at)
            shown = tuple(level) if len(level) > 1 else level[0]
            entries.append(Entry(shown, cells.values[i, at], *places, *heading[:2]))
        if (kind := amount_named(section, is_alone=False)) and not self._columns.is_written:
            if len(entries) > 1:
                raise JaxcredError(
                    f"The {kind} from {entries[0].relativity_cell} has several levels: give one "
                    "amount, and make their ratios a factor that is named by its column."
                )
            label = f"{section} ({entries[0].level})"
            self._listing.amounts.append((kind, entries[0]._replace(level=label)))
            return
        names = [self._fallback_name() if self._is_generic(a) else a.name for a in axes]
        if not section and not all(names):
            raise JaxcredError(
                f"The table at {cells.place(self._columns.row, self._labels[0])} does not name its "
                "factor: head its levels with the name of the policies' column."
            )
        self._listing.tables.append((section or ":".join(names), entries))

"""The order in time of periods' labels, such as "AY10", "Q3 2023" or "31/03/2024"."""

import itertools
import re

import numpy as np
import pandas as pd

from jaxcred.tables.labels import spelling

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = re.compile(rf"(?<![a-z])({'|'.join(_MONTHS)})[a-z]*")
_DIGITS = re.compile(r"[0-9]{1,18}")
_MOST_FIELDS = 4
_CENTURY = 100
# By the count of fields: where the year, its part and the day may stand.
_READINGS: dict[int, list[tuple[int, ...]]] = {
    1: [(0,)],
    2: [(0, 1), (1, 0)],
    3: [(2, 1, 0), (2, 0, 1), (0, 1, 2)],
}


def is_text(labels: pd.Index) -> bool:
    return any(isinstance(label, str) for label in labels)


def wording(label: object) -> str:
    """What a label shares with the others of its series: "Q3 2023" gives "q##"."""
    return re.sub(r"[^\w#]|_", "", _DIGITS.sub("#", _in_figures(label)))


def _in_figures(label: object) -> str:
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", spelling(label).casefold())
    return _MONTH.sub(lambda found: f" {_MONTHS.index(found[1]) + 1} ", text)


def time_order(labels: pd.Index, cells: np.ndarray) -> np.ndarray | None:
    """The labels' positions from the earliest to the latest, or None if that cannot be told.

    `cells` counts each one's amounts. An earlier origin or development period has more, which
    settles whether "01/02/2024" is in January, and what follows "AY99". A count of 0 tells nothing.
    """
    if not is_text(labels):
        try:
            return labels.argsort()
        except TypeError:
            return None
    steps = set(np.diff(np.sort(cells)))
    if cells.all() and len(steps) == 1 and 0 not in steps:  # a whole triangle speaks for itself
        return np.argsort(-cells)
    faults = {tuple(order): _inversions(cells[order]) for order in _readings(labels)}
    best = [order for order, count in faults.items() if count == min(faults.values())]
    return np.array(best[0]) if len(best) == 1 else None


def calendar_orders(labels: pd.Index) -> list[np.ndarray]:
    """The distinct orders in time that these texts allow as dates, or as parts of years.

    "15/10/2021" can only be read with the day first, but "01/02/2021" either way. The list is
    empty if the labels are not written alike, or are no such thing.
    """
    texts = list(map(_in_figures, labels))
    if len(set(map(wording, labels))) != 1:
        return []
    fields = np.array([list(map(int, _DIGITS.findall(text))) for text in texts], np.int64).T
    first = spelling(labels[0]).casefold()
    named = _MONTH.search(first) or re.search(r"(?<![a-z])[qhwmp] ?(?=[0-9])", first)
    part = len(_DIGITS.findall(first[: named.start()])) if named else None
    count = min(len(fields), 3)  # a time of day may follow
    has_year = bool((fields[:count] >= 1000).any())
    orders = {}
    for year, *rest in _READINGS.get(count, []):
        most = (12, 31) if count == 3 else (366,) * len(rest)
        if (has_year and fields[year].min() < 1000) or (rest and part not in (None, rest[0])):
            continue
        if all(fields[at].max() <= top for at, top in zip(rest, most, strict=True)):
            years = _across_a_century(fields[year]) if rest else fields[year]
            order = np.lexsort([years, *fields[rest], *fields[count:]][::-1])
            orders[tuple(order)] = order
    return list(orders.values())


def _inversions(cells: np.ndarray) -> int:
    known = cells[cells > 0]
    return int(np.triu(known[:, None] < known).sum())


def _readings(labels: pd.Index) -> list[np.ndarray]:
    """The orders that the labels' figures allow."""
    texts = list(map(_in_figures, labels))
    orders = []
    if all(re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", text) for text in texts):
        orders.append(np.argsort(list(map(float, texts))))
    if len(set(map(wording, labels))) > 1:
        return orders
    fields = np.array([list(map(int, _DIGITS.findall(text))) for text in texts], np.int64)
    varying = [field for field in fields.T if np.ptp(field)]
    if len(np.unique(fields, axis=0)) < len(labels) or not 0 < len(varying) <= _MOST_FIELDS:
        return orders
    has_year = any(field.min() >= 1000 for field in varying)
    for first, *rest in itertools.permutations(varying):
        if first.min() >= 1000 or not has_year:
            orders.append(np.lexsort([*rest[::-1], _across_a_century(first)]))
    return orders


def _across_a_century(years: np.ndarray) -> np.ndarray:
    """Years of two digits, with 00 after 99."""
    known = np.unique(years)
    gaps = np.diff(known)
    if known[0] < 10 and known[-1] < _CENTURY and gaps.max() > _CENTURY / 2:
        return years + _CENTURY * (years <= known[gaps.argmax()])
    return years

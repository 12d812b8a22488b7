"""Periods written as numbers, such as 202312, which lies one month and not 89 before 202401."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcred.tables.errors import JaxcredError, listing

_YEARS = 1900, 2200


class Calendar(NamedTuple):
    """A period is written as `year · shift + number`, and then divided by `decimals`."""

    unit: str
    example: float
    shift: int
    per_year: int = 0  # 0 where years differ in length
    decimals: int = 1

    def counted(self, written: np.ndarray) -> np.ndarray:
        """The periods since a fixed origin, or NaN for a number that is no period."""
        low, high = (year * self.shift / self.decimals for year in _YEARS)
        figures = np.round(np.nan_to_num(written).clip(low, high) * self.decimals).astype(np.int64)
        year, number = np.divmod(figures, self.shift)
        if self.per_year:
            counts = year * self.per_year + number - 1
        elif self.unit == "week":  # by ISO 8601, the first holds 4 January
            counts = (_first_day(12 * year) + 6) // 7 + number - 1
        else:
            counts = _first_day(12 * year + number // 100 - 1) + number % 100 - 1
        return np.where(np.abs(self.written(counts) - written) < 1e-4, counts, np.nan)

    def written(self, counts: np.ndarray) -> np.ndarray:
        if self.per_year:
            year, number = np.divmod(counts, self.per_year)
        elif self.unit == "week":
            year = _month(7 * counts) // 12  # of its Thursday, as 1 January 1970 was one
            number = (7 * counts - _first_day(12 * year)) // 7
        else:
            month = _month(counts)
            year, number = month // 12, 100 * (month % 12 + 1) + counts - _first_day(month)
        figures = year * self.shift + number + 1
        return figures if self.decimals == 1 else figures / self.decimals

    def checked_count(self, written: np.ndarray) -> np.ndarray:
        counts = self.counted(written)
        if len(odd := np.unique(written[np.isnan(counts)])):
            shown = listing([f"{value:.12g}" for value in odd[:5]], len(odd))
            raise JaxcredError(
                f"The fit's periods are {self.unit}s written like {self.example}, and {shown} is "
                "none: write every period in that way."
            )
        return counts


def _first_day(months: np.ndarray) -> np.ndarray:
    """From months since the year 0 to days since 1970."""
    return (months - 12 * 1970).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def _month(days: np.ndarray) -> np.ndarray:
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) + 12 * 1970


# The first that holds every value is meant. These names are part of the saved format.
CALENDARS = {
    "yyyyh": Calendar("half-year", 20232, 10, 2),
    "yyyyq": Calendar("quarter", 20234, 10, 4),
    "yyyyhh": Calendar("half-year", 202302, 100, 2),
    "yyyyqq": Calendar("quarter", 202304, 100, 4),
    "yyyymm": Calendar("month", 202312, 100, 12),
    "yyyyww": Calendar("week", 202352, 100),
    "yyyymmdd": Calendar("day", 20231231, 10_000),
    "yyyy.q": Calendar("quarter", 2023.4, 10, 4, 10),
    "yyyy.mm": Calendar("month", 2023.12, 100, 12, 100),
}
# Within one year, these could as well be the start of a finer calendar.
_NEED_A_YEARS_END = ("yyyyh", "yyyyhh", "yyyyqq", "yyyy.q", "yyyy.mm")


def may_be_periods(values: np.ndarray) -> bool:
    """A few rows rule out nearly every column."""
    if len(values) and not _YEARS[0] < values[0] < _YEARS[1] * 10_000:
        return False
    return any(not np.isnan(each.counted(values)).any() for each in CALENDARS.values())


def find_calendar(values: np.ndarray) -> str:
    """The way in which these numbers write periods, or "" if they are plain numbers."""
    distinct = np.sort(pd.unique(values))
    for name, calendar in CALENDARS.items() if len(distinct) > 1 else ():
        if not np.isnan(calendar.counted(distinct)).any():
            first, last = distinct[[0, -1]] * calendar.decimals // calendar.shift
            if first < last or name not in _NEED_A_YEARS_END:
                return name
    return ""


def other_writing(distinct: np.ndarray) -> str:
    """What these sorted numbers look like, if that is too unsure to count them as periods."""
    if len(distinct) < 4 or distinct[0] < 1 or distinct[-1] > 1e8 or (distinct % 1).any():
        return ""
    years, months = np.divmod(distinct, 100)
    if months.min() >= 1 and months.max() == 12 and _follow_on(years):
        return "months written like 2312"
    years, days = np.divmod(distinct, 1000)
    if days.min() >= 1 and days.max() <= 366 and _are_years(years):
        return "days written like 2023365"
    periods, years = np.divmod(distinct, 10_000)
    if periods.min() >= 1 and np.ptp(periods) and _are_years(years):
        return "periods written with the year last, like 122023"
    return ""


def _follow_on(years: np.ndarray) -> bool:
    steps = np.diff(np.unique(years))
    return len(steps) > 0 and bool((steps == 1).all())


def _may_be_years(figures: np.ndarray) -> bool:
    return bool(((figures > _YEARS[0]) & (figures < _YEARS[1])).all())


def _are_years(years: np.ndarray) -> bool:
    return _may_be_years(years) and _follow_on(years)


def may_be_otherwise_written(values: np.ndarray) -> bool:
    """A few rows rule out nearly every column."""
    if (values < 100).all() or (values % 1).any():
        return False
    end_in_months = bool(((values - 1) % 100 < 12).all())
    return end_in_months or _may_be_years(values // 1000) or _may_be_years(values % 10_000)


def has_false_gaps(distinct: np.ndarray, calendar: Calendar) -> bool:
    """Whether the numbers' steps are out of proportion to the time between them."""
    ratios = np.diff(distinct) / np.diff(calendar.counted(distinct))
    return len(distinct) > 3 and ratios.max() > 2 * ratios.min()

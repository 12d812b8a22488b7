"""What a prediction is a rate of: the one record that a fit, a tariff and a column each have.

The same model can be written with `exposure=`, with the exposure's logarithm as an offset, or as a
rate with the exposure as its weights. A `Unit` reads all of these alike:

    a row's amount = its prediction × its weight
    a row's volume = its exposure × its weight
"""

import functools
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jaxcred.formulas.arithmetic import row_values
from jaxcred.formulas.expression import Expression
from jaxcred.tables.columns import numbers, refuse_rows
from jaxcred.tables.errors import JaxcredError, quoted, warn

_LOGARITHM = re.compile(r"(?:np\.)?log\(\s*(?:`([^`]+)`|([^\W\d][\w.]*))\s*\)")
_EXPOSURE_NAME = re.compile(
    r"expo|durat|days|months|years|time|weight|volume|payroll|holders|policies|^.$|^exp$",
    re.IGNORECASE,
)
_PLAINLY_EXPOSURE = re.compile(r"((log|ln)[ _.]*)?expo(sures?)?", re.IGNORECASE)


class Size(NamedTuple):
    """One source of a number for each row: a column, arithmetic on columns, or a fit's array."""

    role: str  # "exposure", "offset", "weights" or "complement"
    text: str
    rate_part: str = ""  # of an offset such as log(years * bonus): what is left at one year

    @property
    def is_array(self) -> bool:
        return self.text == f"({self.role})"

    @property
    def columns(self) -> list[str]:
        """The columns that the text reads, if it is no column's own name."""
        return [self.text] if self.is_array else list(_columns(self.text))

    def values(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's multiplier. That of an offset is its exponential, without the rate's part."""
        if self.is_array and self.text not in frame:
            raise JaxcredError(
                f"The fit took its {self.role} as an array, so these rows have none: fit with a "
                "column's name."
            )
        values = numbers(row_values(frame, self.text, self.role), self.text)
        if self.role != "offset":
            return values
        with np.errstate(all="ignore"):
            whole = np.exp(values)
            return whole / Size("offset", self.rate_part).values(frame) if self.rate_part else whole

    def checked(self, frame: pd.DataFrame) -> np.ndarray:
        """`values`, of which none may be missing, negative or infinite."""
        values, role = self.values(frame), self.role.removesuffix("s")
        problem = f"The {role} {quoted(self.text)} is missing, negative or infinite"
        bad = ~((values >= 0) & (values < np.inf))
        refuse_rows(bad, frame.index, problem, "correct or remove them")
        return values

    def found_in(self, frame: pd.DataFrame) -> np.ndarray | None:
        """`values`, or None if the table cannot give them."""
        try:
            return self.values(frame)
        except JaxcredError:
            return None


class Unit(NamedTuple):
    """What a model's predictions are for. One without any member prices a row as it stands."""

    exposures: tuple[Size, ...] = ()  # they multiply a prediction, and measure the business
    multipliers: tuple[Size, ...] = ()  # they multiply it too, as a part of the rate
    weights: Size | None = None

    @classmethod
    def of(
        cls,
        roles: Mapping[str, str],
        offsets: Iterable[str] = (),
        is_log: bool = True,
        rated: Iterable[str] = (),
    ) -> Self:
        """The unit of a model with these columns by role, and these offsets in its formula.

        Without `exposure=`, an offset under the log link is the exposure if it is the logarithm of
        a column that is named like one. `rated` are the columns of the formula's terms, among
        which a single letter is no such name.
        """
        texts = [*offsets, *([roles["offset"]] if "offset" in roles else [])]
        exposures = [Size("exposure", roles["exposure"])] if "exposure" in roles else []
        letters, multipliers = frozenset(name for name in rated if len(name) == 1), []
        for text in texts:
            size = _as_exposure(text, letters) if is_log and "exposure" not in roles else None
            if size is None:
                multipliers.append(Size("offset", text))
            else:
                exposures.append(size)
        weights = Size("weights", roles["weights"]) if "weights" in roles else None
        return cls(tuple(exposures), tuple(multipliers), weights)

    @property
    def is_rate(self) -> bool:
        """Whether a prediction is for one unit of weight, which is then the exposure."""
        return self.weights is not None and not self.exposures

    @property
    def exposure_offsets(self) -> list[Size]:
        return [size for size in self.exposures if size.role == "offset"]

    @property
    def measure(self) -> tuple[Size, ...]:
        """What one unit of the rate is: the exposure, or else the weights."""
        return self.exposures or (() if self.weights is None else (self.weights,))

    @property
    def is_plain(self) -> bool:
        """Whether no offset was taken for the exposure on the strength of a doubtful name."""
        names = (name for size in self.exposure_offsets for name in size.columns)
        return all(map(_PLAINLY_EXPOSURE.fullmatch, names))

    def row_weights(self, frame: pd.DataFrame) -> np.ndarray:
        """What turns each row's prediction into its amount."""
        return np.ones(len(frame)) if self.weights is None else self.weights.checked(frame)

    def row_exposures(self, frame: pd.DataFrame) -> np.ndarray:
        """What turns each row's rate into its prediction."""
        return row_product((size.checked(frame) for size in self.exposures), len(frame))

    def warn_of_offset(self, consequence: str) -> None:
        """Where a result is wanted for a unit of exposure, and an offset stands in its place."""
        for size in self.exposure_offsets[:1]:
            warn(
                f"The fit has the offset {quoted(size.text)} and no exposure, so {consequence}: if "
                "that offset is the log of the exposure, fit with exposure= in its place."
            )


def row_product(factors: Iterable[np.ndarray], count: int) -> np.ndarray:
    return functools.reduce(np.multiply, factors, np.ones(count))


def logged_column(offset: str) -> str | None:
    """The column x, if the offset is log(x)."""
    parts = _LOGARITHM.fullmatch(offset)
    return parts and (parts[1] or parts[2])


def exposure_columns(frame: pd.DataFrame) -> list[str]:
    """The table's columns that are called exposure in so many words."""
    return [name for name in frame if re.fullmatch("expo(sures?)?", str(name), re.IGNORECASE)]


@functools.lru_cache(256)
def _columns(text: str) -> tuple[str, ...]:
    try:
        return tuple(Expression(text).columns)
    except JaxcredError:
        return (text,)


@functools.lru_cache(256)
def _as_exposure(offset: str, letters: frozenset[str]) -> Size | None:
    columns = _columns(offset)
    named = [name for name in columns if _EXPOSURE_NAME.search(name) and name not in letters]
    if not named or offset == "(offset)":
        return None
    if columns == (offset.strip("`"),):  # a column that holds the logarithm
        return Size("offset", offset)
    for name in named:  # twice the column must give twice the prediction
        probe = pd.DataFrame(dict.fromkeys(columns, 1.0) | {name: [0.25, 0.5]})
        values = Size("offset", offset).found_in(probe)
        if values is None or not abs(values[1] - 2 * values[0]) < 1e-9 * values[1]:
            return None
    if len(named) == len(columns):
        return Size("offset", offset)
    spelt = "|".join(rf"`{name}`|(?<![\w.`]){name}(?![\w.`(])" for name in map(re.escape, named))
    return Size("offset", offset, re.sub(spelt, "1", offset))


def constant_ratio(one: np.ndarray, other: np.ndarray) -> float | None:
    """`one` over `other`, if that is the same positive number in every row."""
    with np.errstate(all="ignore"):
        ratios = (one / other)[np.isfinite(one) & np.isfinite(other) & ((one != 0) | (other != 0))]
    if (
        not len(ratios)
        or not 0 < ratios.min() <= ratios.max() <= ratios.min() * (1 + 1e-6) < np.inf
    ):
        return None
    return 1.0 if abs(ratios[0] - 1) < 1e-6 else float(f"{ratios[0]:.15g}")


def reading_of(values: np.ndarray, volume: np.ndarray) -> str | None:
    """Whether a column holds each row's "amount" or its "rate", or None if the rows cannot tell.

    Amounts grow in proportion to the volume, and rates do not. So the power p in values ∝ volumeᵖ
    is found from the means of the larger rows and the smaller ones, with its standard error.
    """
    kept = np.isfinite(values) & np.isfinite(volume) & (volume > 0)
    values, volume = values[kept], volume[kept]
    if len(values) < 4 or np.ptp(volume) < 1e-6 * volume.max():
        return None
    is_large = volume > volume.mean()
    halves = [(values[rows], volume[rows]) for rows in (is_large, ~is_large)]
    (high, large), (low, small) = ((x.mean(), v.mean()) for x, v in halves)
    if not (high > 0 and low > 0):
        return None
    span = np.log(large / small)
    power = np.log(high / low) / span
    shapes = [(x / x.mean(), (v / v.mean()) ** np.clip(power, 0, 1)) for x, v in halves]
    spread = sum(np.sum((x - v / v.mean()) ** 2) for x, v in shapes) / (len(values) - 2)
    margin = 3 * np.sqrt(spread * sum(1 / len(x) for x, _ in halves)) / span
    if power > 0.5 and power - margin > 0.25:
        return "amount"
    return "rate" if power < 0.25 and power + margin < 0.5 else None

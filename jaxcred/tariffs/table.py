"""One factor's relativities, with their intervals."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxcred.results.confidence import normal_quantile
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.tariffs.keys import NEW, Key

# A tariff keeps its groups' intervals at these levels, and interpolates for any other.
ALPHAS = (0.01, 0.05, 0.1, 0.5)
SCORES = ndtri([*(alpha / 2 for alpha in ALPHAS), *(1 - alpha / 2 for alpha in ALPHAS[::-1])])


class Quantiles:
    """log(quantile / relativity) of each group's multiplier: a row for each of `SCORES`.

    They can take ten times as long as the rest of a tariff, so they wait until they are needed.
    """

    def __init__(self, source: np.ndarray | Callable[[], np.ndarray]) -> None:
        self._source = source

    @property
    def logs(self) -> np.ndarray:
        source = self._source
        self._source = logs = source() if callable(source) else source
        return logs

    def take(self, places: np.ndarray) -> "Quantiles":
        return Quantiles(self.logs[:, places])

    def at(self, score: float) -> np.ndarray:
        """Linear in the normal score, which is exact for a lognormal."""
        right = int(np.clip(np.searchsorted(SCORES, score), 1, len(SCORES) - 1))
        share = (score - SCORES[right - 1]) / (SCORES[right] - SCORES[right - 1])
        return (1 - share) * self.logs[right - 1] + share * self.logs[right]


class Table(NamedTuple):
    """Arrays with an axis for each key. A new level is the last. The names are saved."""

    keys: tuple[int, ...]
    logs: np.ndarray  # as fitted, or as first typed
    variances: np.ndarray  # NaN where there is no interval
    weights: np.ndarray
    edited: np.ndarray | None = None  # the relativities that were set since, and NaN elsewhere
    quantiles: Quantiles | None = None
    experience: dict[str, np.ndarray] | None = None  # "claims", "amount", and each fit's z
    current: np.ndarray | None = None  # the relativities of the fit's complement

    @classmethod
    def typed(cls, keys: tuple[int, ...], relativities: np.ndarray) -> "Table":
        unknown = np.full(relativities.shape, np.nan)
        return cls(keys, np.log(relativities), unknown, unknown, relativities)

    @property
    def relativities(self) -> np.ndarray:
        with np.errstate(over="ignore"):
            fitted = np.exp(self.logs)
        return fitted if self.edited is None else np.where(self.edited > 0, self.edited, fitted)

    def interval(self, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        score = normal_quantile(alpha)
        above = score * np.sqrt(np.maximum(self.variances, 0))
        below = -above
        if self.quantiles is not None:
            below = np.minimum(self.quantiles.at(-score), 0 * above)
            above = np.maximum(self.quantiles.at(score), 0 * above)
        with np.errstate(over="ignore"):
            return np.exp(self.logs + below), np.exp(self.logs + above)

    def state(self) -> dict[str, Any]:
        return self._asdict() | {"quantiles": self.quantiles and self.quantiles.logs}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Table":
        logs = state.get("quantiles")
        return cls(**state)._replace(quantiles=None if logs is None else Quantiles(logs))


def axis_size(key: Key) -> int:
    return len(key.labels) + (key.unlisted == "new")


def table_index(keys: Sequence[Key]) -> pd.Index:
    """A row for each cell of a table with these keys."""
    axes = [_levels(key) for key in keys]
    return axes[0] if len(axes) == 1 else pd.MultiIndex.from_product(axes)


def shown_index(keys: Sequence[Key]) -> pd.Index:
    """`table_index` for people to read, with bands of whole numbers as "5–6"."""
    return table_index([key._replace(labels=key.shown_labels()) for key in keys])


def refuse_level_named_new(keys: Sequence[Key]) -> None:
    """A written table could not tell such a group from the row for new groups."""
    for key in keys:
        if key.unlisted == "new" and _levels(key).has_duplicates:
            raise JaxcredError(
                f"{quoted(key.name)} has a level named {NEW}, as a written tariff calls all that "
                "it does not list: rename that level, or save the tariff."
            )


def level_names(index: pd.Index) -> list[Any]:
    """An interaction's levels are joined by ":"."""
    return [":".join(map(str, level)) if isinstance(level, tuple) else level for level in index]


def _levels(key: Key) -> pd.Index:
    if key.unlisted == "map":
        return key.labels.set_names(key.columns)
    if key.unlisted != "new":
        return key.labels.rename(key.name)
    labels = key.labels.tolist()
    if isinstance(key.labels, pd.MultiIndex):
        return pd.MultiIndex.from_tuples([*labels, (NEW,) * len(key.columns)], names=key.columns)
    return pd.Index([*labels, NEW], dtype=object, name=key.name)

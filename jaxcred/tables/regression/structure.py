"""A formula's grouping factors, and how they nest or cross."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcred.models.mixed.crossed import Crossing
from jaxcred.models.mixed.nested import Nesting
from jaxcred.tables import limits
from jaxcred.tables.columns import Levels, cross, match
from jaxcred.tables.errors import JaxcredError, listing, quoted
from jaxcred.tables.model_data import ModelData, Sample
from jaxcred.tables.padding import bucket, pad
from jaxcred.tables.regression.arrays import to_device
from jaxcred.tables.regression.premiums import group_levels


class Factor(NamedTuple):
    name: str
    columns: tuple[str, ...]
    terms: list[int]  # the formula's random terms that group by it
    effects: list[str]
    blocks: tuple[int, ...]
    levels: Levels  # over every row of the table, also those that count for nothing

    @property
    def size(self) -> int:
        return len(self.levels.labels)

    @property
    def is_intercept(self) -> bool:
        return self.effects == ["Intercept"]

    def slopes(self, sample: Sample) -> np.ndarray:
        """Z."""
        return np.hstack([sample.effects[i].matrix() for i in self.terms])

    def locate(self, frame: pd.DataFrame) -> tuple[np.ndarray, int]:
        """Each row's level, with new levels numbered after the known ones; and how many in all."""
        codes, labels = group_levels(frame, self.columns)
        known = self.levels.labels
        if isinstance(known, pd.MultiIndex):
            pairs = zip(known.levels, labels.levels, labels.codes, strict=True)
            parts = [match(ours, theirs)[code] for ours, theirs, code in pairs]
            position = pd.MultiIndex.from_arrays(known.codes).get_indexer(
                pd.MultiIndex.from_arrays(parts)
            )
        else:
            position = match(known, labels)
        new = position < 0
        position = np.where(new, self.size + np.cumsum(new) - 1, position)
        return position[codes].astype(np.int32), self.size + int(new.sum())


def find_factors(data: ModelData) -> list[Factor]:
    """The grouping factors, from most levels to fewest."""
    if not data.formula.random:
        raise JaxcredError("The formula has no random term: add one, as in + (1 | g), or use glm.")
    factors: dict[frozenset[str], Factor] = {}
    for i, (term, encoding) in enumerate(zip(data.formula.random, data.effects, strict=True)):
        key, names = frozenset(term.group), encoding.names
        if key not in factors:
            found = group_levels(data.frame, term.group)
            factors[key] = Factor(":".join(term.group), term.group, [], [], (), found)
        old = factors[key]
        if any(data.effects[j].names == names for j in old.terms):
            continue  # as in (1 | a/b) + (1 | a/c)
        if twice := [name for name in names if name in old.effects]:
            raise JaxcredError(
                f"{quoted(old.name)} has the random effect {listing(twice)} twice: "
                "write a further slope as (0 + x | g)."
            )
        blocks = (len(names),) if term.correlated else (1,) * len(names)
        factors[key] = old._replace(
            terms=[*old.terms, i], effects=old.effects + names, blocks=old.blocks + blocks
        )
        if len(factors[key].effects) > limits.RANDOM_EFFECTS:
            raise JaxcredError(
                f"{quoted(old.name)} has more effects for each level than the limit of "
                f"{limits.RANDOM_EFFECTS}: for a factor, write (1 | g:factor) instead."
            )
    return sorted(factors.values(), key=lambda factor: -factor.size)


def level_count(size: int, position: int) -> int:
    return bucket(size, f"levels {position}")


def make_plan(
    factors: Sequence[Factor], codes: Sequence[np.ndarray], counts: Sequence[int], real: np.ndarray
) -> Nesting | Crossing:
    """`codes` and `counts` are padded; `real` marks the rows that are not padding."""
    codes, parents = [part[real] for part in codes] if len(codes) > 1 else codes, []
    for finer, coarser, count in zip(codes, codes[1:], counts, strict=False):
        parents.append(np.zeros(count, np.int32))
        parents[-1][finer] = coarser
        if (parents[-1][finer] != coarser).any():
            return _crossing(factors, codes, counts, real)
    return Nesting(to_device(tuple(parents)))


def _crossing(
    factors: Sequence[Factor], codes: Sequence[np.ndarray], counts: Sequence[int], real: np.ndarray
) -> Crossing:
    widths = [len(factor.effects) for factor in factors]
    others = listing([factor.name for factor in factors[1:]])
    remedy = "merge levels, or drop a factor"
    effects = sum(int(part.max() + 1) * q for part, q in zip(codes[1:], widths[1:], strict=True))
    if effects > limits.CROSSED_EFFECTS:
        raise JaxcredError(
            f"Beside the largest factor, the crossed factors ({others}) have {effects:,} effects, "
            f"over the limit of {limits.CROSSED_EFFECTS:,}: {remedy}."
        )

    size, columns = 0, []
    for part, count, width in zip(codes[1:], counts[1:], widths[1:], strict=True):
        columns += [size + part * width + j for j in range(width)]
        size += count * width
    level, effect = np.repeat(codes[0], len(columns)), np.column_stack(columns).ravel()
    link, example = cross([level, effect], [counts[0], size])
    level, effect = level[example], effect[example]

    # Each link is paired with itself and with the earlier links of its level.
    partners = np.arange(1, len(level) + 1) - np.searchsorted(level, level)
    count, full = int(partners.sum()), counts[0] * widths[0] * size
    dense = full <= limits.CROSSED_PAIRS and (
        count > limits.CROSSED_PAIRS or full * size < 200 * count
    )
    if not dense and count > limits.CROSSED_PAIRS:
        raise JaxcredError(
            f"The levels of {quoted(factors[0].name)} join {count:,} pairs of effects of {others}, "
            f"over the limit of {limits.CROSSED_PAIRS:,}: {remedy}."
        )
    pairs = None
    if not dense:
        links = np.arange(len(level), dtype=np.int32)
        later = np.repeat(links, partners)
        back = (np.cumsum(partners) - 1 - links).astype(np.int32)
        earlier = np.arange(count, dtype=np.int32) - np.repeat(back, partners)
        padded = bucket(count, "pairs")  # padding points at a link that no row has
        pairs = (pad(later, padded, len(level)), pad(earlier, padded, len(level)))

    by_row = np.zeros((len(real), len(columns)), np.int32)
    by_row[real] = link.reshape(-1, len(columns))
    padded = bucket(len(level) + 1, "links")
    return Crossing(*to_device((by_row, pad(level, padded), pad(effect, padded), pairs)))

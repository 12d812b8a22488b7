"""A formula's grouping factors."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcred.formulas.model_data import ModelData, Sample
from jaxcred.tables import limits
from jaxcred.tables.columns import Levels, group_levels, match_groups
from jaxcred.tables.errors import JaxcredError, listing, quoted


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
            pairs = zip(known.levels, labels.levels, self.columns, labels.codes, strict=True)
            parts = [match_groups(ours, theirs, name)[code] for ours, theirs, name, code in pairs]
            position = pd.MultiIndex.from_arrays(known.codes).get_indexer(
                pd.MultiIndex.from_arrays(parts)
            )
        else:
            position = match_groups(known, labels, self.name)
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

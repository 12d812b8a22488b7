"""An offset that is a function of one column, such as a bonus-malus scale, as a factor's table."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcred.formulas.expression import Expression
from jaxcred.model_frame.model_data import ModelData
from jaxcred.tables.codes import distinct
from jaxcred.tariffs.fixed_terms import LISTED_VALUES, Curve, add_key, listed_values
from jaxcred.tariffs.keys import Key, Learned


class Scale(NamedTuple):
    """A tabulated offset."""

    key: int
    offset: Learned

    @property
    def curve(self) -> Curve:
        return Curve([], [self.offset], np.ones(1))

    def logs(self, keys: list[Key]) -> np.ndarray:
        key = keys[self.key]
        return self.offset.basis(pd.DataFrame({key.columns[0]: key.labels}))[:, 0]


def split_offsets(data: ModelData, keys: list[Key]) -> tuple[list[Scale], list[Learned]]:
    """The offsets that become tables, whose keys join `keys`, and those that stay multipliers."""
    scales, others = [], []
    for text in data.formula.offsets:
        offset = Learned.like(Expression(text, legacy=data.legacy), data.frame, data.legacy)
        key = _key(offset, data)
        if key is None:
            others.append(offset)
        else:
            scales.append(Scale(add_key(keys, key), offset))
    return scales, others


def _key(offset: Learned, data: ModelData) -> Key | None:
    name, *more = offset.columns
    if more or name in Expression(data.formula.response, legacy=data.legacy).columns:
        return None
    if offset.text in (size.text for size in data.unit.exposures):
        return None
    seen = distinct(data.frame[name]).labels
    if len(seen) > min(LISTED_VALUES, len(data.frame) / 2):  # each policy has its own
        return None
    key = Key(name, [name], listed_values(seen), "curve")
    return key if np.isfinite(Scale(0, offset).logs([key])).all() else None

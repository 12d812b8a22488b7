"""The complement of credibility: each row's current rate, from which a formula departs."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import LOG
from jaxcred.tables.columns import refuse_rows


@runtime_checkable
class Complement(Protocol):
    """A model that rates rows. `shared` are the columns of the new model's exposure and offsets."""

    model: Any
    is_tariff: bool

    def columns(self, shared: set[str]) -> list[str]: ...

    def rates(self, frame: pd.DataFrame, shared: set[str]) -> np.ndarray: ...

    def state(self) -> dict[str, Any]: ...


def on_link_scale(rates: np.ndarray, family: Family, index: pd.Index) -> np.ndarray:
    rates = np.ascontiguousarray(rates, float)
    with np.errstate(all="ignore"):
        eta = np.log(rates) if family.link == LOG else np.asarray(by_row.linked(family, rates))
    problem = f"The complement gives no rate that the {family.link.name} link can take"
    remedy = "give each row a positive rate" if family.link == LOG else "give each row a mean"
    refuse_rows(~np.isfinite(eta), index, problem, remedy)
    return eta

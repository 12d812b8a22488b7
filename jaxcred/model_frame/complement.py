"""The complement of credibility: each row's current rate, from which a formula departs."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import LOG
from jaxcred.model_frame.exposure import Unit
from jaxcred.tables.columns import refuse_rows
from jaxcred.tables.notes import Note


@runtime_checkable
class Complement(Protocol):
    """A model that rates rows, once it is converted to the unit of the model that uses it."""

    model: Any
    is_tariff: bool
    conversion: Any

    def in_unit(self, unit: Unit, frame: pd.DataFrame) -> tuple["Complement", list[Note]]: ...

    def as_saved(self, shared: set[str]) -> "Complement": ...

    def columns(self) -> list[str]: ...

    def rates(self, frame: pd.DataFrame) -> np.ndarray: ...

    def state(self) -> dict[str, Any]: ...


def on_link_scale(rates: np.ndarray, family: Family, index: pd.Index) -> np.ndarray:
    rates = np.ascontiguousarray(rates, float)
    with np.errstate(all="ignore"):
        eta = np.log(rates) if family.link == LOG else np.asarray(by_row.linked(family, rates))
    problem = f"The complement gives no rate that the {family.link.name} link can take"
    remedy = "give each row a positive rate" if family.link == LOG else "give each row a mean"
    refuse_rows(~np.isfinite(eta), index, problem, remedy)
    return eta

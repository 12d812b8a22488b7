"""The operators and transforms as a fit saved in format 1 had them, where they differ today.

Such a fit is rebuilt from its formula, and its coefficients belong to this reading: keep it so.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from jaxcred.formulas import logic, transforms
from jaxcred.formulas.logic import as_column, as_number
from jaxcred.formulas.transforms import Transform
from jaxcred.tables.codes import distinct
from jaxcred.tables.errors import listing, warn


def _truth(value: Any) -> Any:
    return as_number(value) != 0


def _is_in(values: Any, labels: list) -> np.ndarray:
    codes, found = distinct(as_column(values))
    listed = pd.Index(labels).unique()
    hits = listed.get_indexer(found) >= 0
    if pd.api.types.is_numeric_dtype(listed) != pd.api.types.is_numeric_dtype(found):
        left, right = (pd.to_numeric(s.astype(object), errors="coerce") for s in (listed, found))
        hits |= left[~left.duplicated(keep=False) & left.notna()].get_indexer(right) >= 0
    return np.append(hits, False)[codes]


def _are_equal(left: Any, right: Any) -> np.ndarray:
    sides = (as_column(side).to_numpy(object) for side in (left, right))
    return np.equal(*(np.where(pd.isna(side), np.nan, side) for side in sides))


@stateful_transform
def _compare(left: Any, right: Any, holds: Callable, _state: dict) -> Any:
    if not isinstance(left, str) and not isinstance(right, str):
        return holds(as_number(left), as_number(right))
    values, text = (right, left) if isinstance(left, str) else (left, right)
    dtype = as_column(values).dtype
    if not getattr(dtype, "ordered", False) or text not in dtype.categories:  # refused then
        return logic.compare(left, right, holds, _state=_state)
    fitted = _state.setdefault("order", dtype.categories)
    if (np.diff(fitted.get_indexer(dtype.categories.intersection(fitted, sort=False))) < 0).any():
        warn(
            f"The new rows order their levels differently from the fit, {listing(fitted)}, and a "
            "fit saved in format 1 follows theirs: pass the column as plain text, or fit again."
        )
    return np.asarray(holds(*(getattr(side, "__wrapped__", side) for side in (left, right))))


def _where(condition: Any, yes: Any, no: Any) -> np.ndarray:
    if isinstance(yes, str) or isinstance(no, str):
        yes, no = np.asarray(yes, object), np.asarray(no, object)
    if max(np.ndim(yes), np.ndim(no)) > 1:
        raise ValueError("each choice must be one value for each row")
    return np.where(_truth(condition), yes, no)


def _replaced(function: Callable, *names: str) -> dict[str, Transform]:
    return {name: transforms.FUNCTIONS[name]._replace(function=function) for name in names}


OPERATORS: dict[str, Callable] = {
    "and": lambda left, right: _truth(left) & _truth(right),
    "or": lambda left, right: _truth(left) | _truth(right),
    "not": lambda value: ~_truth(value),
    "equal": _are_equal,
    "in": _is_in,
    "compare": _compare,
}
FUNCTIONS = {
    **transforms.FUNCTIONS,
    **_replaced(as_number, "I"),
    **_replaced(_is_in, "isin", "np.isin"),
    **_replaced(_where, "where", "np.where", "ifelse"),
    **_replaced(TRANSFORMS["bs"], "bs"),
    "cut": transforms.FUNCTIONS["pd.cut"],
}

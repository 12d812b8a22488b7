"""What `jaxcred.price` prices: the groups of a fit, or the rows of a table of renewals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcred import persistency
from jaxcred.formulas.arithmetic import row_values
from jaxcred.model_frame.books import volumes
from jaxcred.persistency.functions import as_persistency
from jaxcred.pricing.renewals import PersistencyResult
from jaxcred.support.refusals import refusal
from jaxcred.tables.columns import (
    as_frame,
    check_once,
    folded,
    match,
    numbers,
    refuse_rows,
)
from jaxcred.tables.errors import JaxcredError, listing, quoted, warn


class Groups:
    """The levels of a fit's factor, each with its posterior.

    The posterior, `cost` and `observed` are for one unit of the fit's weight, which holds
    `exposure` units of exposure. That is 1 unless an offset stands for the exposure.
    """

    unit = "group"

    def __init__(self, fit: Any, group: str | None, cost: Any) -> None:
        if not hasattr(fit, "risks"):
            raise refusal("price", "other_result", kind=type(fit).__name__)
        if cost is not None:
            raise JaxcredError("A fit knows its groups' costs: leave cost out, or price a table.")
        self.experience = fit.risks(group)[:3]
        if not fit.converged:
            raise refusal("price", "not_converged")
        table = fit.premiums(group)[["weight", "observed", "premium"]]
        self.cost = table["premium"].to_numpy()
        self.observed = table["observed"].fillna(table["premium"]).to_numpy()
        self.exposure = _mean_exposures(fit, group, table)
        scales = {"weight": self.exposure, "observed": 1 / self.exposure}
        self.table = table * pd.DataFrame(scales | {"premium": 1 / self.exposure}, table.index)
        self.size = self.table["weight"].to_numpy()

    def values(self, source: Any, role: str) -> np.ndarray:
        """From one number, a Series or dict by group, or an array."""
        index = self.table.index
        if isinstance(source, Mapping | pd.Series):
            source = pd.Series(source)
            check_once(source.index, f"The {role} names the group")
            position = match(source.index, index)
            if (absent := position < 0).any():
                names = listing(index[absent][:5], int(absent.sum()))
                raise JaxcredError(f"The {role} has no value for {names}: give one for each group.")
            source = source.to_numpy()[position]
        if np.shape(source) not in ((), (len(index),)) or isinstance(source, str):
            raise JaxcredError(
                f"The {role} must be one number, a Series by group, or an array with one value "
                f"for each of the {len(index):,} groups."
            )
        return numbers(pd.Series(np.broadcast_to(source, len(index))), role)

    def function(self, keep: Any) -> persistency.Persistency:
        return as_persistency(keep.keep if isinstance(keep, PersistencyResult) else keep)

    def default_market(self, keep: persistency.Persistency) -> np.ndarray | None:
        if hasattr(keep, "records"):
            warn(
                f"The persistency was estimated from the gap to {quoted(keep.records.anchor)}, but "
                "these prices measure it from each group's anticipated claims. If that column is "
                "a market's price or last year's, give each group's as market=."
            )
        return None


def _mean_exposures(fit: Any, group: str | None, table: pd.DataFrame) -> np.ndarray:
    """Each level's exposure for one unit of its weight."""
    description = getattr(fit, "description", None)
    if description is None or not description.data.unit.exposure_offsets:
        return np.ones(len(table))
    data, weight = description.data, table["weight"].to_numpy()
    data.unit.warn_of_offset("it is taken for the exposure, and prices are for one unit of that")
    codes = description.factors[description.position(group)].levels.codes[data.live]
    volume = np.bincount(codes, volumes(data, data.sample.measures), len(table))
    if not weight.all():
        raise JaxcredError(
            "Some groups have no exposure, and the fit has an offset in its place, so they have no "
            "price for one unit: fit with exposure=."
        )
    return volume / weight


class Renewals:
    """The rows of a table, whose costs are known."""

    unit, exposure = "row", 1.0

    def __init__(self, data: Any, group: str | None, cost: Any) -> None:
        self._frame = as_frame(data)
        if cost is None:
            raise JaxcredError(
                'A table of renewals needs each row\'s expected claims: name them with cost="...".'
            )
        if group is not None:
            raise JaxcredError("A table is priced row by row: leave group out.")
        self.table = pd.DataFrame(index=self._frame.index)
        self.cost = self.observed = self.values(cost, "cost")
        negative = np.broadcast_to(self.cost < 0, len(self.table))
        refuse_rows(negative, self.table.index, "The cost is negative", "correct them")
        self.experience, self.size = (self.cost, None, None), 1.0

    def values(self, source: Any, role: str) -> Any:
        """From one number, a column's name or arithmetic on columns, or an array."""
        if isinstance(source, int | float):
            return float(source)
        column = row_values(self._frame, source, role)
        values = numbers(column, column.name)
        name = f"Column {quoted(source)}" if isinstance(source, str) else f"The {role}"
        problem = f"{name} is missing or infinite"
        refuse_rows(~np.isfinite(values), column.index, problem, "correct or remove them")
        return values

    def function(self, keep: Any) -> persistency.Persistency:
        if isinstance(keep, PersistencyResult):
            return keep.keep_for(self._frame)
        return as_persistency(keep)

    def default_market(self, keep: persistency.Persistency) -> np.ndarray | None:
        """The column that the persistency was measured from, or else None for the cost."""
        if not hasattr(keep, "records"):
            return None
        anchor = keep.records.anchor
        if folded(anchor) not in map(folded, self._frame.columns):
            raise JaxcredError(
                f"The persistency was estimated from the gap to {quoted(anchor)}, and the table "
                'has no such column: name the one that stands for it with market="...".'
            )
        return self.values(anchor if isinstance(anchor, str) else self._frame[anchor], "anchor")

"""What a fit asks of the tariff that is its complement."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcred.formulas.arithmetic import source_columns
from jaxcred.support.refusals import refusal
from jaxcred.tables.columns import folded
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.tariffs.keys import Learned
from jaxcred.tariffs.sizes import Part


class CurrentTariff:
    """`tariff` has lost its exposure, and any offset of the columns `shared` with the new fit.

    A fee and a minimum are no part of the expected claims, so it has lost those too.
    """

    def __init__(self, tariff: Any, shared: set[str]) -> None:
        shared = set(map(folded, shared))

        def without_shared(part: Part, is_first: bool) -> Part:
            sizes = {
                role: name
                for role, name in part.sizes.items()
                if folded(name) not in shared and not (is_first and role == "exposure")
            }
            offsets = [e for e in part.offsets if not set(map(folded, e.columns)) <= shared]
            return part._replace(sizes=sizes, offsets=offsets)

        for curve in tariff.curves:  # an offset's has the coefficient 1
            if (
                curve.coefficients.tolist() == [1]
                and set(map(folded, curve.expressions[0].columns)) <= shared
            ):
                raise JaxcredError(
                    f"The complement's tables already hold the offset "
                    f"{quoted(curve.expressions[0].text)}: leave it out of the new model."
                )
        parts = enumerate(tariff.parts.items())
        kept = {name: without_shared(part, not i) for i, (name, part) in parts}
        self.tariff = tariff.changed([], parts=kept, fee=0.0, minimum=0.0)

    @property
    def columns(self) -> list[str]:
        names = source_columns(name for key in self.tariff.keys for name in key.columns)
        for part in self.tariff.parts.values():
            names += [*part.sizes.values(), *(name for e in part.offsets for name in e.columns)]
        return names

    @property
    def offsets(self) -> list[Learned]:
        """All that multiplies its rates beside the tables."""
        offsets = []
        for part in self.tariff.parts.values():
            offsets += part.offsets
            for role, name in part.sizes.items():
                value = name if set(name) & set("/*+^(`") or " - " in name else f"`{name}`"
                offsets.append(
                    Learned(value if role == "offset" else f"log({value})", False, False, [])
                )
        return offsets

    def rates(self, frame: pd.DataFrame) -> np.ndarray:
        return self.tariff.predict(frame).to_numpy()

    def _factors(self, column: str) -> list[str]:
        """The tables that read the column, which must read no other."""
        factors = []
        for factor in self.tariff.tables:
            keys = self.tariff.keys_of(factor)
            names = {folded(name) for key in keys for name in source_columns(key.columns)}
            if folded(column) in names and len(names) > 1:
                details = {"column": quoted(column), "factor": quoted(factor)}
                raise refusal("constraints", "complement_interaction", **details)
            factors += [factor] * (folded(column) in names)
        return factors

    def listed(self, column: str, whole: bool) -> pd.Index:
        """The values of a column that the tables list, with each band's ends, `whole` if asked."""
        values = []
        for key in (key for factor in self._factors(column) for key in self.tariff.keys_of(factor)):
            if bands := key.bands():
                first, last = np.array([(band.first, band.last) for band in bands]).T
                ends = np.array([np.ceil(first), np.floor(last)] if whole else [first, last])
                values += ends[(abs(ends) < 1e15) & (ends[0] <= ends[1])].tolist()
            elif key.band is None and source_columns(key.columns) == key.columns:
                values += key.labels.tolist()
        return pd.Index(values, object).unique()

    def log_relativities(self, column: str, rows: pd.DataFrame) -> np.ndarray:
        """Each row's, over the tables of this column."""
        tables = self.tariff.look_up(rows, self._factors(column))
        return sum((np.log(values) for _, values in tables), np.zeros(len(rows)))

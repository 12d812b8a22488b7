"""What a fit asks of the tariff that is its complement."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcred.formulas.arithmetic import source_columns
from jaxcred.model_frame.conversion import Conversion
from jaxcred.model_frame.exposure import Size, constant_ratio
from jaxcred.support.refusals import refusal
from jaxcred.tables.columns import folded
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.tariffs.keys import Key, Learned, match_loosely
from jaxcred.tariffs.look_up import CONTINUED
from jaxcred.tariffs.sizes import tabulated_offsets


class CurrentTariff:
    """A tariff in the unit of the fit that departs from it, so without its exposure.

    A fee and a minimum are no part of the expected claims, so it has lost those too.
    """

    def __init__(self, tariff: Any, conversion: Conversion) -> None:
        self._conversion, dropped = conversion, conversion.dropped
        for offset in tabulated_offsets(tariff.curves):
            if offset in dropped:
                tariff = _without_table_of(tariff, offset)
        parts, added = {}, [Learned(text, False, False, []) for text in conversion.added]
        for name, part in tariff.parts.items():
            sizes = {role: text for role, text in part.sizes.items() if text not in dropped}
            offsets = [offset for offset in part.offsets if offset.text not in dropped]
            parts[name], added = part._replace(sizes=sizes, offsets=offsets + added), []
        self.tariff = tariff.changed(
            [],
            base_rate=tariff.base_rate * conversion.factor,
            keys=[_based_at_one(tariff, k) for k in range(len(tariff.keys))],
            parts=parts,
            fee=0.0,
            minimum=0.0,
        )

    @property
    def columns(self) -> list[str]:
        names = source_columns(name for key in self.tariff.keys for name in key.columns)
        for part in self.tariff.parts.values():
            names += [
                c for size in part.sizes.items() for c in self._conversion.columns(Size(*size))
            ]
            names += [name for offset in part.offsets for name in offset.columns]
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

    def labels(self, column: str) -> pd.Index:
        """The levels of a column of text in the tables' order. It may hold bands' own names."""
        labels = []
        for key in (key for factor in self._factors(column) for key in self.tariff.keys_of(factor)):
            if key.band is None and source_columns(key.columns) == key.columns:
                starts = [band.first for band in key.bounds or ()]
                order = [*np.argsort(starts), *range(len(starts), len(key.labels))]
                labels += key.labels[order].tolist()
        return pd.Index(labels, object).unique()

    @staticmethod
    def places_among(known: pd.Index, labels: Any) -> np.ndarray:
        """Each label's place, or −1, as a typed table matches them."""
        return match_loosely(known, pd.Index(labels, tupleize_cols=False))

    def base(self, column: str, is_number: bool) -> Any:
        """The value of a column at which its table is 1, or None if it has no one such table."""
        keys = [
            key for key in self.tariff.keys if list(map(folded, key.columns)) == [folded(column)]
        ]
        if len(keys) != 1 or keys[0].base >= len(keys[0].labels):
            return None
        key, bands = keys[0], keys[0].bands() or []
        if is_number and key.base < len(bands):
            example = bands[key.base].example
            return example if example % 1 else int(example)
        return key.labels[key.base] if key.band is None else None

    def log_relativities(self, column: str, rows: pd.DataFrame) -> np.ndarray:
        """Each row's, over the tables of this column."""
        tables = self.tariff.look_up(rows, self._factors(column))
        return sum((np.log(values) for _, values in tables), np.zeros(len(rows)))


def _without_table_of(tariff: Any, offset: str) -> Any:
    """Without an offset that has become a table. That table must hold nothing else."""
    curve = next(curve for curve in tariff.curves if tabulated_offsets([curve]) == [offset])
    (expression,) = curve.expressions
    k, key = next(
        (k, key) for k, key in enumerate(tariff.keys) if key.columns == expression.columns
    )
    keyed = [table for table in tariff.tables.values() if k in table.keys]
    scale = None
    if len(keyed) == 1 and key.is_scale:
        logs = expression.basis(pd.DataFrame({key.columns[0]: key.labels}))[:, 0]
        scale = constant_ratio(keyed[0].relativities, np.exp(logs))
    if scale is None:
        raise JaxcredError(
            f"The complement's tables already hold the offset {quoted(offset)}: leave it out of "
            "the new model."
        )

    def shifted(keys: Any) -> list[int]:
        return [j - (j > k) for j in keys]

    tables = [table for table in tariff.tables.values() if k not in table.keys]
    return tariff.changed(
        [],
        base_rate=tariff.base_rate * scale,
        keys=[*tariff.keys[:k], *tariff.keys[k + 1 :]],
        tables=[table._replace(keys=tuple(shifted(table.keys))) for table in tables],
        curves=[c._replace(keys=shifted(c.keys)) for c in tariff.curves if c is not curve],
        surfaces=[s._replace(key=s.key and s.key - (s.key > k)) for s in tariff.surfaces],
    )


def _based_at_one(tariff: Any, k: int) -> Key:
    """The key, with its base at a level whose relativity is 1. A typed table names no base."""
    key = tariff.keys[k]
    if key.name not in tariff.tables or key.unlisted in CONTINUED:
        return key
    ones = np.flatnonzero(abs(tariff.tables[key.name].relativities[: len(key.labels)] - 1) < 1e-12)
    return key._replace(base=int(ones[0])) if len(ones) and key.base not in ones else key

"""A tariff or an earlier fit as the complement of credibility, from which a formula departs."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcred.formulas.expression import Expression
from jaxcred.model_frame.conversion import Conversion, by_names, convert
from jaxcred.model_frame.exposure import Size, Unit, row_product
from jaxcred.model_frame.model_data import ModelData
from jaxcred.results.stored import Stored
from jaxcred.support.refusals import refusal
from jaxcred.tables.columns import column
from jaxcred.tables.errors import JaxcredError, held_warnings
from jaxcred.tables.notes import Note

_FITS = ("glm", "mixed", "moments")
_KEPT_ROLES = ("offset", "complement")


class RatingModel:
    """A tariff or a fit that gives each row a rate, in the unit of the model that departs from it.

    It has no rates until `in_unit` or `as_saved` has given it a `conversion`.
    """

    def __init__(self, model: Any, conversion: Conversion | None = None) -> None:
        self.model, self.is_tariff = model, model.kind == "tariff"
        self.conversion: Any = conversion

    def __str__(self) -> str:
        return "a tariff" if self.is_tariff else f"the fit of {self.model.formula}"

    @property
    def _unit(self) -> Unit:
        return self.model.unit if self.is_tariff else self.model.description.data.unit

    def in_unit(self, unit: Unit, frame: pd.DataFrame) -> tuple["RatingModel", list[Note]]:
        """For a new model with these rows, and notes on what they leave in doubt.

        A fit that is made again on some of its rows keeps the conversion that it has.
        """
        if self.conversion is not None:
            return self, []
        conversion, doubts = convert(self._unit, unit, frame)
        converted = RatingModel(self.model, conversion)
        if not doubts:
            return converted, []
        sizes = (size.found_in(frame) for size in (*unit.exposures, unit.weights) if size)
        amounts = row_product((size for size in sizes if size is not None), len(frame))
        complete = (
            frame[[name for name in converted.columns() if name in frame]].notna().all(axis=1)
        )
        live = np.flatnonzero((amounts > 0) & complete.to_numpy())
        rates = np.zeros(len(frame))
        with held_warnings():  # the fit gives them
            rates[live] = converted.rates(frame.iloc[live])
        return converted, [doubt.note(rates * amounts) for doubt in doubts]

    def as_saved(self, shared: set[str]) -> "RatingModel":
        """`shared` names the columns of the saved model's exposure and offsets."""
        return RatingModel(self.model, self.conversion or by_names(self._unit, shared))

    def columns(self) -> list[str]:
        """The columns that the complement's rates read."""
        if self.is_tariff:
            return self.model.as_complement(self.conversion).columns
        data: ModelData = self.model.description.data
        sizes = [Size(role, data.roles[role]) for role in _KEPT_ROLES if role in data.roles]
        for size in sizes:
            if size.is_array:
                raise JaxcredError(
                    f"The complement took its {size.role} as an array, so it cannot price other "
                    "rows: fit it with a column's name, or pass its predictions as the complement."
                )
        names = [name for encoding in data.encodings for name in encoding.columns]
        offsets = [*self._offsets, *(e for part in data.parts.values() for e in part.offsets)]
        names += [name for offset in offsets for name in offset.columns]
        names += data.complement_columns if data.complement else []
        names += [name for size in sizes for name in self.conversion.columns(size)]
        return [*names, *data.group_columns, *data.family.expected_columns]

    @property
    def _offsets(self) -> list[Expression]:
        """The offsets in the fit's formula that are part of its rate."""
        kept = self.model.description.data.offsets
        kept = [each for each in kept if each.text not in self.conversion.dropped]
        return [*kept, *map(Expression, self.conversion.added)]

    def rates(self, frame: pd.DataFrame) -> np.ndarray:
        try:
            if self.is_tariff:
                return self.model.as_complement(self.conversion).rates(frame)
            return self.conversion.factor * self._fitted_rates(frame)
        except JaxcredError as error:
            raise JaxcredError(f"The complement cannot price every row. {error}") from None

    def _fitted_rates(self, frame: pd.DataFrame) -> np.ndarray:
        fit, dropped = self.model.description, self.conversion.dropped
        name = fit.data.roles.get("offset")
        # The table need not have the columns of an offset that is dropped.
        unread = {c for each in fit.data.offsets if each.text in dropped for c in each.columns}
        unread -= set(self.columns())
        stand_ins = {c: fit.data.sample.frame[c].iloc[0] for c in unread}
        rows = frame.assign(**stand_ins) if stand_ins else frame
        sample = fit.data.new_sample(rows, exposure=1.0, offset=0.0 if name in dropped else None)
        offset = sample.frame[name].to_numpy(float) if name else np.zeros(len(frame))
        for each in self._offsets:
            inputs = pd.DataFrame({c: column(frame, c).array for c in each.columns}, frame.index)
            offset = offset + np.asarray(each.evaluate(inputs), float)
        measures = sample.measures._replace(offset=offset)
        return np.asarray(fit.unit_means(sample._replace(measures=measures), "mean"))

    def state(self) -> dict[str, Any]:
        conversion = self.conversion and self.conversion._asdict()
        return {"kind": self.model.kind, "state": self.model.state(), "conversion": conversion}


def checked_complement(complement: Any) -> Any:
    """A model is wrapped. Anything else is taken for a column of rates."""
    if not isinstance(complement, Stored):
        return complement
    if complement.kind not in ("tariff", *_FITS):
        raise refusal("complement", "other_result", kind=type(complement).__name__)
    if complement.kind != "tariff" and not complement.description.estimates.converged:  # type: ignore[attr-defined]
        raise refusal("complement", "not_converged")
    return RatingModel(complement)


def restored_complement(
    saved: dict[str, Any] | None, user_code: dict[str, Any]
) -> RatingModel | None:
    from jaxcred.results.loading import restore  # slow to import

    if saved is None:
        return None
    conversion = saved.get("conversion")
    model = restore(saved["kind"], saved["state"], **user_code)
    return RatingModel(model, Conversion(**conversion) if conversion else None)

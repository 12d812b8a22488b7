"""A tariff or an earlier fit as the complement of credibility, from which a formula departs."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcred.model_frame.model_data import ModelData
from jaxcred.results.stored import Stored
from jaxcred.support.refusals import refusal
from jaxcred.tables.errors import JaxcredError

_FITS = ("glm", "mixed", "moments")


class RatingModel:
    """Its rate is for one unit of exposure, and has no offset that the new model has too.

    `shared` names the columns that the new model's exposure and offsets read.
    """

    def __init__(self, model: Any) -> None:
        self.model, self.is_tariff = model, model.kind == "tariff"

    def __str__(self) -> str:
        return "a tariff" if self.is_tariff else f"the fit of {self.model.formula}"

    def columns(self, shared: set[str]) -> list[str]:
        if self.is_tariff:
            return self.model.as_complement(shared).columns
        data: ModelData = self.model.description.data
        for role in ("offset", "complement"):
            if data.roles.get(role) == f"({role})":
                raise JaxcredError(
                    f"The complement took its {role} as an array, so it cannot price other rows: "
                    "fit it with a column's name, or pass its predictions as the complement."
                )
        roles = [data.roles[role] for role in ("offset", "complement") if role in data.roles]
        return [*data.term_columns, *data.group_columns, *data.family.expected_columns, *roles]

    def rates(self, frame: pd.DataFrame, shared: set[str]) -> np.ndarray:
        try:
            if self.is_tariff:
                return self.model.as_complement(shared).rates(frame)
            return self._fitted_rates(frame, shared)
        except JaxcredError as error:
            raise JaxcredError(f"The complement cannot price every row. {error}") from None

    def _fitted_rates(self, frame: pd.DataFrame, shared: set[str]) -> np.ndarray:
        fit = self.model.description
        sample, offset = fit.data.new_sample(frame, exposure=1.0), np.zeros(len(frame))
        if (name := fit.data.roles.get("offset")) and name not in shared:
            offset += sample.frame[name].to_numpy(float)
        for each in fit.data.offsets:
            if not set(each.columns) <= shared:
                offset += np.asarray(each.evaluate(sample.frame), float)
        measures = sample.measures._replace(offset=offset)
        return np.asarray(fit.unit_means(sample._replace(measures=measures), "mean"))

    def state(self) -> dict[str, Any]:
        return {"kind": self.model.kind, "state": self.model.state()}


def checked_complement(complement: Any) -> Any:
    """A model is wrapped. Anything else is taken for a column of rates."""
    if not isinstance(complement, Stored):
        return complement
    if complement.kind not in ("tariff", *_FITS):
        raise refusal("complement", "other_result", kind=type(complement).__name__)
    if complement.kind != "tariff" and not complement.description.estimates.converged:  # type: ignore[attr-defined]
        raise refusal("complement", "not_converged")
    return RatingModel(complement)


def restored_complement(saved: dict[str, Any] | None, own: dict[str, Any]) -> RatingModel | None:
    from jaxcred.results.loading import restore  # slow to import

    return (
        None if saved is None else checked_complement(restore(saved["kind"], saved["state"], **own))
    )

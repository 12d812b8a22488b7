"""Two premiums and the claims beside them, each converted from its own unit to a common one."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.model_frame.exposure import Size, Unit, constant_ratio, reading_of
from jaxcred.tables.errors import quoted, warn
from jaxcred.tables.notes import Note
from jaxcred.tariffs.subjects import observed_doubts, response_of, unit_of
from jaxcred.tariffs.tariff import Tariff

_OTHER = {"new": "current", "current": "new"}


class CommonScale(NamedTuple):
    premiums: dict[str, np.ndarray]
    weights: np.ndarray  # what each premium counts for in a total
    volume: np.ndarray  # each row's exposure times its weight
    observed: np.ndarray | None
    notes: list[str]


def common_scale(
    models: dict[str, Any],
    premiums: dict[str, np.ndarray],
    frame: pd.DataFrame,
    observed: tuple[Any, np.ndarray] | None,
) -> CommonScale:
    """Two rates of the same weights stay rates. Otherwise a rate becomes the row's amount.

    `observed` has the claims as the user named them, and their values.
    """
    units = {role: unit_of(model) for role, model in models.items()}
    known = {role: unit for role, unit in units.items() if unit.measure}
    notes: list[str] = []
    if not known:
        claims = None if observed is None else observed[1]
        return CommonScale(premiums, np.ones(len(frame)), np.ones(len(frame)), claims, notes)
    # An exposure that multiplies a premium is surer than weights, which may have any scale.
    leader = next((role for role, unit in known.items() if unit.exposures), next(iter(known)))
    unit, other = known[leader], _OTHER[leader]
    weights = unit.row_weights(frame)
    volume = unit.row_exposures(frame) * weights
    # What turns each side's premiums into the rows' amounts.
    to_amount = {leader: weights}
    if other in known:
        to_amount[other] = _known_scale(known[other], unit, weights, frame)
        if known[other].is_rate:
            notes += _weight_doubts(other, known[other], unit, to_amount[other], volume, premiums)
    else:
        amounts = premiums[leader] * weights
        is_rate, doubts = _is_rate(other, models[other], premiums[other], amounts, volume, unit)
        to_amount[other] = volume if is_rate else np.ones(len(frame)) if unit.is_rate else weights
        notes += doubts

    if unit.is_rate and not np.array_equal(weights, to_amount[other]):
        weights = np.ones(len(frame))
    scales = {role: _over(values, weights) for role, values in to_amount.items()}
    for role, scale in scales.items():
        if (scale != 1).any() and units[role].is_rate:
            text = f"The {role} premium is a rate, so it was multiplied by its weights."
            notes.append(Note("rate_times_weights", text))
    if unit.weights is not None and (weights != 1).any():
        text = "Both premiums are taken as rates, which count in the totals with the weight"
        notes.append(Note("weighted_rates", f"{text} {quoted(unit.weights.text)}."))
    claims = None
    if observed is not None:
        name, claims = observed
        named = [
            role for role in models if isinstance(name, str) and response_of(models[role]) == name
        ]
        if named:
            claims = claims * scales[named[0]]
        else:
            notes += observed_doubts(claims, weights, volume)
    converted = {role: values * scales[role] for role, values in premiums.items()}
    return CommonScale(converted, weights, volume, claims, notes)


def _over(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.divide(values, weights, np.ones(len(values)), where=weights > 0)


def _known_scale(unit: Unit, leading: Unit, weights: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
    """Weights beside an exposure count policies, so they count for the other side too."""
    if unit.weights is None:
        return weights
    if unit.weights.is_array and unit.weights.text not in frame:
        return weights * (leading.row_exposures(frame) if unit.is_rate else 1)
    return unit.row_weights(frame)


def _weight_doubts(
    role: str,
    unit: Unit,
    leading: Unit,
    weights: np.ndarray,
    volume: np.ndarray,
    premiums: dict[str, np.ndarray],
) -> list[str]:
    """A rate's weights are taken for its exposure, though they may be in another unit."""
    if constant_ratio(weights, volume) == 1 or np.allclose(weights.sum(), volume.sum(), rtol=0.01):
        return []
    rates, ours, theirs = premiums[role], unit.measure[0], leading.measure[0]
    text = (
        f"The {role} premium is taken for a rate of its weights {quoted(ours.text)}, and totals "
        f"{rates @ weights:,.6g}. As a rate of {quoted(theirs.text)} it would total "
        f"{rates @ volume:,.6g}: give both the same exposure."
    )
    warn(text)
    return [Note("one_exposure", text)]


def _is_rate(
    role: str, model: Any, values: np.ndarray, amounts: np.ndarray, volume: np.ndarray, unit: Unit
) -> tuple[bool, list[str]]:
    """Whether premiums that state no unit are rates, and a note where that is in doubt.

    A typed tariff holds rates, and anything else is on the scale of the other side, unless the
    premiums' growth with the exposure shows otherwise. `amounts` are the other side's.
    """
    exposure: Size = unit.measure[0]
    with np.errstate(all="ignore"):
        reading = reading_of(values * volume / amounts, volume)
    is_typed = isinstance(model, Tariff) and not any(p.formula for p in model.parts.values())
    is_rate = (is_typed or unit.is_rate) if reading is None else reading == "rate"
    is_column = not hasattr(model, "predict")
    if (volume == 1).all() or (is_rate == unit.is_rate and (reading or not is_rate)):
        return is_rate, []
    totals = {"rates": values @ volume, "each row's whole premium": values.sum()}
    (taken, total), (other, otherwise) = list(totals.items())[:: 1 if is_rate else -1]
    remedy = (
        f'put it on the other\'s scale, as in "premium {"/" if unit.is_rate else "*"} exposure"'
        if is_column
        else "give both an exposure, as in read_tariff(…, exposure=)"
    )
    text = (
        f"The {_OTHER[role]} premium is tied to the exposure {quoted(exposure.text)}, but the "
        f"{role} one is not. It is taken for {taken}, and totals {total:,.6g}. As {other} it would "
        f"total {otherwise:,.6g}. To be sure, {remedy}."
    )
    warn(text)
    return is_rate, [Note("one_exposure", text)]

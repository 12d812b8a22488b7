"""Checks the rows of a censored or truncated family against their own bounds."""

import numpy as np
import pandas as pd

from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.layers import Bounds, Layer, crossings, layer_in, said
from jaxcred.model_frame.response import Measures
from jaxcred.tables.columns import is_numeric, numbers, refuse_rows
from jaxcred.tables.errors import JaxcredError, quoted

_REMEDIES = Bounds(
    "give the ground-up loss, which is the payment plus the deductible, or remove them",
    "correct or remove them",
    "record such a response at its bound",
    "record such a response at its limit, or give its row the limit inf",
)


def check_bounds(family: Family, frame: pd.DataFrame, live: np.ndarray | bool = True) -> None:
    """Refuses rows whose bounds leave no room for a response, among those that are `live`."""
    if (layer := layer_in(family)) is None:
        return
    values = layer.values(_columns(layer, frame))

    def refuse(bad: np.ndarray, problem: str, remedy: str) -> None:
        refuse_rows(np.broadcast_to(bad & live, len(frame)), frame.index, problem, remedy)

    for low, high in crossings(values):
        problem = f"The response is {said(layer, low)} and {said(layer, high)}, but the lower "
        problem += "bound is not below the upper one"
        remedy = "correct them, with both bounds as ground-up amounts"
        refuse(values[low] >= values[high], problem, remedy)
    least, most, _ = family.support
    for place, value in enumerate(values):
        if value is None:
            continue
        start = f"The response is {said(layer, place)}, but that bound"
        # A limit of 0 or −1 is a common code for none.
        is_beyond = value >= most if place % 2 == 0 else value <= least
        refuse(
            is_beyond,
            f"{start} leaves nothing of the {layer.inner.name} family's range",
            f"correct them, and write no bound as {'inf' if place % 2 else '-inf'}",
        )
        if place >= 2 and layer.nature.values == "counts":
            refuse(value != np.round(value), f"{start} is no whole count", "round it")


def check_within_bounds(
    family: Family, frame: pd.DataFrame, measures: Measures, response: str
) -> None:
    """Refuses responses that their bounds rule out, and a table in which all are censored."""
    if (layer := layer_in(family)) is None:
        return
    y, live, columns = measures.y, ~measures.empty, _columns(layer, frame)
    check_bounds(family, frame, live)
    if family.layer is None:  # added zeros know no bounds
        live = live & (y != 0)
    for place, bad in enumerate(layer.beyond(y, columns)):
        if bad is not None:
            side = "not above" if place == 0 else "above" if place % 2 else "below"
            problem = f"The response {quoted(response)} is {said(layer, place)}, yet it is {side} "
            refuse_rows(bad & live, frame.index, problem + "that bound", _REMEDIES[place])
    for place, is_censored in enumerate(layer.at_bounds(y, columns), 2):
        if live.any() and is_censored[live].all():
            raise JaxcredError(
                f"The response {quoted(response)} is {said(layer, place)} in every row, so its "
                "mean has no finite estimate: add rows that did not reach their bound."
            )


def _columns(layer: Layer, frame: pd.DataFrame) -> dict[str, np.ndarray]:
    found = {name: np.asarray(numbers(frame[name], name), float) for name in layer.columns}
    for name in layer.columns:
        if not is_numeric(frame[name]):  # it would reach the density as the codes of its levels
            raise JaxcredError(
                f"The bound {quoted(name)} holds labels or text: make it a column of numbers, as "
                "by astype(float)."
            )
    return found

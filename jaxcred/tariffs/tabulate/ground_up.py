"""A censored or truncated fit enters a tariff by its ground-up mean.

The mean of a layer is no product of relativities, but the mean that the formula describes is.
"""

import copy
from functools import cached_property

from jaxcred.likelihoods.layers import ground_up, layer_in, said
from jaxcred.regression.result import RegressionResult
from jaxcred.tables.notes import Note


def predicting_ground_up(result: RegressionResult) -> RegressionResult:
    """A copy of the fit whose predictions know no bounds. Its estimates and posterior stay."""
    if layer_in(result.family) is None:
        return result
    fit = copy.copy(result.description)
    for name in list(vars(fit)):
        if isinstance(getattr(type(fit), name, None), cached_property):
            del vars(fit)[name]
    fit.data = object.__new__(type(fit.data))  # `copy` would encode every row again
    vars(fit.data).update(vars(result.description.data))
    expectation = ground_up(result.family).expectation
    fit.family = fit.data.family = result.family._replace(expectation=expectation)
    return type(result)(fit)


def ground_up_notes(result: RegressionResult, role: str) -> list[str]:
    """Says that the tables are not of the response as it was recorded."""
    if (layer := layer_in(result.family)) is None:
        return []
    bounds = [said(layer, place) for place, bound in enumerate(layer.bounds) if bound is not None]
    text = (
        f"The {role}'s response is {' and '.join(bounds)}, but the tariff is of its ground-up "
        "mean, before any deductible or limit. So its premiums do not match the recorded claims, "
        "and a severity needs a frequency of all losses, reported or not. To price a layer, use "
        "the fit's own predict."
    )
    return [Note("ground_up", text)]

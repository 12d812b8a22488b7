"""A fit's rows as a book of business: how much each stands for, and where it came from."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcred.likelihoods.families import NORMAL, POISSON, TWEEDIE
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import LOG
from jaxcred.model_frame.model_data import ModelData
from jaxcred.model_frame.response import Measures
from jaxcred.tables.columns import is_numeric, levels, numbers
from jaxcred.tables.errors import JaxcredError
from jaxcred.tables.labels import match

# One power for every premium, so that their deviances can be compared.
PREMIUMS = TWEEDIE.fix(power=1.5)


def scoring_family(result: Any) -> Family:
    """The family whose deviance judges a regression's expected responses.

    A parameter with a formula takes its median, so that one rule scores every row. A family whose
    mean is not the expected response has no such deviance, so a plain one stands in.
    """
    fit, family = result.description, result.family
    if family.expectation is not None:
        y = fit.data.sample.measures.y
        plain = POISSON if (y == y.round()).all() else PREMIUMS
        return (plain if family.support.low >= 0 else NORMAL).with_link(family.link)
    parameters = {name: result.extra[name] for name in fit.extra_names}
    for name in set(result.parts) - {family.dispersion}:
        parameters[name] = np.median(
            result.parts[name].predict(random="mode").to_numpy()[fit.data.live]
        )
    return family.fix(**parameters)


def volumes(data: ModelData, measures: Measures) -> np.ndarray:
    """The weight times the exposure, for the fit's own `measures`.

    A log-link fit with no exposure, no weights and no offset that is named like an exposure takes
    all its offsets for one.
    """
    unit = data.unit
    if unit.exposure_offsets:
        return measures.weights * unit.row_exposures(data.sample.frame)
    if data.family.link == LOG and not unit.measure:
        return measures.weights * np.exp(measures.offset)
    return measures.weights * measures.exposure


def places_in(table: pd.DataFrame, fitted: pd.DataFrame) -> np.ndarray:
    """Where a fit's rows are in the table that it was made from."""
    places = np.arange(len(table))
    if not table.index.equals(fitted.index) and table.index.is_unique:
        places = table.index.get_indexer(fitted.index)
    # The same labels may belong to another table's rows.
    shared = [name for name in fitted if list(table.columns).count(name) == 1]
    if (
        len(places) != len(fitted)
        or (places < 0).any()
        or not all(_is_same(fitted[name], table[name].take(places)) for name in shared)
    ):
        raise JaxcredError("data must be the table that the fit was made from, with its index.")
    return places


def _is_same(one: pd.Series, other: pd.Series) -> bool:
    if is_numeric(one) and is_numeric(other):
        return np.allclose(numbers(one, one.name), numbers(other, other.name), equal_nan=True)
    ours, theirs = levels(one), levels(other)
    return bool(
        (np.append(match(ours.labels, theirs.labels), -1)[theirs.codes] == ours.codes).all()
    )

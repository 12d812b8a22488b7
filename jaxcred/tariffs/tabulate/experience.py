"""What happened in each cell of a table: its exposure, its claims and their cost."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.model_frame.books import places_in
from jaxcred.tables.columns import numbers
from jaxcred.tables.errors import JaxcredError, held_warnings
from jaxcred.tariffs.keys import Key
from jaxcred.tariffs.table import axis_size
from jaxcred.tariffs.tabulate.random_terms import Multipliers

# Rows, and an amount for each, such as its volume of business.
Book = tuple[pd.DataFrame, np.ndarray]


def cell_totals(keys: Sequence[Key], frame: pd.DataFrame, amounts: list[np.ndarray]) -> list:
    """Each amount's sum in each cell. A number that is not listed counts for the nearest one."""
    shape, cells = [axis_size(key) for key in keys], []
    for key in keys:
        codes, places = key.locate(frame)
        places = places[codes]
        if key.is_scale and (places < 0).any():
            listed = key.labels.to_numpy(float)
            values = numbers(frame[key.columns[0]], key.name)
            places = np.searchsorted((listed[1:] + listed[:-1]) / 2, values)
        cells.append(places)
    flat = np.ravel_multi_index(cells, shape, mode="wrap")
    return [np.bincount(flat, amount, math.prod(shape)).reshape(shape) for amount in amounts]


def outcomes(fits: list[Any], books: list[Book]) -> dict[str, Book]:
    """The first fit's claims, and the severity's amounts, on as many columns as can be had."""
    totals = [(m := fit.description.data.sample.measures).weights * m.y for fit in fits]
    claims = {"claims": (books[0][0], totals[0])}
    if len(fits) == 1:
        return claims
    if "exposure" in fits[1].description.data.roles:  # its response is a policy's whole amount
        totals[1] = fits[1].description.data.sample.measures.y
    try:
        places = places_in(books[0][0], books[1][0])
    except JaxcredError:
        return claims | {"amount": (books[1][0], totals[1])}
    return claims | {"amount": (books[0][0], np.bincount(places, totals[1], len(totals[0])))}


def experience(
    keys: Sequence[Key], claims: dict[str, Book], groups: list[tuple[Multipliers, np.ndarray]]
) -> dict[str, np.ndarray]:
    """By cell: the claims and amounts whose rows have these columns, and a group's credibility."""
    columns = {name for key in keys for name in key.columns}
    totals: dict[str, np.ndarray] = {}
    with held_warnings():  # the fits have given them
        for name, (frame, amounts) in claims.items():
            if "claims" in (name, *totals) and columns <= set(frame):
                (totals[name],) = cell_totals(keys, frame, [amounts])
        for name, (table, places) in zip(("z", "z of severity"), groups, strict=False):
            totals[name] = np.append(table.result.premiums(table.group)["z"], 0)[places]
    return totals

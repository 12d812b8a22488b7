"""What was found on a sheet or in a dict: each factor's rows, and the amounts."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.tariffs.amounts import amount_named
from jaxcred.tariffs.typed.relativities import Entry

MULTIPLIED_BY, WEIGHTED_BY = "multiplied by", "weighted by"


@dataclasses.dataclass
class Listing:
    """`tables` pairs a factor's name with its rows. `amounts` has each one's kind and label.

    `notes` say what was left unread, or read in one of two possible ways.
    """

    tables: list[tuple[str, list[Entry]]] = dataclasses.field(default_factory=list)
    amounts: list[tuple[str, Entry]] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    multiplied_by: str = ""
    weighted_by: str = ""
    has_chosen: bool = False  # whether some table has the column that the user asked for

    def stated(self, kind: str) -> list[Entry]:
        return [entry for name, entry in self.amounts if name == kind]


def is_nested(source: Any) -> bool:
    """Whether this is relativities by factor and level, as `edit` takes them."""
    return (
        isinstance(source, Mapping)
        and not {"relativity", "level"} <= {str(name).casefold() for name in source}
        and (
            any(isinstance(levels, Mapping | pd.Series) for levels in source.values())
            or all(map(amount_named, source))
        )
    )


def nested_listing(source: Mapping[Any, Any]) -> Listing:
    listing = Listing()
    for factor, levels in source.items():
        place = f"the entry {quoted(factor)}"
        if isinstance(levels, Mapping | pd.Series) and len(levels):
            cells = [(level, value, f"{place}, {quoted(level)}") for level, value in levels.items()]
            entries = [Entry(level, value, cell, cell) for level, value, cell in cells]
            listing.tables.append((str(factor), entries))
        elif kind := amount_named(factor):
            listing.amounts.append((kind, Entry(factor, levels, place, place)))
        else:
            raise JaxcredError(
                f'Give the relativities of {quoted(factor)} by level, as in {{"taxi": 1.4}}.'
            )
    return listing

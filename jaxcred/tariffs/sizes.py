"""What multiplies a premium beside its tables: the exposure, and offsets that have no table."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.formulas.arithmetic import row_values
from jaxcred.model_frame.exposure import logged_column, warn_of_exposure_offset
from jaxcred.tables.columns import numbers, refuse_rows
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.tariffs.keys import Learned


class Part(NamedTuple):
    """What a tariff keeps of one fit. These names are part of the saved format.

    A typed tariff has one part without a formula, for its exposure.
    """

    formula: str
    response: str
    aliased: bool
    family: str
    deviance: dict[str, Any] | None  # a built-in family's own parameters
    roles: dict[str, str]
    sizes: dict[str, str]  # those of the roles that multiply the premium
    offsets: list[Learned]
    rows: int
    weight: float
    actual: float
    expected: float
    summary: str
    scored_as: str = ""  # the family that `deviance` belongs to, if it is another

    @classmethod
    def typed(cls, exposure: str | None, offsets: list[Learned]) -> "Part":
        sizes = {} if exposure is None else {"exposure": exposure}
        return cls("", "", False, "", None, sizes, sizes, offsets, 0, 0.0, 0.0, 0.0, "")

    @property
    def size_terms(self) -> list[str]:
        """Each multiplier as it stands in the premium's formula."""
        sizes = [*self.sizes.items(), *(("offset", e.text) for e in self.offsets)]
        return [f"exp({name})" if role == "offset" else name for role, name in sizes]


def size_name(term: str) -> str:
    """exp(log(x)) is x."""
    return (term.startswith("exp(") and logged_column(term[4:-1])) or term


def size_multipliers(
    part: Part, frame: pd.DataFrame, replaced: dict[str, Any]
) -> Iterator[tuple[str, np.ndarray]]:
    """The exposure and the exponential of each offset, by name. `replaced` is by role."""
    terms = []
    if replaced.get("exposure") is not None and replaced.get("offset") is None:
        harm = "exposure= multiplies the premium as well as that offset"
        warn_of_exposure_offset((e.text for e in part.offsets), part.sizes, harm)
    for role in ("exposure", "offset", "complement"):
        source = part.sizes.get(role) if replaced.get(role) is None else replaced[role]
        if isinstance(source, str) and source == f"({role})" and source not in frame:
            argument = "" if role == "complement" else f"pass {role}=, or "
            raise JaxcredError(
                f"The fit took its {role} as an array, so new rows need theirs: {argument}fit "
                "with a column's name."
            )
        if source is not None:
            values = row_values(frame, source, role)
            terms.append((role, values.name, numbers(values, values.name)))
    terms += [("offset", e.text, e.basis(frame)[:, 0]) for e in part.offsets]
    for role, name, values in terms:
        values = np.exp(values) if role == "offset" else values
        problem = f"The {role} {quoted(name)} is missing, negative or infinite"
        bad = ~((values >= 0) & (values < np.inf))
        refuse_rows(bad, frame.index, problem, "correct or remove them")
        yield size_name(f"exp({name})") if role == "offset" else name, values

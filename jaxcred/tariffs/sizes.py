"""What multiplies a premium beside its tables: the exposure, and offsets that have no table."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.formulas.arithmetic import row_values
from jaxcred.model_frame.exposure import Size, Unit, constant_ratio, exposure_columns, logged_column
from jaxcred.tables.columns import folded, numbers, refuse_rows
from jaxcred.tables.errors import JaxcredError, quoted, warn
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
    def unit(self) -> Unit:
        weights = {role: name for role, name in self.roles.items() if role == "weights"}
        unit = Unit.of(self.sizes | weights, [offset.text for offset in self.offsets])
        rates = [Size(*size) for size in self.sizes.items() if size[0] == "complement"]
        return unit._replace(multipliers=(*unit.multipliers, *rates))

    @property
    def size_terms(self) -> list[str]:
        """Each multiplier as it stands in the premium's formula."""
        sizes = [*self.sizes.items(), *(("offset", e.text) for e in self.offsets)]
        return [f"exp({name})" if role == "offset" else name for role, name in sizes]


def tabulated_offsets(curves: Iterable[Any]) -> list[str]:
    """The offsets that have become tables. Their curves have the coefficient 1."""
    return [curve.expressions[0].text for curve in curves if curve.coefficients.tolist() == [1]]


def unit_of_tariff(parts: Iterable[Part], curves: Iterable[Any]) -> Unit:
    """The first part has the exposure. All else that multiplies the premium is part of the rate."""
    first, *others = (part.unit for part in parts)
    more = [size for unit in others for size in (*unit.exposures, *unit.multipliers)]
    more += [Size("offset", text) for text in tabulated_offsets(curves)]
    return first._replace(multipliers=(*first.multipliers, *more))


def with_exposure(tariff: Any, exposure: str) -> Any:
    """The tariff with this column as its one exposure, in place of the one that it has."""
    (name, part), *others = tariff.parts.items()
    given = Size("exposure", exposure)
    if exposure == part.sizes.get("exposure"):
        return tariff
    if held := _held_in_rates(tariff, given):
        warn(
            f"The tariff's premium already depends on {quoted(exposure)}, through {quoted(held)}, "
            "so it is not multiplied by it again: leave exposure out."
        )
        return tariff
    exposures = [size for size in part.unit.multipliers if _is_logarithm_of(size, given)]
    exposures = exposures or list(part.unit.measure)
    for size in exposures:
        if not (size.is_array or set(map(folded, size.columns)) == {folded(exposure)}):
            warn(
                f"The tariff's rates are for one unit of {quoted(size.text)}, whose place "
                f"{quoted(exposure)} now takes: check that both are in the same unit."
            )
    replaced = {(size.role, size.text) for size in exposures}
    replaced |= {
        ("weights", text) for text in part.roles.values() if folded(text) == folded(exposure)
    }
    roles, sizes = (
        {role: text for role, text in named.items() if (role, text) not in replaced}
        | {"exposure": exposure}
        for named in (part.roles, part.sizes)
    )
    offsets = [offset for offset in part.offsets if ("offset", offset.text) not in replaced]
    offsets += [Learned(size.rate_part, False, False, []) for size in exposures if size.rate_part]
    part = part._replace(roles=roles, sizes=sizes, offsets=offsets)
    return tariff.changed([], parts={name: part, **dict(others)}, collected=None)


def _is_logarithm_of(size: Size, exposure: Size) -> bool:
    return size.role == "offset" and folded(logged_column(size.text)) == folded(exposure.text)


def _held_in_rates(tariff: Any, exposure: Size) -> str | None:
    """A table or a term that already multiplies the premium by this column, on its own scale."""
    name = folded(exposure.text)
    for key in tariff.keys:
        if list(map(folded, key.columns)) == [name] and key.name in tariff.tables and key.is_column:
            levels = pd.to_numeric(key.labels, errors="coerce").to_numpy(float)
            relativities = tariff.tables[key.name].relativities
            if np.isfinite(levels).sum() > 1 and constant_ratio(relativities, levels):
                return f"the table {key.name}"
    part = next(iter(tariff.parts.values()))
    for size in (*part.unit.exposures, *part.unit.multipliers):
        is_same = folded(size.text) == name or _is_logarithm_of(size, exposure)
        if name in map(folded, size.columns) and not is_same:
            return size.text
    return None


def row_volumes(tariff: Any, frame: pd.DataFrame) -> np.ndarray:
    """What each row's rate counts for in a total: its weight, its exposure and its offsets."""
    volumes = tariff.unit.row_weights(frame)
    for part in tariff.parts.values():
        for _, values in size_multipliers(part, frame, {}):
            volumes = volumes * values
    return volumes


def warn_of_unused_exposure(tariff: Any, frame: pd.DataFrame) -> None:
    """Where a total counts each row as one unit, though the table has an exposure."""
    unit = tariff.unit
    read = {folded(name) for size in unit.multipliers for name in size.columns}
    for name in [] if unit.measure else exposure_columns(frame):
        values = Size("exposure", name).found_in(frame)
        if values is not None and folded(name) not in read and (values != 1).any():
            premiums = tariff.predict(frame).to_numpy()
            warn(
                f"The tariff has no exposure, so each row counts as one unit, and they collect "
                f"{premiums.sum():,.6g}. With {quoted(name)} they would collect "
                f"{np.nansum(premiums * values):,.6g}: name it, as in read_tariff(…, exposure=)."
            )


def size_name(term: str) -> str:
    """exp(log(x)) is x."""
    return (term.startswith("exp(") and logged_column(term[4:-1])) or term


def size_multipliers(
    part: Part, frame: pd.DataFrame, replaced: dict[str, Any]
) -> Iterator[tuple[str, np.ndarray]]:
    """The exposure and the exponential of each offset, by name. `replaced` is by role."""
    terms = []
    if replaced.get("exposure") is not None and replaced.get("offset") is None:
        part.unit.warn_of_offset("exposure= multiplies the premium as well as that offset")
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

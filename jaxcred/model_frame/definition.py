"""What a model asks of a table: the terms of each predictor, and the columns that they read."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.formulas.arithmetic import column_or_bands, row_values
from jaxcred.formulas.encoding import Encoding
from jaxcred.formulas.expression import Expression
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import LOG
from jaxcred.model_frame.complement import Complement, on_link_scale
from jaxcred.model_frame.constraints import Constraint, with_fixed_smooths
from jaxcred.model_frame.exposure import Unit
from jaxcred.model_frame.formula import parse_formula
from jaxcred.model_frame.intake import (
    Columns,
    Gaps,
    as_table,
)
from jaxcred.model_frame.parts import Part, parse_parts
from jaxcred.model_frame.response import (
    Measures,
    unrepeated,
)
from jaxcred.support.refusals import refusal
from jaxcred.tables.columns import numbers
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.tables.notes import Note
from jaxcred.terms.structured import Basis


class Definition:
    """The part of `ModelData` that holds no row. It serves fitted rows and new ones alike."""

    constraints: list[Constraint]
    base: list[list]  # pairs of a column and the level that its relativities are measured against
    complement_shift = 0.0  # on the link's scale, where the family's mean is not its expectation
    complement: Complement | None
    correlations: dict[str, Any]

    def _define(
        self,
        formula: str,
        family: Family,
        roles: dict[str, str],
        groups: list[str],
        legacy: bool,
        formulas: Mapping[str, str],
    ) -> None:
        main = with_fixed_smooths(parse_formula(formula, legacy), self.constraints)
        self._part_formulas = parse_parts(formulas, family, formula)
        every = enumerate([main, *self._part_formulas.values()])
        written = [(r, term) for r, each in every for term in each.random]
        random = [
            replace(term, predictor=r, index=index).bound(self.correlations)
            for index, (r, term) in enumerate(written)
        ]
        self.formula, self.family = main._replace(random=random), family
        self.bases: dict[int, Sequence[Basis]] = {}  # of structured terms, once they are learned
        self.roles, self.groups, self.legacy = roles, groups, legacy
        self.aliased: list[str] = []
        self.is_updated = False  # whether the transforms and levels are those of earlier rows
        self._start()

    def _start(self) -> None:
        """Make the transforms anew, so that they learn from the rows that count."""
        self._response = Expression(self.formula.response, legacy=self.legacy)
        self._offsets = [Expression(text, legacy=self.legacy) for text in self.formula.offsets]
        self.fixed = Encoding(self.formula.fixed, self.legacy)
        self.effects = [Encoding(term.inputs, self.legacy) for term in self.formula.random]
        self.parts = {name: Part(formula) for name, formula in self._part_formulas.items()}
        if misplaced := [name for each in self.encodings[1:] for name in each.penalised]:
            raise refusal("glm", "penalty_elsewhere", term=quoted(misplaced[0]))

    @property
    def offsets(self) -> list[Expression]:
        return self._offsets

    @property
    def is_penalised(self) -> bool:
        """Whether it has `lasso`, `fused` or constraints."""
        return bool(self.fixed.penalised or self.constraints)

    @property
    def unit(self) -> Unit:
        """What its predictions are a rate of."""
        is_log = self.family.link == LOG
        return Unit.of(self.roles, self.formula.offsets, is_log, self.fixed.columns)

    @property
    def response_columns(self) -> list[str]:
        return self._response.columns

    @property
    def rating_columns(self) -> list[str]:
        """The columns whose combinations are a GLM's cells."""
        parts = [part.fixed for part in self.parts.values() if self.family.expectation]
        return list(dict.fromkeys(name for each in (self.fixed, *parts) for name in each.columns))

    @property
    def size_columns(self) -> set[str]:
        """The columns of the exposure and the offsets."""
        names = {name for role, name in self.roles.items() if role in ("exposure", "offset")}
        return names | {name for offset in self._offsets for name in offset.columns}

    @property
    def tariff(self) -> Any:
        """The complement, if that is a tariff."""
        if self.complement is None or not self.complement.is_tariff:
            return None
        return self.complement.model.as_complement(self.complement.conversion)

    @property
    def complement_columns(self) -> list[str]:
        if self.complement is not None:
            return self.complement.columns()
        return [self.roles["complement"]] if "complement" in self.roles else []

    def _convert_complement(self, data: pd.DataFrame, given: dict[str, Any]) -> list[Note]:
        """Put a model that is the complement in this model's unit. `given` is by role."""
        if self.complement is None:
            return []
        arrays = {
            f"({role})": row_values(data, value, role).array
            for role, value in given.items()
            if not isinstance(value, str)
        }
        self.complement, notes = self.complement.in_unit(self.unit, data.assign(**arrays))
        return notes

    def complement_at(self, frame: pd.DataFrame) -> np.ndarray | None:
        """Each row's current rate, on the link's scale."""
        if self.complement is not None:
            rates = self.complement.rates(frame)
        elif name := self.roles.get("complement"):
            rates = numbers(frame[name], name)
        else:
            return None
        return on_link_scale(rates, self.family, frame.index) + self.complement_shift

    @property
    def formulas(self) -> dict[str, str]:
        return {name: formula.text for name, formula in self._part_formulas.items()}

    @property
    def _fitted_only(self) -> list[str]:
        return [*self._response.columns, *self.family.columns]

    @property
    def encodings(self) -> list[Encoding]:
        """The terms of every predictor, fixed and random."""
        return [self.fixed, *self.effects, *(part.fixed for part in self.parts.values())]

    @property
    def _gap_reasons(self) -> dict[str, str]:
        return {k: v for encoding in self.encodings for k, v in encoding.gap_reasons.items()}

    @property
    def group_columns(self) -> list[str]:
        named = [name for term in self.formula.random for name in term.columns]
        labels = [term.label for term in self.formula.random]
        return list(dict.fromkeys([*named, *filter(None, labels), *self.groups]))

    @property
    def _spread_labels(self) -> list[str]:
        """The columns whose labels differ in prior variance, and so in the collective's rate."""
        varying = (t for t in self.formula.random if t.varies_by_label(self.correlations))
        return [term.label for term in varying if term.label]

    @property
    def term_columns(self) -> list[str]:
        """The columns that any predictor's terms and offsets read, or a model as complement."""
        sources: list[Encoding | Expression] = [*self.encodings, *self._offsets]
        sources += [offset for part in self.parts.values() for offset in part.offsets]
        names = [name for source in sources for name in source.columns]
        return list(dict.fromkeys(names + (self.complement_columns if self.complement else [])))

    def _columns(self, data: pd.DataFrame, first: list[str], last: list[str]) -> Columns:
        """The columns of the terms and offsets, between these others."""
        names = [*first, *self.term_columns, *last]
        return {name: column_or_bands(data, name) for name in dict.fromkeys(names)}

    def _table(self, columns: Columns, data: pd.DataFrame, given: dict[str, Any]) -> pd.DataFrame:
        for role, value in given.items():
            if value is not None:
                columns[self.roles.get(role, f"({role})")] = row_values(data, value, role)
        return as_table(columns, data.index)

    def _bad_sizes(self, measures: Measures) -> Gaps:
        offsets = unrepeated(measures.offset)
        no_exposure = (offsets == -np.inf) & (self.family.link == LOG)
        offset = " + ".join([e.text for e in self._offsets] or [self.roles.get("offset", "")])
        gaps = {
            offset or "(offset)": ~np.isfinite(offsets) & ~no_exposure,
            self.roles.get("exposure", "(exposure)"): ~np.isfinite(unrepeated(measures.exposure)),
        }
        return {k: np.broadcast_to(bad, len(measures.y)) for k, bad in gaps.items() if bad.any()}

    def _with_fitted_columns(
        self, data: pd.DataFrame, roles: Sequence[str], given: dict[str, Any]
    ) -> dict[str, Any]:
        """`given`, with the fit's column for each of these roles that it lacks."""
        for role in roles:
            if given.get(role) is None and role in self.roles:
                if self.roles[role] == f"({role})" and self.roles[role] not in data:
                    argument = "" if role == "complement" else f"pass {role}=, or "
                    raise JaxcredError(
                        f"The fit took its {role} as an array, so new rows need theirs: "
                        f"{argument}fit with a column's name."
                    )
                given[role] = self.roles[role]
        return given

"""A formula applied to a table: checked rows, a design, and grouping factors."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.formulas.encoding import Encoded
from jaxcred.formulas.estimability import Relation, find_relation
from jaxcred.likelihoods.family import Family
from jaxcred.model_frame.bounds import check_bounds, check_within_bounds
from jaxcred.model_frame.complement import Complement
from jaxcred.model_frame.constraints import Constraint, parse_bases, parse_constraints
from jaxcred.model_frame.conversion import column_doubts
from jaxcred.model_frame.definition import Definition
from jaxcred.model_frame.formula import expand_dot, parse_formula
from jaxcred.model_frame.history import Batch, History
from jaxcred.model_frame.intake import (
    Gaps,
    code_text,
    column_gaps,
    refuse_gaps,
    settle_levels,
    transform_gaps,
)
from jaxcred.model_frame.parts import check_parts
from jaxcred.model_frame.period_notes import period_notes
from jaxcred.model_frame.response import (
    Measures,
    check_response,
    check_sizes,
    read_response,
    unrepeated,
)
from jaxcred.tables.codes import Levels, distinct
from jaxcred.tables.columns import DROP_HINT, as_frame, column, label_notes, numbers
from jaxcred.tables.errors import JaxcredError, choose, listing, quoted, warn
from jaxcred.tables.notes import Note, code_of
from jaxcred.tables.stacking import repeat_notes, stack_tables
from jaxcred.terms.correlated import checked_matrix
from jaxcred.terms.structured import Basis

ROLES = ("exposure", "offset", "weights")


class Sample(NamedTuple):
    """Rows that are ready for a model."""

    frame: pd.DataFrame  # the columns that the model uses, under the formula's names
    measures: Measures  # new rows have no response, so theirs is NaN
    fixed: Encoded
    effects: list[Encoded]  # one for each random term
    parts: Sequence[Encoded] = ()  # the fixed terms of each parameter that has a formula
    complement: np.ndarray | None = None  # each row's current rate, on the link's scale

    def levels(self, name: str) -> Levels:
        return distinct(self.frame[name])

    def part(self, rows: np.ndarray) -> "Sample":
        """The rows at these positions."""
        return Sample(
            self.frame.iloc[rows],
            Measures(*(values[rows] for values in self.measures)),
            self.fixed.part(rows),
            [encoded.part(rows) for encoded in self.effects],
            [encoded.part(rows) for encoded in self.parts],
            None if self.complement is None else self.complement[rows],
        )


class ModelData(Definition):
    """What a model is fitted to.

    `frame` holds every row that was kept, and `sample` those among them that count: the rows
    at `live`. `groups` names further columns to keep. The fit sets `aliased`, the fixed columns
    that it dropped, and new rows that would need them get a warning. A `complement` that is a
    column of rates is one of the `roles`.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        family: Family,
        *,
        missing: str = "raise",
        groups: Iterable[str] = (),
        formulas: Mapping[str, str] | None = None,
        correlations: Mapping[str, Any] | None = None,
        period: str | None = None,
        complement: Any = None,
        constraints: Any = None,
        base: Any = None,
        **given: Any,
    ) -> None:
        self.constraints, self.base = parse_constraints(constraints), parse_bases(base)
        self.complement = complement if isinstance(complement, Complement) else None
        given["complement"] = None if self.complement else complement
        choose("option for missing values", missing, ("raise", "drop"))
        parsed, data, groups = parse_formula(formula), as_frame(data), list(groups)
        given = {role: value for role, value in given.items() if value is not None}
        # An array joins the table as a column, under a name that no formula would use.
        roles = {role: v if isinstance(v, str) else f"({role})" for role, v in given.items()}
        formula = expand_dot(parsed, data.columns, [*roles.values(), *groups, *family.columns])
        self.correlations = dict(correlations or {})
        self._define(formula, family, roles, groups, False, formulas or {})
        check_parts(self._part_formulas)
        doubts = self._convert_complement(data, given)
        users = {term.using: term for term in self.formula.random}
        self.correlations = {
            name: users[name].checked(given) if name in users else checked_matrix(name, given)
            for name, given in self.correlations.items()
        }

        terms = [e for encoding in self.encodings for e in encoding.expressions.values()]
        every = [self._response, *terms, *self._offsets]
        columns, notes = settle_levels(
            self._columns(data, self._fitted_only, self.group_columns),
            bare={each.columns[0] for each in terms if each.is_column},
            as_text={name for each in every for name in each.text_columns},
            checked={name for each in terms for name in each.columns} | set(self.group_columns),
        )
        notes += [note for name in self.group_columns for note in label_notes(columns[name], name)]
        self.frame = self._table(columns, data, given)
        if period is not None:
            column(data, period)
        self.history = History((), period)
        notes += self._add_batch(data, missing) + doubts + self._complement_notes()
        notes += self._term_notes()
        self.notes = notes + ([self._read.note] if self._read.note else [])
        for note in self.notes:
            if code_of(note) != "periods_read":
                warn(note)

    def _term_notes(self) -> list[str]:
        terms = self.formula.random
        counting = [self.effects[term.index] for term in terms if term.counts_periods]
        plain = [encoding for encoding in self.encodings if encoding not in counting]
        notes = dict.fromkeys(note for term in terms for note in term.notes(self))
        return [*notes, *period_notes(plain, self.sample.frame)]

    def _complement_notes(self) -> list[Note]:
        if not (name := self.roles.get("complement")):
            return []
        frame, unit = self.sample.frame, self.unit
        volume = unit.row_exposures(frame) if unit.exposures else self.sample.measures.weights
        return column_doubts(name, numbers(frame[name], name), volume)

    def _sample(self, frame: pd.DataFrame, measures: Measures, encoded: list[Encoded]) -> Sample:
        end = 1 + len(self.effects)
        return Sample(
            frame, measures, encoded[0], encoded[1:end], encoded[end:], self.complement_at(frame)
        )

    @property
    def facts(self) -> dict[str, str]:
        """What a summary says of the data: each role's column, and a binomial's success."""
        facts = {role.capitalize(): name for role, name in self.roles.items()}
        facts |= {} if self.complement is None else {"Complement": str(self.complement)}
        return facts | ({} if self._read.success is None else {"Success": self._read.success})

    def _measures(self, frame: pd.DataFrame, with_response: bool) -> Measures:
        found = {}
        for role in ROLES:
            name = self.roles.get(role, f"({role})")
            default = np.broadcast_to(0.0 if role == "offset" else 1.0, len(frame))
            found[role] = numbers(frame[name], name) if name in frame else default
        for offset in self._offsets:
            values = pd.Series(offset.evaluate(frame), frame.index)
            found["offset"] = found["offset"] + numbers(values, offset.text)
        y, trials = np.broadcast_to(np.nan, len(frame)), None
        if with_response:
            self._read = read_response(self._response, frame, self.family, self.legacy)
            y, trials = self._read.y, self._read.trials
        if trials is not None:
            found["weights"] = found["weights"] * trials
        return Measures(y, **found)

    def _add_batch(self, data: pd.DataFrame, missing: str) -> list[str]:
        """Check and encode `frame`, whose last rows are those of `data`."""
        start = len(self.frame) - len(data)
        kept, notes = self._drop_missing(missing, len(data))
        batch = Batch(data.copy(deep=False), kept[start:] - start if notes else None)
        self.history = self.history._replace(sources=(*self.history.sources, batch))
        return notes

    def _drop_missing(self, missing: str, offered: int = 0) -> tuple[np.ndarray, list[str]]:
        """Check the rows and encode them, starting again whenever some are dropped.

        If any are, it returns the positions of the others, and a note.
        """
        size, causes, reasons = len(self.frame), [], []
        kept = np.arange(0)
        while gaps := {name: bad for name, bad in self._encode().items() if bad.any()}:
            if missing == "raise":
                refuse_gaps(gaps, self._gap_reasons, self.frame.index, DROP_HINT)
            causes += list(gaps)
            reasons += [f"{quoted(k)} {v}" for k, v in self._gap_reasons.items() if k in gaps]
            complete = ~np.any(list(gaps.values()), axis=0)
            self.frame = self.frame[complete]
            kept = kept[complete] if len(kept) else np.flatnonzero(complete)
            if not len(self.frame):
                raise JaxcredError(
                    f"Every row has a missing or infinite value, in {listing(causes)}: "
                    "correct them, or leave that column out of the formula."
                )
            if not self.is_updated:
                self._start()
        if not causes:
            return kept, []
        why = "".join(f" In some, {reason.rstrip(',')}." for reason in reasons)
        return kept, [
            Note(
                "dropped_rows",
                f"Dropped {size - len(self.frame):,} of {offered:,} rows with a missing or "
                f"infinite value in {listing(causes)}.{why}",
            )
        ]

    def _encode(self) -> Gaps:
        """Set `sample`, or else return the rows that have a gap, by the name of its column."""
        frame, names = self.frame, {"y": self._response.text, **self.roles}
        measures = self.measures = self._measures(frame, with_response=True)
        empty = measures.empty
        encodings = self.encodings
        used = [name for encoding in encodings for name in encoding.required_columns]
        used += self.complement_columns
        gaps = {name: bad & ~empty for name, bad in column_gaps(frame, used).items()}
        gaps |= column_gaps(frame, self.group_columns) | self._bad_sizes(measures)
        for name in self.family.columns:  # a limit may be infinite
            gaps.setdefault(name, frame[name].isna().to_numpy() & ~empty)
        if np.isinf(unrepeated(measures.weights)).any() or "weights" in self.roles:
            gaps[self.roles.get("weights", "(weights)")] = np.isinf(measures.weights)
        if "weights" in self.roles:
            gaps[self.roles["weights"]] |= frame[self.roles["weights"]].isna().to_numpy()
        # Where there is no weight, a ratio is 0 / 0.
        gaps[names["y"]] = np.isinf(measures.y) | (np.isnan(measures.y) & ~empty)
        if any(bad.any() for bad in gaps.values()):
            return gaps
        check_sizes(measures, frame.index, names)
        check_response(measures, frame.index, names, self.family)
        check_within_bounds(self.family, frame, measures, names["y"])

        self.live = ~empty
        if empty.any():
            frame, measures = frame[self.live], Measures(*(part[self.live] for part in measures))
        values = [encoding.evaluate(frame) for encoding in encodings]
        gaps = {}
        for name, bad in transform_gaps(encodings, values, frame).items():
            gaps[name] = np.zeros(len(empty), bool)
            gaps[name][self.live] = bad
        if not gaps:
            encoded = [
                e.apply(v, frame.index) if self.is_updated else e.learn(v, len(frame))
                for e, v in zip(encodings, values, strict=True)
            ]
            self.sample = self._sample(frame, measures, encoded)
        return gaps

    @property
    def learning_rows(self) -> pd.DataFrame:
        """The rows from which the transforms learned their knots and levels: none of an update."""
        return self.sample.frame.iloc[: np.count_nonzero(self.live[: self.history.sizes[0]])]

    def shift_complement(self, shift: float) -> None:
        """Add this to the complement on the link's scale, in place of any earlier shift."""
        assert self.sample.complement is not None
        moved = self.sample.complement + (shift - self.complement_shift)
        self.sample, self.complement_shift = self.sample._replace(complement=moved), shift

    def _with_frame(self, frame: pd.DataFrame) -> "ModelData":
        """For other rows, which are to be encoded as these were."""
        later = object.__new__(type(self))  # `copy` would encode every row again
        vars(later).update(vars(self))
        later.frame, later.bases, later.is_updated = frame, dict(self.bases), True
        if self.aliased:
            later._relation = self._relation
        return later

    def subset(self, rows: np.ndarray) -> "ModelData":
        """Some rows of `frame`, encoded as they are here."""
        part = self._with_frame(self.frame.iloc[rows])
        part._drop_missing("raise")
        return part

    def extended(
        self, data: Any, group: Sequence[str], missing: str, period: str | None, **given: Any
    ) -> "ModelData":
        """The fitted rows, then those of `data`. The `notes` are of the later rows alone.

        `group` names the columns of the group within which a `period` should not repeat.
        """
        choose("option for missing values", missing, ("raise", "drop"))
        data, period = as_frame(data), period or self.history.period
        if extra := [k for k, v in given.items() if v is not None and k not in self.roles]:
            raise JaxcredError(f"The fit has no {extra[0]}, so its new rows can have none.")
        columns = self._columns(data, self._fitted_only, self.group_columns)
        arriving = self._table(
            columns, data, self._with_fitted_columns(data, (*ROLES, "complement"), given)
        )
        later = self._with_frame(stack_tables(self.frame, arriving, self.group_columns))
        later.history = self.history._replace(period=period)
        later.notes = later._add_batch(data, missing)
        if later.facts != self.facts:
            raise JaxcredError(f"The new rows spell {quoted(self._response.text)} differently.")
        for note in later.notes:
            warn(note)
        is_later = np.flatnonzero(later.live) >= len(self.frame)
        rows = later.sample.part(np.flatnonzero(is_later))
        self._check_rows([rows.fixed, *rows.effects], rows.frame.index)
        if period is not None:
            column(data, period)
            codes = [later.sample.levels(name).codes for name in group]
            periods = later.history.periods(period, later.frame)[later.live]
            later.notes += repeat_notes(codes, periods, is_later, rows.frame.index)
        if not later.frame.index.is_unique:
            later.frame = later.frame.reset_index(drop=True)
            renumbered = later.sample.frame.set_axis(later.frame.index[later.live])
            later.sample = later.sample._replace(frame=renumbered)
        return later

    def new_sample(self, data: Any, *, groups: bool = True, **given: Any) -> Sample:
        """Rows to predict. Exposure and offset come from the fit's columns unless `given`."""
        data = as_frame(data)
        given = self._with_fitted_columns(data, ("exposure", "offset", "complement"), given)
        needed = self.family.expected_columns
        labels = self.group_columns if groups else [n for n in self._spread_labels if n in data]
        columns = self._columns(data, needed, labels)
        frame = self._table(code_text(columns), data, given)
        measures = self._measures(frame, with_response=False)
        encodings = self.encodings
        used = [name for encoding in encodings for name in encoding.required_columns]
        gaps = column_gaps(frame, used + labels)
        gaps |= {name: frame[name].isna().to_numpy() for name in needed if name not in gaps}
        refuse_gaps(gaps | self._bad_sizes(measures), {}, frame.index, "correct or remove them")
        check_sizes(measures, frame.index, {"exposure": "(exposure)"} | self.roles)
        if self.family.expectation is not None:
            check_bounds(self.family, frame)
        values = [encoding.evaluate(frame) for encoding in encodings]
        gaps = transform_gaps(encodings, values, frame)
        refuse_gaps(gaps, self._gap_reasons, frame.index, "correct or remove them")
        encoded = [e.apply(v, frame.index) for e, v in zip(encodings, values, strict=True)]
        self._check_rows(encoded, frame.index)
        return self._sample(frame, measures, encoded)

    def _check_rows(self, encoded: list[Encoded], index: pd.Index) -> None:
        """Warn of new rows on which the estimates have no bearing."""
        for term in self.formula.random:
            term.check_new_rows(self, encoded[1 + term.index], index)
        if self.aliased:
            self._check_estimable(encoded[0], index)

    @cached_property
    def _relation(self) -> Relation:
        fixed = self.fixed
        return find_relation(self.sample.fixed, fixed.names, self.aliased, fixed.ordinary_width)

    def _check_estimable(self, rows: Encoded, index: pd.Index) -> None:
        if len(lost := index[self._relation.is_broken(rows)]):
            warn(
                f"The fit cannot estimate {'row' if len(lost) == 1 else 'rows'} "
                f"{listing(lost[:5].tolist(), len(lost))}: the fitted rows have no such "
                f"combination of values, so {listing(self.aliased)} had to be dropped. Predictions "
                "there mean nothing: merge levels, drop a term, or give it a random effect."
            )

    def predictable_sample(self) -> tuple[Sample, np.ndarray]:
        """Every row of `frame` that can be predicted, and which rows those are."""
        if self.live.all():
            return self.sample, self.live
        known = np.ones(len(self.frame), bool)
        for encoding in self.encodings:
            known &= encoding.is_known(encoding.evaluate(self.frame), len(self.frame))
        try:
            if (known & ~self.live).any():
                self.complement_at(self.frame[known & ~self.live])
        except JaxcredError:  # the complement need not price rows that count for nothing
            known = self.live
        measures = Measures(*(part[known] for part in self.measures))
        return self.new_sample(self.frame[known])._replace(measures=measures), known

    def predict(
        self, unit_means: Callable[[Sample], np.ndarray], data: Any, groups: bool, **given: Any
    ) -> pd.Series:
        """`unit_means` times the exposure, for new rows or else for the fit's own."""
        if data is None and all(value is None for value in given.values()):
            sample, known = self.predictable_sample()
            values = np.where(self.measures.exposure == 0, 0.0, np.nan)
            values[known] = unit_means(sample) * sample.measures.exposure
            return pd.Series(values, self.frame.index)
        if given.get("exposure") is not None and given.get("offset") is None:
            self.unit.warn_of_offset("exposure= multiplies the mean as well as that offset")
        sample = self.new_sample(self.frame if data is None else data, groups=groups, **given)
        return pd.Series(unit_means(sample) * sample.measures.exposure, sample.frame.index)

    def spread(self, values: np.ndarray) -> pd.Series:
        """Values of the rows that count, with 0 for the others."""
        spread = np.zeros(len(self.frame))
        spread[self.live] = values
        return pd.Series(spread, self.frame.index)

    def state(self) -> dict[str, Any]:
        """What `from_state` needs, for a saved file."""
        named: dict[str, Any] = {
            "formula": self.formula.text,
            "roles": self.roles,
            "groups": self.groups,
        }
        named |= {"frame": self.frame, "aliased": self.aliased, "legacy": self.legacy}
        named |= self.history.state(self.frame)
        named["constraints"] = [list(constraint) for constraint in self.constraints]
        named |= {"base": self.base, "complement_shift": self.complement_shift}
        # A function cannot be saved, so `load` asks for it again.
        matrices = {k: v for k, v in self.correlations.items() if isinstance(v, pd.DataFrame)}
        bases = [[i, basis._asdict()] for i, parts in self.bases.items() for basis in parts]
        return named | {"formulas": self.formulas, "correlations": matrices, "bases": bases}

    def __reduce__(self) -> tuple:
        """Pickled as it is saved, since transforms hold functions that have no name."""
        return (
            self.from_state,
            (self.state(), self.family, self.correlations, self.complement),
            {"notes": self.notes},
        )

    @classmethod
    def from_state(
        cls, state: dict[str, Any], family: Family, correlations: Any = None, complement: Any = None
    ) -> "ModelData":
        """The frame's levels were settled at fitting, so it is taken just as it is."""
        data = cls.__new__(cls)
        data.complement = complement
        data.constraints = [Constraint(*saved) for saved in state.get("constraints", ())]
        data.base, data.complement_shift = state.get("base", []), state.get("complement_shift", 0.0)
        data.correlations = dict(correlations or {}) | state.get("correlations", {})
        given = state["roles"], state["groups"], state["legacy"], state.get("formulas", {})
        data._define(state["formula"], family, *given)
        data.complement = complement and complement.as_saved(data.size_columns)
        for i, basis in state.get("bases", ()):
            data.bases[i] = [*data.bases.get(i, ()), Basis(**basis)]
        frame = state["frame"]
        named = data._columns(frame, data._fitted_only, data.group_columns)
        frame, data.history = data._table(named, frame, data.roles), History.from_state(state)
        data.frame = frame.iloc[: data.history.sizes[0]] if data.history.is_updated else frame
        data.aliased, data.notes = list(state["aliased"]), data._drop_missing("raise")[1]
        if data.history.is_updated:
            data = data._with_frame(frame)
            data._drop_missing("raise")
        return data

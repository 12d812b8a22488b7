"""A formula applied to a table: checked rows, a design, and grouping factors."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.formulas.encoding import Encoded, Encoding, Values, is_missing
from jaxcred.formulas.expression import Expression
from jaxcred.formulas.response import Measures, check_response, check_sizes, read_response
from jaxcred.formulas.syntax import parse_formula
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import LOG
from jaxcred.tables.columns import (
    DROP_HINT,
    Levels,
    as_frame,
    check_factor,
    column,
    is_numeric,
    levels,
    numbers,
    per_row,
    refuse_rows,
)
from jaxcred.tables.errors import JaxcredError, choose, listing, quoted, warn

ROLES = ("exposure", "offset", "weights")


class Sample(NamedTuple):
    """Rows that are ready for a model."""

    frame: pd.DataFrame  # the columns that the model uses, under the formula's names
    measures: Measures  # new rows have no response, so theirs is NaN
    fixed: Encoded
    effects: list[Encoded]  # one for each random term

    def levels(self, name: str) -> Levels:
        return levels(self.frame[name])


class ModelData:
    """What a model is fitted to.

    `frame` holds every row that was kept, and `sample` those among them that count: the rows
    at `live`. `groups` names further columns to keep.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        family: Family,
        *,
        missing: str = "raise",
        groups: Iterable[str] = (),
        **given: Any,
    ) -> None:
        choose("option for missing values", missing, ("raise", "drop"))
        self.formula, self.family = parse_formula(formula), family
        self.groups = list(groups)
        data = as_frame(data)
        # An array joins the table as a column, under a name that no formula would use.
        self.roles = {
            role: value if isinstance(value, str) else f"({role})"
            for role, value in given.items()
            if value is not None
        }
        self._start()
        self.frame = self._select(data, self._response.columns, given)
        self.notes: list[str] = []
        self._drop_missing(missing)

    def _start(self) -> None:
        """Make the transforms anew, so that they learn from the rows that count."""
        self._response = Expression(self.formula.response)
        self._offsets = [Expression(text) for text in self.formula.offsets]
        self.fixed = Encoding(self.formula.fixed)
        self.effects = [Encoding(term.effects) for term in self.formula.random]

    @property
    def group_columns(self) -> list[str]:
        named = [name for term in self.formula.random for name in term.group]
        return list(dict.fromkeys(named + self.groups))

    @property
    def facts(self) -> dict[str, str]:
        """What a summary says of the data: each role's column, and a binomial's success."""
        facts = {role.capitalize(): name for role, name in self.roles.items()}
        return facts | ({} if self._success is None else {"Success": self._success})

    def _select(
        self, data: pd.DataFrame, more: list[str], given: dict[str, Any], groups: bool = True
    ) -> pd.DataFrame:
        """The columns in use. Text is coded here, once."""
        sources: list[Encoding | Expression] = [self.fixed, *self.effects, *self._offsets]
        names = more + [name for source in sources for name in source.columns]
        columns = {name: column(data, name) for name in names}
        columns |= {name: column(data, name) for name in self.group_columns if groups}
        bare = [  # only a fit decides what is a factor
            expression.columns[0]
            for encoding in (self.fixed, *self.effects)
            for expression in encoding.expressions.values()
            if expression.is_column and not encoding.names
        ]
        for name, values in columns.items():
            if not is_numeric(values) and not isinstance(values.dtype, pd.CategoricalDtype):
                found = levels(values)
                if name in bare:
                    check_factor(values, found, name)
                coded = pd.Categorical.from_codes(*found, validate=False)
                columns[name] = pd.Series(coded, data.index)
        for role, value in given.items():
            if value is not None:
                columns[self.roles.get(role, f"({role})")] = per_row(data, value, role)
        return pd.DataFrame(columns, index=data.index, copy=int(pd.__version__.split(".")[0]) < 3)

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
            y, trials, self._success = read_response(self._response, frame, self.family)
        if trials is not None:
            found["weights"] = found["weights"] * trials
        return Measures(y, **found)

    def _bad_sizes(self, measures: Measures) -> dict[str, np.ndarray]:
        no_exposure = (measures.offset == -np.inf) & (self.family.link == LOG)
        offset = " + ".join([e.text for e in self._offsets] or [self.roles.get("offset", "")])
        return {
            offset or "(offset)": ~np.isfinite(measures.offset) & ~no_exposure,
            self.roles.get("exposure", "(exposure)"): ~np.isfinite(measures.exposure),
        }

    def _gaps(self, frame: pd.DataFrame, names: Iterable[str]) -> dict[str, np.ndarray]:
        return {
            name: ~np.isfinite(frame[name].to_numpy(float, na_value=np.nan))
            if frame[name].dtype.kind == "f"
            else frame[name].isna().to_numpy()
            for name in names
        }

    def _drop_missing(self, missing: str) -> None:
        """Check the rows and encode them, starting again whenever some are dropped."""
        size, causes = len(self.frame), []
        while gaps := {name: bad for name, bad in self._encode().items() if bad.any()}:
            if missing == "raise":
                _refuse_gaps(gaps, self.frame.index, DROP_HINT)
            causes += list(gaps)
            self.frame = self.frame[~np.any(list(gaps.values()), axis=0)]
            if not len(self.frame):
                raise JaxcredError(
                    f"Every row has a missing or infinite value, in {listing(causes)}: "
                    "correct them, or leave that column out of the formula."
                )
            self._start()
        if causes:
            self.notes.append(
                f"Dropped {size - len(self.frame):,} of {size:,} rows with a missing or infinite "
                f"value in {listing(causes)}."
            )
            warn(self.notes[-1])

    def _encode(self) -> dict[str, np.ndarray]:
        """Set `sample`, or else return the rows that have a gap, by the name of its column."""
        frame, names = self.frame, {"y": self._response.text, **self.roles}
        measures = self.measures = self._measures(frame, with_response=True)
        empty = measures.empty
        encodings = [self.fixed, *self.effects]
        used = [name for encoding in encodings for name in encoding.columns]
        gaps = {name: bad & ~empty for name, bad in self._gaps(frame, used).items()}
        gaps |= self._gaps(frame, self.group_columns) | self._bad_sizes(measures)
        gaps[self.roles.get("weights", "(weights)")] = np.isinf(measures.weights)
        if "weights" in self.roles:
            gaps[self.roles["weights"]] |= frame[self.roles["weights"]].isna().to_numpy()
        # Where there is no weight, a ratio is 0 / 0.
        gaps[names["y"]] = np.isinf(measures.y) | (np.isnan(measures.y) & ~empty)
        if any(bad.any() for bad in gaps.values()):
            return gaps
        check_sizes(measures, frame.index, names)
        check_response(measures, frame.index, names, self.family)

        self.live = ~empty
        if empty.any():
            frame, measures = frame[self.live], Measures(*(part[self.live] for part in measures))
        values = [encoding.evaluate(frame) for encoding in encodings]
        gaps = {}
        for name, bad in _transform_gaps(encodings, values).items():
            gaps[name] = np.zeros(len(empty), bool)
            gaps[name][self.live] = bad
        if not gaps:
            fixed, *effects = (
                e.learn(v, len(frame)) for e, v in zip(encodings, values, strict=True)
            )
            self.sample = Sample(frame, measures, fixed, effects)
        return gaps

    def new_sample(self, data: Any, *, groups: bool = True, **given: Any) -> Sample:
        """Rows to predict. Exposure and offset come from the fit's columns unless `given`."""
        data = as_frame(data)
        for role in ("exposure", "offset"):
            if given.get(role) is None and role in self.roles:
                if self.roles[role] == f"({role})" and self.roles[role] not in data:
                    raise JaxcredError(
                        f"The fit took its {role} as an array, so new rows need theirs: "
                        f"pass {role}=, or fit with a column's name."
                    )
                given[role] = self.roles[role]
        frame = self._select(data, [], given, groups)
        measures = self._measures(frame, with_response=False)
        encodings = [self.fixed, *self.effects]
        used = [name for encoding in encodings for name in encoding.columns]
        gaps = self._gaps(frame, used + (self.group_columns if groups else []))
        _refuse_gaps(gaps | self._bad_sizes(measures), frame.index, "correct or remove them")
        check_sizes(measures, frame.index, {"exposure": "(exposure)"} | self.roles)
        values = [encoding.evaluate(frame) for encoding in encodings]
        _refuse_gaps(_transform_gaps(encodings, values), frame.index, "correct or remove them")
        fixed, *effects = (e.apply(v, frame.index) for e, v in zip(encodings, values, strict=True))
        return Sample(frame, measures, fixed, effects)

    def own_sample(self) -> tuple[Sample, np.ndarray]:
        """Every row of `frame` that can be predicted, and which rows those are."""
        if self.live.all():
            return self.sample, self.live
        known = np.ones(len(self.frame), bool)
        for encoding in (self.fixed, *self.effects):
            known &= encoding.is_known(encoding.evaluate(self.frame), len(self.frame))
        measures = Measures(*(part[known] for part in self.measures))
        return self.new_sample(self.frame[known])._replace(measures=measures), known

    def predict(
        self, unit_means: Callable[[Sample], np.ndarray], data: Any, groups: bool, **given: Any
    ) -> pd.Series:
        """`unit_means` times the exposure, for new rows or else for the fit's own."""
        if data is None and all(value is None for value in given.values()):
            sample, known = self.own_sample()
            values = np.where(self.measures.exposure == 0, 0.0, np.nan)
            values[known] = unit_means(sample) * sample.measures.exposure
            return pd.Series(values, self.frame.index)
        sample = self.new_sample(self.frame if data is None else data, groups=groups, **given)
        return pd.Series(unit_means(sample) * sample.measures.exposure, sample.frame.index)

    def spread(self, values: np.ndarray) -> pd.Series:
        """Values of the rows that count, with 0 for the others."""
        spread = np.zeros(len(self.frame))
        spread[self.live] = values
        return pd.Series(spread, self.frame.index)

    def state(self) -> dict[str, Any]:
        """What `from_state` needs, for a saved file."""
        named = {"formula": self.formula.text, "roles": self.roles, "groups": self.groups}
        return named | {"frame": self.frame}

    @classmethod
    def from_state(cls, state: dict[str, Any], family: Family) -> "ModelData":
        return cls(
            state["formula"], state["frame"], family, groups=state["groups"], **state["roles"]
        )


def _transform_gaps(encodings: list[Encoding], values: list[Values]) -> dict[str, np.ndarray]:
    gaps = {
        name: is_missing(value)
        for encoding, evaluated in zip(encodings, values, strict=True)
        for name, value in evaluated.items()
        if not encoding.expressions[name].is_column or not isinstance(value, Levels)
    }
    return {name: bad for name, bad in gaps.items() if bad.any()}


def _refuse_gaps(gaps: dict[str, np.ndarray], index: pd.Index, remedy: str) -> None:
    for name, bad in gaps.items():
        refuse_rows(bad, index, f"Column {quoted(name)} is missing or infinite", remedy)

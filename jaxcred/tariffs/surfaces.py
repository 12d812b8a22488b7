"""Smooths, maps and graphs as tables, and as functions that need none of the fit's rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.regression.mixed.shared_effects import (
    contrast_variances,
    difference_variances,
    effect_moments,
    node_moments,
)
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.codes import distinct
from jaxcred.tables.labels import match
from jaxcred.tariffs.keys import Key, Learned, inputs
from jaxcred.terms.kinds import RANDOM_KINDS, saved_name
from jaxcred.terms.structured import Basis, Belief, Structured, distinct_points
from jaxcred.terms.term import Axis


class Surface(NamedTuple):
    """A part of log(premium): log E[exp(effect)] at a row's coordinates."""

    expressions: list[Learned]  # the term's inputs
    labels: Sequence[pd.Index | None]  # the fitted levels of each input that is a factor
    term: Structured
    belief: Belief
    key: int | None = None  # a map's. A smooth shares the keys of its line.

    @classmethod
    def of(cls, fit: Any, k: int) -> "Surface":
        data, term, at = fit.data, fit.factors[k], fit.fitted.at
        encoding, names = data.effects[term.index], term.input_names
        fitted = (encoding.expressions[name] for name in names)
        expressions = [Learned.like(each, data.learning_rows, data.legacy) for each in fitted]
        if term.is_sparse:
            mean, variances = node_moments(fit, k)
            cov = np.array([variances, fit.predictor.posterior.node_information(k)])
        else:
            mean, cov = effect_moments(fit, k)
        raw, detail = np.asarray(at.shapes[k]), fit.predictor.details.get(k)
        carried = [*detail.carried_range] if detail else []
        belief = Belief(raw, float(term.variance(at.roots[k], raw)), mean, cov, carried)
        labels = [encoding.labels.get(name) for name in names]
        return cls(expressions, labels, _without_rows(_written(term), term.bases), belief)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for each in self.expressions for name in each.columns))

    def coordinates(self, frame: pd.DataFrame) -> np.ndarray:
        """As the term's own `coordinates`, with NaN for a level that the fit has not seen."""
        columns = []
        for expression, labels in zip(self.expressions, self.labels, strict=True):
            if labels is None:
                columns.append(expression.basis(frame))
                continue
            value = expression.evaluate(inputs(frame, expression.columns))
            codes, found = distinct(pd.Series(getattr(value, "__wrapped__", value)))
            places = np.append(match(labels, found), -1)[codes]
            columns.append(np.where(places < 0, np.nan, places))
        return np.column_stack(columns)

    def weights(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's weights on the effects, and what its variance has beside theirs."""
        return self.term.priced_weights(points, self.belief)

    @in_float64
    def at(self, _: Sequence[np.ndarray], frame: pd.DataFrame) -> np.ndarray:
        """NaN where a coordinate is missing."""
        coordinates = self.coordinates(frame)
        known, found = np.isfinite(coordinates).all(axis=1), np.full(len(frame), np.nan)
        if known.any():
            self.term.warn_outside(coordinates[known], frame.index[known])
            codes, points = distinct_points(coordinates[known])
            found[known] = self.term.log_means(points, self.belief)[codes]
        return found

    def state(self) -> dict[str, Any]:
        return self.belief._asdict() | {
            "expressions": [each.state() for each in self.expressions],
            "labels": list(self.labels),
            "placed": [_written(self.term), *(basis._asdict() for basis in self.term.bases)],
            "key": self.key,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Surface":
        written, *bases = state["placed"]
        expressions = [Learned(*each) for each in state["expressions"]]
        return cls(
            expressions,
            state.get("labels", [None] * len(expressions)),
            _without_rows(written, [Basis(**basis) for basis in bases]),
            Belief(**{name: state[name] for name in Belief._fields if name in state}),
            state.get("key"),
        )


def _written(term: Structured) -> dict[str, str]:
    return {"text": term.text, "kind": saved_name(term)}


def _without_rows(written: dict[str, Any], bases: Sequence[Basis]) -> Structured:
    """A term that knows just its bases, which are all that a tariff keeps of it."""
    term: Any = RANDOM_KINDS[written["kind"]](text=written["text"], inputs=[])
    return term.with_bases(bases)


def terms_along(fit: Any, axis: Axis) -> list[int]:
    """The mean's terms whose table runs over this axis, by the place of their first part."""
    terms = enumerate(fit.factors)
    return [k for k, term in terms if term.axis == axis and not (term.predictor or term.part)]


def map_table(fit: Any, k: int, surface: Surface, places: pd.DataFrame, base: int) -> np.ndarray:
    """The log multiplier of each place, and the variance of its difference from the base's."""
    points, belief, found = surface.coordinates(places), surface.belief, []
    if surface.term.is_sparse:
        logs = surface.term.log_means(points, belief)
        return np.array([logs, difference_variances(fit, k, points, base)])
    origin, unknown = surface.weights(points[[base]])
    for part in belief.pieces(points):
        table, left = surface.weights(part)
        fixed = np.zeros((len(part), len(fit.coefficients.names)))
        spread = contrast_variances(fit, fixed, {k: table - origin}) + left + unknown
        if reduced := fit.predictor.details.get(k):
            spread += reduced.detail(part) + reduced.detail(points[[base]])
        found.append([belief.log_means(table, left), spread])
    moments = np.hstack(found)
    moments[1, base] = 0
    return moments


def graph_keys(fit: Any, keys: list[Key]) -> dict[int, int]:
    """The key of each of the mean's graphs, by the term's place. It is added unless it is there."""
    places = {}
    for k in terms_along(fit, "areas"):
        column, areas = fit.factors[k].label, fit.factors[k].borders.areas
        plain = [j for j, key in enumerate(keys) if key.is_column and key.columns == [column]]
        same = [j for j in plain if keys[j].labels.equals(areas)]
        if not same:
            name = f"{column} (graph {len(plain)})" if plain else column
            keys.append(Key(name, [column], areas, "refused"))
        places[k] = same[0] if same else len(keys) - 1
    return places


def graph_table(fit: Any, k: int, key: Key) -> np.ndarray:
    """The log multiplier of each area, and the variance of its difference from the base's."""
    areas, (mean, variances) = (
        match(fit.factors[k].borders.areas, key.labels),
        node_moments(fit, k),
    )
    spread = difference_variances(fit, k, areas[:, None], key.base)
    return np.array([(mean + variances / 2)[areas], spread])

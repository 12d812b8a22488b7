"""The variance that the centres of `spatial(x, y, k=)` leave out.

The fit gives a place the effect w′v, where v ~ N(0, σ²K) lies at the centres and the weights w are
fixed. That lacks two things. Far from the centres w is 0, so the effect has no variance, and the
premium would fall short of the collective's. And a true map has detail between its centres, of
mean square σ²(1 − 2w′k + w′Kw), where k holds the place's correlations with the centres.

The fitted premiums already pay for the detail on average, so it widens only their intervals.
"""

from functools import cached_property
from typing import Any

import numpy as np

from jaxcred.engine import Fitted, NewRows, Posterior, orders, predictors, row_extra, row_partials
from jaxcred.likelihoods import rows as by_row
from jaxcred.terms.process import Process
from jaxcred.terms.structured import distinct_points
from jaxcred.terms.term import Rows

_MULTIPLES = np.linspace(0.01, 1.25, 63)


def far_variance(carried: np.ndarray, least: float, typical: float) -> np.ndarray:
    """What restores a typical fitted place's prior variance, as the centres' reach ends.

    `carried` is σ²w′Kw, and `least` its minimum over the fitted places, which so gain nothing.
    """
    return typical * np.clip(1 - carried / least, 0, 1) if least > 0 else 0 * carried


class Detail:
    """What the reduced map that is the term `k` of a fit leaves out. `rows` are the fitted ones."""

    def __init__(self, fitted: Fitted, k: int, term: Process, rows: Rows) -> None:
        self._fitted, self._k, self._term, self._rows = fitted, k, term, rows

    def _by_place(self, groupings: Any) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place, and each place's weights."""
        return groupings[self._k].Z.coded[0]

    def _carried(self, weights: np.ndarray) -> np.ndarray:
        return np.sum((weights @ self._fitted.at.roots[self._k]) ** 2, axis=1)

    @cached_property
    def carried_range(self) -> tuple[float, float]:
        """The least and the mean of σ²w′Kw over the fitted places."""
        carried = self._carried(self._by_place(self._fitted.problem.groupings)[1])
        return float(carried.min()), float(carried.mean())

    def far(self, new_rows: NewRows) -> np.ndarray:
        """Each row's `far_variance`."""
        codes, weights = self._by_place(new_rows.groupings)
        return far_variance(self._carried(weights), *self.carried_range)[codes]

    def places(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place, and the places' coordinates."""
        return distinct_points(self._term.coordinates(rows))

    def detail(self, points: np.ndarray) -> np.ndarray:
        """The variance at each point of what lies between the centres."""
        return self._multiple * self._implied_detail(points)

    def _implied_detail(self, points: np.ndarray) -> np.ndarray:
        term, raw = self._term, self._fitted.at.shapes[self._k]
        weights, between = term.weights(points)[0], term.between(raw, points, term.basis.points)
        variance = term.variance(self._fitted.at.roots[self._k], raw)
        kept = 2 * variance * np.sum(weights * between, axis=1) - self._carried(weights)
        return np.maximum(variance - kept, 0)

    @cached_property
    def _multiple(self) -> float:
        """The share of the implied detail that the places' residuals bear out.

        The centres take up what detail they can, which makes σ² too large and the range too short,
        so the implied detail is often twice the real one. Another term may have taken it up, too.
        A place with the score s, information I and leverage h has E(s/I)² = (1 − h)(1/I + detail).
        This is the multiple's posterior mean, if s is normal and its prior flat.
        """
        (model, *_), (codes, points) = self._fitted, self.places(self._rows)
        score, information, leverage = (np.bincount(codes, part) for part in self._row_terms())
        seen = information > 0
        detail = self._implied_detail(points)[seen]
        if model.free_own():  # a dispersion takes the detail for noise, in a place's first row
            detail = detail * (1 - len(points) / len(codes))
        totals = 1 / information[seen] + _MULTIPLES[:, None] * detail
        freedom, squares = np.clip(1 - leverage[seen], 0, 1), (score / information)[seen] ** 2
        logs = -np.sum(freedom * np.log(totals) + squares / totals, axis=1) / 2
        return float(np.average(_MULTIPLES, weights=np.exp(logs - logs.max())))

    def _row_terms(self) -> tuple[Any, Any, Any]:
        """Each fitted row's score, information and leverage, in the map's predictor."""
        (model, at, _, problem), r = self._fitted, self._term.predictor
        etas, part = predictors(*self._fitted), "varying" if model.random == (0,) else "both"
        slopes = row_partials(model, at, etas, problem, orders(model.random, 2), part)
        information = -slopes[r, r]
        if not r and model.family.expectation is None:
            extra = row_extra(model, at.extra, etas)
            information = by_row.fisher_weight(model.family, etas[0], problem.rows, extra)
        rows = NewRows(problem.groupings, seen=[np.ones(len(information), bool)] * len(model.terms))
        variances = Posterior(*self._fitted, solved=True).moments(rows)[1][r, r]
        return slopes[r,], information, information * variances

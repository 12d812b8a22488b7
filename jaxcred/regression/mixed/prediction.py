"""A fitted mixed model's expected responses, their errors, and its credibility factors."""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jaxcred.engine import (
    Cases,
    Design,
    Fitted,
    NewRows,
    Posterior,
    row_covariances,
    sides,
    uncertainty,
)
from jaxcred.fitted.problem import with_new_rows
from jaxcred.model_frame.model_data import Sample
from jaxcred.tables.errors import warn
from jaxcred.terms.term import RandomTerm

Codes = Sequence[np.ndarray] | None


class Predictor:
    """Works on a sample's rows, and their `codes` as `with_new_rows` takes them."""

    def __init__(self, fitted: Fitted, factors: Sequence[RandomTerm], fitted_rows: Sample) -> None:
        self._fitted, self._factors, self._fitted_rows = fitted, factors, fitted_rows
        details = ((k, factor.detail(fitted, k, fitted_rows)) for k, factor in enumerate(factors))
        self.details = {k: detail for k, detail in details if detail}

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(*self._fitted, solved=True)

    def probe(self, sample: Sample, codes: Codes) -> tuple[Posterior, NewRows]:
        fitted, new_rows = self.with_new_rows(sample, codes)
        return self.posterior if fitted is self._fitted else Posterior(
            *fitted, solved=True
        ), new_rows

    def with_new_rows(
        self, sample: Sample, codes: Codes, roomy: bool = False
    ) -> tuple[Fitted, NewRows]:
        """As `problem.with_new_rows`, with the variance of places beyond a reduced map's reach."""
        is_fitted = sample is self._fitted_rows
        fitted, new_rows = with_new_rows(
            self._fitted, self._factors, sample, codes, is_fitted, roomy
        )
        far = {k: each.far(new_rows) for k, each in self.details.items() if not is_fitted}
        return fitted, new_rows._replace(unexplained=new_rows.unexplained | far)

    def with_detail(self, sample: Sample, new_rows: NewRows, units: Any = None) -> NewRows:
        """For errors: with the detail between a reduced map's centres.

        `units` are each row's unit and its share of it. Over a unit's places, detail averages out.
        """
        unexplained = dict(new_rows.unexplained)
        for k, each in self.details.items():
            places, points = each.places(sample)
            detail = each.detail(points)[places]
            if units is not None:
                unit, share = units
                cells, cell = np.unique(unit * np.int64(len(points)) + places, return_inverse=True)
                detail *= np.bincount(cells // len(points), np.bincount(cell, share) ** 2)[unit]
            unexplained[k] = unexplained.get(k, 0.0) + detail
        return new_rows._replace(unexplained=unexplained)

    def variances(
        self,
        sample: Sample,
        codes: Codes,
        design: Design,
        adjust: np.ndarray,
        summed: bool,
        multiple: float,
        detail: bool = True,
    ) -> np.ndarray:
        """Var(η̂ − η). See `uncertainty.prediction_variances`, and for `detail`, `with_detail`."""
        fitted, new_rows = self.with_new_rows(sample, codes, roomy=True)
        new_rows = self.with_detail(sample, new_rows) if detail else new_rows
        given = (*fitted[1:], new_rows, design, adjust, multiple)
        found = uncertainty.prediction_variances(fitted.model, summed, *given)
        return np.asarray(found)

    def learned(self, parts: Sequence[int], posterior: Posterior, new_rows: NewRows) -> np.ndarray:
        """For each row, the share of the variance of a term without groups that the data remove."""
        blocks = posterior.covariances(new_rows).items()
        among = {pair: block for pair, block in blocks if set(pair) <= set(parts)}
        predictor = self._factors[parts[0]].predictor
        left = sum(new_rows.unexplained.get(k, 0.0) for k in parts)
        by_row = row_covariances(sides(posterior.model, new_rows.groupings), among)
        after = by_row[predictor, predictor] + left
        before = sum(posterior.prior_variances(k, new_rows) for k in parts) + left
        return np.clip(1 - np.divide(after, before, np.ones(len(after)), where=before > 0), 0, 1)


def posterior_means(
    posterior: Posterior, new_rows: NewRows, cases: Cases, without: Collection[int] = ()
) -> np.ndarray:
    """For one unit of exposure. The terms `without` keep their prior."""
    means = posterior.means(cases, new_rows, without)
    if np.isnan(means).any() and np.isfinite(cases.etas[0][np.isnan(means)]).any():
        warn(
            "Under this link the random effect's tail is so heavy that some means do not "
            "exist, so the value at the effect's mode stands in for them."
        )
        means = np.where(np.isnan(means), posterior.at_modes(cases, new_rows, without), means)
    return np.asarray(means)

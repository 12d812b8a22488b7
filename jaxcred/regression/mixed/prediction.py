"""A fitted mixed model's expected responses, their errors, and its credibility factors."""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jaxcred.engine.cholesky.blocks import inverse_root, product
from jaxcred.engine.design import Design, cross_sums, forms, sums
from jaxcred.engine.h_likelihood import transformed
from jaxcred.engine.posterior import uncertainty
from jaxcred.engine.posterior.averages import Cases
from jaxcred.engine.posterior.posterior import Posterior
from jaxcred.engine.posterior.uncertainty import NewRows
from jaxcred.fitted.problem import Fitted, with_new_rows
from jaxcred.model_frame.factors import Factor
from jaxcred.model_frame.model_data import Sample
from jaxcred.regression.mixed.reduced_maps import ReducedMap
from jaxcred.regression.mixed.sparse_terms import series_credibility
from jaxcred.tables.errors import warn

Codes = Sequence[np.ndarray] | None


class Predictor:
    """Works on a sample's rows, and their `codes` as `with_new_rows` takes them."""

    def __init__(self, fitted: Fitted, factors: Sequence[Factor], own: Sample) -> None:
        self._fitted, self._factors, self._own = fitted, factors, own
        self.reduced_maps = {
            k: ReducedMap(fitted, k, factor, own)
            for k, factor in enumerate(factors)
            if factor.is_reduced_map
        }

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
        own = sample is self._own
        fitted, new_rows = with_new_rows(self._fitted, self._factors, sample, codes, own, roomy)
        far = {k: each.far(new_rows) for k, each in self.reduced_maps.items() if not own}
        return fitted, new_rows._replace(unexplained=new_rows.unexplained | far)

    def with_detail(self, sample: Sample, new_rows: NewRows, units: Any = None) -> NewRows:
        """For errors: with the detail between a reduced map's centres.

        `units` are each row's unit and its share of it. Over a unit's places, detail averages out.
        """
        unexplained = dict(new_rows.unexplained)
        for k, each in self.reduced_maps.items():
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

    def learned(self, k: int, posterior: Posterior, new_rows: NewRows) -> np.ndarray:
        """For each row, the share of a one-level term's variance that the data remove."""
        (group, Z, *_), left = new_rows.groupings[k], new_rows.unexplained.get(k, 0.0)
        after = forms(Z, Z, posterior.covariances(new_rows)[k, k], group) + left
        before = posterior.prior_variances(k, new_rows) + left
        return np.clip(1 - np.divide(after, before, np.ones(len(after)), where=before > 0), 0, 1)

    def credibility(self, k: int, weight: np.ndarray) -> np.ndarray:
        """Each level's z: the share of its prior variance that its information `weight` removes.

        With slopes, that is measured at the level's average row.
        """
        if self._factors[k].nodes is not None:
            return series_credibility(self._fitted, k, self._factors[k], weight)
        group, Z, *_ = self._fitted.problem.groupings[k]
        root, size = self._fitted.at.roots[k], self._factors[k].size
        information = transformed([root.T], {(0, 0): cross_sums(Z, Z, weight, group, size)})[0, 0]
        if len(root) == 1:
            sharpness = self._fitted.model.terms[k].law.sharpness(self._fitted.at.shapes[k])
            return information[:, 0, 0] / (sharpness + information[:, 0, 0])
        average = sums(Z, weight, group, size) @ root
        left = product(inverse_root(np.eye(len(root)) + information)[0], average[:, :, None])
        before = (average**2).sum(axis=1)
        ratio = np.divide((left**2).sum(axis=(1, 2)), before, np.ones(size), where=before > 0)
        return np.clip(1 - ratio, 0, 1)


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

"""A fitted mixed model's expected responses, their errors, and its credibility factors."""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jaxcred.formulas.factors import Factor
from jaxcred.formulas.model_data import Sample
from jaxcred.models.design import Design, cross_sums, forms, sums
from jaxcred.models.mixed import uncertainty
from jaxcred.models.mixed.averages import Cases
from jaxcred.models.mixed.blocks import inverse_root, times
from jaxcred.models.mixed.hierarchical import transformed
from jaxcred.models.mixed.posterior import Posterior
from jaxcred.models.mixed.uncertainty import Probes
from jaxcred.regression.mixed.reduced_maps import ReducedMap
from jaxcred.regression.problem import Fitted, with_probes
from jaxcred.tables.errors import warn

Codes = Sequence[np.ndarray] | None


class Predictor:
    """Works on a sample's rows, and their `codes` as `with_probes` takes them."""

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

    def probe(self, sample: Sample, codes: Codes) -> tuple[Posterior, Probes]:
        fitted, probes = self.with_probes(sample, codes)
        return self.posterior if fitted is self._fitted else Posterior(*fitted, solved=True), probes

    def with_probes(
        self, sample: Sample, codes: Codes, roomy: bool = False
    ) -> tuple[Fitted, Probes]:
        """As `problem.with_probes`, with the variance of places beyond a reduced map's reach."""
        own = sample is self._own
        fitted, probes = with_probes(self._fitted, self._factors, sample, codes, own, roomy)
        far = {k: each.far(probes) for k, each in self.reduced_maps.items() if not own}
        return fitted, probes._replace(unexplained=probes.unexplained | far)

    def with_detail(self, sample: Sample, probes: Probes, units: Any = None) -> Probes:
        """For errors: with the detail between a reduced map's centres.

        `units` are each row's unit and its share of it. Over a unit's places, detail averages out.
        """
        unexplained = dict(probes.unexplained)
        for k, each in self.reduced_maps.items():
            places, points = each.places(sample)
            detail = each.detail(points)[places]
            if units is not None:
                unit, share = units
                cells, cell = np.unique(unit * np.int64(len(points)) + places, return_inverse=True)
                detail *= np.bincount(cells // len(points), np.bincount(cell, share) ** 2)[unit]
            unexplained[k] = unexplained.get(k, 0.0) + detail
        return probes._replace(unexplained=unexplained)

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
        fitted, probes = self.with_probes(sample, codes, roomy=True)
        probes = self.with_detail(sample, probes) if detail else probes
        given = (*fitted[1:], probes, design, adjust, multiple)
        found = uncertainty.prediction_variances(fitted.model, summed, *given)
        return np.asarray(found)

    def learned(self, k: int, posterior: Posterior, probes: Probes) -> np.ndarray:
        """For each row, the share of a one-level term's variance that the data remove."""
        Z, root = probes.groupings[k].Z, self._fitted.at.roots[k]
        after, left = (
            forms(Z, Z, posterior.covariances(probes)[k, k], None),
            probes.unexplained.get(k, 0.0),
        )
        before = forms(Z, Z, (root @ root.T)[None], None) + left
        return np.clip(
            1 - np.divide(after + left, before, np.ones(len(before)), where=before > 0), 0, 1
        )

    def credibility(self, k: int, weight: np.ndarray) -> np.ndarray:
        """Each level's z: the share of its prior variance that its information `weight` removes.

        With slopes, that is measured at the level's average row.
        """
        group, Z, *_ = self._fitted.problem.groupings[k]
        root, size = self._fitted.at.roots[k], self._factors[k].size
        information = transformed([root.T], {(0, 0): cross_sums(Z, Z, weight, group, size)})[0, 0]
        if len(root) == 1:
            return information[:, 0, 0] / (1 + information[:, 0, 0])
        average = sums(Z, weight, group, size) @ root
        left = times(inverse_root(np.eye(len(root)) + information)[0], average[:, :, None])
        before = (average**2).sum(axis=1)
        ratio = np.divide((left**2).sum(axis=(1, 2)), before, np.ones(size), where=before > 0)
        return np.clip(1 - ratio, 0, 1)


def posterior_means(
    posterior: Posterior, probes: Probes, cases: Cases, without: Collection[int] = ()
) -> np.ndarray:
    """For one unit of exposure. The terms `without` keep their prior."""
    means = posterior.means(cases, probes, without)
    if np.isnan(means).any() and np.isfinite(cases.etas[0][np.isnan(means)]).any():
        warn(
            "Under this link the random effect's tail is so heavy that some means do not "
            "exist, so the value at the effect's mode stands in for them."
        )
        means = np.where(np.isnan(means), posterior.at_modes(cases, probes, without), means)
    return np.asarray(means)

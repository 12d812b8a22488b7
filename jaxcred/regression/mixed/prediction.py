"""A fitted mixed model's expected responses, their errors, and its credibility factors."""

from collections.abc import Sequence
from functools import cached_property

import jax.numpy as jnp
import numpy as np

from jaxcred.formulas.factors import Factor
from jaxcred.formulas.model_data import Sample
from jaxcred.likelihoods import laws
from jaxcred.likelihoods.links import IDENTITY
from jaxcred.models.design import Design
from jaxcred.models.mixed import posterior, uncertainty
from jaxcred.regression.problem import Fitted, with_probes
from jaxcred.runtime.compiled import compiled
from jaxcred.runtime.padding import bucket, pad
from jaxcred.tables.errors import warn

_posterior_nodes = compiled(posterior.posterior_nodes, static_argnums=0)
_prior_nodes = compiled(posterior.prior_nodes, static_argnums=(0, 2))
_equivalent_shift = compiled(posterior.equivalent_shift, static_argnums=(0, 2))
_average = compiled(posterior.average, static_argnums=0)
_normal_average = compiled(posterior.normal_average, static_argnums=0)
_effect_moments = compiled(uncertainty.effect_moments, static_argnums=0)
_prediction_variances = compiled(uncertainty.prediction_variances, static_argnums=(0, 1))


class Predictor:
    """Works on rows given by their fixed η, their `codes` and their sample.

    A code past a factor's known levels is a new level.
    """

    def __init__(self, fitted: Fitted, factors: Sequence[Factor]) -> None:
        self._fitted, self._factors, self._family = fitted, factors, fitted.model.family
        self.roots = [np.asarray(root) for root in fitted.at.roots]
        self.effects = [
            np.asarray(standard)[: factor.size] @ root.T
            for standard, root, factor in zip(
                fitted.modes.effects, self.roots, factors, strict=True
            )
        ]

    def at_modes(
        self, sample: Sample, codes: Sequence[np.ndarray], without: int = -1
    ) -> np.ndarray:
        """Σ z′v̂, but for the factor `without`."""
        total = np.zeros(len(sample.frame))
        for k, (factor, effects) in enumerate(zip(self._factors, self.effects, strict=True)):
            if k != without:
                own = np.vstack([effects, 0 * effects[:1]])[np.minimum(codes[k], factor.size)]
                total += own[:, 0] if factor.is_intercept else (factor.slopes(sample) * own).sum(1)
        return total

    def means(
        self, eta: np.ndarray, sample: Sample, codes: Sequence[np.ndarray] | None, without: int = -1
    ) -> np.ndarray:
        """Posterior means for one unit of exposure.

        The factor `without` keeps its prior, and so does every factor if there are no `codes`.
        """
        lone = len(self._factors) == 1
        codes = None if lone and without == 0 else codes
        if self._family.link == IDENTITY and self._fitted.model.is_linear:
            return eta if codes is None else eta + self.at_modes(sample, codes, without)
        if lone and self._factors[0].is_intercept:
            means = self._by_quadrature(eta, None if codes is None else codes[0])
        else:
            means = self._by_laplace(eta, sample, codes, without)
        if np.isnan(means).any() and np.isfinite(eta[np.isnan(means)]).any():
            warn(
                "Under this link the random effect's tail is so heavy that some means do not "
                "exist, so the value at the effect's mode stands in for them."
            )
            eta = eta if codes is None else eta + self.at_modes(sample, codes, without)
            means = np.where(np.isnan(means), self._family.link.inverse(jnp.asarray(eta)), means)
        return means

    @cached_property
    def _nodes(self) -> posterior.Nodes:
        return _posterior_nodes(*self._fitted)

    def _is_seen(self, k: int, codes: np.ndarray) -> np.ndarray:
        present = np.append(np.asarray(self._fitted.problem.groupings[k].present), False)
        return present[np.minimum(codes, len(present) - 1)]

    def _by_quadrature(self, eta: np.ndarray, codes: np.ndarray | None) -> np.ndarray:
        size, law = bucket(len(eta)), self._fitted.model.terms[0].law
        padded, nodes = pad(eta, size), _prior_nodes(law, self.roots[0][0, 0], self._family)
        means = np.asarray(_average(self._family, padded, nodes, np.zeros(size, np.int32)))
        if codes is None:
            return means[: len(eta)]
        seen = self._is_seen(0, codes)
        own = np.asarray(_average(self._family, padded, self._nodes, pad(codes * seen, size)))
        return np.where(seen, own[: len(eta)], means[: len(eta)])

    def _by_laplace(
        self, eta: np.ndarray, sample: Sample, codes: Sequence[np.ndarray] | None, without: int
    ) -> np.ndarray:
        centre, variance, slopes = eta.copy(), np.zeros(len(eta)), []
        for k, (factor, root) in enumerate(zip(self._factors, self.roots, strict=True)):
            Z, law = factor.slopes(sample), self._fitted.model.terms[k].law
            prior = np.ones(len(eta), bool)
            if codes is not None and k != without:
                prior = ~self._is_seen(k, codes[k])
            variance += prior * ((Z @ root) ** 2).sum(axis=1)
            if law != laws.NORMAL and prior.any():
                shift = float(_equivalent_shift(law, root[0, 0], self._family))
                centre += np.where(prior, Z[:, 0] * shift, 0)
            slopes.append(Z * ~prior[:, None])
        if codes is not None:
            fitted, probes = with_probes(self._fitted, self._factors, codes, slopes)
            mean, spread = _effect_moments(*fitted, probes)
            centre += np.asarray(mean)[: len(eta)]
            variance += np.asarray(spread)[: len(eta)]
        size = bucket(len(eta))
        means = _normal_average(self._family, pad(centre, size), pad(variance, size))
        return np.asarray(means)[: len(eta)]

    def variances(
        self,
        sample: Sample,
        codes: Sequence[np.ndarray],
        design: Design,
        adjust: np.ndarray,
        summed: bool,
        multiple: float,
    ) -> np.ndarray:
        """Var(η̂ − η). See `uncertainty.prediction_variances`."""
        slopes = [factor.slopes(sample) for factor in self._factors]
        (model, *rest), probes = with_probes(self._fitted, self._factors, codes, slopes)
        found = _prediction_variances(model, summed, *rest, probes, design, adjust, float(multiple))
        return np.asarray(found)[: len(sample.frame)]

    def credibility(
        self, k: int, sample: Sample, codes: np.ndarray, weight: np.ndarray
    ) -> np.ndarray:
        """Each level's z: the share of its prior variance that its information `weight` removes.

        With slopes, that is measured at the level's average row.
        """
        factor = self._factors[k]
        loading = factor.slopes(sample) @ self.roots[k]

        def total(columns: np.ndarray) -> np.ndarray:
            return np.column_stack([np.bincount(codes, weight * c, factor.size) for c in columns.T])

        information = np.stack([total(loading * column[:, None]) for column in loading.T], axis=1)
        if loading.shape[1] == 1:
            return information[:, 0, 0] / (1 + information[:, 0, 0])
        average = total(loading)
        left = np.linalg.solve(np.eye(loading.shape[1]) + information, average[:, :, None])[:, :, 0]
        before = (average**2).sum(axis=1)
        ratio = np.divide(
            (average * left).sum(axis=1), before, np.ones(factor.size), where=before > 0
        )
        return np.clip(1 - ratio, 0, 1)

"""Satterthwaite's degrees of freedom in a linear model, as in lmerTest."""

import numpy as np

from jaxcred.engine import WarmStart, with_floor
from jaxcred.fitted.description import Description
from jaxcred.fitted.features import require

_STEP = 1e-3  # in standard errors


class Satterthwaite:
    """An estimated variance v is taken as a multiple of χ², which then has 2v² / Var(v) degrees."""

    def __init__(self, fit: Description) -> None:
        require(fit, "satterthwaite")
        model, self._cov = fit.converged_fit().model, fit.estimates.cov
        params, modes = fit.solver_point()
        # How β's covariance changes with one standard error of each independent variance.
        self._changes = np.zeros((0, *self._cov.shape))
        if not model.terms and model.free_own():
            self._changes = self._cov[None] * np.sqrt(2 / (fit.nobs - len(self._cov)))
        elif model.terms and len(params):
            values, vectors = np.linalg.eigh(with_floor(fit.information(), 0))
            steps = (_STEP * vectors / np.sqrt(abs(values))).T[values > 1e-6]

            def cov(point: np.ndarray) -> np.ndarray:
                solved = fit.objective.evaluate(point, WarmStart(modes)).carry.cov
                return fit.coefficients.named_covariance(solved)

            changes = [(cov(params + step) - cov(params - step)) / (2 * _STEP) for step in steps]
            self._changes = np.reshape(changes, (-1, *self._cov.shape))

    def each(self, contrasts: np.ndarray) -> np.ndarray:
        """For the t statistic of each row's combination of the coefficients."""
        variances = (contrasts @ self._cov * contrasts).sum(axis=1)
        changes = (contrasts @ self._changes * contrasts).sum(axis=2)
        return 2 * variances**2 / (changes**2).sum(axis=0)

    def joint(self, columns: list[int]) -> float:
        """For the denominator of the F statistic of several coefficients (Fai and Cornelius)."""
        contrasts = np.zeros((len(columns), len(self._cov)))
        contrasts[:, columns] = np.linalg.eigh(self._cov[np.ix_(columns, columns)])[1].T
        each = self.each(contrasts)
        if len(each) == 1:
            return float(each[0])
        return 2.0 if (each <= 2).any() else float(2 + 1 / np.mean(1 / (each - 2)))

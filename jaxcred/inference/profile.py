"""Profile-likelihood intervals.

An interval's ends are the least and the greatest value of a quantity among the parameters whose
likelihood is within half a χ² quantile of its maximum. That needs no grid, and no parameters in
which the quantity is a coordinate.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from itertools import count

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from jaxcred.engine import (
    WarmStart,
    choose_objective,
    has_lone_dispersion,
    layout_of,
    least_curvature,
)
from jaxcred.fitted.description import Description
from jaxcred.fitted.features import require
from jaxcred.results.confidence import normal_quantile
from jaxcred.solvers.drivers import Array
from jaxcred.solvers.linalg import definite
from jaxcred.solvers.newton import Evaluation, Newton
from jaxcred.tables.errors import JaxcredError, listing, warn

Quantity = Callable[[np.ndarray], tuple[float, np.ndarray]]  # of the parameters, with its slopes
_LEVEL = 1e-4  # a Newton decrement, which on the way to a limit falls only slowly
_FAR = 200.0  # standard errors: a profile that has not crossed its level by then never will
_MOST_FAILURES = 40  # points without a likelihood, for one end: each costs a whole failed search


class _Lost(Exception):
    """The search for an end keeps landing where the likelihood cannot be computed."""


class Profile:
    """Of the full likelihood, as in lme4, whichever criterion gave the fit's estimates.

    `peak` is the solver's vector at the maximum, and always starts with β.
    """

    def __init__(self, fit: Description, alpha: float) -> None:
        self._quantile = normal_quantile(alpha)
        require(fit, "profile")
        (_, at, modes, problem), params = fit.converged_fit(), fit.solver_point()[0]
        model, width = fit.estimated_model, len(at.beta)
        if fit.objective.profiles_beta:
            model, params = model.with_beta_in_vector(), np.concatenate([at.beta, params])
        elif not model.terms and has_lone_dispersion(model, ()):  # as in R, Pearson's scale is held
            params, problem = params[:width], problem._replace(held=at.extra)
        self.model, self.problem = model, problem
        self._objective = choose_objective(model, problem)
        self._warm = WarmStart(modes._replace(beta=at.beta[:0]))

        # As a dispersion vanishes the likelihood levels off, and then turns to rounding noise.
        self._least = np.full(len(params), -np.inf)
        free = zip(model.free_own(problem.held), layout_of(model, problem).raw, strict=True)
        for parameter, place in free:
            if parameter.name == model.family.dispersion:
                self._least[place] = params[place] - (1 if parameter.name in fit.limits else 14)

        if fit.objective.profiles_beta or (model.terms and fit.limits):
            climb = Newton(lambda x, _: self._evaluate(x), self._curvature(params), tol=1e-10)
            params, state = climb.run(params)
            if not state.error < _LEVEL:
                raise JaxcredError(
                    "The full likelihood has no maximum near the estimates, so it cannot be "
                    'profiled: simplify the model, or use method="wald".'
                )
        self.peak, self._top = params, self._evaluate(params).value
        self._root = np.linalg.inv(np.linalg.cholesky(self._curvature(params))).T

    def _curvature(self, params: Array) -> np.ndarray:
        """The information, made definite by a floor that has the parameters' own units."""
        model, problem, width = self.model, self.problem, self.problem.design.width
        params = np.maximum(params, self._least)
        modes = self._evaluate(params).carry.modes
        information = self._objective.information(params, modes).curvature
        weight = problem.rows.weight
        # Where a coefficient runs off to infinity, a step is a modest change of the predictor.
        gram = problem.design.gram(weight / weight.sum()) / 9
        if width and not model.is_unitless:  # then only the information says what is modest
            block = information[:width, :width]
            typical = np.mean(abs(np.diagonal(block)) / np.diagonal(gram))
            gram = 1e-3 * definite(block, 1e-9 * typical * gram)
        floor = block_diag(gram, least_curvature(model, params, problem))
        return definite(information, floor[: len(params), : len(params)])

    def _evaluate(self, params: Array) -> Evaluation:
        point = self._objective.evaluate(np.maximum(params, self._least), self._warm)
        return point._replace(gradient=np.where(params < self._least, 0, point.gradient))

    def ends(self, quantity: Quantity) -> np.ndarray:
        """Infinite where the profile never crosses its level, and NaN where the search fails."""
        ends = np.full(2, np.nan)
        for i, side in enumerate((-1, 1)):
            with suppress(_Lost):
                ends[i] = self._end(quantity, side)
        return ends

    def _end(self, quantity: Quantity, side: int) -> float:
        """In coordinates where the region is about a ball of radius one."""
        from scipy.optimize import brentq, minimize  # slow to import

        root, level = self._root * self._quantile, self._quantile**2 / 2
        failures = count(1)

        @lru_cache(4)
        def room(point: tuple) -> tuple[float, np.ndarray]:
            if not np.isfinite(point).all():
                raise _Lost
            found = self._evaluate(self.peak + root @ point)
            if not np.isfinite(found.value + found.gradient.sum()):
                if next(failures) > _MOST_FAILURES:
                    raise _Lost
                return -1e6, -np.array(point)
            return 1 + (found.value - self._top) / level, found.gradient @ root / level

        def gain(point: np.ndarray) -> float:
            return side * quantity(self.peak + root @ point)[0]

        def slopes(point: np.ndarray) -> np.ndarray:
            return side * quantity(self.peak + root @ point)[1] @ root

        # A variance of zero has no slope, so look from a little way off.
        inside = np.zeros(len(root))
        line = slopes(inside + 1e-4 * np.cos(np.arange(len(root))))
        line = line / np.linalg.norm(line)
        start = line / 2
        while room(tuple(start))[0] > 0 and gain(start) > gain(inside):
            if np.linalg.norm(start) * self._quantile > _FAR:
                return side * np.inf
            inside, start = start, 2 * start
        if room(tuple(start))[0] < 0:
            span = start - inside
            start = inside + span * brentq(
                lambda t: room(tuple(inside + t * span))[0], 0, 1, xtol=1e-2
            )
        unit = max(abs(gain(start) - gain(0 * start)), float(np.linalg.norm(slopes(start))))
        # Where the likelihood is flat a step could go anywhere, so the search has a box, which
        # grows for as long as that gains anything.
        base, reach = gain(start), 2 + 2 * abs(start).max()
        while True:
            found = minimize(
                lambda x: ((base - gain(x)) / unit, -slopes(x) / unit),
                start,
                jac=True,
                method="SLSQP",
                bounds=[(-reach, reach)] * len(start),
                constraints={
                    "type": "ineq",
                    "fun": lambda x: room(tuple(x))[0],
                    "jac": lambda x: room(tuple(x))[1],
                },
                options={"ftol": 1e-8, "maxiter": 200},
            )
            if not (room(tuple(found.x))[0] > -1e-4 and found.status in (0, 8)):
                return np.nan
            if abs(found.x).max() < 0.99 * reach or gain(found.x) < gain(start) + 1e-4 * unit:
                return side * gain(found.x)
            if reach * self._quantile > _FAR:
                return side * np.inf
            start, reach = found.x, 3 * reach


def warn_of_open_ends(table: pd.DataFrame, never_crosses: list[str]) -> None:
    if never_crosses:
        warn(
            f"The profile of {listing(never_crosses)} never crosses its level on one side, so the "
            "interval runs to the end of the range there: the data do not bound it."
        )
    if lost := table.index[table.iloc[:, -2:].isna().any(axis=1)].tolist():
        warn(
            f"The profile of {listing(lost)} could not be followed to its level, so that end is "
            "NaN: simplify the model, or use the bootstrap."
        )


def coefficient_intervals(fit: Description, alpha: float) -> pd.DataFrame:
    profile, names = Profile(fit, alpha), fit.coefficients.names
    rows = np.zeros((len(names), len(profile.peak)))
    rows[:, : len(names)] = fit.coefficients.named(np.eye(len(names)))
    ends = [profile.ends(lambda x, row=row: (row @ x, row)) for row in rows]  # type: ignore[misc]
    table = pd.DataFrame(np.reshape(ends, (-1, 2)), names, [0, 1])
    warn_of_open_ends(table, table.index[np.isinf(table).any(axis=1)].tolist())
    return table

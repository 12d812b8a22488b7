"""Profile intervals for a mixed fit's variances, correlations and other parameters of spread."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.engine import Term, WarmStart, split, triangle
from jaxcred.fitted.description import Description
from jaxcred.inference.profile import Profile, warn_of_open_ends
from jaxcred.likelihoods.family import Parameter
from jaxcred.results.confidence import normal_quantile
from jaxcred.solvers.newton import Evaluation, Newton
from jaxcred.tables.errors import quoted, warn
from jaxcred.terms.grouped import correlation_name
from jaxcred.terms.term import RandomTerm

_ZERO = 1e-6  # of the interval's other end
_MOST_STEPS = 30
Row = tuple[str, np.ndarray, bool]  # a name, the ends, and whether the profile leaves one open


def profile_intervals(fit: Description, estimates: pd.Series, alpha: float) -> pd.DataFrame:
    """`estimates` are the fit's own, by the names of Wald's table."""
    profile = Profile(fit, alpha)
    model, rows = profile.model, list[Row]()
    places = split(model, np.arange(len(profile.peak)), profile.problem)
    for k, (term, factor) in enumerate(zip(model.terms, fit.factors, strict=True)):
        if not term.held:
            basis = np.asarray(profile.problem.groupings[k].basis)
            rows += _covariances(profile, term, factor, basis, places.entries[k])
        for parameter, place in zip(term.shape_parameters, places.shapes[k], strict=True):
            ends, is_open = _parameter(profile, parameter, place)
            ends = factor.shown(parameter.name, ends)
            rows.append((f"{factor.name}: {parameter.name}", ends, is_open))
    for parameter, place in zip(model.free_own(), places.raw, strict=True):
        name = "scale" if parameter.name == model.family.dispersion else parameter.name
        rows.append((name, *_parameter(profile, parameter, place)))
    found = [(estimates[name], *ends) for name, ends, _ in rows]
    table = pd.DataFrame(found, [row[0] for row in rows], ["estimate", "lower", "upper"], float)
    warn_of_open_ends(table, [name for name, _, is_open in rows if is_open])
    return table


def with_limits_profiled(fit: Description, table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Wald's interval says nothing of a parameter at its limit, so that one gets a profile's."""
    named: list[tuple[str, Parameter, Any]] = [(p.name, p, None) for p in fit.model.free_own()]
    for factor, term in zip(fit.factors, fit.model.terms, strict=True):
        named += [(f"{factor.name}: {p.name}", p, factor) for p in term.shape_parameters]
    for name, parameter, owner in (each for each in named if each[0] in fit.limits):
        ends = _from_limit(fit, parameter, fit.limits[name], normal_quantile(alpha))
        row = "scale" if name == fit.family.dispersion else name
        table.loc[row, ["lower", "upper"]] = owner.shown(parameter.name, ends) if owner else ends
        if fit.model.is_linearised:
            warn(
                f"{quoted(row)} is at its limit, and this method has no likelihood to profile, so "
                'its interval is its whole range: use method="laplace".'
            )
    return table


def _from_limit(fit: Description, parameter: Parameter, place: int, quantile: float) -> np.ndarray:
    """Walks away from the limit in the fit's own criterion, and fits the others at each step.

    A limit lies at infinity on the solver's scale, where `Profile`'s search has no curvature to go
    by: it took up to 100 times as long there, and missed ends. Where there is no criterion, or it
    cannot be followed, the interval is the whole range.
    """
    (params, modes), link = fit.solver_point(), parameter.linked
    objective = fit.held_objective()
    here = link.unconstrain(parameter.constrain(params[place]))
    rises = parameter.name == fit.family.dispersion or here < link.unconstrain(
        np.float64(link.start)
    )
    ends, inward = np.array([-np.inf, np.inf]), 1 if rises else -1

    def evaluate(params: np.ndarray, warm: WarmStart) -> Evaluation:
        return objective.evaluate(params, warm)._replace(curvature=None, guide=None)

    first = objective.evaluate(params, WarmStart(modes))
    warm, curvature, fall = first.carry, fit.information(), 0.0
    for _ in range(0 if fit.model.is_linearised else _MOST_STEPS):
        step = inward * (1.5 if fall < 0.1 else 0.5)
        params[place] = parameter.unconstrain(link.constrain(here + step))
        params, state = Newton(evaluate, curvature, warm, tol=1e-3, maxiter=12).run(params)
        warm, curvature = state.point.carry, state.point.curvature
        last, fall = fall, np.sqrt(2 * np.maximum(first.value - state.point.value, 0))
        if not fall < quantile:
            if np.isfinite(fall):
                logs = np.log([max(last, 0.01), fall])
                ends[int(rises)] = np.interp(np.log(quantile), logs, [here, here + step])
            break
        here += step
    return np.sort(link.constrain(ends))


def _ends(profile: Profile, function: Callable[[np.ndarray], Any], places: Any) -> np.ndarray:
    """Of a rational function of some parameters, whose slopes a complex step gives exactly."""

    def quantity(params: np.ndarray) -> tuple[float, np.ndarray]:
        slopes, steps = np.zeros(len(params)), 1e-30j * np.eye(len(places))
        slopes[places] = [function(params[places] + step).imag * 1e30 for step in steps]
        return function(params[places]), slopes

    return profile.ends(quantity)


def _from_zero(ends: np.ndarray, unit: float = 1.0) -> np.ndarray:
    """Of a square, which the search brings only close to zero. `unit` is a typical value."""
    return np.where(ends < _ZERO * np.where(np.isfinite(ends[1]), ends[1], unit), 0, ends)


def _parameter(profile: Profile, parameter: Parameter, place: int) -> tuple[np.ndarray, bool]:
    if parameter.may_be_infinite:
        ends = _from_zero(_ends(profile, lambda raw: raw[0] ** 2, [place]))
        values = np.where(ends == 0, np.inf, parameter.constrain(np.sqrt(ends)))
        return values[::-1], bool(np.isinf([ends, values]).any())
    ends = _ends(profile, lambda raw: raw[0], [place])
    falls = parameter.constrain(np.ones(())) < parameter.constrain(np.zeros(()))
    return parameter.constrain(ends[::-1] if falls else ends), bool(np.isinf(ends).any())


def _covariances(
    profile: Profile, term: Term, factor: RandomTerm, basis: np.ndarray, places: np.ndarray
) -> Iterator[Row]:
    def covariance(i: int, j: int, entries: np.ndarray) -> Any:
        root = basis * entries if len(entries) == 1 else basis @ triangle(term, entries)
        return root[i] @ root[j]

    def correlation(i: int, j: int, entries: np.ndarray) -> Any:
        return covariance(i, j, entries) / np.sqrt(
            covariance(i, i, entries) * covariance(j, j, entries)
        )

    unit, may_vanish = float(term.law.variance_at(np.ones(()))), []
    for i, effect in enumerate(factor.variance_names):
        ends = unit * _from_zero(
            _ends(profile, partial(covariance, i, i), places), basis[i] @ basis[i]
        )
        may_vanish.append(ends[0] == 0)
        yield f"{factor.name}: {effect}", ends, bool(np.isinf(ends[1]))
    for i, j in zip(*term.entries, strict=True):
        if i != j:
            ends = np.array([-1.0, 1.0])  # beside a variance of zero, any correlation fits
            if not (may_vanish[i] or may_vanish[j]):
                ends = _ends(profile, partial(correlation, i, j), places)
                ends = np.where(abs(ends) > 1 - _ZERO, np.sign(ends), ends)
            yield (
                f"{factor.name}: {correlation_name(factor, i, j)}",
                ends,
                bool((abs(ends) == 1).any()),
            )

"""One rule for every parameter that reaches the end of its range.

The search moves a family's, a law's or a correlation's parameter on the scale of its link, where a
limit lies at infinity. On the way there the likelihood levels off and the arithmetic loses its
digits, so the search stalls or its errors are noise. A parameter that runs off is therefore held
close to its limit, and the others are fitted again. If that model is as likely, it is the fit: the
parameter is named, it has no standard error, and the other errors are those of that model.

A variance of effects needs none of this, since 0 is an ordinary point of its scale. A traced fit
cannot start again with another layout, so `objectives.held` holds its parameters within the search.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, eigh

from jaxcred.engine.convergence import may_vanish
from jaxcred.engine.design import Design
from jaxcred.engine.fixed_part import with_distinct_rows
from jaxcred.engine.glm_start import start_extra
from jaxcred.engine.model import (
    Fixed,
    Layout,
    Model,
    Modes,
    Problem,
    Solution,
    glm_vector,
    has_lone_dispersion,
    split,
)
from jaxcred.engine.objectives.glm import GLMLikelihood, log_likelihood_at
from jaxcred.engine.objectives.held import DEPTH, DISPERSION_DEPTH, holding, negligible
from jaxcred.likelihoods.correlations import BUILT_IN, Correlation, correlations
from jaxcred.likelihoods.family import Parameter
from jaxcred.likelihoods.links import IDENTITY
from jaxcred.solvers import linalg
from jaxcred.solvers.newton import has_converged

# Distances from a parameter's start, on its link's scale: to count as running off, and to hold it.
_FAR, _DEPTH = 9.0, 15.0
FLAT = 20.0  # a standard error on that scale
UNKNOWN = 2000.0  # a standard error that the floor of the curvature has begun to cap
INFINITE = 1e7  # of a parameter whose scale has ∞ as an ordinary point
_ALIKE, _HALF = 0.99, 0.5  # correlations
_GENTLE = 0.35  # the variance among a trend's effects, on a log scale
_SAMPLED_POINTS = 40
_NEGATIVE = dataclasses.replace(BUILT_IN["alternating"], extra={"rho": -0.5})
Solve = Callable[[Model, Problem], Solution]


class Limit(NamedTuple):
    """A parameter that has run off, towards the greater values of its link if `side` is 1."""

    parameter: Parameter
    side: int
    term: int | None = None  # if it belongs to a term's correlation or law
    value: Any = None  # where it is held: a family's own, or a correlation's whole vector
    tolerance: float = 0.01  # the likelihood that holding it may cost
    # For a parameter with a formula: the directions of its coefficients that stay free.
    free: np.ndarray | None = None

    @property
    def end(self) -> float:
        return float(self.parameter.linked.constrain(np.float64(self.side * np.inf)))

    @property
    def is_unbounded(self) -> bool:
        """Whether the likelihood has no bound towards this end."""
        return self.parameter.ends[self.side > 0].is_unbounded

    @property
    def is_confounded(self) -> bool:
        """Whether it is held short of its end, where the term's level would leave the intercept."""
        return self.tolerance == np.inf


def solve_within_limits(
    model: Model, problem: Problem, factors: Sequence[Any], start: Any, solve: Solve
) -> Solution:
    """The fit, in the layout of `model`, with its `limits`. For NumPy arrays.

    `factors` are read only for terms with a correlation: see `least_correlation`.
    """
    model, fit = _from_either_sign(model, problem, solve)
    held: list[Limit] = []
    while True:
        running = [
            limit
            for limit in _Search(model, problem, factors, start, fit).limits()
            if not any((limit.parameter, limit.term) == (old.parameter, old.term) for old in held)
        ]
        if unbounded := [limit for limit in running if limit.is_unbounded]:
            return fit._replace(settled=np.False_, limits=held + unbounded[:1])
        tried = [limit for limit in running if limit.value is not None]
        if confounded := [limit for limit in tried if limit.is_confounded]:
            # Holding it may cost any likelihood, which would hide the cost of holding the others.
            # So they go free, and must reach their limits anew.
            limits = [limit for limit in held if limit.is_confounded] + confounded
            again = _solve_held(model, problem, limits, solve)
            if again.settled or _Search(model, problem, factors, start, again).any_other():
                fit, held = again, limits
                continue
            tried = [limit for limit in tried if not limit.is_confounded]
        # One that is not at its limit must not keep the others from theirs.
        for limits in [tried, *([each] for each in tried if len(tried) > 1)] if tried else ():
            again = _solve_held(model, problem, held + limits, solve)
            if _is_as_likely(model, problem, fit, again, limits):
                fit, held = again, held + limits
                break
        else:
            loose = [limit for limit in running if limit.value is None]
            if loose and not (model.terms or held or fit.settled):
                fit = fit._replace(settled=_is_settled_apart_from(loose, model, problem, fit))
            return fit._replace(limits=held + loose)


def _is_settled_apart_from(
    limits: list[Limit], model: Model, problem: Problem, fit: Solution
) -> Any:
    """Whether a GLM's other parameters are at their maximum, with these where they have got to."""
    running = [limit.parameter for limit in limits]
    named = zip(model.free_own(), layout_of(model, problem).raw, strict=True)
    held = holding(GLMLikelihood(model, problem), [place for p, place in named if p in running])
    point = held.information(glm_vector(model, fit.at), Modes(fit.beta[:0], ()))
    return has_converged(point.gradient @ linalg.solve(point.curvature, point.gradient))


def _from_either_sign(model: Model, problem: Problem, solve: Solve) -> tuple[Model, Solution]:
    """At a variance of 0 a correlation has no slope, so the search cannot find a negative one."""
    fit = solve(model, problem)
    for k, term in enumerate(model.terms):
        if term.correlation == BUILT_IN["alternating"] and not np.any(fit.entries[k]):
            negative = term._replace(correlation=_NEGATIVE)
            other = model._replace(terms=(*model.terms[:k], negative, *model.terms[k + 1 :]))
            again = solve(other, problem)
            if again.settled and again.llf > fit.llf + 1e-3:
                model, fit = other, again
    return model, fit


def _is_as_likely(
    model: Model, problem: Problem, old: Solution, new: Solution, limits: list[Limit]
) -> bool:
    def llf(fit: Solution) -> Any:
        if model.terms:
            return fit.llf
        return log_likelihood_at(model, fit.at, problem._replace(held=fit.extra))

    if not (old.settled or new.settled):  # a further parameter may be running off
        return bool(llf(new) > llf(old))
    loss = negligible(problem, sum(limit.tolerance for limit in limits))
    return bool(new.settled and not llf(new) < llf(old) - loss)


def layout_of(model: Model, problem: Problem) -> Layout:
    """Each parameter's place in the solver's vector."""
    count = sum(fixed.design.width for fixed in problem.fixed[model.joint :])
    count += sum(term.free for term in model.terms) + len(model.free_own(problem.held))
    return split(model, np.arange(count), problem)


def distance_from_start(parameter: Parameter, value: Any, start: Any = None) -> Any:
    """On the scale of its link."""
    link, start = parameter.linked, parameter.start if start is None else start
    return link.unconstrain(np.asarray(value, float)) - link.unconstrain(np.asarray(start, float))


def _flat_error(parameter: Parameter, value: Any) -> float:
    """The standard error, on the link's scale, from which a parameter may have run off."""
    if not parameter.has_no_bounds:
        return FLAT
    return float(np.clip(FLAT * abs(value - parameter.start), FLAT, UNKNOWN))


def flat_coefficients(design: Design, cov: np.ndarray) -> np.ndarray:
    """Which coefficients of a parameter's formula leave its link as good as unknown."""
    squares = np.diagonal(design.gram(np.ones(len(design.dense))))
    flat = np.diagonal(cov) * squares / len(design.dense) > FLAT**2
    # Columns that are nearly alike have large errors too, but those cancel in every row.
    return flat & (flat.any() and design.quadratic(cov).max() > FLAT**2)


class _Search:
    """Finds the parameters of a fit that may have run off. On most fits it computes nothing."""

    def __init__(
        self,
        model: Model,
        problem: Problem,
        factors: Sequence[Any],
        start: Any,
        fit: Solution,
    ) -> None:
        self.model, self.problem, self.factors, self.start = model, problem, factors, start
        self.at, self.joint, self.settled = fit.at, fit.joint, bool(fit.settled)
        self.errors, self.entries, self.standard = fit.extra_bse, fit.entries, fit.standard

    def limits(self) -> Iterator[Limit]:
        for parameter in self.model.free_own():
            yield from self._of_family(parameter)
        linked = [p for p in self.model.family.parameters if p.name in self.model.linked]
        for r, parameter in enumerate(linked):
            yield from self._of_formula(r, parameter)
        for k, term in enumerate(self.model.terms):
            if term.shape_parameters and np.any(self.entries[k]):
                yield from self._of_correlation(k) if term.correlation else self._of_law(k)

    def any_other(self) -> bool:
        """Whether a parameter can be held, other than a confounded correlation."""
        return any(each.value is not None and not each.is_confounded for each in self.limits())

    def _origin(self, parameter: Parameter) -> Any:
        """Where the search starts. A dispersion has the response's units."""
        family, (design, rows, *_) = self.model.family, self.problem
        if parameter.name != family.dispersion:
            return np.float64(parameter.start)
        return start_extra(family, design.dot(self.start) + rows.offset, rows, {})[parameter.name]

    def _of_family(self, parameter: Parameter) -> Iterator[Limit]:
        value, link = self.at.extra[parameter.name], parameter.linked
        if parameter.may_be_infinite and value > INFINITE:
            yield Limit(parameter, 1)
            return
        error = self.errors.get(parameter.name, 0.0) / link.stretch(link.unconstrain(value))
        low, high = (end.reached_at for end in parameter.ends)
        is_reached = (low is not None and value < low) or (high is not None and value > high)
        flat, vanishes = (
            is_reached or not error < _flat_error(parameter, value),
            may_vanish(self.model, self.problem, parameter),
        )
        is_pearsons = not self.model.terms and has_lone_dispersion(self.model, ())
        if is_pearsons or (self.settled and not (flat or vanishes)):
            return
        origin = self._origin(parameter)
        distance = distance_from_start(parameter, value, origin)
        if not abs(distance) > (_FAR if self.settled and not flat else 3):
            return
        side = int(np.sign(distance))
        if parameter.may_be_infinite and side > 0:
            return
        # Further out, `is_exponential` takes a family for its limit.
        depth = DISPERSION_DEPTH if parameter.name == self.model.family.dispersion else DEPTH
        depth = _FAR if is_reached else depth
        held = link.constrain(link.unconstrain(origin) + side * depth)
        # Holding a GLM's last other parameter would make its dispersion Pearson's.
        if self.model.terms or not has_lone_dispersion(self.model, [parameter.name]):
            # In the user's units a long way from the start is no sign of noise.
            tolerance = 0.01 if parameter.has_no_bounds else self._tolerance(distance, vanishes)
            yield Limit(parameter, side, None, held, tolerance)
        if flat or not self.settled:
            yield Limit(parameter, side)

    def _tolerance(self, distance: float, vanishes: bool) -> float:
        """Beyond the point where it is held, the first fit's likelihood may be noise."""
        if abs(distance) < _DEPTH:
            return 0.01
        return (0.5 if vanishes else 0.01) if self.settled else 1e300

    def _of_formula(self, r: int, parameter: Parameter) -> Iterator[Limit]:
        """Holds the coefficients that only the rows at the limit determine."""
        (design, offset), beta = self.problem.linked[r], self.at.linked[r]
        vanishes = may_vanish(self.model, self.problem, parameter)
        has_errors = self.joint is None or np.isfinite(self.joint).all()
        if not len(beta) or (self.settled and has_errors and not vanishes):
            return
        origin = parameter.linked.unconstrain(self._origin(parameter))
        distances = design.dot(beta) + offset - origin
        distance = distances[abs(distances).argmax()]
        gram = design.gram(np.ones(len(offset)))
        shares, axes = eigh(design.gram((abs(distances) < _FAR).astype(float)), gram)
        if shares[0] > 1e-10:
            return
        lost = axes[:, shares <= 1e-10]
        depth = _DEPTH - 3 * vanishes  # β's errors then come from differences, which need digits
        shifts = np.where(abs(distances) < _FAR, 0, np.sign(distances) * depth - distances)
        held = beta + lost @ (lost.T @ design.transposed_dot(shifts))
        tolerance = self._tolerance(distance, vanishes)
        yield Limit(
            parameter, int(np.sign(distance)), None, held, tolerance, axes[:, shares > 1e-10]
        )

    def _of_law(self, k: int) -> Iterator[Limit]:
        places = layout_of(self.model, self.problem).shapes[k]
        named = zip(self.model.terms[k].shape_parameters, self.at.shapes[k], places, strict=True)
        for parameter, raw, place in named:
            distance = distance_from_start(parameter, parameter.constrain(raw))
            flat = _flat_error(parameter, parameter.constrain(raw))
            if self.joint is not None and self.joint[place, place] > flat**2 and abs(distance) > 3:
                yield Limit(parameter, int(np.sign(distance)), k)

    def _of_correlation(self, k: int) -> Iterator[Limit]:
        term, raw = self.model.terms[k], np.asarray(self.at.shapes[k])
        origin = np.array([p.unconstrain(np.float64(p.start)) for p in term.shape_parameters])
        distances = raw - origin
        j = int(abs(distances).argmax())
        limit = Limit(term.shape_parameters[j], int(np.sign(distances[j])), k)
        if abs(distances[j]) < 0.5:
            return
        least = partial(least_correlation, self.factors[k])
        if self.factors[k].size == 1 and (alike := least(raw)) > _HALF:
            # Then most of the variance is one level for all rows, which the intercept has too.
            # It can grow without end, and with it a premium that averages over the effects.
            common = alike * self.at.roots[k][0, 0] ** 2
            harmless = self.model.family.link == IDENTITY and not term.predictor
            harmless |= (self.model.is_unitless or term.predictor > 0) and common < 0.5
            if not harmless or (alike > _ALIKE and (abs(distances[j]) > _FAR or not self.settled)):
                path = (origin + t * distances / abs(distances[j]) for t in np.arange(-2, 20, 0.25))
                bound = _ALIKE if harmless else self._most_correlation(k)
                held = next((point for point in path if least(point) > bound), raw)
                yield limit._replace(value=held, tolerance=np.inf)
                return
        # Unrelated effects are reached long before the parameter is far out.
        if abs(distances[j]) > _FAR or (abs(distances[j]) > 2 and self._are_unrelated(k)):
            held = np.where(np.arange(len(raw)) == j, origin + limit.side * _DEPTH, raw)
            yield limit._replace(value=held)

    def _most_correlation(self, k: int) -> float:
        """The steeper the trend, the less of its variance may be common to all the effects."""
        if not (self.model.is_unitless or self.model.terms[k].predictor):
            return _HALF
        spread = np.var(self.standard[k] @ np.transpose(self.at.roots[k]))
        return float(np.clip(_HALF * _GENTLE / spread, 0.05, _HALF))

    def _are_unrelated(self, k: int) -> bool:
        if field := self.problem.groupings[k].field:
            nearest = np.min(field.distances, where=field.apart, initial=np.inf).reshape(1, 1)
            correlation: Any = self.model.terms[k].correlation
            given = correlation, self.at.shapes[k], nearest, np.zeros((1, 1))
            return bool(abs(correlations(*given)) < 1 - _ALIKE)
        root = np.asarray(self.at.bases[k])
        return bool(abs(np.tril(root, -1)).max() < (1 - _ALIKE) * root[0, 0])


def least_correlation(factor: Any, raw: np.ndarray) -> float:
    """Among the outermost points of a term's `basis`, and some others, by its `correlation`."""
    points = factor.basis.scaled()
    reaches = np.column_stack([points, points.sum(axis=1), points[:, 0] - points[:, -1]])
    chosen = [*reaches.argmin(axis=0), *reaches.argmax(axis=0), 0, 1]
    chosen += list(np.linspace(0, len(points) - 1, _SAMPLED_POINTS).astype(int))
    return float(correlations(factor.correlation, raw, points[chosen], points[chosen]).min())


@dataclasses.dataclass(frozen=True)
class _HeldCorrelation:
    """Unlike a closure it can be compared, so its compiled programs are found again."""

    function: Callable
    values: tuple[tuple[str, float], ...]

    def __call__(self, a: Any, b: Any) -> Any:
        return self.function(a, b, **dict(self.values))


def _solve_held(model: Model, problem: Problem, limits: list[Limit], solve: Solve) -> Solution:
    """The fit with these parameters held, in the whole model's layout."""
    terms, linked, held = list(model.terms), list(problem.linked), {}
    for limit in limits:
        if limit.term is not None:
            correlation = terms[limit.term].correlation
            assert correlation is not None
            values = tuple(
                (name, float(v)) for name, v in correlation.constrained(limit.value).items()
            )
            fixed = Correlation(_HeldCorrelation(correlation.function, values))
            terms[limit.term] = terms[limit.term]._replace(correlation=fixed)
        elif limit.free is not None:
            design, offset = linked[r := model.linked.index(limit.parameter.name)]
            columns = np.empty((len(offset), limit.free.shape[1]), order="F")
            for j, direction in enumerate(limit.free.T):
                columns[:, j] = design.dot(direction)
            linked[r] = Fixed(Design(columns), offset + design.dot(limit.value))
        else:
            held[limit.parameter.name] = np.asarray(limit.value)
    smaller = model._replace(terms=tuple(terms))
    reduced = problem._replace(held=held, linked=tuple(linked), distinct=None)
    fit = solve(smaller, with_distinct_rows(smaller, reduced))

    # Each block of `carry` takes its part of the smaller vector into the whole one.
    layout, shapes, betas = layout_of(model, problem), list(fit.at.shapes), list(fit.at.linked)
    entries, of_shapes, of_linked = ([np.eye(len(p)) for p in part] for part in layout[1:4])
    for limit in limits:
        if limit.term is not None:
            shapes[limit.term] = limit.value
            of_shapes[limit.term] = np.zeros((len(limit.value), 0))
        elif limit.free is not None:
            r = model.linked.index(limit.parameter.name)
            betas[r], of_linked[r] = limit.value + limit.free @ betas[r], limit.free
    joint = fit.joint
    if joint is not None:
        of_family = np.eye(len(layout.raw))[:, [p.name not in held for p in model.free_own()]]
        pairs = [block for pair in zip(entries, of_shapes, strict=True) for block in pair]
        carry = block_diag(np.eye(len(layout.beta)), *pairs, *of_linked, of_family)
        joint = carry @ joint @ carry.T
        for limit in (limit for limit in limits if limit.free is not None):
            places = layout.linked[r := model.linked.index(limit.parameter.name)]
            gram = problem.linked[r].design.gram(np.ones(len(problem.rows.y)))
            lost = np.linalg.inv(gram) - limit.free @ limit.free.T  # type: ignore[union-attr]
            joint[np.ix_(places, places)] += 1e6 * len(problem.rows.y) * lost
    errors = dict.fromkeys(held, np.nan) | fit.extra_bse
    at = fit.at._replace(shapes=tuple(shapes), linked=tuple(betas))
    return fit._replace(extra_bse=errors, at=at, joint=joint)

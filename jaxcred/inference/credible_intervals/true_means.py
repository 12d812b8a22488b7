"""The posterior of a mixed model's true means, with the error of all its parameters.

At given variances, Laplace's method gives each mean's first three cumulants, with β integrated out
under a flat prior. The fit's own criterion then weighs the variances.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxcred.engine import (
    Blocks,
    Cases,
    Cholesky,
    Design,
    Expansion,
    HLikelihood,
    LawPrior,
    Model,
    Modes,
    NewRows,
    Parameters,
    Problem,
    Side,
    Targets,
    WarmStart,
    block_sparse,
    choose_objective,
    coefficients,
    least_curvature,
    mean_less_mode,
    normal_average,
    row_covariances,
    scaled,
    shifted,
    sides,
    split,
    sums,
    transformed,
    unpack,
)
from jaxcred.inference.credible_intervals.averaging import Visit, average, average_with_noise
from jaxcred.inference.credible_intervals.mixtures import Mixture, Moments
from jaxcred.inference.credible_intervals.scales import (
    Scale,
    averaged,
    mean_slopes,
    unit_count,
)
from jaxcred.solvers import linalg
from jaxcred.solvers.linalg import definite
from jaxcred.solvers.newton import Evaluation, Newton
from jaxcred.solvers.separable import SeparableNewton

_NEAR = 1.0  # a Newton decrement in β, within which one more step is as good as exact
Kriging = Callable[[Parameters], NewRows]


class _Step(NamedTuple):
    """Where a visit ended, for the next to start from."""

    params: np.ndarray
    modes: Modes
    gradient: np.ndarray


class _Around(NamedTuple):
    """h at its conditional modes, with β among its unknowns."""

    h: HLikelihood
    point: list[np.ndarray]
    expansion: Expansion
    factor: Cholesky


class _Cells(NamedTuple):
    """The pairs of a unit and a term's level that have rows."""

    of_row: np.ndarray
    unit: np.ndarray
    level: np.ndarray
    units: int


class TrueMeans:
    """`model` and `problem` are as fitted. `roomy` are the same with any new levels of the targets.

    Each unit of the targets lies in one level of the term `home`. `kriging` gives the targets'
    rows at other parameters, if they depend on them.
    """

    def __init__(
        self,
        model: Model,
        problem: Problem,
        roomy: tuple[Model, Problem],
        targets: Targets,
        home: int,
        scale: Scale,
        kriging: Kriging | None = None,
    ) -> None:
        self._kriging = kriging
        self._factored: Any = None  # H's factor at the estimates, which guides every later search
        self._objective, self._targets = choose_objective(model, problem), targets
        self._home, self._scale, self._count = home, scale, len(model.terms)
        pairs = zip(model.terms, roomy[0].terms, strict=True)
        terms = tuple(term._replace(levels=wide.levels) for term, wide in pairs)
        self._known = Model(model.family, terms, "known", linked=model.linked)
        wide = targets.new_rows.widened(roomy[1])
        # A level without data follows its law, for which the fit lets the normal stand in.
        self._wide = wide._replace(
            groupings=tuple(g._replace(present=np.ones_like(g.present)) for g in wide.groupings)
        )
        self._empty = [~grouping.present for grouping in wide.groupings]
        self._sides = sides(self._known, targets.new_rows.groupings, targets.fixed[0].design)
        self._cells: list[_Cells] = []  # of each side, kept from one visit to the next
        self._level = group = self._sides[home].group
        if targets.level is not None and group is not None:
            self._level = np.zeros(unit_count(targets), np.intp)
            self._level[targets.level] = group

    def mixture(
        self, params: np.ndarray, modes: Modes, curvature: np.ndarray, limits: Collection[str]
    ) -> Mixture:
        """Around the estimates, whose information is `curvature`. `limits` are at their limit."""
        model, problem, width = (
            self._objective.model,
            self._objective.problem,
            self._objective.width,
        )
        others, cov = params[width:], np.zeros((0, 0))
        centre = self._visit(others, Visit(0.0, None, _Step(params, modes, 0 * params)))  # type: ignore[arg-type]
        if len(others):
            side = curvature[:width, width:]
            curvature = curvature[width:, width:] - side.T @ np.linalg.solve(
                curvature[:width, :width], side
            )
            cov = np.linalg.inv(definite(curvature, least_curvature(model, params, problem)))
        places = split(model, np.arange(len(params)) - width, problem).entries
        order = sorted(range(self._count), key=lambda k: k != self._home)
        spreads = [j for k in order for j in places[k][np.equal(*model.terms[k].entries)]]
        names = [parameter.name for parameter in model.free_own(problem.held)]
        if model.family.dispersion not in names:
            return average(self._visit, centre, others, cov, spreads, problem.plan.is_costly)
        noise = len(others) - len(names) + names.index(model.family.dispersion)
        vanished = model.family.dispersion in limits
        return average_with_noise(self._visit, centre, others, cov, spreads, noise, vanished)

    def _visit(self, others: np.ndarray, near: Visit) -> Visit:
        objective, (start, modes, slope) = self._objective, near.carry
        model, width = objective.model, objective.width

        def in_beta(beta: np.ndarray, last: tuple) -> Evaluation:
            params = np.concatenate([beta, others])
            whole = objective.evaluate(params, WarmStart(last[0], factored=self._factored))
            if self._factored is None and objective.problem.plan.is_costly:
                self._factored = whole.carry.factored
            if not np.isfinite(whole.value + whole.gradient.sum()):
                return Evaluation(np.float64(np.nan), np.nan * beta, np.eye(width), last)
            around = self._expand(unpack(model, params, objective.problem), whole.carry.modes)
            carry = whole.carry.modes, whole.gradient, around
            schur = around.factor.schur[:width, :width]
            return Evaluation(whole.value, whole.gradient[:width], schur, carry)

        beta, state = Newton(in_beta, carry=(modes,), tol=_NEAR, maxiter=30).run(start[:width])
        if not state.error <= _NEAR:
            return near._replace(value=np.nan)
        (modes, gradient, around), value = state.point.carry, state.point.value + state.error / 2
        params = np.concatenate([beta + state.direction, others])
        if model.is_linearised:  # its equations have no objective, so add up their slopes
            value = near.value + (slope + gradient) @ (params - start) / 2
        elif not model.restricted:
            value -= linalg.logdet(around.factor.schur) / 2
        return Visit(value, self._moments(around, gradient[:width]), _Step(params, modes, gradient))

    def _expand(self, at: Parameters, modes: Modes) -> _Around:
        at = at._replace(beta=coefficients(self._objective.model, at, modes))
        h, point, count = HLikelihood(self._known, at, self._wide), [], self._count + 1
        for k, (u, term) in enumerate(zip(modes.effects, self._known.terms, strict=True)):
            point.append(np.concatenate([u, np.zeros((term.levels - len(u), term.width))]))
            if isinstance(prior := h.prior(k), LawPrior) and self._empty[k].any():
                point[k][self._empty[k]] = _mode(prior)
        expansion = h.third_order(point, count)
        blocks = expansion.hessian_blocks
        factor = h.factor(blocks, expansion.priors)
        if not np.isfinite(factor.logdet + linalg.logdet(factor.schur)):
            blocks = h.second_order(point, hessians=count, weights="safe").hessian_blocks
            factor = h.factor(blocks, expansion.priors)
        return _Around(h, point, expansion, factor)

    def _moments(self, around: _Around, beta_score: np.ndarray) -> Moments:
        model, targets, at = self._known, self._targets, around.h.at
        if self._kriging is not None:
            targets = self._targets = targets._replace(new_rows=self._kriging(at))
            self._sides = sides(model, targets.new_rows.groupings, targets.fixed[0].design)
            self._cells = []
        inverse = around.factor.selected_inverse()
        means = scaled(at, self._means(around, inverse, beta_score))
        cases = targets.cases(at)
        cases = cases._replace(etas=shifted(cases.etas, self._sides, means))
        rates, *slopes = mean_slopes(model, cases)
        mean, inverse = averaged(targets, rates), transformed(at.roots, inverse)
        given_beta, variance = self._variances(around, inverse, slopes)
        for k, left in targets.new_rows.unexplained.items():
            more = averaged(targets, slopes[model.terms[k].predictor] * np.sqrt(left)) ** 2
            variance = variance + more
        stretch, rise = self._scale.slope(mean), averaged(targets, slopes[0])
        third = self._third(around, inverse, given_beta / rise**2) * (rise * stretch) ** 3
        if targets.level is not None and not (model.is_linear or self._is_lone_intercept):
            mean = self._convex_mean(cases, inverse, slopes, given_beta)
        return Moments(self._scale.forward(mean), variance * stretch**2, np.nan_to_num(third))

    @property
    def _is_lone_intercept(self) -> bool:
        return self._known.is_scalar and self._sides[0].Z is None

    def _means(self, around: _Around, inverse: Blocks, beta_score: np.ndarray) -> list[np.ndarray]:
        """The means of u, corrected for skew, and how far β's lies from where it is."""
        h, point, expansion, factor = around
        if self._objective.profiles_beta:
            if self._known.is_linear:
                return [*point, 0 * h.at.beta[None]]
            steps = mean_less_mode(h, expansion, factor, inverse, self._count + 1)
        else:  # the marginal likelihood's slope in β allows for the skew already
            steps = [*mean_less_mode(h, expansion, factor, inverse, self._count), 0]
        newton = factor.solve(
            [*expansion.gradient, beta_score[None] if len(beta_score) else 0 * h.at.beta[None]]
        )
        return [u + a + b for u, a, b in zip([*point, 0], steps, newton, strict=True)]

    def _variances(self, around: _Around, inverse: Blocks, slopes: list) -> tuple:
        """Of each unit's mean: given β, and in all."""
        own, targets, roots = self._sides, self._targets, around.h.at.roots
        if targets.level is not None:
            weights = [np.where(targets.share > 0, targets.share * slope, 0) for slope in slopes]
            if self._count > 1 or self._known.terms[0].sparse:
                self._cells = self._cells or [_cells(side, targets) for side in own]
                parts = zip(own, [*roots, None], self._cells, strict=True)
                return around.factor.sum_variances([_loads(*part, weights) for part in parts])
            # With one term, a unit's rows add up to one row.
            count, slopes = unit_count(targets), [1.0]
            summed = [Design(sums(s.Z, weights[s.predictor], targets.level, count)) for s in own]
            own = [
                side._replace(Z=Z, group=group, predictor=0)
                for side, Z, group in zip(own, summed, (self._level, None), strict=True)
            ]
        whole = around.factor.selected_inverse(linalg.inverse(around.factor.schur))
        effects = {pair: block for pair, block in inverse.items() if pair[1] < self._count}
        return tuple(
            _forms(row_covariances(own, blocks), slopes)
            for blocks in (effects, transformed(roots, whole))
        )

    def _third(self, around: _Around, inverse: Blocks, most: np.ndarray) -> Any:
        """η's third cumulant from the level's own intercept, whose variance counts up to `most`."""
        k, (h, _, expansion, *_) = self._home, around
        side, prior = self._sides[k], expansion.priors[k].partials
        if side.Z is not None or side.predictor or h.model.terms[k].sparse or self._level is None:
            return 0.0
        third: Any = sum(
            sums(None, rows[0, 0, 0], tile.groupings[k].group, side.levels)[:, 0]
            for rows, tile in zip(expansion.rows, h.tiles, strict=True)
        )
        if prior is not None:
            third = third + prior[0, 0, 0] / h.at.roots[k][0, 0] ** 3
        return third[self._level] * np.minimum(inverse[k, k][self._level, 0, 0], most) ** 3

    def _convex_mean(self, cases: Cases, inverse: Blocks, slopes: list, shared: np.ndarray) -> Any:
        """The part of the rows' variance that averages out within a unit still raises its mean."""
        targets = self._targets
        effects = {pair: block for pair, block in inverse.items() if pair[1] < self._count}
        covariances = row_covariances(self._sides, effects)
        most = averaged(targets, np.sqrt(np.maximum(_forms(covariances, slopes), 0))) ** 2
        apart = np.clip(np.nan_to_num(1 - shared / most), 0, 1)[targets.level]
        rates = normal_average(self._known, cases, {k: apart * v for k, v in covariances.items()})
        return averaged(
            targets, np.where(np.isnan(rates), mean_slopes(self._known, cases)[0], rates)
        )


def _mode(prior: LawPrior) -> np.ndarray:
    """A level without data sits at its law's mode, which need not be zero."""
    prior, reach = replace(prior, present=np.ones(1, bool)), 1 / abs(prior.spread)

    def evaluate(u: np.ndarray) -> tuple:
        value, score, precision, _ = prior.derivatives(u)
        return value[0], score, np.clip(score / abs(precision), -reach, reach)

    return SeparableNewton(evaluate, tol=1e-8).solve(np.zeros((1, 1)))


def _cells(side: Side, targets: Targets) -> _Cells:
    keys = targets.level.astype(np.int64) * side.levels + (0 if side.group is None else side.group)
    pairs, of_row = np.unique(keys, return_inverse=True)
    return _Cells(of_row, pairs // side.levels, pairs % side.levels, unit_count(targets))


def _loads(side: Side, root: Any, cells: _Cells, weights: list[np.ndarray]) -> Any:
    """Each unit's slopes in one term's standardised effects, as a sparse matrix."""
    summed = sums(side.Z, weights[side.predictor], cells.of_row, len(cells.unit))
    summed = summed if root is None else summed @ root
    return block_sparse(summed[:, None], cells.unit, cells.level, (cells.units, side.levels))


def _forms(covariances: Any, slopes: list) -> Any:
    return sum((1 + (r != s)) * slopes[r] * slopes[s] * c for (r, s), c in covariances.items())

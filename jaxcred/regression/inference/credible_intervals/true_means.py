"""The posterior of a mixed model's true means, with the error of all its parameters.

At given variances, Laplace's method gives each mean's first three cumulants, with β integrated out
under a flat prior. The fit's own criterion then weighs the variances.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxcred.models.averaging import Visit, average, definite
from jaxcred.models.design import Design, sums
from jaxcred.models.mixed import hierarchical as h
from jaxcred.models.mixed import marginal, routes
from jaxcred.models.mixed.averages import Cases, normal_average
from jaxcred.models.mixed.blocks import Blocks
from jaxcred.models.mixed.combinations import sum_variances
from jaxcred.models.mixed.elimination import Factored
from jaxcred.models.mixed.information import derivatives
from jaxcred.models.mixed.rerating import Targets
from jaxcred.models.mixed.true_means import Scale, averaged, mean_slopes, unit_count
from jaxcred.models.mixtures import Mixture, Moments
from jaxcred.models.specification import Model, Modes, Parameters, Problem, split, unpack
from jaxcred.solvers import linalg

_NEAR = 1.0  # a Newton decrement in β, within which one more step is as good as exact


def least_curvature(model: Model, params: np.ndarray, problem: Problem) -> np.ndarray:
    """For all but β: keeps a standard error finite where the likelihood is flat."""
    layout, weight = split(model, params, problem), problem.rows.weight
    parts = []
    for entries, shapes in zip(layout.entries, layout.shapes, strict=True):
        parts += [np.eye(len(entries)) / max(1, entries @ entries), np.eye(len(shapes)) / 2]
    parts += [design.gram(weight / weight.sum()) / 9 for design, _ in problem.linked]
    return block_diag(*parts, np.eye(len(layout.raw)) / 2)


class _Step(NamedTuple):
    """Where a visit ended, for the next to start from."""

    params: np.ndarray
    modes: Modes
    gradient: np.ndarray


class _Expansion(NamedTuple):
    given: h.Given
    point: list[np.ndarray]
    local: h.Local
    bends: Blocks
    factored: Factored


class TrueMeans:
    """`model` and `problem` are as fitted. `roomy` are the same with any new levels of the targets.

    Each unit of the targets lies in one level of the term `home`.
    """

    def __init__(
        self,
        model: Model,
        problem: Problem,
        roomy: tuple[Model, Problem],
        targets: Targets,
        home: int,
        scale: Scale,
    ) -> None:
        self._model, self._problem, self._targets = model, problem, targets
        self._home, self._scale, self._count = home, scale, len(model.terms)
        self._width = 0 if model.joint else problem.design.width
        pairs = zip(model.terms, roomy[0].terms, strict=True)
        terms = tuple(term._replace(levels=wide.levels) for term, wide in pairs)
        self._known = Model(model.family, terms, "known", linked=model.linked)
        wide = targets.probes.widened(roomy[1])
        # A level without data follows its law, for which the fit lets the normal stand in.
        self._wide = wide._replace(
            groupings=tuple(g._replace(present=np.ones_like(g.present)) for g in wide.groupings)
        )
        self._empty = [~grouping.present for grouping in wide.groupings]
        self._sides = h.sides(self._known, targets.probes.groupings, targets.fixed[0].design)
        self._level = group = self._sides[home].group
        if targets.level is not None and group is not None:
            self._level = np.zeros(unit_count(targets), np.intp)
            self._level[targets.level] = group

    def mixture(self, params: np.ndarray, modes: Modes) -> Mixture:
        model, problem, width = self._model, self._problem, self._width
        others, cov = params[width:], np.zeros((0, 0))
        centre = self._visit(others, Visit(0.0, None, _Step(params, modes, 0 * params)))  # type: ignore[arg-type]
        if len(others):
            bend = derivatives(model, params, modes, problem).curvature
            side = bend[:width, width:]
            bend = bend[width:, width:] - side.T @ np.linalg.solve(bend[:width, :width], side)
            cov = np.linalg.inv(definite(bend, least_curvature(model, params, problem)))
        places = split(model, np.arange(len(params)) - width, problem).entries
        order = sorted(range(self._count), key=lambda k: k != self._home)
        spreads = [j for k in order for j in places[k][np.equal(*model.terms[k].entries)]]
        return average(self._visit, centre, others, cov, spreads)

    def _visit(self, others: np.ndarray, near: Visit) -> Visit:
        model, width, (start, modes, slope) = self._model, self._width, near.carry
        params = np.concatenate([start[:width], others])
        for _ in range(8):
            found = routes.evaluate(model, params, modes, self._problem)
            if not np.isfinite(found.value + found.gradient.sum()):
                return near._replace(value=np.nan)
            modes, pull = found.carry.modes, found.gradient[:width]
            around = self._expand(unpack(model, params, self._problem), modes)
            step = linalg.solve(around.factored.schur, pull) if width else pull
            gain = pull @ step
            params = np.concatenate([params[:width] + step / max(1, gain / 25) ** 0.5, others])
            if not gain > _NEAR:
                break
        value = found.value + gain / 2
        if model.is_linearised:  # its equations have no objective, so add up their slopes
            value = near.value + (slope + found.gradient) @ (params - start) / 2
        elif not model.restricted:
            value -= linalg.logdet(around.factored.schur) / 2
        return Visit(value, self._moments(around, pull), _Step(params, modes, found.gradient))

    def _expand(self, at: Parameters, modes: Modes) -> _Expansion:
        at = at._replace(beta=h.coefficients(self._model, at, modes))
        given = h.Given(self._known, at, self._wide)
        point = [
            np.concatenate([u, np.zeros((term.levels - len(u), term.width))])
            for u, term in zip(modes.effects, self._known.terms, strict=True)
        ]
        point = self._without_data(given, point)
        local = marginal.third_order(given, point, self._count + 1)
        bends, factored = local.bends, given.factor(local.bends, local.priors)
        if not np.isfinite(factored.logdet + linalg.logdet(factored.schur)):
            bends = h.second_order(given, point, bends=self._count + 1, weights="safe").bends
            factored = given.factor(bends, local.priors)
        return _Expansion(given, point, local, bends, factored)

    def _without_data(self, given: h.Given, point: list[np.ndarray]) -> list[np.ndarray]:
        """Moves the levels without data to their law's mode, which need not be zero."""
        for k, (term, empty) in enumerate(zip(self._known.terms, self._empty, strict=True)):
            reach = 1 / abs(given.at.roots[k][0, 0])
            for _ in range(30 if empty.any() and not term.is_normal else 0):
                prior: Any = given.priors(point, ((0, 0),))[k]
                step = np.where(empty, np.clip(prior[0,] / abs(prior[0, 0]), -reach, reach), 0)
                point[k] = point[k] + step[:, None]
                if not (abs(step * prior[0,]) > 1e-8).any():
                    break
        return point

    def _moments(self, around: _Expansion, pull: np.ndarray) -> Moments:
        model, targets, at = self._known, self._targets, around.given.at
        inverse = around.factored.inverse()
        means = h.scaled(at, self._means(around, inverse, pull))
        cases = targets.cases(at)
        cases = cases._replace(etas=h.shifted(cases.etas, self._sides, means))
        rates, *slopes = mean_slopes(model, cases)
        mean, inverse = averaged(targets, rates), h.transformed(at.roots, inverse)
        given_beta, variance = self._variances(around, inverse, slopes)
        for k, left in targets.probes.unexplained.items():
            more = averaged(targets, slopes[model.terms[k].predictor] * np.sqrt(left)) ** 2
            variance = variance + more
        stretch, rise = self._scale.slope(mean), averaged(targets, slopes[0])
        third = self._third(around, inverse, given_beta / rise**2) * (rise * stretch) ** 3
        if targets.level is not None and not (model.is_linear or self._is_lone_intercept):
            mean = self._convex_mean(cases, inverse, slopes, given_beta)
        return Moments(self._scale.forward(mean), variance * stretch**2, np.nan_to_num(third))

    @property
    def _is_lone_intercept(self) -> bool:
        return self._count == 1 and self._sides[0].Z is None

    def _means(self, around: _Expansion, inverse: Blocks, pull: np.ndarray) -> list[np.ndarray]:
        """The means of u, corrected for skew, and how far β's lies from where it is."""
        given, point, local, _, factored = around
        if self._known.is_linear and self._model.joint:
            return [*point, 0 * given.at.beta[None]]
        tilts = marginal.tilts(given, local, inverse, self._known.random, self._count + 1)[1]
        right = [tilt + slope for tilt, slope in zip(tilts, local.slopes, strict=False)]
        if self._model.joint:
            steps = factored.solve([*right, tilts[-1]])
        else:  # the marginal likelihood's slope in β allows for the skew already
            *steps, last = factored.solve([*(0 * u for u in point), pull[None]])
            steps = [*(a + b for a, b in zip(steps, factored.solve(right), strict=True)), last]
        return [*(u + step for u, step in zip(point, steps, strict=False)), steps[-1]]

    def _variances(self, around: _Expansion, inverse: Blocks, slopes: list) -> tuple:
        """Of each unit's mean: given β, and in all."""
        own, targets, roots = self._sides, self._targets, around.given.at.roots
        if targets.level is not None:
            weights = [np.where(targets.share > 0, targets.share * slope, 0) for slope in slopes]
            if self._count > 1:
                given = (targets.level, self._blocks(around), around.factored, self._wide.plan)
                return sum_variances(own, roots, weights, *given)
            # With one term, a unit's rows add up to one row.
            count, slopes = unit_count(targets), [1.0]
            summed = [Design(sums(s.Z, weights[s.predictor], targets.level, count)) for s in own]
            own = [
                side._replace(Z=Z, group=group, predictor=0)
                for side, Z, group in zip(own, summed, (self._level, None), strict=True)
            ]
        whole = around.factored.inverse(linalg.inverse(around.factored.schur))
        effects = {pair: block for pair, block in inverse.items() if pair[1] < self._count}
        return tuple(
            _forms(h.row_covariances(own, blocks), slopes)
            for blocks in (effects, h.transformed(roots, whole))
        )

    def _blocks(self, around: _Expansion) -> Blocks:
        """H, as `Given.factor` makes it."""
        turned = h.transformed([root.T for root in around.given.at.roots], around.bends)
        blocks, last = {pair: -block for pair, block in turned.items()}, self._count
        for k, prior in enumerate(around.local.priors):
            unit = np.eye(blocks[k, k].shape[1])
            blocks[k, k] += unit if prior is None else -prior[0, 0][:, None, None]
        if self._wide.anchor is not None:
            blocks[last, last] += np.diag(self._wide.anchor.precision)
        return blocks

    def _third(self, around: _Expansion, inverse: Blocks, most: np.ndarray) -> Any:
        """η's third cumulant from the level's own intercept, whose variance counts up to `most`."""
        k, (given, _, local, *_) = self._home, around
        side, prior = self._sides[k], local.priors[k]
        if side.Z is not None or side.predictor or self._level is None:
            return 0.0
        bend: Any = sum(
            sums(None, rows[0, 0, 0], tile.groupings[k].group, side.levels)[:, 0]
            for rows, tile in zip(local.rows, given.tiles, strict=True)
        )
        if prior is not None:
            bend = bend + prior[0, 0, 0] / given.at.roots[k][0, 0] ** 3
        return bend[self._level] * np.minimum(inverse[k, k][self._level, 0, 0], most) ** 3

    def _convex_mean(self, cases: Cases, inverse: Blocks, slopes: list, shared: np.ndarray) -> Any:
        """The part of the rows' variance that averages out within a unit still raises its mean."""
        targets = self._targets
        effects = {pair: block for pair, block in inverse.items() if pair[1] < self._count}
        covariances = h.row_covariances(self._sides, effects)
        most = averaged(targets, np.sqrt(np.maximum(_forms(covariances, slopes), 0))) ** 2
        apart = np.clip(np.nan_to_num(1 - shared / most), 0, 1)[targets.level]
        rates = normal_average(self._known, cases, {k: apart * v for k, v in covariances.items()})
        return averaged(
            targets, np.where(np.isnan(rates), mean_slopes(self._known, cases)[0], rates)
        )


def _forms(covariances: Any, slopes: list) -> Any:
    return sum((1 + (r != s)) * slopes[r] * slopes[s] * c for (r, s), c in covariances.items())

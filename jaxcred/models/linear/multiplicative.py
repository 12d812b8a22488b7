"""A log-link GLM and Jewell's credibility in turns (Ohlsson, 2008), on NumPy arrays.

A row's mean is m·U, where m is the GLM's and U is its group's multiplier, of mean 1. So y / m
follows the credibility model, with the weight w·m² / V(m).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcred.engine import Design, Model, Problem, Solution, solve_glm
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.models.linear.experience import summarise
from jaxcred.models.linear.hierarchy import JewellFit, solve_hierarchy
from jaxcred.solvers.drivers import report

_TOLERANCE = 1e-10  # on a turn's typical change in a row's log mean
_TURNS = 200
_MEMORY = 12


class Nesting(NamedTuple):
    """The groups, as `fit_jewell` takes them, and the variances that are given."""

    group: np.ndarray
    sizes: tuple[int, ...]
    parents: tuple[np.ndarray, ...]
    between: Sequence[float | None]
    within: float | None


class MultiplicativeFit(NamedTuple):
    beta: np.ndarray
    credibility: JewellFit  # of the multipliers
    settled: bool


def standardised(
    family: Family, beta: np.ndarray, problem: Problem, extra: Extra
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's y / m, and its weight."""
    eta = problem.design.dot(beta) + problem.rows.offset
    weight = by_row.working_weight(family, eta, problem.rows, by_row.unit_dispersion(family, extra))
    return problem.rows.y * np.exp(-eta), weight


def fit_multiplicative(
    family: Family, problem: Problem, plain: Solution, nesting: Nesting
) -> MultiplicativeFit:
    """From the GLM without groups, whose estimates of the family's own parameters are kept.

    If the design holds a constant, the predictions add up to the claims.
    """
    design, rows, extra = problem.design, problem.rows, plain.extra
    constant = _constant(design, len(rows.y))
    # Where a coefficient has run off to −∞, rows show nothing, and are no degree of freedom.
    mean = np.exp(design.dot(plain.beta) + rows.offset)
    counted = plain.exists | (rows.y != 0) | (mean > 1e-6 * mean.mean())

    def rate(beta: np.ndarray) -> JewellFit:
        ratio, weight = standardised(family, beta, problem, extra)
        experience = summarise(ratio, nesting.group, nesting.sizes[-1], weight * counted)
        if nesting.within is not None:
            experience = experience._replace(within=np.float64(nesting.within))
        known = nesting.between, 1.0 if constant is None else None
        return solve_hierarchy(experience, nesting.parents, nesting.sizes, "ohlsson", *known)

    def with_offset(found: JewellFit) -> Problem:
        shift = np.log(found.levels[-1].premium / found.collective)[nesting.group]
        return problem._replace(rows=rows._replace(offset=rows.offset + shift), held=extra)

    weight = standardised(family, np.asarray(plain.beta), problem, extra)[1]
    sizes, axes = np.linalg.eigh(design.gram(counted * weight / weight.sum()))
    steady = _without_runaways(design, counted)
    metric = np.sqrt(np.maximum(sizes, 0))[:, None] * axes.T
    beta: Any
    mixer, beta, settled = _Anderson(metric), plain.beta, False
    for turn in range(_TURNS):
        report(f"credibility and the GLM, turn {turn + 1}")
        found = rate(beta)
        if not (found.levels[-1].premium > 0).all():
            return MultiplicativeFit(beta, found, False)
        glm = solve_glm(Model(family), with_offset(found), beta, llf=False)
        step = steady @ (glm.beta - beta)
        if constant is not None:  # the general level is the credibility model's collective
            step += constant * (np.log(found.collective) - (metric @ constant) @ (metric @ step))
            step = steady @ step  # the constant has a part that runs away too
        if settled := bool(glm.settled and np.linalg.norm(metric @ step) < _TOLERANCE):
            break
        beta = mixer.advance(beta, step)

    if constant is not None:
        total = rows.weight @ np.exp(design.dot(beta) + with_offset(found).rows.offset)
        beta = beta + constant * np.log(rows.weight @ rows.y / total)
    return MultiplicativeFit(beta, found, settled)


def held_multipliers(
    family: Family,
    problem: Problem,
    beta: np.ndarray,
    extra: Extra,
    nesting: Nesting,
    balance: float,
) -> JewellFit:
    """The multipliers at given parameters. See `find_balance` for `balance`."""
    unscaled = problem._replace(rows=problem.rows._replace(offset=problem.rows.offset - balance))
    ratio, weight = standardised(family, beta, unscaled, extra)
    experience = summarise(ratio, nesting.group, nesting.sizes[-1], weight)
    experience = experience._replace(within=np.float64(nesting.within))
    fixed = nesting.parents, nesting.sizes, "ohlsson", nesting.between
    return solve_hierarchy(experience, *fixed, 1.0)


def find_balance(
    family: Family, problem: Problem, beta: np.ndarray, extra: Extra, nesting: Nesting
) -> float:
    """The log of the factor by which a fit scaled its means, to add up to the claims.

    Before that scaling, the collective multiplier was 1.
    """
    from scipy.optimize import newton  # slow to import

    def excess(balance: float) -> float:
        outer = held_multipliers(family, problem, beta, extra, nesting, balance).levels[0]
        weight = outer.z if outer.z.any() else outer.weight
        return float(np.log(weight @ outer.observed / weight.sum()))

    if _constant(problem.design, len(problem.rows.y)) is None or abs(first := excess(0.0)) < 1e-9:
        return 0.0
    return float(newton(excess, 0.0, x1=-first, tol=1e-12))


def _constant(design: Design, count: int) -> np.ndarray | None:
    """The coefficients that add 1 to every row, if there are any."""
    if not design.width:
        return None
    ones = np.ones(count)
    found = np.linalg.solve(design.gram(ones), design.transposed_dot(ones))
    return found if np.abs(design.dot(found) - 1).max() < 1e-6 else None


def _without_runaways(design: Design, counted: np.ndarray) -> np.ndarray:
    """Projects a step on what the counted rows determine. The rest would run further each turn."""
    if counted.all():
        return np.eye(design.width)
    units = np.sqrt(np.diagonal(design.gram(np.ones(len(counted)))))
    sizes, axes = np.linalg.eigh(design.gram(counted.astype(float)) / np.outer(units, units))
    lost = axes[:, sizes < 1e-11]
    return np.eye(design.width) - (lost / units[:, None]) @ (lost.T * units)


class _Anderson:
    """Anderson's mixing. Plain turns crawl where credible groups share a rating factor."""

    def __init__(self, metric: np.ndarray) -> None:
        self._metric = metric
        self._past: list[tuple[np.ndarray, np.ndarray]] = []

    def advance(self, beta: np.ndarray, step: np.ndarray) -> np.ndarray:
        error = self._metric @ step
        self._past = [*self._past[-_MEMORY:], (beta + step, error)]
        moves, changes = (np.diff(part, axis=0).T for part in zip(*self._past, strict=True))
        if not changes.size or not np.isfinite(changes).all():
            return beta + step
        lengths = np.maximum(np.linalg.norm(changes, axis=0), np.finfo(float).tiny)
        leap = moves @ (np.linalg.lstsq(changes / lengths, error, rcond=1e-8)[0] / lengths)
        return beta + step - leap / max(1.0, 2 * float(np.linalg.norm(self._metric @ leap)))

"""A quadratic with kinks: the one problem behind a lasso, a fused lasso and linear constraints.

    minimise  ½ x′Hx − b′x + Σⱼ max(belowⱼ·tⱼ, aboveⱼ·tⱼ),    t = Dx − at

The slopes (−λ, λ) give λ|t|, (−∞, 0) the constraint t ≥ 0, and (−∞, ∞) the equation t = 0.

Method: an augmented Lagrangian, whose multipliers ν ← clip(ν + σt, below, above) say exactly which
kinks the solution rests on. Each round is minimised by semismooth Newton steps with an exact line
search. H may be singular and D's rows dependent, as long as H + D′D is definite. For either driver.
Cost: about ten factorisations from a warm start, each linear in a factor's levels: see `bordered`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxcred.solvers.base import LoopSolver, OptStep
from jaxcred.solvers.bordered import in_quickest_form, penalised_matrix
from jaxcred.solvers.drivers import Array, branch, namespace, on_host, select, while_loop

_FIRST, _GROWTH = 100.0, 10.0  # σ, for rows of length 1 where H's diagonal is 1
_ROUNDS = 60
# Powers of the precision, with their values in float64.
_LAST = -0.385  # 1e6: the largest σ
_SLACK = 0.575  # 1e-9: the curvature that a row has away from its kink, in Newton's matrix alone
_FLAT = 0.7  # 1e-11: a curvature that counts as none


class Kinks(NamedTuple):
    """The rows t = matrix·x − at, and each one's slopes below and above t = 0."""

    matrix: Any  # D, dense or sparse
    at: Array
    below: Array
    above: Array

    def part(self, rows: np.ndarray) -> "Kinks":
        return Kinks(*(each[rows] for each in self))

    def cost(self, x: Array) -> Array:
        """At a point that meets the constraints."""
        t = self.matrix @ x - self.at
        return t @ self.slopes(t)

    def slopes(self, signs: Array) -> Array:
        """Each row's slope on that side of its kink, and 0 on the kink."""
        xp = namespace(signs, self.above)
        slopes = xp.where(signs > 0, self.above, self.below)
        return xp.where((signs == 0) | xp.isinf(slopes), 0.0, slopes)


class KinkedSolution(NamedTuple):
    x: Array
    multipliers: Array  # ν, with Hx − b + D′ν = 0
    signs: Array  # of t: 0 for a row that rests on its kink


def unit_scales(sizes: Array, matrix: Any) -> tuple[Array, Array]:
    """Each coordinate's standard error if the others were known, and in those each row's length.

    `sizes` is the curvature's diagonal. A level without data gets a typical level's error.
    """
    xp, squares = namespace(sizes), matrix**2
    known = (sizes > 0) & (squares.sum(axis=0) > 0)
    typical = xp.exp(xp.log(xp.where(known, sizes, 1)).sum() / xp.maximum(known.sum(), 1))
    scale = xp.where(sizes > 0, sizes, typical) ** -0.5
    return scale, xp.sqrt(squares @ scale**2)


class KinkedQuadratic:
    """H and D, scaled once for any b and slopes. `sizes` stands in for H's diagonal."""

    def __init__(self, curvature: Array, kinks: Kinks, sizes: Any = None) -> None:
        D = in_quickest_form(kinks.matrix) if on_host(curvature) else kinks.matrix
        self._scale, self._lengths = unit_scales(
            curvature.diagonal() if sizes is None else sizes, D
        )
        D = D * self._scale * (1 / self._lengths)[:, None]
        self._matrix = penalised_matrix(curvature, D, self._scale)
        self._at = kinks.at / self._lengths

    def times(self, x: Array) -> Array:
        """Hx."""
        return self._matrix.times(x / self._scale) / self._scale

    def solve(
        self, b: Array, kinks: Kinks, start: KinkedSolution, tol: float = 0
    ) -> KinkedSolution:
        """Only the slopes of `kinks` are read. `tol` is in standard errors, and at least 1e-9."""
        xp, eps, b = namespace(b), float(np.finfo(b.dtype).eps), b * self._scale
        rows = Kinks(
            self._matrix, self._at, kinks.below * self._lengths, kinks.above * self._lengths
        )
        least = xp.maximum(max(tol, eps**_SLACK), eps**0.83 * abs(b).max(initial=0))
        search = _AugmentedLagrangian(
            rows, b, start.multipliers * self._lengths, least, 500 + 10 * len(self._at)
        )
        x, state = search.run(start.x / self._scale)
        multipliers, t = state.multipliers, self._matrix.D @ x - self._at
        rests = ((multipliers > rows.below) & (multipliers < rows.above)) | (abs(t) <= least)
        t = xp.where(rests, 0, t)
        if len(t):
            x, t = _to_vertex(rows, self._lengths, x, t, multipliers, least)
        return KinkedSolution(x * self._scale, multipliers / self._lengths, xp.sign(t).astype(int))


class _State(NamedTuple):
    done: Array
    multipliers: Array
    sigma: Array
    rounds: Array
    is_new: Array  # whether the last update ended a round


@dataclass(eq=False)
class _AugmentedLagrangian(LoopSolver):
    """Each update is a Newton step against the gradient Hx − b + D′·clip(ν + σt).

    A step that stays on one quadratic piece has reached the minimum, and so ends a round. The
    next round's first step keeps that piece: a larger σ would throw many rows off their kinks, and
    the line search brings back only one at a time.
    """

    rows: Kinks  # whose matrix is a `penalised_matrix`
    b: Array
    multipliers: Array
    tol: Array
    maxiter: int

    def init_state(self, x: Array) -> _State:
        xp = namespace(x)
        no = xp.array(False)
        return _State(no, self.multipliers, xp.array(_FIRST, x.dtype), xp.array(0), no)

    def update(self, x: Array, state: _State) -> OptStep:
        (matrix, at, below, above), (_, before, sigma, rounds, is_new) = self.rows, state
        xp, eps = namespace(x), float(np.finfo(x.dtype).eps)
        trial = before + sigma * (matrix.D @ x - at)
        piece = select(is_new, before, trial)
        over, under = piece >= above, piece <= below
        forces = xp.where(over | under, piece.clip(below, above), trial)
        gradient = matrix.times(x) - self.b + matrix.transposed @ forces
        step = -matrix.solver(xp.where(over | under, eps**_SLACK, sigma))(gradient)
        slope, rates = gradient @ step, matrix.D @ step
        pieces = trial, sigma * rates, sigma * rates**2, below, above
        length = branch(
            is_new,
            lambda: xp.ones_like(slope),
            lambda: _line_minimum(slope, step @ matrix.times(step), *pieces),
        )
        moves = -slope > self.tol**2 / sigma / 100
        moves &= abs(length * step).max() > 4 * eps * abs(x).max()
        x, trial = select(moves, (x + length * step, trial + length * sigma * rates), (x, trial))

        ends = ((over == (trial >= above)) & (under == (trial <= below))).all() | ~(moves | is_new)
        multipliers = trial.clip(below, above)
        going = (abs(multipliers - before).max(initial=0) > sigma * self.tol) & (rounds < _ROUNDS)
        sigma = xp.minimum(sigma * _GROWTH, eps**_LAST)
        following = _State(~going, multipliers, sigma, rounds + 1, ends)
        return OptStep(x, select(ends, following, state._replace(is_new=ends)))


def _line_minimum(
    slope: Array,
    curvature: Array,
    values: Array,
    rates: Array,
    bends: Array,
    below: Array,
    above: Array,
) -> Array:
    """The root of a rising, piecewise linear slope.

    A row adds its bend to the curvature while its value + rate·α lies between its two slopes.
    """
    xp, zero = namespace(values), 0 * slope[None]
    rates = xp.where(bends > 0, rates, 1)
    first, second = (below - values) / rates, (above - values) / rates
    times = xp.concatenate([zero, xp.minimum(first, second), xp.maximum(first, second)])
    changes = xp.concatenate([zero, bends, -bends])
    happens = xp.isfinite(times := xp.maximum(times, 0)) & (changes != 0)
    times, changes = xp.where(happens, times, 0), xp.where(happens, changes, 0)
    order = xp.argsort(times)
    times, curvatures = times[order], curvature + xp.maximum(changes[order].cumsum(), 0)
    slopes = slope + xp.concatenate([zero, (curvatures[:-1] * (times[1:] - times[:-1])).cumsum()])
    last = xp.count_nonzero(slopes < 0) - 1
    is_curved = curvatures[last] > 0
    return xp.where(
        is_curved, times[last] - slopes[last] / xp.where(is_curved, curvatures[last], 1), 1
    )


def _to_vertex(
    rows: Kinks, lengths: Array, x: Array, t: Array, multipliers: Array, tol: Array
) -> tuple[Array, Array]:
    """Where a segment of points is optimal, the end that rests on the better-known row: x and t.

    A lasso of an even number of levels has such a segment, as their median does. The solution may
    be at either end already, so a resting row whose multiplier is at a bound is free to leave.
    Of two rows that are known equally well, the one below its kink comes to rest.
    """
    (matrix, _, below, above), xp = rows, namespace(x)
    eps, places = float(np.finfo(x.dtype).eps), xp.arange(len(t))
    margin, slight = eps**0.4 + 10 * eps ** (1 + _LAST) * abs(x).max(), eps**_FLAT
    may_leave = 1 * (multipliers >= above - margin) - 1 * (multipliers <= below + margin)

    def is_moving(rates: Array) -> Array:
        """Rounding mixes a little of one flat direction into another."""
        return abs(rates) * lengths > 0.01 * (abs(rates) * lengths).max()

    def move(state: tuple) -> tuple:
        _, x, t, sides = state
        solve = matrix.solver(xp.where(sides == 0, 1, slight).astype(x.dtype))

        def flattened(rates: Array) -> tuple[Array, Array]:
            """Inverse iteration, which keeps a flat direction and shrinks any other."""
            direction = slight * solve(matrix.transposed @ rates)
            return direction, xp.where(sides == 0, 0, matrix.D @ direction)

        once = flattened(xp.where(sides == 0, 0, 2 + xp.cos(places.astype(x.dtype) ** 2)))[1]
        rates = flattened(once)[1]
        size = abs(rates).max()
        is_flat = size > abs(once).max() / 2
        if xp is np and not is_flat:
            return False, x, t, sides
        best = xp.where(is_moving(rates), lengths, xp.inf).argmin()
        direction, rates = flattened(flattened((places == best).astype(x.dtype))[1])
        moving = is_moving(rates)
        speeds = xp.where(moving, abs(rates), 1)

        def end(way: int) -> tuple[Array, Array, Array]:
            blocks = moving & (way * sides * rates < 0)
            distance = xp.where(blocks, abs(t) / speeds, xp.inf).min()
            reached = blocks & (abs(t) <= distance * speeds + tol)
            rank = xp.where(reached, lengths * (1 + eps**0.33 * sides), xp.inf).min()
            return rank, way * distance, reached

        forward, backward = end(1), end(-1)
        rank, step, reached = select(forward[0] < backward[0], forward, backward)
        moved = xp.where(reached, 0, t + step * xp.where(moving, rates, 0))
        going = is_flat & xp.isfinite(rank)
        after = x + step * direction, moved, xp.where(reached, 0, sides)
        return going, *select(going, after, (x, t, sides))

    sides = xp.where(t == 0, may_leave, xp.sign(t).astype(int))
    first = (sides != 0).any(), x, t, sides
    _, x, t, _ = while_loop(lambda state: state[0], move, first, xp is np)
    return x, xp.where(abs(t) <= tol, 0, t)

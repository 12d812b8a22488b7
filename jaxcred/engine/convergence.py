"""One rule for whether a fit has converged, whichever search found its point.

1. The point is stationary: Newton's decrement is negligible, and what is reported is finite.
2. The estimates exist: the rows that count determine each coefficient, and none runs off to ±∞.
3. A variance of zero beats the interior. `second_peak` looks for another maximum, and where there
   may be one, the search runs again from there.

`boundaries` holds a parameter at a limit only if the model is then as likely.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcred.engine.design import Design
from jaxcred.engine.group_sums import across
from jaxcred.engine.h_likelihood import block_sums, predictors, score_sums, sides, transformed
from jaxcred.engine.model import Fitted, Model, Parameters, Problem
from jaxcred.engine.priors import Ridge, with_precision
from jaxcred.engine.row_derivatives import Etas, orders, row_extra, row_partials
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Parameter
from jaxcred.likelihoods.special import Partials
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array, namespace, on_host
from jaxcred.solvers.newton import has_converged

_GRID = np.linspace(0, 1, 10)


class Verdict(NamedTuple):
    settled: Array  # the objective has stopped rising
    exists: Array  # False if it has done so only because a coefficient is on its way to ±∞


def judge(
    model: Model,
    at: Parameters,
    etas: Etas,
    problem: Problem,
    decrement: Array,
    drift: Array,
    reported: Sequence[Array] = (),
) -> Verdict:
    """The verdict on a point, from the next Newton step: its decrement, and its `drift` in β."""
    settled = has_converged(decrement)
    for values in reported:
        settled = settled & namespace(values).isfinite(values).all()
    return Verdict(settled, ~(settled & runs_off(model, at, etas, drift, problem)))


def runs_off(model: Model, at: Parameters, etas: Etas, drift: Array, problem: Problem) -> Any:
    """Whether some row's η is on its way to infinity, given Newton's last step in β.

    There the likelihood has levelled off, yet each step still takes a fixed share of the row's
    information.
    """
    step, given = problem.design.dot(drift), (problem.rows, row_extra(model, at.extra, etas))
    if on_host(step) and abs(step).max() < 1e-4 * abs(etas[0]).min() + 1e-4 * model.is_unitless:
        return np.False_
    now = by_row.working_weight(model.family, etas[0], *given)
    then = by_row.working_weight(model.family, etas[0] + step, *given)
    escaping = (then < 0.7 * now) & (now > 0) & _is_faint(now)
    found = across(escaping.sum(), model.axis_name) > 0
    if model.terms and model.is_unitless:
        return found | _every_row_runs_off(model, at, etas, now, problem)
    return found


def _every_row_runs_off(
    model: Model, at: Parameters, etas: Etas, information: Array, problem: Problem
) -> Any:
    """Whether each row's faint `information` falls further by a step towards its own response.

    That is so in a book without claims. The variances are then flat too, so Newton's step is noise
    and cannot show it.
    """
    family, rows = model.family, problem.rows
    towards = namespace(information).sign(rows.y - by_row.mean(family, etas[0], rows))
    nearer = by_row.working_weight(
        family, etas[0] + towards, rows, row_extra(model, at.extra, etas)
    )
    is_fading = _is_faint(information) & (nearer < 0.99 * information)
    has_gone = (rows.weight == 0) | (information == 0) | is_fading
    return across((~has_gone).sum(), model.axis_name) == 0


def _is_faint(information: Array) -> Array:
    return information < np.finfo(information.dtype).eps ** 0.3


def is_identified(problem: Problem) -> Array:
    """Whether the rows that have weight, with any penalty, determine every coefficient."""
    xp, dtype = namespace(problem.rows.weight), problem.rows.weight.dtype
    live = (problem.rows.weight != 0).astype(dtype)

    def has_full_rank(design: Design, prior: Any = None, idle: Any = None) -> Array:
        gram = design.gram(live) + (0 if idle is None else xp.diag(idle).astype(dtype))
        if prior is not None and not isinstance(prior, Ridge):  # a faint ridge knows nothing
            precision = prior.derivatives(xp.zeros((1, design.width), dtype)).precision
            penalty = with_precision(0 * gram[None], precision)[0]
            size = xp.trace(penalty)  # only its rank matters
            gram = gram + penalty * xp.trace(gram) / xp.where(size > 0, size, 1)
        inflation = xp.diagonal(linalg.inverse(gram)) * xp.diagonal(gram)
        return xp.all(inflation < float(np.finfo(dtype).eps) ** -0.8)

    found = xp.array(True)
    for r, (design, _) in enumerate(problem.fixed):
        if design.width:
            found &= has_full_rank(design, *(() if r else (problem.prior, problem.idle)))
    return found


def may_vanish(model: Model, problem: Problem, parameter: Parameter) -> bool:
    """Whether the parameter is a dispersion, beside effects enough to pass through every row."""
    effects = sum(term.levels * term.width for term in model.terms if not term.predictor)
    enough = 2 * (effects + problem.design.width) >= len(problem.rows.y)
    return parameter.name == model.family.dispersion and effects > 0 and enough


class Peak(NamedTuple):
    """Where the likelihood may rise again, away from a variance of zero."""

    possible: Array
    spread: Array  # the effects' standard deviation there, in units of the term's basis
    noise: Array  # the dispersion there, as a share of the present one


def peak_of_sums(scores: Array, information: Array, deviance: Any = None, rows: Any = 1) -> Peak:
    """From each effect's score S and information I at a variance of zero, in a normal model.

    With the variance s and z = sI / (1 + sI), the log-likelihood gains ½(Q − L), where
    Q = Σ zS²/I and L = −Σ log(1 − z). A free dispersion falls by the share Q / `deviance`, and
    that magnifies Q′. Without effects Q′/L′ is about 1 − z, and a peak needs 1. The model is rough,
    so 1 − z/2 is enough to look.
    """
    xp, grid = namespace(scores, information), _GRID.astype(scores.dtype)
    squares, information = scores.ravel() ** 2, information.ravel()
    typical = information.sum() / xp.sum(information > 0, dtype=scores.dtype)
    variances = (1 / information.max()) ** (1 - grid) * (100 / typical) ** grid
    kept = 1 / (1 + variances[:, None] * information)  # 1 − z
    rise, cost, noise = kept**2 @ squares, kept @ information, xp.ones_like(variances)
    if deviance is not None:
        noise = xp.maximum(deviance - variances * (kept @ squares), 1e-4 * deviance) / rows
    rising = rise / noise > (cost + kept**2 @ information) / 2
    last = xp.argmax(rising * (1 + grid))
    return Peak(rising.any(), xp.sqrt(variances[last] * noise[last]), noise[last])


def second_peak(fitted: Fitted, terms: Sequence[int]) -> list[Peak]:
    """`peak_of_sums` for each of these terms, if its variance is zero. One pass over the rows."""
    model, at, _, problem = fitted
    family, rows, etas, xp = model.family, problem.rows, predictors(*fitted), namespace(at.beta)
    part = "varying" if model.random == (0,) else "both"
    each = row_partials(model, at, etas, problem, orders(model.random, 2), part)
    scores = {r: each[r,] for r in model.random}
    weights: Partials = {(r, r): abs(each[r, r]) for r in model.random}
    misfit: tuple = ()
    if family.dispersion in [p.name for p in model.free_own(problem.held)]:
        given = family, etas[0], rows, row_extra(model, at.extra, etas)
        if family.kernel is not None and not family.support.closed:
            # An amount far below its mean has a small score, and only its deviance shows it.
            squares, weights[0, 0] = abs(by_row.deviances(*given)), by_row.working_weight(*given)
            scores[0] = xp.sign(scores[0]) * xp.sqrt(squares * weights[0, 0])
            scores[0] -= weights[0, 0] * scores[0].sum() / weights[0, 0].sum()  # the roots' bias
        else:
            squares = scores[0] ** 2 / xp.where(weights[0, 0] > 0, weights[0, 0], 1)
        misfit = squares.sum(), xp.sum(rows.weight != 0, dtype=squares.dtype)

    peaks = []
    for k in terms:
        side, basis = [sides(model, problem.groupings)[k]._replace(pairs={})], at.bases[k]
        blocks = transformed([basis.T], block_sums(side, weights, None))[0, 0]
        sums = score_sums(side, scores)[0] @ basis, xp.diagonal(blocks, axis1=1, axis2=2)
        peaks.append(peak_of_sums(*sums, *(() if side[0].predictor else misfit)))
    return peaks

"""Minus the Jacobian of the gradient: the observed information.

Traced, autodiff gives it. Stepped from Python, it comes from differences of the exact gradient,
except that for a large table with one factor β's block comes from sums by group.
"""

import jax.numpy as jnp
import numpy as np

from jaxcred.likelihoods.special import Partials
from jaxcred.models import differences
from jaxcred.models.design import Indicator, cross_sums, dots, sums
from jaxcred.models.groups import across
from jaxcred.models.mixed import hierarchical as h
from jaxcred.models.mixed import marginal, poisson, routes
from jaxcred.models.mixed.blocks import joined, times
from jaxcred.models.passes import total
from jaxcred.models.specification import Model, Modes, Problem, split, unpack
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array, on_host, report
from jaxcred.solvers.jacobians import STEP, along
from jaxcred.solvers.newton import Evaluation

# Up to this many rows × parameters, all columns of the Hessian are taken at once.
_AT_ONCE = 2_000_000
# Below this many rows × coefficients, differences cost less than compiling a fourth derivative.
_BY_GROUP = 100_000


def derivatives(model: Model, params: Array, modes: Modes, problem: Problem) -> Evaluation:
    """The objective with its gradient and curvature, summed over devices."""
    report("finding the standard errors")
    each = poisson.derivatives if poisson.is_fast(model, problem) else _derivatives
    return across(each(model, params, modes, problem)._replace(carry=None), model.axis_name)


def _derivatives(model: Model, params: Array, modes: Modes, problem: Problem) -> Evaluation:
    host, centre = on_host(params, problem.rows.y), marginal.Peak(modes, None)
    if host:  # differences magnify the modes' error, so every search starts from settled modes
        centre = routes.evaluate(model, params, modes, problem).carry

    def gradient(point: Array) -> tuple[Array, Array]:
        found = routes.evaluate(model, point, centre.modes, problem, not host, centre.near)
        return found.gradient, found.value

    if not host:
        at_once = np.size(problem.rows.y) * len(params) <= _AT_ONCE
        slope, value, changes = along(
            gradient, params, jnp.eye(len(params), dtype=params.dtype), at_once
        )
        return Evaluation(value, slope, -changes.T)
    given = h.Given(model, unpack(model, params, problem), problem)
    known = problem.design.width if _has_block(given) else 0
    steps = _steps(given, params, modes, known).T
    slope, value, changes = along(
        gradient, params, np.hstack([np.zeros((len(steps), known)), steps]), False
    )
    columns = -(linalg.lower_inverse(np.ascontiguousarray(steps)) @ changes).T
    if known:
        columns = np.hstack([np.vstack([beta_block(given, modes), columns[:known].T]), columns])
    return Evaluation(value, slope, columns)


def _steps(given: h.Given, params: Array, modes: Modes, known: int) -> np.ndarray:
    """One step in each column. Coefficients move along directions that the data tell apart."""
    problem, layout = given.problem, split(given.model, params, given.problem)
    # A gradient that has differences in it is too noisy for the usual short step.
    step = differences.STEP if differences.is_long(given.model.family) else STEP
    steps = np.diag(step * np.maximum(abs(params), 0.1))
    places = split(given.model, np.arange(len(params)), problem)
    grams = [
        design.gram(problem.rows.weight / problem.rows.weight.sum()) for design, _ in problem.linked
    ]
    pairs = list(zip(places.linked, grams, strict=True))
    if len(layout.beta) > known:
        pairs.append((places.beta, h.curvature(given, modes, True, "safe").schur / 9))
    for place, gram in pairs:
        steps[np.ix_(place, place)] = step * linalg.lower_inverse(linalg.damped_cholesky(gram)[0]).T
    return steps[known:, known:]


def _has_block(given: h.Given) -> bool:
    model, problem = given.model, given.problem
    if model.joint or model.method == "quadrature" or len(model.terms) > 1 or model.random != (0,):
        return False
    Z, width = problem.groupings[0].Z, problem.design.width
    if Z is not None and Z.coded:  # its rows are few, as a map's places are
        fits = not Z.dense.size and len(Z.coded) == 1 and len(Z.coded[0].table) <= 4 * Z.width
    else:
        fits = Z is None or Z.width < width
    return fits and len(problem.rows.y) * width > _BY_GROUP


def beta_block(given: h.Given, modes: Modes) -> Array:
    """For Laplace's method with one factor.

    As β moves along x, the modes fall by K = H⁻¹Λ′Z′WX and η moves by x̃ = x − z′ΛK. Then h bends by
    the Schur complement, and log det H through W″, through the modes' own bend, and by −tr(H⁻¹dH)².
    """
    (root,), (effects,), levels = given.at.roots, modes.effects, given.model.terms[0].levels
    local = h.expand(given, [effects], ((0,) * 4,), given.priors([effects], ((0,) * 4,)), bends=2)
    factored, (prior,) = given.factor(local.bends, local.priors), local.priors
    half = times(factored.steps[0][0], root.T[None])
    cov = times(half.mT, half)  # of v
    moves, halved = -times(cov, local.bends[0, 1]), {(0, 0): cov / 2}
    tilted = marginal.row_tilts(given, local, halved, [0], 1)[1][0]
    if prior is not None:
        tilted = tilted + cov[:, 0] * prior[0, 0, 0][:, None] / (2 * root**3)
    moved = times(cov, tilted[:, :, None])[:, :, 0]

    def of_tile(tile: Problem, found: Partials) -> tuple:
        own, third = given.sides(tile, True), found[0, 0, 0]
        Z, group = own[0][:2]
        weight = (
            h.row_covariances(own, halved)[0, 0] * found[0, 0, 0, 0] + dots(Z, moved, group) * third
        )
        if Z is not None and Z.coded:
            ((codes, table),) = Z.coded
            cells = codes if group is None else group * len(table) + codes
            changes = [
                sums(other, third, cells, levels * len(table)) for other in (None, tile.design)
            ]
        else:
            weights = [third] if Z is None else [third * column for column in Z.dense.T]
            changes = [
                np.stack([cross_sums(Z, other, w, group, levels) for w in weights], axis=1)
                for other in (Z, tile.design)
            ]
        return h.block_sums(own, {(0, 0): weight}, tile.plan), changes

    bends, (own, change) = total(of_tile, given.tiles, local.rows)
    if prior is not None:  # the law is one more row of each level, with x = 0
        third, fourth = (prior[(0,) * order].reshape(-1, 1, 1) / root**order for order in (3, 4))
        bends[0, 0] = bends[0, 0] + cov * fourth / 2 + moved[:, :, None] * third
        own = own + third[:, None]
    crossed = joined(moves, bends[0, 1] - times(bends[0, 0], moves) / 2)[0]
    Z, shape = given.problem.groupings[0].Z, (levels, -1, moves.shape[2])
    if Z is not None and Z.coded:  # H changes by one number for each row of the table
        if not isinstance(Z.coded[0], Indicator):
            table = Z.coded[0].table
            moves, cov = times(table[None], moves), h.transformed([table], {(0, 0): cov})[0, 0]
        change = change.reshape(shape) - own.reshape(levels, -1, 1) * moves
        squares = joined(change, times(cov**2, change))[0]
    else:
        q = len(root)
        change = change.reshape(shape) - times(own.reshape(levels, q * q, q), moves)
        both = half[:, :, None, :, None] * half[:, None, :, None, :]
        change = times(both.reshape(levels, q * q, -1), change)
        squares = joined(change, change)[0]
    return factored.schur - bends[1, 1][0] + crossed + crossed.T - squares / 2

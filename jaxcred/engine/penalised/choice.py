"""Each term's penalty, chosen from a quadratic approximation of the log-likelihood.

The terms take turns. For one of them, the others keep their zeros and ties, and whatever they
leave free is profiled out. Its lasso is solved for a grid of penalties λ.

- It stays where it is, unless for some λ Mallows's Cp = −2ℓ(β̂) + 2·df falls by more than 3.
- Otherwise λ minimises the expected loss E[(β̂ − β)′H(β̂ − β) | data], under a prior by which an
  unknown share of the levels or steps has moved. That is the β̂ nearest the posterior mean.
  The minimum of Cp aims at the same λ, but it jumps with df and varies much more.
- A smooth's penalty maximises its marginal likelihood.

Cost: no pass over the rows; about 25 small problems for each term and turn, each linear in
the term's levels unless random effects join them.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh, solve_banded

from jaxcred.engine.penalised.active_set import find_active_set
from jaxcred.engine.penalised.penalty import PenalisedTerm, Penalty
from jaxcred.engine.penalised.spike_and_slab import posterior_mean
from jaxcred.solvers import linalg
from jaxcred.solvers.bordered import LONG_CHAIN, in_quickest_form
from jaxcred.solvers.kinked_quadratic import KinkedQuadratic, KinkedSolution, Kinks

_CHARGE = 3.0  # in Cp, for a term's moving at all
_RATIO = 1.2  # between neighbouring penalties
_LEAST = 0.1  # the least penalty, in standard deviations of a typical level's score
_HOPELESS = 10.0  # how far the loss may rise over its minimum before the search ends
_MARGIN = 4.0  # by which a term that stays has more than the penalty that just holds it


class Local(NamedTuple):
    """ℓ(β) ≈ b′β − ½β′Hβ. The scores' variance is `dispersion` times H."""

    H: np.ndarray
    b: np.ndarray
    dispersion: float = 1.0


def pilot_weights(penalty: Penalty, sizes: np.ndarray) -> np.ndarray:
    """The given weights, and light ones for the terms that have none. `sizes` is H's diagonal."""
    weights = []
    for term in penalty.terms:
        if term.weight is not None:
            weights.append(term.weight)
        elif term.roughness is None:
            weights.append(_score_sd(sizes[term.columns]))
        else:
            weights.append(1e-3 * sizes[term.columns].sum() / (np.trace(term.roughness) or 1))
    return np.array(weights, float)


def _score_sd(sizes: np.ndarray, dispersion: float = 1.0) -> float:
    return float(np.sqrt(np.median(sizes) * dispersion)) if len(sizes) else 0.0


def choose_weights(
    penalty: Penalty, local: Local, weights: np.ndarray, point: KinkedSolution
) -> np.ndarray:
    """One turn for each term, from the solution `point` under the present `weights`."""
    weights, x, signs = weights.copy(), point.x.copy(), point.signs.copy()
    for k, term in enumerate(penalty.terms):
        if term.weight is not None or not len(
            term.rows if term.roughness is None else term.columns
        ):
            continue
        kinks, columns = penalty.weighted(weights), term.columns
        rows = np.flatnonzero(abs(kinks.matrix[:, columns]).sum(axis=1))
        quadratic = penalty.precision(np.where(np.arange(len(weights)) == k, 0, weights))
        H = local.H if quadratic is None else local.H + quadratic
        others = signs.copy()
        others[rows] = 1
        active = find_active_set(kinks, others)
        free = active.basis[:, ~np.isin(active.free, columns)]
        x[columns] = 0
        rest = local._replace(H=H, b=local.b - H @ x)
        if term.roughness is not None:
            weights[k] = _smoothing(_profiled(rest, columns, free), term.roughness)
            x[columns] = point.x[columns]
            continue
        profile = _profiled(rest, columns, free, max(LONG_CHAIN, 2 * free.shape[1]) <= len(columns))
        kinks = kinks.part(rows)
        matrix = kinks.matrix[:, columns]
        matrix.resize(len(rows), len(profile.b))
        kinks = kinks._replace(matrix=in_quickest_form(matrix))
        term = term._replace(rows=np.flatnonzero(np.isin(rows, term.rows)))
        weights[k], (found, _, signs[rows]) = _search(profile, kinks, term, np.diag(H)[columns])
        x[columns] = found[: len(columns)]
    return weights


def _profiled(local: Local, columns: np.ndarray, free: np.ndarray, bordered: bool = False) -> Local:
    """For these coefficients, when the directions `free` follow them. That takes UU′ off their H.

    UU′ is dense. With `bordered` the result is the matrix [H U; U′ I] instead, whose further
    variables have no penalty, and so follow by themselves.
    """
    across = local.H @ free
    inner = free.T @ across
    scale = np.diag(inner) ** -0.5
    inner = inner * np.outer(scale, scale) + 1e-12 * np.eye(len(inner))
    whiten = linalg.damped_whitening(inner) * scale
    U, H = across[columns] @ whiten.T, local.H[np.ix_(columns, columns)]
    b = local.b[columns] - U @ (whiten @ (local.b @ free))
    if bordered:
        return local._replace(
            H=np.block([[H, U], [U.T, np.eye(len(inner))]]), b=np.pad(b, (0, len(inner)))
        )
    return local._replace(H=H - U @ U.T, b=b)


def _holding_weight(D: Any, b: np.ndarray) -> float:
    """The largest multiplier in D′ν = b, for the rows of one term: DD′ is tridiagonal."""
    products = D @ D.T
    beside = products.diagonal(1)
    bands = np.stack([np.append(0, beside), products.diagonal(), np.append(beside, 0)])
    return abs(solve_banded((1, 1), bands, D @ b, check_finite=False)).max()


def _search(
    local: Local, kinks: Kinks, term: PenalisedTerm, sizes: np.ndarray
) -> tuple[float, KinkedSolution]:
    """Down a grid of penalties, from one under which the term stays where it is.

    `sizes` is the information of the term's coefficients, which are the first variables.
    """
    (H, b, dispersion), D = local, kinks.matrix[term.rows]
    unit, border = _score_sd(sizes, dispersion), len(b) - len(sizes)
    holding = max(_holding_weight(D, b), unit)
    steps = np.arange(np.floor(np.log(holding / unit / _LEAST) / np.log(_RATIO)), -1, -1)
    grid = [_MARGIN * holding, *(_LEAST * unit * _RATIO**steps)]
    error = dispersion / unit  # of a typical level
    target = posterior_mean(H / dispersion, b / dispersion, D, error)
    solver = KinkedQuadratic(H, kinks, np.append(sizes, np.ones(border)))
    path, criteria, losses = [], [], []
    point = KinkedSolution(np.zeros(len(b)), np.zeros(len(kinks.at)), np.zeros(len(kinks.at)))
    for weight in grid:
        kinks.below[term.rows], kinks.above[term.rows] = -weight, weight
        point = solver.solve(b, kinks, point, tol=1e-4)
        df = len(b) - int(np.count_nonzero(point.signs == 0))
        if len(term.rows) < len(kinks.at):  # constraints may repeat what other rows say
            df = len(find_active_set(kinks, point.signs).free)
        path.append(point)
        criteria.append(2 * df - (2 * b - solver.times(point.x)) @ point.x / dispersion)
        losses.append((point.x - target) @ solver.times(point.x - target) / dispersion)
        if losses[-1] > min(losses) + _HOPELESS:
            break
    best = int(np.argmin(losses)) if min(criteria) < criteria[0] - _CHARGE else 0
    return grid[best], path[best]


def _smoothing(local: Local, roughness: np.ndarray) -> float:
    """In coordinates where H is 1 and the roughness is s, each score z has variance 1 + 1/(λs)."""
    H = local.H + 1e-10 * np.diag(np.diag(local.H))
    s, axes = eigh(roughness, H)
    s, z = s[1:], (local.b @ axes)[1:] / np.sqrt(local.dispersion)  # the line has no roughness
    grid = np.geomspace(1e-4 / s.max(), 1e4 / s[s > 0].min(), 400)
    variances = 1 + 1 / (grid[:, None] * np.maximum(s, 1e-14 * s.max()) * local.dispersion)
    return float(
        grid[(np.log(variances) + z**2 / variances).sum(axis=1).argmin()] * local.dispersion
    )

"""The true means of the linear credibility models, if effects and noise are normal.

The collective and the variance within groups are integrated out exactly, which leaves Student's
distribution at each value of the variances between groups. Those are in units of the one within.
"""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import numpy as np

from jaxcred.inference.credible_intervals.averaging import Visit, average, average_jointly
from jaxcred.inference.credible_intervals.mixtures import Mixture, Moments
from jaxcred.solvers.linalg import definite

# Of the parameters: log det of the covariance, the squares left, and means with their variances.
Solved = tuple[float, float, np.ndarray, np.ndarray]
_STEP = 1e-3
_FEW_PARAMETERS, _FEW_MEANS = 6, 300  # among more means, the variances are well known


def _averaged(
    solve: Callable[[np.ndarray], Solved], start: np.ndarray, spreads: Sequence[int], freedom: int
) -> Mixture:
    from scipy.optimize import minimize  # slow to import

    def visit(params: np.ndarray, _: Visit | None = None) -> Visit:
        logdet, squares, mean, variance = solve(params)
        moments = Moments(mean, variance * squares / freedom, 0 * mean)
        return Visit(-(logdet + freedom * np.log(squares)) / 2, moments)

    size = np.maximum(abs(start), 1)
    peak = size * minimize(lambda x: -visit(size * x).value, start / size, method="L-BFGS-B").x
    size = np.maximum(abs(peak), 1)
    steps, bend = np.diag(_STEP * size), np.zeros((len(peak),) * 2)
    for i, j in combinations_with_replacement(range(len(peak)), 2):
        corners = ((a, b) for a in (-1, 1) for b in (-1, 1))
        change = sum(a * b * visit(peak + a * steps[i] + b * steps[j]).value for a, b in corners)
        bend[i, j] = bend[j, i] = -change / (4 * steps[i, i] * steps[j, j])
    cov = np.linalg.inv(definite(bend, np.diag(size**-2)))
    centre = visit(peak)
    jointly = 1 < len(peak) <= _FEW_PARAMETERS and len(centre.moments.mean) <= _FEW_MEANS
    over = average_jointly if jointly else average
    return over(visit, centre, peak, cov, spreads)._replace(freedom=freedom)


def hierarchy_means(
    weight: np.ndarray,
    observed: np.ndarray,
    parents: Sequence[np.ndarray],
    ratios: np.ndarray,
    within: float,
    rows: int,
    depth: int,
) -> Mixture:
    """Of the nodes at one `depth` of Jewell's hierarchy, from the innermost nodes' experience.

    Each level has its nodes' `parents`, and an estimate of between / within among the `ratios`.
    """
    inside, unit = within * (rows - np.count_nonzero(weight)), weight[weight > 0].mean()
    sizes = [1, *map(len, parents)]

    def solve(spreads: np.ndarray) -> Solved:
        precision, mean, logdet, squares, climbed = weight, observed, 0.0, inside, []
        for k in reversed(range(len(parents))):
            between, parent = spreads[k] ** 2 / unit, parents[k]
            rest = 1 / (1 + between * precision)  # 1 − z
            climbed.append((parent, mean, rest, between))
            handed = precision * rest
            precision = np.bincount(parent, handed, sizes[k])
            pooled = np.bincount(parent, handed * mean, sizes[k]) / np.where(
                precision, precision, 1
            )
            logdet -= np.log(rest).sum()
            squares, mean = squares + handed @ (mean - pooled[parent]) ** 2, pooled
        variance = 1 / precision
        for parent, experience, rest, between in climbed[::-1][: depth + 1]:
            mean = experience + rest * (mean[parent] - experience)
            variance = rest * between + rest**2 * variance[parent]
        return logdet + np.log(precision[0]), squares, mean, variance

    order = sorted(range(len(parents)), key=lambda k: k != depth)
    return _averaged(solve, np.sqrt(ratios * unit + 0.01), order, rows - 1)


def regression_means(
    X: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    group: np.ndarray,
    x: np.ndarray,
    ratio: np.ndarray,
) -> Mixture:
    """Of each group's regression at its row of `x`. `ratio` estimates between / within."""
    (count, width), root = x.shape, np.sqrt(weight)
    # In these coordinates an average group's X′WX is the identity, whatever the origin of time.
    X, upper = np.linalg.qr(X * root[:, None])
    X, upper = X * count**0.5, upper / count**0.5
    x, ratio = np.linalg.solve(upper.T, x.T).T, upper @ ratio @ upper.T
    pooled = X.T @ (root * y) / count
    y = root * y - X @ pooled
    gram, moments = np.zeros((count, width, width)), np.zeros((count, width, 1))
    np.add.at(gram, group, X[:, :, None] * X[:, None, :])
    np.add.at(moments, group, (X * y[:, None])[:, :, None])
    eye, entries, total = np.eye(width), np.tril_indices(width), y @ y

    def solve(params: np.ndarray) -> Solved:
        factor = np.zeros((width, width))
        factor[entries] = params
        inner = eye + factor.T @ gram @ factor
        given_beta = factor @ np.linalg.solve(inner, factor.T[None])  # Var(b | β)
        rest, pull = eye - given_beta @ gram, given_beta @ moments
        information, score = (gram @ rest).sum(axis=0), (moments - gram @ pull).sum(axis=0)[:, 0]
        cov = np.linalg.inv(information)
        left = np.einsum("gi,gij->gj", x, rest)
        mean = x @ pooled + (x * pull[:, :, 0]).sum(axis=1) + left @ cov @ score
        variance = np.einsum("gi,gij,gj->g", x, given_beta, x) + (left @ cov * left).sum(axis=1)
        logdet = np.linalg.slogdet(inner)[1].sum() + np.linalg.slogdet(information)[1]
        return logdet, total - (moments * pull).sum() - score @ cov @ score, mean, variance

    start = np.linalg.cholesky(ratio + (0.01 + 1e-9 * np.trace(ratio)) * eye)[entries]
    return _averaged(solve, start, list(np.flatnonzero(np.equal(*entries))), len(y) - width)

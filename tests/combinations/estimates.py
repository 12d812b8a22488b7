"""The estimates are an optimum of the method's criterion, with its likelihood and its errors."""

from itertools import pairwise
from math import prod

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import optimize

from .case import use
from .reference import differences

STEP = 2e-3
Z95 = 1.959963984540054
SCALE = "family", "dispersion"


def typical_size(name):
    """Of a coefficient's column, by which a step in that coefficient is divided."""
    return np.prod([{"age": 40, "power": 90}.get(part, 1) for part in name.split(":")])


def free_steps(case, owners=None):
    """A step for each parameter that has not reached a limit."""
    point, fit, steps = case.estimates, case.fit, {}
    for owner, name in point:
        if owner == "family":
            is_free = np.isfinite(fit.extra_bse.get(name, 0)) and abs(point[owner, name]) < 12
        else:
            is_shape = name in ("rho", "range")
            is_free = not is_shape or (point[owner, "sd"] and not case.says("correlation_at_limit"))
        if is_free and (owners is None or owners(owner)):
            steps[owner, name] = STEP / (typical_size(name) if owner == "mean" else 1)
    return steps


def criterion(case):
    """What the variances maximise."""
    if case.has("joint"):
        return lambda point: case.reference.posterior(point, joint=True).laplace
    return case.reference.log_likelihood


def covariance_at_maximum(function, point, steps):
    """The inverse of the curvature, by key. The point must be a maximum."""
    slope, curvature = differences(function, point, steps)
    values, vectors = np.linalg.eigh(curvature)
    assert (values > -0.05 * STEP**2).all(), "The estimates are at a saddle or a minimum."
    inverse = vectors / np.maximum(values, 0.01 * STEP**2) @ vectors.T
    assert slope @ inverse @ slope < 1e-4, "The maximum is over 0.01 standard errors away."
    sizes, keys = np.array(list(steps.values())), pd.Index(list(steps), tupleize_cols=False)
    return pd.DataFrame(inverse * np.outer(sizes, sizes), keys, keys)


def errors(covariance, keys):
    return np.sqrt(np.diag(covariance))[[list(covariance.index).index(key) for key in keys]]


def pearson_squares(case):
    """At the modes, and for a dispersion of 1."""
    model, point = case.reference, case.estimates | {SCALE: 0.0}
    etas = case.posterior.etas(case.posterior.mode)
    mean = model.expected(point, etas)
    return (model.y - mean) ** 2 / case.family.variance(
        mean, model.weights, **model.named(point, etas)
    )


def working_covariance(case, joint):
    """Of the effects and β, by Fisher's weights where the family is exponential."""
    if not case.has("exponential") or case.part:
        return joint.covariance
    weights = case.reference.fisher_weights(joint.point, joint.etas(joint.mode))
    return np.linalg.inv(joint.Z[0].T * weights @ joint.Z[0] - np.diag(joint.prior[2]))


def beta_errors(joint, covariance):
    last = joint.places[-1]
    return np.sqrt(np.diag(joint.to_beta @ covariance[last, last] @ joint.to_beta.T))


def check_likelihood_maximum(case):
    model, point, fit = case.reference, case.estimates, case.fit
    steps = free_steps(case)
    is_pearson = case.has("glm") and case.has("pearson") and not case.part
    if is_pearson:
        assert_allclose(fit.scale, pearson_squares(case).sum() / fit.df_resid, 1e-6)
        del steps[SCALE]
    covariance = covariance_at_maximum(model.log_likelihood, point, steps)
    expected = errors(covariance, model.keys[0])
    if case.has("glm linear") and case.has("exponential") and not case.part:  # Fisher's, as in R
        reported = {SCALE: np.log(fit.scale)} if SCALE in point else {}
        joint = model.posterior(point | reported, joint=True)
        expected = beta_errors(joint, working_covariance(case, joint))
    assert_allclose(fit.bse, expected, 3e-3)
    if case.part:
        assert_allclose(fit.parts[case.part].bse, errors(covariance, model.keys[1]), 0.02)


def check_joint_maximum(case):
    """β maximises h, and the variances the adjusted profile or its linearised equations."""
    joint = case.reference.posterior(case.estimates, joint=True)
    assert_allclose(joint.to_beta @ joint.mode[joint.places[-1]] / case.fit.bse, 0, atol=1e-3)
    if case.has("linearised"):
        covariance = working_covariance(case, joint)
        check_linearised_variances(case, joint, covariance)
    else:
        covariance = joint.covariance
        covariance_at_maximum(criterion(case), case.estimates, free_steps(case, "mean".__ne__))
    assert_allclose(case.fit.bse, beta_errors(joint, covariance), 3e-3)


def check_linearised_variances(case, joint, covariance):
    """Lee and Nelder's equations: each sum of squares equals its degrees of freedom."""
    spent = 1 + np.diag(covariance) * joint.prior[2]
    squares = 2 * (joint.log_priors(0 * joint.mode) - joint.prior[0])
    for place in joint.places[:-1] if case.choice.law != "inverse_gamma" else ():
        assert_allclose(squares[place].sum(), spent[place].sum(), atol=5e-3)
    if case.has("pearson") and not case.has("eql") and SCALE in free_steps(case):
        assert_allclose(
            pearson_squares(case).sum() / case.fit.scale, len(case.book) - spent.sum(), 1e-3
        )


def check_penalised_maximum(case):
    """No move of one coefficient, or of a run of them, gains more than its penalty costs."""
    model, point, penalty = case.reference, case.estimates, case.option.penalty
    if case.has("glm") and case.has("exponential") and SCALE in point:
        point = point | {SCALE: np.log(pearson_squares(case).mean())}
    if case.has("joint"):
        slope = model.posterior(point).partial(0) @ model.X[0]
    else:
        slope = [
            differences(model.log_likelihood, point, {key: step})[0].item() / step
            for key in model.keys[0]
            for step in [1e-5 / typical_size(key[1])]
        ]
    beta, count = case.fit.params, len(slope)
    assert np.isfinite(penalty(beta))
    for first, last in zip(*np.triu_indices(count + 1, 1), strict=True):
        for step in (1e-6, -1e-6):
            move = step * ((first <= np.arange(count)) & (np.arange(count) < last))
            assert (move @ slope - penalty(beta + move) + penalty(beta)) / 1e-6 < 0.05


def moment_multipliers(case, rows=None, without=(), new=None, general=None):
    """The GLM's means, the best linear multipliers, and the level that the balance took away.

    Before the means were scaled to the claims, the collective multiplier was 1.
    """
    model = case.reference if rows is None else type(case.reference)(case, rows, new)
    point, seen = (
        case.estimates | {SCALE: 0.0} if SCALE in case.estimates else case.estimates,
        model.count,
    )
    Zs = [Z(point[each.name, "sd"]) for each, Z in zip(case.effects, model.designs, strict=True)]
    between = [Z @ Z[:seen].T for Z in Zs]

    def solved(level):
        etas = model.fixed(point) - level
        noise = case.fit.scale / model.fisher_weights(point, etas)[:seen]
        ratio = model.y / model.expected(point, etas)[:seen]
        return np.linalg.solve(sum(between)[:seen] + np.diag(noise), ratio - 1), noise

    if general is None:
        general = optimize.brentq(lambda level: solved(level)[0].sum(), -1, 1, xtol=1e-13)
    residuals, noise = solved(general)
    # A factor's multiplier is its levels' premium over that of the factor around it.
    nested = [1 + sum(B @ residuals for B in between[k:]) for k in range(len(between) + 1)]
    ratios = [inner / outer for inner, outer in pairwise(nested)]
    multipliers = prod(ratio for k, ratio in enumerate(ratios) if k not in without)
    return model.expected(point, model.fixed(point)), multipliers, general, noise


def check_moments(case):
    """The GLM's equations hold beside the multipliers, and so do Bühlmann and Straub's."""
    model, fit = case.reference, case.fit
    prior, multipliers, general, noise = moment_multipliers(case)
    assert_allclose(model.weights @ (prior * multipliers), model.weights @ model.y, 1e-6)
    if not case.has("lone"):
        return
    rows = pd.DataFrame({"w": fit.scale / noise, "ratio": model.y / prior * np.exp(general)})
    weight, by_group = rows.w.groupby(case.book.g).sum(), (rows.w * rows.ratio).groupby(case.book.g)
    mean = by_group.sum() / weight
    within = rows.w @ (rows.ratio - mean[case.book.g].to_numpy()) ** 2 / (len(rows) - len(mean))
    spread = weight @ (mean - weight @ mean / weight.sum()) ** 2 - (len(mean) - 1) * within
    between = max(spread / (weight.sum() - weight @ weight / weight.sum()), 0)
    assert_allclose([fit.scale, fit.cov_re["g"].iat[0, 0]], [within, between], 1e-5, 1e-10)


def check_likelihood(case):
    fit, point = case.fit, case.estimates
    if case.has("quasi moments"):
        assert np.isnan([fit.llf, fit.aic, fit.bic]).all()
        return
    count = len(point)
    if case.has("glm") and case.has("pearson") and not case.part:
        count -= 1  # as in statsmodels, Pearson's scale is no parameter
        if case.has("identity"):
            point = point | {SCALE: np.log(pearson_squares(case).mean())}
    if not (case.option.penalty and case.has("joint")):
        assert_allclose(
            fit.llf, criterion(case)(point), atol=1e-3 if case.has("integrated") else 2e-5
        )
    if not case.option.penalty:
        assert_allclose(fit.aic, 2 * count - 2 * fit.llf)
        assert_allclose(fit.bic, np.log(len(case.book)) * count - 2 * fit.llf)


@use
def estimates(case, _):
    fit = case.fit
    assert fit.converged and "Coefficients" in fit.summary()
    check_likelihood(case)
    if case.has("moments"):
        check_moments(case)
    elif case.option.penalty:
        check_penalised_maximum(case)
    elif case.has("joint"):
        check_joint_maximum(case)
    else:
        check_likelihood_maximum(case)
    assert 0.005 < fit.bse["x"] < 0.25
    margin = Z95 * fit.bse
    assert_allclose(fit.conf_int(), np.column_stack([fit.params - margin, fit.params + margin]))


@use
def variance_intervals(case, _):
    """Wald's, on the log scale. Where the likelihood is maximised, its curvature gives them."""
    if case.has("glm"):
        assert not hasattr(case.fit, "variance_intervals")
        return
    table = case.fit.variance_intervals().dropna(subset="estimate")  # a correlation may be NaN
    assert (table.lower <= table.estimate).all() and (table.estimate <= table.upper).all()
    each = case.effects[0]
    row, sd = (
        table[table.index.str.startswith(f"{each.name}: ")].iloc[0],
        case.estimates[each.name, "sd"],
    )
    assert_allclose(row.estimate, sd**2, 1e-6, 1e-12)
    if sd > 0.05 and not (case.has("linearised") or case.option.penalty or case.fit.notes):
        steps = free_steps(case, "mean".__ne__ if case.has("joint") else None)
        covariance = covariance_at_maximum(criterion(case), case.estimates, steps)
        reach = 2 * Z95 * errors(covariance, [(each.name, "sd")]).item() / sd
        assert_allclose(np.log([row.lower, row.upper] / row.estimate), [-reach, reach], 0.02)


@use
def profile_intervals(case, _):
    """With x's coefficient held at an end, by an offset, the likelihood falls by χ²/2."""
    fit = case.fit
    ends = fit.conf_int(method="profile").loc["x"]
    assert_allclose(ends, fit.conf_int().loc["x"], atol=0.7 * fit.bse["x"])
    if not (case.has("joint") or (case.has("glm") and case.has("pearson"))):
        formula = case.formula.replace("y ~ x +", "y ~")
        for end in ends:
            held = case.fit_to(case.book, formula, offset=end * case.book.x)
            assert_allclose(2 * (fit.llf - held.llf), Z95**2, 0.01)

"""A case's model in dense NumPy algebra. It shares no code with the library.

A point is a dict of free numbers. Its keys are pairs: of "mean" or "part" and a coefficient, of
"family" and a parameter, or of a factor's name and a parameter of its effects.
"""

import re
from functools import cached_property, reduce
from math import factorial

import numpy as np
import pandas as pd
from scipy import linalg, optimize
from scipy.special import expit, logsumexp

from .families import LAWS, LINKS, beta_law, parameter_link
from .terms import codes

# Row k of the stencil gives the k-th derivative from seven values.
STEPS = 0.03 * np.arange(-3, 4)
STENCIL = np.linalg.inv(np.vander(np.arange(-3, 4), increasing=True))
STENCIL = np.array([STENCIL[k] * factorial(k) / 0.03**k for k in range(4)])


def normal_rule(count, dimensions):
    """Gauss-Hermite nodes and chances for independent standard normals."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    index = np.indices((count,) * dimensions).reshape(dimensions, -1).T
    return nodes[index], (weights / weights.sum())[index].prod(axis=1)


def column(name, rows):
    """The design's column that a coefficient's name stands for."""
    if ":" in name:
        return np.prod([column(part, rows) for part in name.split(":")], axis=0)
    level = re.fullmatch(r"(?:\w+\()?(\w+)\)?\[(?:T\.)?(\w+)\]", name)
    if level:
        return (rows[level[1]].astype(str) == level[2]).to_numpy(float)
    return np.ones(len(rows)) if name == "Intercept" else rows[name].to_numpy(float)


def spread_point(each, covariance, named):
    """One factor's entries of a point. `named` has its correlation's parameters."""
    covariance = np.asarray(covariance)
    found = {"sd": covariance[0, 0] ** 0.5}
    if "sd_slope" in each.truth:
        found["sd_shared"] = covariance[0, 1] / (found["sd"] or 1)
        found["sd_slope"] = max(covariance[1, 1] - found["sd_shared"] ** 2, 0) ** 0.5
    for name in each.truth.keys() - found.keys():
        value = float(named()[f"{each.name}: {name}"])
        found[name] = parameter_link(name)[0](
            np.clip(value, -1 + 1e-12, 1e99 if name != "rho" else 1 - 1e-12)
        )
    return {(each.name, name): found[name] for name in each.truth}


def estimates_of(case, fit):
    """The point that a fit reports."""
    point = {("mean", name): value for name, value in fit.params.items()}
    if case.part:
        point |= {("part", name): value for name, value in fit.parts[case.part].params.items()}
    for each in case.effects:
        owner = fit.parts[case.part] if each.predictor else fit
        point |= spread_point(
            each, owner.cov_re[each.name], lambda: fit.variance_intervals().estimate
        )
    for name in case.family.truth:
        if name != case.part:
            point["family", name] = parameter_link(name)[0](fit.extra.get(name, fit.scale))
    key = "family", "dispersion"
    if case.has("glm") and key in point and "dispersion" not in fit.extra and "power" in fit.extra:
        # The scale is then Pearson's, and the likelihood's own is not shown.
        point[key] = optimize.minimize_scalar(
            lambda free: -case.reference.log_likelihood(point | {key: free}),
            (point[key] - 0.3, point[key]),
        ).x
    return point


class Reference:
    """The model on the rows `seen`, which begin with the fitted ones. `new` rows have no say."""

    def __init__(self, case, seen, new=None):
        self.case, self.count = case, len(seen)
        self.rows = rows = seen if new is None else pd.concat([seen, new])
        self.y, (self.exposure, self.weights) = seen.y.to_numpy(), case.sizes(rows)
        self.link, self.inverse = LINKS[case.family.link]
        self.offset = np.zeros(len(rows)) + np.asarray(case.option.offset(rows, self.link))
        self.designs = [each.lay_out(rows, case.book) for each in case.effects]
        parts = [case.fit.parts[case.part]] if case.part else []
        self.keys = [
            [(owner, name) for name in result.params.index]
            for owner, result in zip(("mean", "part"), [case.fit, *parts], strict=False)
        ]
        self.X = [np.column_stack([column(name, rows) for _, name in keys]) for keys in self.keys]
        self.starts = {}  # the last modes

    def fixed(self, point):
        """Each predictor without its effects."""
        pairs = zip(self.X, self.keys, strict=True)
        etas = [X @ np.array([point[key] for key in keys]) for X, keys in pairs]
        return np.array([etas[0] + self.offset, *etas[1:]])

    def named(self, point, etas):
        named = {k: parameter_link(k)[1](v) for (owner, k), v in point.items() if owner == "family"}
        if self.case.part:
            named[self.case.part] = parameter_link(self.case.part)[1](etas[1])
        return named

    def log_densities(self, point, etas):
        """Of the rows that are seen, which are the last axis of each predictor."""
        mean = self.exposure[: self.count] * self.inverse(etas[0])
        named = self.named(point, etas)
        return self.case.family.log_density(self.y, mean, self.weights[: self.count], **named)

    def expected(self, point, etas):
        mean = self.exposure * self.inverse(etas[0])
        return self.case.family.expected(mean, **self.named(point, etas))

    def fisher_weights(self, point, etas):
        """The rows' information about the mean's predictor, from the family's variance."""
        mean = self.exposure * self.inverse(etas[0])
        slope = {"log": mean, "logit": mean * (1 - mean), "identity": 1}[self.case.family.link]
        return slope**2 / self.case.family.variance(mean, self.weights, **self.named(point, etas))

    def posterior(self, point, joint=False):
        return Posterior(self, point, joint)

    def log_likelihood(self, point):
        """With the effects integrated out, as the case's method does it."""
        posterior = self.posterior(point)
        return posterior.integral() if self.case.has("integrated") else posterior.laplace


class Posterior:
    """Of the effects u at one point. If `joint`, the mean's coefficients follow them in u."""

    def __init__(self, model, point, joint):
        self.model, self.point, case = model, point, model.case
        self.fixed, self.laws, self.places, blocks = model.fixed(point), {}, [], []
        for k, (each, design) in enumerate(zip(case.effects, model.designs, strict=True)):
            own = {name: point[each.name, name] for name in each.truth}
            own |= {n: parameter_link(n)[1](v) for n, v in own.items() if not n.startswith("sd")}
            is_plain = each.kind == "intercept" and not each.predictor
            if is_plain and not case.has("normal_law") and abs(own["sd"]) > 1e-4:
                law = LAWS.get(case.choice.law) or beta_law(expit(point["mean", "Intercept"]))
                self.laws[k] = law, own["sd"] ** -2, abs(own["sd"]) / law.curvature**0.5
                own["sd"] = self.laws[k][2]
            blocks.append((each.predictor, design(**own)))
        self.effect_count = sum(Z.shape[1] for _, Z in blocks)
        if joint:
            basis, triangle = np.linalg.qr(model.X[0])
            blocks.append((0, basis))
            self.to_beta = np.linalg.pinv(triangle)
            self.log_units = np.log(abs(np.diag(triangle)) + 1e-300).sum()
        self.Z = np.zeros((*self.fixed.shape, sum(Z.shape[1] for _, Z in blocks)))
        for predictor, Z in blocks:
            first = self.places[-1].stop if self.places else 0
            self.places.append(slice(first, first + Z.shape[1]))
            self.Z[predictor, :, self.places[-1]] = Z
        self.seen_Z = self.Z[:, : model.count]
        self._find_mode(model.starts.get(joint, np.zeros(self.Z.shape[2])))
        model.starts[joint] = self.mode

    def log_priors(self, u):
        found = -(u**2 + np.log(2 * np.pi)) / 2
        for k, (law, precision, sd) in self.laws.items():
            kernel = law.kernel(sd * u[..., self.places[k]], precision)
            found[..., self.places[k]] = kernel + law.constant(precision) + np.log(sd)
        found[..., self.effect_count :] = 0
        return found

    def etas(self, u):
        """The predictors of all rows, for one u or for a row of them each."""
        return [fixed + u @ Z.T for fixed, Z in zip(self.fixed, self.Z, strict=True)]

    def log_densities(self, u):
        etas = [eta[..., : self.model.count] for eta in self.etas(u)]
        return self.model.log_densities(self.point, etas)

    def h(self, u):
        return self.log_densities(u).sum(axis=-1) + self.log_priors(u).sum(axis=-1)

    def _expand(self, u):
        """Sets h's value, slope and curvature at u, from differences in each row's predictors."""
        count, self.mode = len(self.fixed), u
        grids = np.meshgrid(*[STEPS] * count, indexing="ij", sparse=True)
        etas = [
            e[: self.model.count] + g[..., None] for e, g in zip(self.etas(u), grids, strict=True)
        ]
        self._table = self.model.log_densities(self.point, etas)
        self.prior = STENCIL @ self.log_priors(u + STEPS[:, None])
        self.value = self.partial().sum() + self.prior[0].sum()
        every = list(enumerate(self.seen_Z))
        self.slope = self.prior[1] + sum(self.partial(r) @ Z for r, Z in every)
        self.curvature = -np.diag(self.prior[2]) - sum(
            left.T * self.partial(r, s) @ right for r, left in every for s, right in every
        )

    def partial(self, *predictors):
        """Each row's derivative of its log-density, once in each of these predictors."""
        orders = [STENCIL[predictors.count(r)] for r in range(len(self.fixed))]
        weights = reduce(np.multiply.outer, orders).ravel()
        return weights @ self._table.reshape(len(weights), -1)

    def _find_mode(self, u):
        for _ in range(60):
            self._expand(u)
            try:
                self.root = np.linalg.cholesky(self.curvature)
            except np.linalg.LinAlgError:
                lift = 1 - np.linalg.eigvalsh(self.curvature)[0]
                self.root = np.linalg.cholesky(self.curvature + lift * np.eye(len(u)))
            step = linalg.cho_solve((self.root, True), self.slope) if len(u) else u
            if step @ self.slope < 1e-19:
                return
            while step @ self.slope > 1e-3 and not self.h(u + step) > self.value:
                step = step / 2
            u = u + step
        assert step @ self.slope < 1e-12, "The reference found no mode."

    @property
    def laplace(self):
        """Laplace's approximation of log ∫ exp h, which if `joint` is REML's criterion."""
        volume = len(self.mode) * np.log(2 * np.pi) / 2 - getattr(self, "log_units", 0)
        return self.value - np.log(np.diag(self.root)).sum() + volume

    @cached_property
    def covariance(self):
        return np.linalg.inv(self.curvature)

    @cached_property
    def skewed_mean(self):
        """The mode with its first correction for skew, −½ H⁻¹ ∇ log det H."""
        every, pull = list(enumerate(self.seen_Z)), self.prior[3] * np.diag(self.covariance)
        for r, left in every:
            for s, right in every:
                variance = (left @ self.covariance * right).sum(axis=1)
                pull = pull + sum(variance * self.partial(r, s, t) @ Z for t, Z in every)
        return self.mode + self.covariance @ pull / 2

    @cached_property
    def nodes(self):
        """For one factor: values of u, each level's log weight at them, and the rows' levels."""
        (each,) = self.model.case.effects
        level = np.zeros(len(self.model.rows), int)
        if each.kind != "field":
            level = codes(self.model.rows, each.by)[0]
        count = level.max() + 1
        width = len(self.mode) // count
        if width == 1:  # the trapezoidal rule, far into the tails
            points = np.linspace(-14, 14, 57)[:, None]
            log_weights = np.full(57, np.log(0.5))
        else:
            points, chances = normal_rule({2: 9, 3: 7}.get(width, 3), width)
            log_weights = np.log(chances) + (points**2 + np.log(2 * np.pi)).sum(axis=1) / 2
        root = np.linalg.cholesky(self.covariance)
        u = self.mode + np.tile(points, count) @ root.T
        per_effect = self.log_priors(u) + np.log(np.diag(root))
        logs = self.log_densities(u) @ np.eye(count)[level[: self.model.count]]
        logs += per_effect.reshape(len(u), count, width).sum(axis=2) + log_weights[:, None]
        return u, logs, level

    def integral(self):
        return logsumexp(self.nodes[1], axis=0).sum()

    def at_modes(self):
        mode = np.where(self.seen_Z.any(axis=(0, 1)) | ~self._has_law, self.mode, 0)
        return self.model.expected(self.point, self.etas(mode))

    @property
    def _has_law(self):
        found = np.zeros(len(self.mode), bool)
        for k in self.laws:
            found[self.places[k]] = True
        return found

    def moments(self, without=()):
        """The rows' means and covariances of the predictors. Factors `without` keep their prior."""
        mean, covariance = self.skewed_mean.copy(), self.covariance.copy()
        unknown = self._has_law & ~self.seen_Z.any(axis=(0, 1))
        for k in without:
            unknown[self.places[k]] = True
        covariance[unknown], covariance[:, unknown] = 0, 0
        covariance[unknown, unknown], mean[unknown] = 1, 0
        for k, (_, _, sd) in self.laws.items():  # as a normal effect with the same mean rate
            is_log = self.model.case.has("log")
            mean[self.places[k]] -= unknown[self.places[k]] * is_log * sd / 2
        return self.etas(mean), np.einsum("rij,sij->irs", self.Z @ covariance, self.Z)

    def means(self, without=()):
        """The rows' posterior means: by integration for a lone intercept, or else Laplace's."""
        if self.model.case.has("lone"):
            u, logs, level = self.nodes
            if without:
                u = np.linspace(-25, 25, 101)[:, None] + 0 * self.mode
                logs = self.log_priors(u)
            chances = np.exp(logs - logsumexp(logs, axis=0))[:, level]
            return (chances * self.model.expected(self.point, self.etas(u))).sum(axis=0)
        centre, covariances = self.moments(without)
        points, chances = normal_rule(41 if len(centre) == 1 else 15, len(centre))
        roots = np.linalg.cholesky(covariances + 1e-30 * np.eye(len(centre)))
        etas = np.array(centre)[:, None] + np.einsum("irs,ns->rni", roots, points)
        return chances @ self.model.expected(self.point, etas)


def differences(function, point, steps):
    """The slope and the curvature of a function of a point, in units of each key's step."""
    keys, centre = list(steps), function(point)

    def both_ways(*moved):
        return [function(point | {k: point[k] + s * steps[k] for k in moved}) for s in (1, -1)]

    up, down = np.array([both_ways(key) for key in keys]).reshape(-1, 2).T
    bend = 2 * centre - up - down
    curvature = np.diag(bend)
    for i, j in zip(*np.tril_indices(len(keys), -1), strict=True):
        along = 2 * centre - sum(both_ways(keys[i], keys[j]))
        curvature[i, j] = curvature[j, i] = (along - bend[i] - bend[j]) / 2
    return (up - down) / 2, curvature

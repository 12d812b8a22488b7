"""Averages of rows' true means, on a scale where their error is close to normal."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, logit

from jaxcred.engine import Cases, Design, Model, Parameters, Targets, forms, sums, unit_means
from jaxcred.inference.credible_intervals.mixtures import Mixture
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import IDENTITY, LOG, LOGIT
from jaxcred.solvers.drivers import Array, rowwise

_NUMBERS_AT_ONCE = 20_000_000


class Scale:
    """The link, unless an interval on it could leave the means' range and `keep_link` is false."""

    def __init__(self, model: Model, keep_link: bool = False) -> None:
        family, (low, high, _) = model.family, model.family.support
        link = family.link
        if family.expectation is not None or not (keep_link or model.is_unitless):
            by_range = LOGIT if (low, high) == (0, 1) else LOG if low >= 0 else IDENTITY
            link = link if link == IDENTITY and family.expectation is None else by_range
        self.link, self._family = link, family.with_link(link)

    def forward(self, mean: np.ndarray) -> np.ndarray:
        known = {IDENTITY: np.asarray, LOG: np.log, LOGIT: logit}
        return known.get(self.link, partial(by_row.linked, self._family))(mean)

    def inverse(self, value: np.ndarray) -> np.ndarray:
        known = {IDENTITY: np.asarray, LOG: np.exp, LOGIT: expit}
        return known.get(self.link, partial(by_row.unlinked, self._family))(value)

    def slope(self, mean: np.ndarray) -> np.ndarray:
        if self.link in (IDENTITY, LOG, LOGIT):
            return (
                1 / {IDENTITY: np.ones_like(mean), LOG: mean, LOGIT: mean * (1 - mean)}[self.link]
            )
        return _link_slope(self._family, mean)


@rowwise
def _link_slope(family: Family, mean: Array) -> Array:
    return jax.jvp(family.link.forward, (mean,), (jnp.ones_like(mean),))[1]


def mean_slopes(model: Model, cases: Cases, own: Sequence[str] = ()) -> list[np.ndarray]:
    """The expected responses, then their slopes in each predictor and in the parameters `own`."""
    if model.family.expectation is None and model.family.link in (LOG, IDENTITY):
        means = unit_means(model, cases)
        slope = means if model.family.link == LOG else np.ones_like(means)
        return [means, slope, *[0 * means] * (len(model.linked) + len(own))]
    return list(_mean_slopes(model.family, cases, linked=model.linked, own=tuple(own)))


@rowwise
def _mean_slopes(
    family: Family, cases: Cases, *, linked: tuple[str, ...], own: tuple[str, ...]
) -> tuple[Array, ...]:
    count = len(cases.etas)

    def means(moves: Array) -> Array:
        named = {name: cases.named[name] + moves[count + j] for j, name in enumerate(own)}
        moved = cases.moved(moves[:count])._replace(named=cases.named | named)
        return unit_means(Model(family, linked=linked), moved)

    unmoved = jnp.zeros(count + len(own), cases.etas[0].dtype)
    return means(unmoved), *jax.jacfwd(means)(unmoved).T


def unit_count(targets: Targets) -> int:
    """Without levels, each row is a unit of its own."""
    rows = len(targets.fixed[0].offset)
    return rows if targets.level is None else int(targets.level.max(initial=-1)) + 1


def averaged(targets: Targets, values: np.ndarray) -> np.ndarray:
    return values if targets.level is None else targets.by_level(values, unit_count(targets))


def wald_means(
    model: Model, at: Parameters, cov: np.ndarray, targets: Targets, scale: Scale
) -> Mixture:
    """By the delta method, for a model without effects. `cov` covers β, or the solver's vector."""
    free = model.free_own() if len(cov) > len(at.beta) else []
    means, *slopes = mean_slopes(model, targets.cases(at), [p.name for p in free])
    designs = [fixed.design for fixed in targets.fixed[: None if len(cov) > len(at.beta) else 1]]
    for j, parameter in enumerate(free, len(designs)):
        raw = parameter.unconstrain(at.extra[parameter.name])
        sign = np.sign(parameter.constrain(raw + 1) - parameter.constrain(raw))
        slopes[j] = slopes[j] * sign * parameter.stretch(raw)
    designs += [Design(np.ones((len(means), 1)))] * len(free)
    mean, pairs = averaged(targets, means), list(zip(designs, slopes, strict=False))
    variance = _variances(pairs, cov, targets) * scale.slope(mean) ** 2
    return Mixture.normal(scale.forward(mean), variance)


def _variances(pairs: list[tuple[Design, np.ndarray]], cov: np.ndarray, targets: Targets) -> Array:
    if targets.level is None:
        ends = np.cumsum([design.width for design, _ in pairs])
        blocks = [np.hsplit(rows, ends[:-1]) for rows in np.vsplit(cov, ends[:-1])]
        return sum(
            a * b * forms(one, other, block[None], None)
            for (one, a), rows in zip(pairs, blocks, strict=True)
            for (other, b), block in zip(pairs, rows, strict=True)
        )
    count, size, found = unit_count(targets), max(1, _NUMBERS_AT_ONCE // len(cov)), []
    for first in range(0, count, size):
        rows = np.flatnonzero((first <= targets.level) & (targets.level < first + size))
        given = targets.level[rows] - first, min(size, count - first)
        loads = [sums(d.part(rows), (targets.share * s)[rows], *given) for d, s in pairs]
        found.append(Design(np.hstack(loads)).quadratic(cov))
    return np.concatenate(found)

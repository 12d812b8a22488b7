"""Each family and each law of the effects as a textbook has it, for NumPy's arrays or JAX's."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy.special


def _either(name, on_host, traced):
    def function(x):
        return getattr(traced if isinstance(x, jax.Array) else on_host, name)(x)

    return function


log, log1p, exp, expm1 = (_either(name, np, jax.numpy) for name in ("log", "log1p", "exp", "expm1"))
gammaln, expit = (_either(name, scipy.special, jax.scipy.special) for name in ("gammaln", "expit"))
LINKS = {  # each with its inverse
    "log": (np.log, exp),
    "logit": (scipy.special.logit, expit),
    "identity": (lambda mean: mean, lambda eta: eta),
}


def log_rising(a, count):
    """log Γ(a + count) − log Γ(a), by Stirling's series where the two would cancel."""
    end = a + count
    series = (a - 0.5) * log1p(count / a) + count * (log(end) - 1) + (1 / end - 1 / a) / 12
    return (a > 1e3) * series + (a <= 1e3) * (gammaln(end) - gammaln(a))


def poisson(y, mean, w):
    return y * log(mean) - mean - gammaln(y + 1)


def quasi_poisson(y, mean, w, dispersion):
    return (y * log(mean / (y + (y == 0))) + y - mean) / dispersion - log(dispersion) / 2


def negative_binomial(y, mean, w, shape):
    odds = mean / shape
    return log_rising(shape, y) - gammaln(y + 1) + y * log(odds) - (y + shape) * log1p(odds)


def negative_binomial_1(y, mean, w, dispersion):
    return negative_binomial(y, mean, w, mean / dispersion)


def normal(y, mean, w, dispersion):
    return -(w * (y - mean) ** 2 / dispersion + log(2 * np.pi * dispersion / w)) / 2


def gamma(y, mean, w, dispersion):
    shape = w / dispersion
    return shape * (log(shape * y / mean) - y / mean) - log(y) - gammaln(shape)


def lognormal(y, mean, w, dispersion):
    spread = log1p(expm1(dispersion) / w)
    return normal(log(y), log(mean) - spread / 2, 1, spread) - log(y)


def tweedie(y, mean, w, dispersion, power):
    """A Poisson number of gamma claims, summed over that number."""
    phi, shape, some = dispersion / w, (2 - power) / (power - 1), y + (y == 0)
    count = np.arange(1.0, 80)
    each = shape * log(some / (phi * (power - 1))) - log(phi * (2 - power))
    terms = each[..., None] * count - gammaln(count + 1) - gammaln(count * shape)
    top = terms.max(axis=-1)
    series = top + log(exp(terms - top[..., None]).sum(axis=-1) / some)
    kernel = y * mean ** (1 - power) / (1 - power) - mean ** (2 - power) / (2 - power)
    return kernel / phi + (y > 0) * series


def _ways(y, w):
    return gammaln(w + 1) - gammaln(w * y + 1) - gammaln(w - w * y + 1)


def binomial(y, mean, w):
    return _ways(y, w) + w * (y * log(mean) + (1 - y) * log1p(-mean))


def beta_binomial(y, mean, w, precision):
    wins, losses = (
        log_rising(precision * mean, w * y),
        log_rising(precision * (1 - mean), w - w * y),
    )
    return _ways(y, w) + wins + losses - log_rising(precision, w)


def beta(y, mean, w, precision):
    a, b = w * precision * mean, w * precision * (1 - mean)
    return (a - 1) * log(y) + (b - 1) * log1p(-y) + gammaln(a + b) - gammaln(a) - gammaln(b)


def _draw_tweedie(rng, mean, w, dispersion, power):
    count = rng.poisson(w * mean ** (2 - power) / (dispersion * (2 - power)))
    scale = dispersion / w * (power - 1) * mean ** (power - 1)
    return rng.gamma(count * (2 - power) / (power - 1), scale)


def _draw_lognormal(rng, mean, w, dispersion):
    spread = log1p(expm1(dispersion) / w)
    return rng.lognormal(log(mean) - spread / 2, spread**0.5)


def _draw_share(rng, mean, precision):
    return rng.beta(precision * mean, precision * (1 - mean))


class Family(NamedTuple):
    """Its functions take the mean, the weight, and then its parameters by name."""

    log_density: Callable  # takes the response first
    draw: Callable  # takes a generator first
    variance: Callable | None  # for z, which without it rests on the observed information
    traits: str  # the words that refusals and uses look for
    truth: dict = {}  # noqa: RUF012  # the first of these parameters may get a formula
    limit: dict = {}  # noqa: RUF012  # what replaces them in a flat book
    sizes: dict = {}  # noqa: RUF012  # the columns for `exposure` and `weights`
    link: str = "log"
    conjugate: str = "gamma"
    expected: Callable = lambda mean, **_: mean


def zero_inflated(inner):
    def log_density(y, mean, w, zero, **rest):
        counted = log1p(-zero) + inner.log_density(y, mean, w, **rest)
        return (y > 0) * counted + (y == 0) * log(zero + exp(counted))

    def draw(rng, mean, w, zero, **rest):
        return inner.draw(rng, mean, w, **rest) * (rng.random(np.shape(mean)) > zero)

    return Family(
        log_density,
        draw,
        None,
        "counts zeros",
        {"zero": 0.2} | inner.truth,
        {"zero": 0.0},
        inner.sizes,
        expected=lambda mean, zero, **_: (1 - zero) * mean,
    )


def hurdle(inner):
    counts = "counts" in inner.traits

    def above_zero(mean, **rest):
        return -expm1(inner.log_density(0.0, mean, 1.0, **rest)) if counts else 1.0

    def log_density(y, mean, w, zero, **rest):
        amount = inner.log_density(y + (y == 0), mean, w, **rest) - log(above_zero(mean, **rest))
        return (y > 0) * (log1p(-zero) + amount) + (y == 0) * log(zero)

    def draw(rng, mean, w, zero, **rest):
        y = inner.draw(rng, mean, w, **rest)
        while (y == 0).any():
            y = np.where(y == 0, inner.draw(rng, mean, w, **rest), y)
        return y * (rng.random(np.shape(mean)) > zero)

    return Family(
        log_density,
        draw,
        None,
        "counts zeros uneven" if counts else "units zeros",
        {"zero": 0.25} | inner.truth,
        sizes=inner.sizes,
        expected=lambda mean, zero, **rest: (1 - zero) * mean / above_zero(mean, **rest),
    )


EXPOSED, WEIGHTED, TRIALS = {"exposure": "exposure"}, {"weights": "weight"}, {"weights": "trials"}
SHARES = {"link": "logit", "conjugate": "beta"}
FAMILIES = {
    "poisson": Family(
        poisson,
        lambda rng, mean, w: rng.poisson(mean),
        lambda mean, w: mean,
        "counts exponential additive",
        sizes=EXPOSED,
    ),
    "quasi_poisson": Family(
        quasi_poisson,
        lambda rng, mean, w, dispersion: dispersion * rng.poisson(mean / dispersion),
        lambda mean, w, dispersion: dispersion * mean,
        "counts exponential quasi pearson",
        {"dispersion": 2.0},
        sizes=EXPOSED,
    ),
    "negative_binomial": Family(
        negative_binomial,
        lambda rng, mean, w, shape: rng.poisson(rng.gamma(shape, mean / shape)),
        lambda mean, w, shape: mean + mean**2 / shape,
        "counts exponential",
        {"shape": 4.0},
        {"shape": 1e9},
        EXPOSED,
    ),
    "negative_binomial_1": Family(
        negative_binomial_1,
        lambda rng, mean, w, dispersion: rng.poisson(rng.gamma(mean / dispersion, dispersion)),
        lambda mean, w, dispersion: mean * (1 + dispersion),
        "counts",
        {"dispersion": 1.0},
        {"dispersion": 1e-9},
    ),
    "normal": Family(
        normal,
        lambda rng, mean, w, dispersion: rng.normal(mean, (dispersion / w) ** 0.5),
        lambda mean, w, dispersion: dispersion / w,
        "units exponential pearson",
        {"dispersion": 0.25},
        sizes=WEIGHTED,
        link="identity",
        conjugate="normal",
    ),
    "gamma": Family(
        gamma,
        lambda rng, mean, w, dispersion: rng.gamma(w / dispersion, mean * dispersion / w),
        lambda mean, w, dispersion: dispersion * mean**2 / w,
        "units exponential pearson",
        {"dispersion": 0.25},
        sizes=WEIGHTED,
        conjugate="inverse_gamma",
    ),
    "lognormal": Family(
        lognormal,
        _draw_lognormal,
        lambda mean, w, dispersion: mean**2 * log1p(expm1(dispersion) / w),  # 1 / information
        "units",
        {"dispersion": 0.2},
        sizes=WEIGHTED,
    ),
    "tweedie": Family(
        tweedie,
        _draw_tweedie,
        lambda mean, w, dispersion, power: dispersion * mean**power / w,
        "units exponential",
        {"dispersion": 0.8, "power": 1.4},
        sizes=WEIGHTED,
    ),
    "binomial": Family(
        binomial,
        lambda rng, mean, w: rng.binomial(w.astype(int), mean) / w,
        lambda mean, w: mean * (1 - mean) / w,
        "trials exponential additive",
        sizes=TRIALS,
        **SHARES,
    ),
    "beta_binomial": Family(
        beta_binomial,
        lambda rng, mean, w, precision: (
            rng.binomial(w.astype(int), _draw_share(rng, mean, precision)) / w
        ),
        lambda mean, w, precision: mean * (1 - mean) * (precision + w) / ((precision + 1) * w),
        "trials",
        {"precision": 8.0},
        {"precision": 1e9},
        TRIALS,
        **SHARES,
    ),
    "beta": Family(
        beta,
        lambda rng, mean, w, precision: _draw_share(rng, mean, w * precision),
        lambda mean, w, precision: mean * (1 - mean) / (1 + w * precision),
        "",
        {"precision": 15.0},
        sizes=WEIGHTED,
        **SHARES,
    ),
}
FAMILIES["zero_inflated(poisson)"] = zero_inflated(FAMILIES["poisson"])
FAMILIES["hurdle(poisson)"] = hurdle(FAMILIES["poisson"])
FAMILIES["hurdle(gamma)"] = hurdle(FAMILIES["gamma"])

# The scale on which each parameter is free, which is also the link of its formula.
PARAMETER_LINKS = {
    "zero": LINKS["logit"],
    "power": (lambda power: scipy.special.logit(power - 1), lambda free: 1 + expit(free)),
    "rho": (np.arctanh, np.tanh),
}


def parameter_link(name):
    return PARAMETER_LINKS.get(name, LINKS["log"])


class Law(NamedTuple):
    """Of an effect v on the linear predictor, with the precision a = 1 / variance."""

    kernel: Callable  # of v and a
    constant: Callable
    draw: Callable
    curvature: float = 1.0  # of the kernel at 0, over a


def beta_law(mean):
    def kernel(v, a):
        return a * (mean * v - log1p(mean * expm1(v)))

    def constant(a):
        first, second = a * mean, a * (1 - mean)
        return first * log(mean) + second * log1p(-mean) - scipy.special.betaln(first, second)

    def draw(rng, a, size):
        return log(
            rng.gamma(a * mean, 1 / mean, size) / rng.gamma(a - a * mean, 1 / (1 - mean), size)
        )

    return Law(kernel, constant, draw, mean * (1 - mean))


LAWS = {
    "gamma": Law(
        lambda v, a: a * (v - expm1(v)),
        lambda a: a * log(a) - a - gammaln(a),
        lambda rng, a, size: log(rng.gamma(a, 1 / a, size)),
    ),
    "inverse_gamma": Law(
        lambda v, a: -a * (v + expm1(-v)) - v,
        lambda a: a * log(a) - a - gammaln(a),
        lambda rng, a, size: -log(rng.gamma(a + 1, 1 / a, size)),
    ),
    "beta": beta_law(0.5),
}

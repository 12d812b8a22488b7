"""Adaptive quadrature of a density that may have any scale, several peaks, kinks or edges.

The density's domain is mapped to a line. A scan finds where the mass lies, and the worst of some
Gauss-Legendre panels is then halved again and again. The search takes no part in derivatives.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float

from jaxcred.solvers.roots import falling_root

LogDensity = Callable[[Array], Array]
PANELS = 48
_FINE, _COARSE = (np.polynomial.legendre.leggauss(order) for order in (10, 7))
_LINEAR = 1e-3  # the real line's map is linear within this of 0, and logarithmic beyond


class Panels(NamedTuple):
    """Intervals of the line, and which of the moments 0, 1 and 2 they can integrate."""

    low: Float[Array, " panels"]
    high: Float[Array, " panels"]
    peak: Float[Array, ""]
    exists: Bool[Array, " 3"]


def from_line(domain: str, u: Array) -> tuple[Array, Array]:
    """The point of a "real", "positive" or "unit" domain, and the log of the map's slope."""
    if domain == "positive":
        return jnp.exp(u), u
    if domain == "unit":
        point = jax.nn.sigmoid(u)
        return point, jnp.log(point) + jnp.log1p(-point)  # rounded as the density will be
    return _LINEAR * jnp.sinh(u), jnp.logaddexp(u, -u) + math.log(_LINEAR / 2)


def to_line(domain: str, point: Array) -> Array:
    if domain == "real":
        return jnp.arcsinh(point / _LINEAR)
    point = jnp.clip(point, 0, 1 if domain == "unit" else None)
    return jnp.log(point) - (jnp.log1p(-point) if domain == "unit" else 0)


def _limits(domain: str, dtype: Any) -> tuple[float, float]:
    double = jnp.finfo(dtype).bits == 64
    far, near = (200.0, -100.0) if double else (40.0, -30.0)
    if domain == "unit":
        return near, 23.0 if double else 11.0
    return (near if domain == "positive" else -far), far


def _on_line(log_density: LogDensity, domain: str, u: Array) -> tuple[Array, Array]:
    point, slope = from_line(domain, u)
    value = log_density(point) + slope
    return point, jnp.where(jnp.isnan(value), -jnp.inf, value).astype(u.dtype)


def find_panels(log_density: LogDensity, domain: str, dtype: Any, count: int) -> Panels:
    """`count` panels for exp(log_density), which acts on each element. NaN counts as no mass."""
    digits = -math.log(jnp.finfo(dtype).eps)
    first, last = _limits(domain, dtype)

    def moments(u: Array) -> Array:
        point, value = jax.lax.stop_gradient(_on_line(log_density, domain, u))
        size = jnp.log(jnp.abs(point) + jnp.finfo(dtype).tiny)
        return jnp.stack([value, value + size, value + 2 * size], axis=-1)

    even = np.linspace(math.asinh(first / 6), math.asinh(last / 6), count * count + 256)
    scan = jnp.asarray(6 * np.sinh(even), dtype)
    values = moments(scan)
    # A tail is too heavy if it has not died at the end of the line, or peaks absurdly far out.
    open_ends = jnp.array([domain == "real", domain != "unit"])[:, None]
    tails = jnp.where(open_ends, values[jnp.array([0, -1])], -jnp.inf).max(axis=0)
    summit = jnp.abs(from_line(domain, scan[values.argmax(axis=0)])[0])
    exists = (tails < values.max(axis=0) - 0.6 * digits) & (summit < math.exp(18 + 0.6 * digits))

    def matters(values: Array, top: Array) -> Array:
        return ((values > top - 2 * digits) & exists).any(axis=-1)

    def narrow(u: Array, values: Array) -> tuple[Array, Array, Array, Array]:
        """The points just outside and just inside each end of the mass, and its peak."""
        top = values.max(axis=0)
        inside = matters(values, top) | (values[:, 0] == top[0])
        index = jnp.stack([inside.argmax(), len(u) - 1 - inside[::-1].argmax()])
        outer = jnp.clip(index + jnp.array([-1, 1]), 0, len(u) - 1)
        return u[outer], u[index], u[values[:, 0].argmax()], top

    def zoom(_: int, found: tuple) -> tuple:
        u = jnp.linspace(found[0][0], found[0][1], 4 * count + 1)
        return narrow(u, moments(u))

    outer, inner, peak, top = jax.lax.fori_loop(0, 4, zoom, narrow(scan, values))

    def bisect(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        """An edge of the support must fall between panels."""
        middle = (pair[0] + pair[1]) / 2
        inside = matters(moments(middle), top)
        return jnp.where(inside, pair[0], middle), jnp.where(inside, middle, pair[1])

    _, inner = jax.lax.fori_loop(0, int(digits), bisect, (outer, inner))

    def measure(low: Array, high: Array) -> tuple[Array, Array]:
        half = (high - low)[:, None] / 2
        offsets = jnp.asarray(np.concatenate([_FINE[0], _COARSE[0]]) + 1, dtype)
        heights = jnp.where(exists, jnp.exp(moments(low[:, None] + half * offsets) - top), 0)
        weights = jnp.asarray(np.concatenate([_FINE[1], -_COARSE[1]]), dtype)
        terms = heights * weights[:, None] * half[..., None]
        return terms[:, : len(_FINE[0])].sum(axis=1), jnp.abs(terms.sum(axis=1))

    side = count // 6
    steps = jnp.linspace(0, 1, side + 1, dtype=dtype) ** 2
    edges = peak + jnp.concatenate([(inner[0] - peak) * steps[:0:-1], (inner[1] - peak) * steps])
    masses, errors = measure(edges[:-1], edges[1:])
    total = jnp.where(exists, masses.sum(axis=0), 1)

    def halve(spare: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, errors = state
        worst = errors.argmax()
        middle = (low[worst] + high[worst]) / 2
        lows, highs = jnp.stack([low[worst], middle]), jnp.stack([middle, high[worst]])
        parts = (lows, highs, (measure(lows, highs)[1] / total).sum(axis=-1))
        at = jnp.arange(count)
        return tuple(
            jnp.where(at == worst, new[0], jnp.where(at == spare, new[1], old))
            for old, new in zip(state, parts, strict=True)
        )

    begun = (edges[:-1], edges[1:], (errors / total).sum(axis=-1))
    state = tuple(jnp.pad(part, (0, count - 2 * side)) for part in begun)
    low, high, errors = jax.lax.fori_loop(2 * side, count, halve, state)
    settled = errors.sum() < max(1e-3, jnp.finfo(dtype).eps ** 0.25)
    return Panels(low, high, peak, exists & exists[0] & settled)


def panel_rule(
    log_density: LogDensity, domain: str, panels: Panels, up_to: Array | None = None
) -> tuple[Array, Array]:
    """Points, and the log of the mass that each stands for; NaN if there is no finite mass.

    `up_to`, a place on the line, leaves out the mass above it.
    """
    dtype = panels.low.dtype
    high = panels.high if up_to is None else jnp.clip(up_to, panels.low, panels.high)
    half = (high - panels.low)[:, None] / 2
    u = (panels.low[:, None] + half * jnp.asarray(_FINE[0] + 1, dtype)).ravel()
    widths = (half * jnp.asarray(_FINE[1], dtype)).ravel()

    # A pole at 0 or 1 leaves mass beyond the line's end, where it decays exponentially.
    first, last = _limits(domain, dtype)
    u = jnp.concatenate([u, jnp.array([first, last, first + 1, last - 1], dtype)])
    live = jnp.isfinite(jax.lax.stop_gradient(_on_line(log_density, domain, u)[1]))
    reached = jnp.stack([panels.low.min() < first + 1e-3, panels.high.max() > last - 1e-3])
    pole = reached & jnp.array([domain != "real", domain == "unit" and up_to is None])
    live &= jnp.concatenate([widths > 0, pole, pole])
    points, values = _on_line(log_density, domain, jnp.where(live, u, panels.peak))
    live = live[:-2].at[-2:].set(live[-4:-2] & live[-2:])
    decay = jnp.where(live[-2:], values[-2:] - values[-4:-2], 1)
    widths = jnp.concatenate([widths, 1 / decay])
    masses = jnp.where(live, values[:-2] + jnp.log(jnp.where(live, widths, 1)), -jnp.inf)
    proper = panels.exists[0] & (decay > 1e-4).all()
    return points[:-2], masses + jnp.where(proper, 0, jnp.nan)


def share_below(log_density: LogDensity, domain: str, panels: Panels, u: Array) -> Array:
    """The distribution function at a place on the line."""
    below = panel_rule(log_density, domain, panels, u)[1]
    return jnp.exp(below - logsumexp(panel_rule(log_density, domain, panels)[1])).sum()


def quantile(log_density: LogDensity, domain: str, probability: Array, count: int) -> Array:
    panels = find_panels(log_density, domain, probability.dtype, count)
    step = (panels.high - panels.low).mean()
    u = falling_root(
        lambda u: probability - share_below(log_density, domain, panels, u), panels.peak, step
    )
    return from_line(domain, u)[0]

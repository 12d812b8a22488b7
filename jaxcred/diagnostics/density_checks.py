"""Checks for the author of a family or a law, before any data are fitted."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcred import engine
from jaxcred.engine import OUTCOMES, Outcomes
from jaxcred.likelihoods import families, laws
from jaxcred.likelihoods.family import Extra, Family, declared_parameters
from jaxcred.likelihoods.layers import Layer, layer_in
from jaxcred.likelihoods.own_code import differentiating
from jaxcred.likelihoods.ranges import is_discrete
from jaxcred.likelihoods.vectors import entries
from jaxcred.results.own_parts import checked_family, checked_law
from jaxcred.results.summary import Summary, make_summary
from jaxcred.runtime.compiled import compiled
from jaxcred.runtime.precision import in_float64
from jaxcred.solvers.adaptive import PANELS
from jaxcred.tables.errors import JaxcredError, choose, listing
from jaxcred.tables.notes import Note

_TOLERANCE = 1e-5
_DRAWS = 20_000
_LONGEST_SUM = 2**20

_draw_responses = compiled(engine.draw_responses, static_argnums=(0, 1))


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    """What `check_family` or `check_law` found. A report is true if it has no problems.

    Attributes
    ----------
    title : str
        What was checked.
    outcomes : str
        What the density was taken over, such as "counts".
    table : DataFrame
        A row for each mean or variance that was checked: the density's `total`, `mean` and
        `variance`, and whether it has `finite derivatives`. A law's also has `E[exp(v)]`.
    problems : list of str
        Faults that would make a fit wrong.
    notes : list of str
        Advice.

    Examples
    --------
    >>> def unscaled(y, mean, weight):  # an exponential density without its 1 / mean
    ...     return -weight * y / mean
    >>> report = jc.check_family(jc.Family(unscaled, support=(0, jnp.inf)), [2.0])
    >>> report.ok, report.problems[0]
    (False, 'The density does not total one, at mean 2.0.')
    """

    title: str
    outcomes: str
    table: pd.DataFrame
    problems: list[str]
    notes: list[str]

    @property
    def ok(self) -> bool:
        """Whether there are no problems."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def summary(self) -> Summary:
        """The verdict, the table, the problems and the advice, as the report prints.

        Returns
        -------
        Summary
            Text for a terminal, which a notebook shows as tables.

        Examples
        --------
        >>> jc.check_family("poisson").summary().splitlines()[0]
        'Check of the poisson family'
        """
        facts = {"Taken over": self.outcomes, "Passed": "yes" if self.ok else "NO"}
        return make_summary(self.title, facts, {"Found": self.table}, self.problems + self.notes)

    def __repr__(self) -> str:
        return str(self.summary())


@contextlib.contextmanager
def _evaluating(what: str) -> Iterator[None]:
    try:
        yield
    except JaxcredError:
        raise
    except (TypeError, ValueError) as error:
        reason = str(error).split("\n")[0]
        raise JaxcredError(f"Cannot evaluate the {what}: {reason}") from error


def _moments(values: Any, masses: Any) -> np.ndarray:
    """Each row's total, mean and variance."""
    values, total = np.where(masses > 0, values, 0), masses.sum(axis=1)
    with np.errstate(all="ignore"):
        mean = (masses * values).sum(axis=1) / total
        return np.array([total, mean, (masses * (values - mean[:, None]) ** 2).sum(axis=1) / total])


def _likely(values: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Some quantiles of each row."""
    order = np.argsort(values, axis=1)
    totals = np.nan_to_num(np.take_along_axis(masses, order, 1)).cumsum(axis=1)
    chances = np.array([0.001, 0.1, 0.5, 0.9, 0.999])[:, None, None]
    places = (totals >= chances * totals[:, -1:]).argmax(axis=2).T
    return np.take_along_axis(np.take_along_axis(values, order, 1), places, 1)


def _has_finite_slopes(function: Any, point: Any) -> Array:
    """To the third order, which Laplace's method needs, and in reverse mode as well as forward."""
    slopes = (function(point), jax.grad(function)(point), jax.jacfwd(jax.hessian(function))(point))
    return jnp.array([jnp.isfinite(part).all() for part in jax.tree.leaves(slopes)]).all()


@partial(compiled, static_argnums=(0, 1, 2))
def _masses(
    family: Family, outcomes: Outcomes, size: int, means: Array, weights: Array, extra: Extra
) -> engine.Masses:
    one = partial(engine.response_masses, family, outcomes, size)
    return jax.vmap(one)(
        means, weights, {k: jnp.broadcast_to(v, len(means)) for k, v in extra.items()}
    )


def best_reading(
    family: Family, candidates: Sequence[Outcomes], means: Any, weights: Any, extra: Extra
) -> tuple[Outcomes, np.ndarray, np.ndarray]:
    """The first outcomes over which the density is right, or else the nearest; and its masses."""
    reach = np.clip(np.abs(means * np.maximum(weights, 1)).max() * 100, 2**14, _LONGEST_SUM)
    tried, expected = [], np.asarray(family.expected(jnp.asarray(means), extra, weights))
    for outcomes in candidates:
        size = 2 ** int(np.ceil(np.log2(reach))) if outcomes.lattice else PANELS
        values, masses = jax.device_get(_masses(family, outcomes, size, means, weights, extra))
        total, mean, _ = _moments(values, masses)
        gaps = np.abs(mean - expected) / (np.abs(expected) + 1e-3)
        errors = [np.abs(total - 1).max(), gaps.max()]
        if all(error < _TOLERANCE for error in errors):
            return outcomes, values, masses
        miss = np.clip(np.nan_to_num(errors, nan=9), 1e-9, 9).prod()
        tried.append((miss, (outcomes, values, masses)))
    return min(tried, key=lambda trial: trial[0])[1]


@partial(compiled, static_argnums=0)
def _family_slopes(family: Family, ys: Array, means: Array, weights: Array, extra: Extra) -> Array:
    def one(y: Array, mean: Array, weight: Array) -> Array:
        def log_prob(at: Array) -> Array:
            parameters = dict(zip(family.extra, at[1:], strict=True))
            return family.log_probs(y, at[0], weight, extra | parameters)

        return _has_finite_slopes(log_prob, jnp.array([mean, *map(extra.get, family.extra)]))

    return jax.vmap(jax.vmap(one, (0, None, None)))(ys, means, weights).all(axis=1)


def _usual_means(family: Family) -> np.ndarray:
    low, high, _ = family.support
    low = low if np.isfinite(low) else 0
    if np.isinf(high) and np.isfinite(family.link.forward(jnp.asarray(low + 9.0))):
        return low + np.array([0.3, 2.0, 9.0])
    return low + (high - low if np.isfinite(high) else 1) * np.array([0.1, 0.5, 0.8])


def _capped(columns: dict[str, float]) -> Iterator[Outcomes]:
    """Any column may be a limit, at which the amounts above it are recorded."""
    for name, cap in columns.items():
        if 0 < cap < np.inf:
            yield Outcomes(f"positive numbers up to {name}", "positive", None, (cap,), (0, cap))
            yield Outcomes(f"numbers from 0 to {name}", "positive", None, (0.0, cap), (0, cap))


def _within_layer(family: Family, layer: Layer, columns: dict[str, float]) -> Iterator[Outcomes]:
    """The amounts between a layer's bounds, with a probability at each that censors."""
    if is_discrete(layer.inner):
        return
    low, high, floor, limit = (
        side * np.inf if bound is None else bound
        for bound, side in zip(layer.values(columns), (-1, 1, -1, 1), strict=True)
    )
    least, most, _ = layer.inner.support
    atoms = {bound for bound in (floor, limit) if np.isfinite(bound)}
    if family.layer is None or (layer.nature.has_zeros and floor < 0):
        atoms.add(0.0)
    # Rounding must not carry an amount onto a bound.
    ends = max(least, low, layer.nudged(floor, 1.1)), min(most, high, layer.nudged(limit, -1.1))
    yield Outcomes("amounts within the bounds", "real", None, tuple(sorted(atoms)), ends)


@in_float64
def check_family(
    family: str | Family,
    means: Sequence[float] | None = None,
    *,
    weight: float = 1.0,
    outcomes: str | None = None,
    **extra: float,
) -> Report:
    """Whether the density totals one, has the stated mean, and has finite derivatives.

    The link's inverse, and any `variance` and `sample`, are checked against the density too.

    Parameters
    ----------
    family : str or Family
        The family to check.
    means : sequence of float, optional
        Where to check it. By default three that suit its support: 0.3, 2 and 9 for amounts.
    weight : float, default 1.0
        The prior weight of the response.
    outcomes : str, optional
        What the density is taken over, such as "counts". By default whichever suits it best.
    **extra : float
        Values of the family's own parameters, which otherwise keep their start values, and a value
        for each of its `columns`, such as a limit.

    Returns
    -------
    Report
        With `ok`, `problems`, `notes`, and a `table` with a row for each mean.

    Examples
    --------
    >>> import jaxcred as jc
    >>> jc.check_family("poisson").outcomes
    'counts'
    """
    family = checked_family(family)
    if family.quasi:
        raise JaxcredError(
            f"The {family.name} family has only a mean and a variance, and no density to check: "
            "give from_cumulant its constant, or write the log-density."
        )
    if lacking := [name for name in family.columns if name not in extra]:
        raise JaxcredError(
            f"The {family.name} family reads the column {listing(lacking)}: give a value to check "
            f"it at, as in check_family(family, {lacking[0]}=2)."
        )
    with _evaluating(f"{family.name} family"):
        row = {name: float(extra.pop(name)) for name in family.columns}
    layer = layer_in(family)
    known = [*(_within_layer(family, layer, row) if layer else ()), *OUTCOMES, *_capped(row)]
    choose("kind of outcomes", outcomes, [None, *(each.name for each in known)])
    candidates = [each for each in known if outcomes in (None, each.name)]
    with _evaluating(f"{family.name} family"):
        keywords = {k: jnp.asarray(v, float) for k, v in (family.fix(**extra).extra | row).items()}
        at = _usual_means(family) if means is None else np.atleast_1d(np.asarray(means, float))
        weights = np.full(len(at), float(weight))
        found, values, masses = best_reading(family, candidates, at, weights, keywords)
        with differentiating(family.name):
            smooth = np.asarray(
                _family_slopes(family, _likely(values, masses), at, weights, keywords)
            )
        stated = np.asarray(family.variance(jnp.asarray(at), jnp.asarray(weights), keywords))
        expected = np.asarray(family.expected(jnp.asarray(at), keywords, weights))
        back = np.asarray(family.link.inverse(family.link.forward(jnp.asarray(at))))
        total, mean, variance = _moments(values, masses)
        unlike = np.zeros(len(at), bool)
        if family.sample is not None:
            many = (np.tile(column, _DRAWS) for column in (at, weights))
            drawn = _draw_responses(family, None, jax.random.key(0), *many, keywords)
            unlike = _differ(np.asarray(drawn).reshape(_DRAWS, -1), values, masses)

    other_variance = ~_close(stated, variance, 100 * _TOLERANCE)
    other_mean = ~_close(mean, expected)
    # The mean of capped claims, say, is rightly below the `mean` that is to be predicted.
    latent = bool(family.columns) and family.expectation is None
    faults = {
        "The density does not total one": ~_close(total, 1),
        "The density's mean is not the stated one": other_mean & (not latent),
        "The log-density or a derivative is NaN or infinite": ~smooth,
        "The link's inverse does not undo it": ~_close(back, at),
        "`variance` is not the density's": other_variance & (family.given_variance is not None),
        "`sample` does not draw from the density": unlike,
    }
    notes: list[str] = []
    if latent and other_mean.any():
        notes.append(
            Note(
                "other_mean",
                "The density's mean is not `mean`, which is what predictions give: pass "
                "expectation= to Family if they are to be the expected response.",
            )
        )
    if family.given_variance is None and other_variance.any():
        notes.append(
            Note(
                "not_exponential",
                "This is no exponential family, so pass variance= to Family: Pearson residuals, "
                "credibility factors and pseudo-likelihood use it.",
            )
        )
    columns = {"total": total, "mean": mean, "variance": variance, "finite derivatives": smooth}
    table = pd.DataFrame(columns, pd.Index(at, name="stated mean"))
    title = f"Check of the {family.name} family"
    return Report(title, found.name, table, _problems(faults, "mean", at), notes)


def _close(found: Any, wanted: Any, tolerance: float = _TOLERANCE) -> np.ndarray:
    return np.isclose(found, wanted, tolerance, 1e-8)


def _problems(faults: dict[str, np.ndarray], name: str, at: np.ndarray) -> list[str]:
    return [
        f"{f}, at {name} {listing(at[bad].tolist())}." for f, bad in faults.items() if bad.any()
    ]


def _differ(drawn: np.ndarray, values: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Whether each column of draws strays from its row of masses, by a bounded statistic."""
    marks = _likely(values, masses)
    width = np.maximum(marks[:, 3] - marks[:, 1], 1e-3 * (marks[:, 4] - marks[:, 0]) + 1e-12)
    gaps = []
    for mark in marks.T[1:4]:
        ours = np.tanh(4 * (drawn - mark) / width).mean(axis=0)
        gaps.append(ours - _moments(np.tanh(4 * ((values.T - mark) / width).T), masses)[1])
    return ~(np.abs(gaps).max(axis=0) < 5 / np.sqrt(len(drawn)))


@partial(compiled, static_argnums=0)
def law_masses(
    law: laws.Law, variances: Array, tilts: Array, raw: Array | None = None
) -> engine.Masses:
    def one(variance: Array, tilt: Array) -> engine.Masses:
        def log_density(effect: Array) -> Array:
            return law.log_probs(effect, variance, raw) + tilt * effect

        return engine.integration_rule(log_density, "real", variance)

    return jax.vmap(one)(variances, tilts)


@partial(compiled, static_argnums=0)
def _law_slopes(law: laws.Law, effects: Array, variances: Array, raw: Array) -> Array:
    def one(effect: Array, variance: Array) -> Array:
        point = jnp.array([effect, variance, *raw])
        return _has_finite_slopes(lambda at: law.log_probs(at[0], at[1], at[2:]), point)

    return jax.vmap(jax.vmap(one, (0, None)))(effects, variances).all(axis=1)


@in_float64
def check_law(law: Any, variances: Sequence[float] = (0.001, 0.1, 0.5), **extra: float) -> Report:
    """Whether a random effect's density totals one, closes in on 0, and has finite derivatives.

    Parameters
    ----------
    law : str, Law or callable
        The law to check, or its `log_prob`.
    variances : sequence of float, default (0.001, 0.1, 0.5)
        Where to check it.
    **extra : float
        Values of the law's own parameters, which otherwise keep their start values.

    Returns
    -------
    Report
        With `ok`, `problems`, `notes`, and a `table` with a row for each variance. That also has
        the mean of v, and of exp(v), which premiums under the log link need.

    Examples
    --------
    >>> import jaxcred as jc
    >>> jc.check_law("normal").ok
    True
    """
    law = checked_law(law, families.POISSON)
    at = np.atleast_1d(np.asarray(variances, float))
    if not (at > 0).all():
        raise JaxcredError(f"variances must all be positive, not {listing(at.tolist())}.")
    with _evaluating(f"{law.name} law"):
        extra = entries(extra)
        for name in extra:
            choose("parameter of the law", name, list(law.extra))
        parameters = declared_parameters({**law.extra, **extra}, law.bounds, None)
        raw = jnp.array([p.unconstrain(np.asarray(p.start)) for p in parameters])
        values, masses = jax.device_get(law_masses(law, at, 0 * at, raw))
        multiplier = np.asarray(law_masses(law, at, 1 + 0 * at, raw)[1]).sum(axis=1)
        marks = _likely(values, masses)
        smooth = np.asarray(_law_slopes(law, np.column_stack([marks, 0 * at]), at, raw))
        tiny = _likely(*jax.device_get(law_masses(law, 1e-6 * at, 0 * at, raw)))
        unlike = np.zeros(len(at), bool)
        if law.sample is not None:
            draw = partial(engine.draw_effects, law, jax.random.key(0), shape=(_DRAWS,), raw=raw)
            unlike = _differ(np.column_stack([draw(jnp.asarray(v)) for v in at]), values, masses)

    total, mean, variance = _moments(values, masses)
    size, shrunk = (np.abs(each[:, 1:4]).max(axis=1) for each in (marks, tiny))
    faults = {
        "The density does not total one": ~_close(total, 1),
        "The effect does not shrink to 0 with the variance": ~(shrunk < 0.1 * size),
        "The log-density or a derivative is NaN or infinite": ~smooth,
        "`sample` does not draw from the density": unlike,
    }
    notes: list[str] = []
    if not np.isfinite(multiplier).all():
        notes.append(
            Note(
                "no_mean",
                "E[exp(v)] does not exist, so under the log link a group without data has no mean "
                "premium: the value at the effect's mode stands in, with a warning.",
            )
        )
    columns = {"total": total, "mean": mean, "variance": variance}
    columns |= {"E[exp(v)]": np.nan_to_num(multiplier, nan=np.inf), "finite derivatives": smooth}
    table = pd.DataFrame(columns, pd.Index(at, name="stated variance"))
    title = f"Check of the {law.name} law"
    return Report(title, "real numbers", table, _problems(faults, "variance", at), notes)

"""The parametric bootstrap: simulate from the fit, and fit again, many draws at once."""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcred.as_jax.drawing import drawable_outcomes, with_shared_kept
from jaxcred.as_jax.traced import traced_fit
from jaxcred.engine import (
    Model,
    Modes,
    Parameters,
    Problem,
    Targets,
    TracedFit,
    drawn_rates,
    expected_rates,
)
from jaxcred.fitted.description import Description
from jaxcred.fitted.targets import rated_by
from jaxcred.inference.percentiles import Percentiles
from jaxcred.inference.simulation import (
    MOST_AT_ONCE,
    NUMBERS_AT_ONCE,
    chunks,
    draw_keys,
    responses,
    whole_number,
)
from jaxcred.results.confidence import normal_quantile
from jaxcred.results.stored import Stored
from jaxcred.results.summary import Summary, make_summary
from jaxcred.runtime.compiled import compiled
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.errors import JaxcredError, choose, warn
from jaxcred.tables.notes import Note, with_code

# jaxlib 0.10 hands a larger batch of factorisations to its own threads, and can deadlock there.
_FLOPS_AT_ONCE = 100_000
_FEW_LEVELS = 100


class Described(Protocol):
    """A result that is saved along with its bootstrap."""

    kind: ClassVar[str]
    description: Description

    def state(self) -> dict[str, Any]: ...


class _Draw(NamedTuple):
    at: Parameters
    scale: Array
    settled: Array
    exists: Array  # no coefficient runs off to ±∞


@partial(compiled, hot=True)
def _refit(fit: TracedFit, live: Array, drawn: Array) -> _Draw:
    def one(y: Array) -> _Draw:
        moved = fit.with_data(fit.problem.rows.y.at[live].set(y))
        maximum = moved.search()
        at = moved.unpack(maximum.vector)._replace(raw=None, bases=())
        return _Draw(at, moved.scale_at(maximum), maximum.converged, moved.exists_at(maximum))

    return jax.vmap(one)(drawn)


@partial(compiled, static_argnums=(0, 1))
def _rerate(
    model: Model,
    levels: int,
    draws: Parameters,
    modes: Modes,
    problem: Problem,
    targets: Targets,
    keys: Array | None,
    details: dict[int, Array],
) -> Array:
    """`details` are each row's variance between the centres of a reduced map, by its term."""

    def with_details(key: Array) -> Targets:
        fixed = list(targets.fixed)
        for k, variance in details.items():
            Z: Any = targets.new_rows.groupings[k].Z
            ((places, weights),), predictor = Z.coded, model.terms[k].predictor
            noise = jax.random.normal(jax.random.fold_in(key, 1000 + k), weights.shape[:1])[places]
            fixed[predictor] = fixed[predictor]._replace(
                offset=fixed[predictor].offset + noise * jnp.sqrt(variance)
            )
        return targets._replace(fixed=tuple(fixed))

    def one(at: Parameters, key: Array | None) -> Array:
        given = (model, at, modes, problem)
        if key is None:
            rates = expected_rates(*given, targets)
        else:
            rates = drawn_rates(*given, with_details(key), key)
        return targets.by_level(rates, levels)

    return jax.vmap(one)(draws, keys)


def _chunk_size(model: Model, problem: Problem) -> int:
    terms, design = model.terms, problem.design
    outer = design.width + len(model.family.parameters) + sum(term.free for term in terms)
    crossed = (bool(terms) and not problem.plan.is_nested) * sum(
        t.levels * t.width for t in terms[1:]
    )
    flops = max(outer**3, crossed**3, *(t.levels * t.width**3 for t in terms if t.width > 1))
    numbers = len(problem.rows.y) * (design.dense.shape[1] + 8)
    return max(1, min(MOST_AT_ONCE, NUMBERS_AT_ONCE // numbers, _FLOPS_AT_ONCE // flops))


@in_float64
def bootstrap(
    result: Described, draws: int = 1000, *, seed: int = 0, chunk: int = MOST_AT_ONCE
) -> "Bootstrap":
    """Refit `result` to `draws` tables simulated from it, with new effects and new responses.

    At most `chunk` draws are fitted at once, and fewer of a large model.
    """
    fit = result.description
    truth, _, _, problem = fit.converged_fit()
    draws, seed = whole_number("draws", draws, 2), whole_number("seed", seed, 0)
    chunk = min(_chunk_size(truth, problem), whole_number("chunk", chunk, 1))
    outcomes, source = drawable_outcomes(fit), with_shared_kept(fit, uncertain=True)

    traced, key, found = traced_fit(fit), jax.random.key(seed), []
    live = np.flatnonzero(fit.data.live[fit.data.predictable_sample()[1]])
    for numbers, count in chunks("Refitting", draws, chunk):
        drawn = responses(truth, outcomes, *source, key, numbers)
        found.append(_select(jax.device_get(_refit(traced, live, drawn)), slice(count)))
    refits = jax.tree.map(lambda *parts: np.concatenate(parts), *found)
    kept = _select(refits, refits.settled)
    if len(kept.scale) < 2:
        raise JaxcredError(
            f"{draws - len(kept.scale):,} of {draws:,} refits failed, which leaves nothing to "
            "summarise: simplify the model, or check the family's sample function."
        )
    made = Bootstrap(result, kept.at, kept.scale, draws, int((~kept.exists).sum()), seed)
    for note in made.notes:
        warn(note)
    return made


def _select(draws: Any, which: Any) -> Any:
    return jax.tree.map(lambda part: part[which], draws)


class Bootstrap(Stored):
    """The refits of a parametric bootstrap that converged. Its intervals are their percentiles.

    Attributes
    ----------
    params, variances : pandas.DataFrame
        A row for each refit: its coefficients, and its variances and other parameters.
    draws, seed : int
        How many tables were simulated, and from which seed.
    failed : int
        The refits that were left out.
    separated : int
        The refits that were kept although a coefficient ran off to ±∞.
    notes : list of str
        What to know before using the intervals.
    fit : RegressionResult
        The fit from which the tables were simulated.
    formula : str
        That fit's formula.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.hglm("claims ~ age + (1 | region)", book, "poisson", exposure="exposure")
    >>> boot = fit.bootstrap(100)
    >>> list(boot.conf_int()), list(boot.variance_intervals().index), len(boot.premiums())
    (['estimate', 'std err', 'lower', 'upper'], ['region: Intercept'], 60)
    >>> boot.summary().splitlines()[0]
    'Parametric bootstrap'
    """

    kind = "bootstrap"

    @in_float64
    def __init__(
        self,
        fit: Described,
        at: Parameters,
        scales: np.ndarray,
        draws: int,
        separated: int,
        seed: int,
    ) -> None:
        self.fit, self._at, self._scales = fit, at, scales
        self._described = described = fit.description
        self.formula = described.data.formula.text
        self.draws, self.failed = draws, draws - len(scales)
        self.separated, self.seed = separated, seed
        named = described.coefficients.named(np.transpose(at.beta))
        self.params = pd.DataFrame(named.T, columns=described.coefficients.names)
        for (name, coefficients), beta in zip(described.linked.items(), at.linked, strict=True):
            columns = [f"{name}: {term}" for term in coefficients.names]
            self.params[columns] = coefficients.named(np.transpose(beta)).T
        self.variances = pd.DataFrame(self._spreads(at, scales), self.params.index)
        # A level without claims gets none in any draw either, so its interval looks falsely sharp.
        self.notes = with_code(described.estimates.notes, "separation")
        if self.failed:
            self.notes.append(
                Note(
                    "failed_refits",
                    f"{self.failed:,} of {draws:,} refits failed and were left out, so the "
                    "intervals may be too narrow.",
                )
            )
        if separated:
            self.notes.append(
                Note(
                    "separated_refits",
                    f"In {separated:,} of {draws:,} refits a coefficient had no finite estimate, "
                    "as for a level without claims. They were kept, so use only the percentiles.",
                )
            )

    def _spreads(self, at: Parameters, scale: Any) -> dict[str, Any]:
        fit, found = self._described, {}
        for k, (factor, term, root) in enumerate(
            zip(fit.factors, fit.model.terms, at.roots, strict=True)
        ):
            for j, parameter in enumerate(term.shape_parameters):
                value = parameter.constrain(np.asarray(at.shapes[k])[..., j])
                found[f"{factor.name}: {parameter.name}"] = factor.shown(parameter.name, value)
            variances = factor.named_variances(term, root, fit.fitted.at.shapes[k])
            found |= {f"{factor.name}: {name}": value for name, value in variances.items()}
        found |= {"scale": scale} if fit.family.dispersion in at.extra else {}
        return found | {name: np.asarray(at.extra[name]) for name in fit.extra_names}

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals for the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            The chance that an interval misses, so 0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Each coefficient's `estimate`, `std err`, `lower` and `upper`.
        """
        estimates = self._described.estimates
        beta = np.concatenate(
            [estimates.beta, *(part["beta"] for part in estimates.parts.values())]
        )
        return _intervals(pd.Series(beta, self.params.columns), self.params, alpha)

    @in_float64
    def variance_intervals(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals for the variances, covariances and the family's other parameters.

        Parameters
        ----------
        alpha : float, default 0.05
            The chance that an interval misses, so 0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Each parameter's `estimate`, `std err`, `lower` and `upper`.
        """
        fitted = self._spreads(self._described.converged_fit().at, self._described.estimates.scale)
        return _intervals(
            pd.Series({k: float(v) for k, v in fitted.items()}), self.variances, alpha
        )

    @in_float64
    def premiums(
        self, group: str | None = None, alpha: float = 0.05, kind: str = "prediction"
    ) -> pd.DataFrame:
        """Intervals for the premiums. Each refit's parameters rate the observed experience.

        Parameters
        ----------
        group : str, optional
            The grouping factor, by default the one with most levels.
        alpha : float, default 0.05
            The chance that an interval misses, so 0.05 gives 95% intervals.
        kind : {"prediction", "confidence"}, default "prediction"
            "confidence" gives the range of those premiums. "prediction" also draws the effects from
            their posterior, and so gives a range for the level's true mean.

        Returns
        -------
        pandas.DataFrame
            Each level's `premium`, `std err`, `lower` and `upper`.
        """
        choose("kind of interval", kind, ("prediction", "confidence"))
        normal_quantile(alpha)
        _, _, modes, problem = self._described.converged_fit()
        model, (table, targets, _) = self._described.model, rated_by(self._described, group)
        count, seed = len(self._scales), jax.random.key(self.seed)
        found, details = Percentiles(table["premium"], count, alpha), self._described.details()
        for numbers, used in chunks("Rating", count, _chunk_size(model, problem)):
            keys = draw_keys(seed, 1, jnp.asarray(numbers)) if kind == "prediction" else None
            at = _select(self._at, numbers)
            found.add(
                np.asarray(_rerate(model, len(table), at, modes, problem, targets, keys, details))[
                    :used
                ]
            )
        if found.lost:
            warn(f"{found.lost:,} of {count:,} refits gave no finite premiums and were left out.")
        return found.table().rename(columns={"estimate": "premium"})

    def summary(self) -> Summary:
        """The 95% intervals of the coefficients and variances, as tables to read.

        Returns
        -------
        Summary
            Text for a terminal, which a notebook shows as tables.
        """
        facts = {
            "Formula": self.formula,
            "Draws": f"{self.draws:,}",
            "Seed": self.seed,
        }
        tables = {"Coefficients": self.conf_int()}
        if self.variances.shape[1]:
            tables["Variances and the family's parameters"] = self.variance_intervals()
        facts |= {"Failed refits": f"{self.failed:,}", "Intervals": "95%, by percentiles"}
        notes = list(self.notes)
        if any(not f.is_structured and f.shape[0] < _FEW_LEVELS for f in self._described.factors):
            notes.append(
                "With few groups, percentile intervals are too narrow: that of a variance holds "
                "about 92% with 50 groups and 88% with 15. Prefer the fit's "
                'variance_intervals(method="profile") and premiums(alpha=).'
            )
        return make_summary("Parametric bootstrap", facts, tables, notes)

    def __repr__(self) -> str:
        return f"<Bootstrap: {self.formula!r}, {self.draws:,} draws, {self.failed:,} failed>"

    def state(self) -> dict[str, Any]:
        beta, roots, extra, linked, shapes, *_ = self._at
        return {
            "fit": {"kind": self.fit.kind, "state": self.fit.state()},
            "params": self.params.to_numpy().T[: beta.shape[1]],
            "linked": list(linked),
            "shapes": list(shapes),
            "roots": list(roots),
            "extra": extra,
            "scales": self._scales,
            "counts": [self.draws, self.separated, self.seed],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], **user_code: Any) -> Self:
        from jaxcred.results.loading import restore  # slow to import

        fit = restore(state["fit"]["kind"], state["fit"]["state"], **user_code)
        beta = fit.description.coefficients.solved(state["params"]).T
        more = (tuple(state.get(name, ())) for name in ("linked", "shapes"))
        at = Parameters(beta, tuple(state["roots"]), state["extra"], *more)
        return cls(fit, at, state["scales"], *state["counts"])


def _intervals(estimates: pd.Series, draws: pd.DataFrame, alpha: float) -> pd.DataFrame:
    normal_quantile(alpha)
    found = Percentiles(estimates, len(draws), alpha)
    found.add(draws.to_numpy(float))
    return found.table()

"""Predictions set against what happened: deviance, balance, Gini, lift."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import IDENTITY
from jaxcred.results.summary import Summary, make_summary
from jaxcred.runtime.compiled import compiled
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.banding import table_levels
from jaxcred.tables.errors import JaxcredError, listing, quoted, warn
from jaxcred.tariffs.subjects import Outcomes

# Rates that differ by less than this are one rate that was rounded in two ways.
_TIED = 1e-12
_DECILES = 10


class Validation:
    """How predictions compare with what happened, from `validate` or `cross_validate`.

    Attributes
    ----------
    actual, expected : float
        The totals of the response and of the predictions, in which each row counts with its weight.
    balance, balance_error : float
        `actual / expected`, and its standard error, which takes the rows as independent.
    weight : float
        The rows' total exposure or weight.
    predictions : pandas.Series
        The prediction of each row that was judged.
    nobs : int
        The number of those rows.
    method : str
        In words, how the rows were held out.
    notes : list of str
        Remarks on the rows and the predictions.
    outcomes : object
        Internal: the rows' responses, weights and family.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.glm("claims ~ usage + age", book[:4000], "poisson", exposure="exposure")
    >>> check = jc.validate(fit, book[4000:])
    >>> print(f"{check.balance:.2f} ± {check.balance_error:.2f}, Gini {check.gini:.2f}")
    1.03 ± 0.09, Gini 0.09
    """

    def __init__(
        self, outcomes: Outcomes, means: np.ndarray, method: str, notes: Iterable[str] = ()
    ) -> None:
        self.outcomes, self.method, self.notes = outcomes, method, list(notes)
        self.predictions = pd.Series(means, outcomes.table.index[outcomes.positions])
        self.nobs, self._means = len(means), means
        actual, expected = outcomes.weights * outcomes.y, outcomes.weights * means
        self._parts = (outcomes.volumes, actual, expected, (actual - expected) ** 2)
        self.weight, self.actual, self.expected, squares = (float(p.sum()) for p in self._parts)
        self.balance = self.actual / self.expected if self.expected else np.nan
        self.balance_error = np.sqrt(squares) / abs(self.expected) if self.expected else np.nan

    @cached_property
    def deviance(self) -> float:
        """The mean unit deviance, with the rows' weights. On the same rows, lower is better."""
        return mean_deviance(self.outcomes, self._means)

    @cached_property
    def _ordered(self) -> np.ndarray:
        """Running totals in the order of the predicted rate. Tied rows are one step."""
        rate = self._parts[2] / self._parts[0]
        order = np.argsort(rate)
        rate = rate[order]
        last = np.append(np.diff(rate) > _TIED * np.abs(rate[1:]), True)
        return np.array([np.append(0, np.cumsum(part[order])[last]) for part in self._parts])

    @property
    def gini(self) -> float:
        """How well the predictions rank the risks, where 0 is no better than chance.

        It is 1 − twice the area under the curve of claims against exposure, lowest predicted rate
        first.
        """
        volume, actual = self._ordered[:2]
        area = np.diff(volume) @ (actual[1:] + actual[:-1]) / 2
        return float(1 - 2 * area / (volume[-1] * actual[-1])) if actual[-1] else np.nan

    @property
    def lift(self) -> pd.DataFrame:
        """Actual against expected by decile of exposure, lowest predicted rate first.

        The columns are those of `by`. A tie on an edge is shared out.
        """
        volume = self._ordered[0]
        edges = np.linspace(0, volume[-1], _DECILES + 1)
        totals = [np.diff(np.interp(edges, volume, running)) for running in self._ordered]
        return _table(totals, pd.RangeIndex(1, _DECILES + 1, name="decile"))

    def by(self, column: Any, bands: int | None = None) -> pd.DataFrame:
        """Set actual against expected claims in each level of a rating factor.

        Parameters
        ----------
        column : str or array
            A column of the table, which need not be in the model, or a value for each row.
        bands : int or list, optional
            Cuts numbers into that many ranges of about equal exposure, or at a list of rising
            edges. By default each value is a level, but fractions with more than 100 values get 10
            ranges.

        Returns
        -------
        pandas.DataFrame
            Each level's `weight`, its totals `actual` and `expected`, their ratio `balance` with
            its `std err`, and the rates `observed` and `predicted` for one unit of weight.

        Examples
        --------
        >>> book = jc.datasets.motor()
        >>> fit = jc.glm("claims ~ usage + age", book[:4000], "poisson", exposure="exposure")
        >>> check = jc.validate(fit, book[4000:])
        >>> check.by("area")["balance"].round(2).to_dict()
        {'rural': 0.81, 'suburban': 1.02, 'urban': 1.18}
        """
        codes, labels = table_levels(self.outcomes.values(column, "level"), self._parts[0], bands)
        return _table([np.bincount(codes, part, len(labels)) for part in self._parts], labels)

    @property
    def facts(self) -> dict[str, object]:
        """The totals and the scores that head the summary, by their captions."""
        family = self.outcomes.family
        held = [f"{name} {value:.3g}" for name, value in family.fixed if name != family.dispersion]
        offset = self.outcomes.offset
        return {
            "Response": self.outcomes.name,
            **({"Exposure": f"from the offset {offset}"} if offset else {}),
            "Rows": f"{self.nobs:,}, {self.method}",
            "Actual": self.actual,
            "Expected": self.expected,
            "Actual / expected": f"{self.balance:.3f} (std err {self.balance_error:.3f})",
            "Gini": f"{self.gini:z.3f}",
            "Mean deviance": f"{self.deviance:.6g} ({', '.join([family.name, *held])})",
        }

    def summary(self) -> Summary:
        """The balance, the Gini, the deviance, the lift by decile, and the notes.

        Returns
        -------
        Summary
            Text for a terminal, which a notebook shows as tables.

        Examples
        --------
        >>> book = jc.datasets.motor()
        >>> fit = jc.glm("claims ~ usage + age", book[:4000], "poisson", exposure="exposure")
        >>> check = jc.validate(fit, book[4000:])
        >>> check.summary().splitlines()[0]
        'Validation'
        """
        lift = self.lift[["weight", "observed", "predicted", "balance"]]
        lift["balance"] = lift["balance"].map("{:.3f}".format)
        return make_summary("Validation", self.facts, {"Lift": lift}, self.notes)

    def _repr_html_(self) -> str | None:
        return self.summary().html

    def __repr__(self) -> str:
        return f"<Validation: {self.nobs:,} rows, actual / expected {self.balance:.3f}>"


def _table(totals: list[np.ndarray], index: pd.Index) -> pd.DataFrame:
    weight, actual, expected, squares = totals
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {
            "weight": weight,
            "actual": actual,
            "expected": expected,
            "balance": actual / expected,
            "std err": np.sqrt(np.maximum(squares, 0)) / np.abs(expected),
            "observed": actual / weight,
            "predicted": expected / weight,
        }
    return pd.DataFrame(columns, index)


@in_float64
def mean_deviance(outcomes: Outcomes, means: np.ndarray) -> float:
    family = outcomes.family.with_link(IDENTITY)
    total = _total_deviance(
        family, outcomes.y, np.asarray(outcomes.weights), means, outcomes.columns
    )
    return float(total) / float(outcomes.weights.sum())


@partial(compiled, static_argnums=0)
def _total_deviance(family: Family, y: Any, weights: Any, means: Any, columns: Any) -> Any:
    extra = {name: jnp.asarray(value, float) for name, value in family.extra.items()}
    rows = by_row.Rows(y, weights, jnp.zeros_like(y), columns=columns or None)
    return by_row.deviances(family, means, rows, by_row.unit_dispersion(family, extra)).sum()


def comparison(checks: dict[Any, Validation]) -> pd.DataFrame:
    """A row for each model. All are scored on the first one's scale and family."""
    (leader, first), rows = next(iter(checks.items())), {}
    ours = first.outcomes
    for name, check in checks.items():
        theirs = check.outcomes
        if not (
            check.predictions.index.equals(first.predictions.index)
            and np.allclose(theirs.weights * theirs.y, ours.weights * ours.y, rtol=1e-6, atol=0)
        ):
            raise JaxcredError(
                f"{quoted(name)} and {quoted(leader)} are not judged on the same rows and claims, "
                "so their scores cannot be compared: validate each on its own."
            )
    ours = ours._replace(volumes=_common_volumes({n: c.outcomes for n, c in checks.items()}))
    for name, check in checks.items():
        means = check.predictions.to_numpy() * check.outcomes.weights / ours.weights
        alike = Validation(ours, means, check.method)
        scores = ("deviance", "balance", "gini", "actual", "expected")
        rows[name] = [getattr(alike, score) for score in scores]
    index = pd.Index(list(rows), name="model", tupleize_cols=False)
    return pd.DataFrame(list(rows.values()), index, list(scores))


def _common_volumes(models: dict[Any, Outcomes]) -> np.ndarray:
    """The exposure by which every model's Gini is measured, whatever the models' order.

    An exposure or weight that a fit names comes before one that is inferred from an offset.
    """
    named = {name: o for name, o in models.items() if not o.offset and np.ptp(o.volumes) > 0}
    candidates = named or models
    first, *others = (o.volumes / o.volumes.mean() for o in candidates.values())
    if all(np.allclose(first, other, rtol=1e-6, atol=0) for other in others):
        for note in dict.fromkeys(n for o in candidates.values() for n in offset_notes(o)):
            warn(note)
        return first
    warn(
        f"The models {listing(candidates)} differ in their {'exposure' if named else 'offset'}, so "
        "the Gini counts every row alike: fit them with the same exposure=."
    )
    return np.ones_like(first)


def offset_notes(outcomes: Outcomes) -> list[str]:
    """An offset may as well be a premium or a discount, unless its column is called exposure."""
    if not outcomes.offset or outcomes.is_plain:
        return []
    return [
        f"The offset {quoted(outcomes.offset)} was taken for the log of the exposure, so the Gini "
        "and the lift rank the rates relative to it: if it is part of the rate, fit with "
        "exposure= too, which may be a column of ones."
    ]

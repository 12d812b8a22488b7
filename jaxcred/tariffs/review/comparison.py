"""`jaxcred.compare`: who pays more under a new tariff, and whether they should."""

from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxcred.results.columns import formatted
from jaxcred.results.stored import Stored
from jaxcred.results.summary import Summary, make_summary
from jaxcred.tables.columns import as_frame, refuse_rows
from jaxcred.tables.errors import JaxcredError
from jaxcred.tariffs.review.capping import capped_ratios, checked_cap
from jaxcred.tariffs.review.common_scale import common_scale
from jaxcred.tariffs.review.one_way import checked_amounts, grouped

_STEPS = (0.05, 0.1, 0.25)  # of change, on each side
_SLACK = 1e-9  # so that a change of just 10% is not "over 10%"
_BANDS = (
    *("below -25%", "-25% to -10%", "-10% to -5%", "within 5%"),
    *("+5% to +10%", "+10% to +25%", "above +25%"),
)
DECILES = 10
_FINE = 13  # bits of a float32 that are dropped, which leaves 1,024 bins for each doubling


def compare(
    new: Any, current: Any, data: Any, *, observed: Any = None, cap: Any = None
) -> "Review":
    """Price `data` with a new tariff and with the current one, and compare them row by row.

    Two rates of the same weights are compared as rates, and the weights enter the totals.
    Otherwise each premium is converted to the row's amount, however its exposure was given. Where
    that is in doubt, a warning gives the total under both readings.

    Parameters
    ----------
    new, current : Tariff, fit, str or array
        A model, or the premiums themselves: a column, an array or arithmetic on columns.
    data : table
        The policies, one in each row.
    observed : str or array, optional
        The claims, for the double lift: either model's response, or else on the premiums' scale.
    cap : (float, float), optional
        The least and the greatest change of a policy, as fractions such as (-0.1, 0.15). None
        leaves a side open. The premiums inside the cap are scaled to collect the new total.

    Returns
    -------
    Review
        Each row's `change`, the `totals`, the `dislocation` and the `double_lift`.

    Examples
    --------
    >>> import jaxcred as jc
    >>> jc.compare("proposed", "today", {"today": [100, 200], "proposed": [110, 205]})
    <Review: 2 policies, +5.0%>
    """
    frame, models = as_frame(data), {"new": new, "current": current}
    limits = None if cap is None else checked_cap(cap)
    premiums = {role: _premiums(model, frame, role) for role, model in models.items()}
    claims = None
    if observed is not None:
        claims = observed, checked_amounts(frame, observed, "observed amount", signed=True)
    premiums, weights, volume, observed, notes = common_scale(models, premiums, frame, claims)
    return Review(models, frame, premiums, weights, volume, observed, limits, notes)


def _premiums(model: Any, frame: pd.DataFrame, role: str) -> np.ndarray:
    if isinstance(model, Stored) or callable(getattr(model, "predict", None)):
        model = np.asarray(cast(Any, model).predict(frame))
    return checked_amounts(frame, model, f"{role} premium")


class Review:
    """A new tariff against the current one on one book, from `compare`: who pays how much more.

    Attributes
    ----------
    current, new : pandas.Series
        Each row's premium under the two tariffs, before any cap.
    change : pandas.Series
        Each row's new premium over its current one, less 1, before any cap. It is NaN where both
        are 0.
    premiums : pandas.Series
        The new premiums after the cap. Without one, they are `new`.
    cap : (float, float) or None
        The least and the greatest change allowed, as fractions.
    scale : float
        What the premiums inside the cap were multiplied by, to collect the new total.
    totals : dict
        The book's "current" and "new" premium, and if there are any, its "observed" claims and
        "capped" premium.
    data : pandas.DataFrame
        The policies.
    models : dict
        What was given as "new" and as "current".
    notes : list of str
        Remarks on how the two premiums were put on one scale.

    Examples
    --------
    >>> book = {"usage": ["taxi", "private", "private"], "today": [200, 100, 100]}
    >>> review = jc.compare([260, 95, 105], "today", book)
    >>> review.change.round(2).tolist()
    [0.3, -0.05, 0.05]
    >>> review.totals
    {'current': 400.0, 'new': 460.0}
    """

    def __init__(
        self,
        models: dict[str, Any],
        frame: pd.DataFrame,
        premiums: dict[str, np.ndarray],
        weights: np.ndarray | float,
        volume: np.ndarray,
        observed: np.ndarray | None,
        cap: tuple[float, float] | None,
        notes: list[str],
    ) -> None:
        self.models, self.data, self.cap, self.notes = models, frame, cap, notes
        new, current = premiums["new"], premiums["current"]
        self._unpriced = current == 0
        problem = "The current premium is 0, but the new one is not,"
        refuse_rows(self._unpriced & (new > 0), frame.index, problem, "leave out new business")
        self._ratio = np.divide(new, current, np.ones(len(new)), where=~self._unpriced)
        self._volume, self.scale = volume, 1.0
        amounts = {"observed": observed, "current": current, "new": new}
        self._amounts = {
            name: values * weights if np.ndim(weights) else values
            for name, values in amounts.items()
            if values is not None
        }
        if not (self._amounts["current"].any() and volume.any()):
            raise JaxcredError(
                "These rows have no current premium, so there is nothing to compare."
            )
        self._capped_ratio = self._ratio
        self.current, self.new = self._series(current, "current"), self._series(new, "new")
        self.premiums = self.new.rename("premium")
        if cap is not None:
            self._capped_ratio, self.scale = capped_ratios(
                self._ratio, self._amounts["current"], cap
            )
            self.premiums = self._series(current * self._capped_ratio, "premium")
            self._amounts["capped"] = self._amounts["current"] * self._capped_ratio
        change = self._ratio - 1
        change[self._unpriced] = np.nan
        self.change = self._series(change, "change")
        self.totals = {name: float(values.sum()) for name, values in self._amounts.items()}

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self.data.index, name=name, copy=False)

    def _bands(self, ratio: np.ndarray) -> np.ndarray:
        """Each row's band of change. A row without a premium is one past the last."""
        codes = np.full(len(ratio), len(_STEPS), np.int8)
        for step in _STEPS:
            codes += ratio > 1 + step + _SLACK
            codes -= ratio < 1 - step - _SLACK
        codes[self._unpriced] = len(_BANDS)
        return codes.astype(np.intp)

    def _totals_by(self, codes: np.ndarray, index: pd.Index) -> pd.DataFrame:
        amounts = {"policies": None, "weight": self._volume, **self._amounts}
        totals = {n: np.bincount(codes, v, len(index))[: len(index)] for n, v in amounts.items()}
        return _with_ratios(pd.DataFrame(totals, index))

    @cached_property
    def dislocation(self) -> pd.DataFrame:
        """The `policies`, their `share` and their totals in each band of change.

        The bands' edges lie at 5%, 10% and 25% on each side, and the other columns are those of
        `by`. With a cap, `capped policies` counts those that are in the band after it.
        """
        table = self._totals_by(self._bands(self._ratio), pd.Index(_BANDS, name="band"))
        table.insert(1, "share", table["policies"] / table["policies"].sum())
        if self.cap is not None:
            counts = np.bincount(self._bands(self._capped_ratio), minlength=len(_BANDS))
            table["capped policies"] = counts[: len(_BANDS)]
        return table

    @cached_property
    def double_lift(self) -> pd.DataFrame:
        """Totals by decile of exposure, from the largest cut to the largest rise.

        The better tariff is the one whose `balance`, observed over premium, varies less.
        """
        amounts = {name: values for name, values in self._amounts.items() if name != "capped"}
        totals = decile_totals(self._ratio, self._volume, list(amounts.values()))
        index = pd.RangeIndex(1, DECILES + 1, name="decile")
        return _with_ratios(pd.DataFrame(totals.T, index, ["weight", *amounts]))

    def by(self, column: Any, bands: Any = None) -> pd.DataFrame:
        """Total the two tariffs' premiums by the levels of a rating factor.

        Parameters
        ----------
        column : str, array, or list of two str
            The column whose levels make the rows, or two columns. They need not be in either
            tariff.
        bands : int, list or dict, optional
            Cuts numbers into that many ranges of about equal exposure, or at a list of rising
            edges. By default each value is a level, but fractions with more than 100 values get 10
            ranges. A dict gives them by column.

        Returns
        -------
        pandas.DataFrame
            Each level's `policies`, exposure `weight`, `current` and `new` premium, and their
            `change` as a fraction. A cap adds `capped` and `capped change`. Claims add `observed`,
            and that over each premium as `current balance` and `new balance`.

        Examples
        --------
        >>> book = {"usage": ["taxi", "private", "private"], "today": [200, 100, 100]}
        >>> review = jc.compare([260, 95, 105], "today", book)
        >>> review.by("usage").round(2)
                 policies  weight  current    new  change
        usage
        private         2     2.0    200.0  200.0     0.0
        taxi            1     1.0    200.0  260.0     0.3
        """
        return self._totals_by(*grouped(self.data, column, self._volume, bands))

    @property
    def facts(self) -> dict[str, object]:
        """The totals and the range of changes that head the summary, by their captions."""
        current, new, shares = self.totals["current"], self.totals["new"], self.dislocation["share"]
        facts: dict[str, object] = {
            "Policies": f"{len(self.data):,}",
            "Current total": current,
            "New total": new,
            "Overall change": f"{new / current - 1:+z.1%}",
            "Range of changes": f"{self.change.min():+z.1%} to {self.change.max():+z.1%}",
            "Up by over 25%": f"{shares.iloc[-1]:.1%} of the policies",
            "Down by over 25%": f"{shares.iloc[0]:.1%} of the policies",
        }
        if "observed" in self.totals:
            facts["Observed total"] = self.totals["observed"]
        if self.cap is not None:
            low, high = self.cap
            floor, ceiling = (np.mean(self._capped_ratio == 1 + end) for end in self.cap)
            facts["Cap"] = (
                f"{low:+z.1%} to {high:+z.1%}, with {floor:.1%} of the policies at its floor and "
                f"{ceiling:.1%} at its ceiling"
            )
            facts["Scale inside the cap"] = f"{self.scale:.4f}"
        return facts

    def summary(self) -> Summary:
        """The totals, the dislocation, the double lift if claims were given, and the notes.

        Returns
        -------
        Summary
            Text for a terminal, which a notebook shows as tables.

        Examples
        --------
        >>> book = {"usage": ["taxi", "private", "private"], "today": [200, 100, 100]}
        >>> review = jc.compare([260, 95, 105], "today", book)
        >>> review.summary().splitlines()[0]
        'Rate review'
        """
        tables = {"Dislocation": self.dislocation.filter(regex="policies|share|^current$|^new$")}
        if "observed" in self.totals:
            tables["Double lift"] = self.double_lift.filter(regex="change|observed|balance")
        shown = {name: formatted(table) for name, table in tables.items()}
        return make_summary("Rate review", self.facts, shown, self.notes)

    def _repr_html_(self) -> str | None:
        return self.summary().html

    def __repr__(self) -> str:
        return f"<Review: {len(self.data):,} policies, {self.facts['Overall change']}>"


def _with_ratios(table: pd.DataFrame) -> pd.DataFrame:
    current, new = (table[name].where(table[name] > 0) for name in ("current", "new"))
    table["change"] = table["new"] / current - 1
    if "capped" in table:
        table["capped change"] = table["capped"] / current - 1
    if "observed" in table:
        table["current balance"] = table["observed"] / current
        table["new balance"] = table["observed"] / new
    return table


def decile_totals(values: np.ndarray, volume: np.ndarray, amounts: list[np.ndarray]) -> np.ndarray:
    """The volume and each amount, in the order of `values`, which are not negative.

    Rows are binned by their leading bits, and only the bins that hold an edge are sorted. Values
    that agree to seven digits are tied, and a tie on an edge is shared between its deciles.
    """
    bits = np.abs(values, dtype=np.float32).view(np.int32)
    bins = (bits >> _FINE).astype(np.intp)
    bins -= bins.min()
    running = np.cumsum(np.bincount(bins, volume))
    edges = np.linspace(0, running[-1], DECILES + 1)
    is_split = np.zeros(len(running), bool)
    is_split[np.searchsorted(running, edges[1:-1])] = True
    # Each split bin makes room for all its own values.
    starts = np.cumsum(np.where(is_split, 1 << _FINE, 1))
    starts = np.append(0, starts[:-1])
    steps = starts.take(bins)
    steps += (bits & ((1 << _FINE) - 1)) * is_split.take(bins)
    sums = [np.append(0, np.cumsum(np.bincount(steps, part))) for part in (volume, *amounts)]
    edges[-1] = sums[0][-1]
    totals = np.array([np.interp(edges, sums[0], part) for part in sums])
    totals[:, 0], totals[:, -1] = 0, [part[-1] for part in sums]
    return np.diff(totals)

"""The results of `jaxcred.buhlmann_straub` and `jaxcred.jewell`."""

from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxcred.credibility.linear import complemented
from jaxcred.credibility.linear.long_table import (
    checked_table,
)
from jaxcred.credibility.linear.normal_theory import hierarchy_means
from jaxcred.credibility.linear.renewing import RATIO, WEIGHTS, counted_rows, renewed_tables
from jaxcred.models.linear.experience import share
from jaxcred.results.confidence import normal_quantile
from jaxcred.results.explanation import Explanation, explanation, level_position, steps
from jaxcred.results.premium_table import with_interval
from jaxcred.results.stored import Stored
from jaxcred.results.summary import Summary, make_summary
from jaxcred.runtime.precision import in_float64
from jaxcred.support.refusals import refusal
from jaxcred.tables.columns import as_frame, column, levels, locate_rows, match
from jaxcred.tables.errors import JaxcredError, listing, plain, quoted
from jaxcred.tables.notes import code_of
from jaxcred.tables.stacking import column_or_gaps, repeat_notes, stack_tables, updated_note

if TYPE_CHECKING:
    from jaxcred.results.risks import GroupRisks

_PRIOR = "(prior)"  # a row's complement, beside its ratio and its weight


class Structure(NamedTuple):
    """A fitted hierarchy, outermost level first. The names are part of the saved format."""

    method: str
    collective: float
    between: list[float]
    within: float
    tables: list[pd.DataFrame]
    nobs: int
    converged: bool
    notes: list[str]
    # The ratio's and the weights' columns, with "(ratio)" or "(weights)" for an array.
    columns: dict[str, str] | None = None
    signed: bool = False  # whether any ratio is negative
    period: str | None = None  # the column of the periods, if the user named it
    estimated: list[int] | None = None  # after an update: the rows and groups of the estimates
    complement: Any = None  # see `complemented.saved`


class _HierarchyResult(Stored):
    """What the results of `buhlmann_straub` and `jewell` share."""

    _title: str

    def __init__(self, structure: Structure, source: dict[str, Any] | None = None) -> None:
        """`source` holds the call's arguments, with its table. A file keeps it given a `period`."""
        self._structure, self.source, self.columns = structure, source, structure.columns
        self.method, self.nobs = structure.method, structure.nobs
        self.collective, self.within = structure.collective, structure.within
        self.converged, self.notes = structure.converged, list(structure.notes)
        self._names = list(structure.tables[-1].index.names)
        weights = (self.columns or {}).get("weights")
        self.rated_by = complemented.restored(structure.complement, weights)  # in this fit's unit
        self.complement = getattr(self.rated_by, "model", self.rated_by)
        self._has_complements = not isinstance(self.complement, float | None)  # one for each row

    def premiums(self, group: str | None = None, alpha: float | None = None) -> pd.DataFrame:
        """Each group's credibility premium for one unit of weight: z·observed + (1 − z)·prior.

        Parameters
        ----------
        group : str, optional
            The level of the hierarchy, by default the innermost.
        alpha : float, optional
            Adds `lower` and `upper`, which miss the group's true mean with this chance, such as
            0.05. They allow for the error in the variances.

        Returns
        -------
        pandas.DataFrame
            Each group's total `weight`, mean ratio `observed`, `prior` (the collective, its
            complement or its parent's premium), `premium` and credibility `z`. `mse` is the
            premium's mean squared error about the group's true mean, with the variances taken as
            known.

        Examples
        --------
        >>> fleets = {"fleet": [*"AAABBBCCC"], "year": [1, 2, 3] * 3, "cars": [9] * 3 + [2] * 6}
        >>> fleets["cost"] = [50, 56, 53, 40, 52, 43, 70, 61, 67]  # for each car
        >>> fit = jc.buhlmann_straub(fleets, ratio="cost", group="fleet", weights="cars")
        >>> fit.premiums().loc["B"].round(2).to_dict()
        {'weight': 6.0, 'observed': 45.0, 'prior': 54.6, 'premium': 46.37, 'z': 0.86, 'mse': 10.08}
        """
        if group is not None and group not in self._names:
            raise JaxcredError(
                f"{quoted(group)} is not a level of this fit: choose from {listing(self._names)}."
            )
        depth = self._names.index(self._names[-1] if group is None else group)
        table = self._structure.tables[depth].copy()
        return table if alpha is None else with_interval(table, self._interval(depth, alpha))

    @in_float64
    def _interval(self, depth: int, alpha: float) -> np.ndarray:
        normal_quantile(alpha)
        if self.complement is not None:
            raise refusal("intervals", "linear_complement")
        tables, between = self._structure.tables, np.array(self._structure.between)
        weight, observed = (
            tables[-1][name].fillna(0).to_numpy() for name in ("weight", "observed")
        )
        premium = tables[depth]["premium"].to_numpy()
        if not self.within > 1e-20 * weight @ observed**2 / len(weight):
            raise JaxcredError(
                "No ratio differs from its group's mean, so there is no noise to give an interval "
                "its width: check the data, or leave out alpha."
            )
        parents = [np.zeros(len(tables[0]), int)]
        parents += [a.index.get_indexer(b.index.droplevel(-1)) for a, b in pairwise(tables)]
        # Only the rows of the estimates say anything of the variance within groups.
        count = int(np.count_nonzero(weight))
        rows, groups = self._structure.estimated or (self.nobs, count)
        given = (between / self.within, self.within, rows - groups + count, depth)
        never_negative = not self._structure.signed and observed.min() >= 0
        mixture = hierarchy_means(weight, observed, parents, *given)
        return mixture.interval(alpha, never_negative & (premium > 0))

    def predict(self, data: Any = None) -> pd.Series:
        """Each row's premium for one unit of weight.

        Parameters
        ----------
        data : table, optional
            Rows with the groups' columns, and any that the complement reads. By default the fitted
            rows, which a file keeps only if the fit had a `period`.

        Returns
        -------
        pandas.Series
            The premiums, with the rows' index. A new group gets its parent's premium, the
            collective's or its complement.

        Examples
        --------
        >>> fleets = {"fleet": [*"AAABBBCCC"], "year": [1, 2, 3] * 3, "cars": [9] * 3 + [2] * 6}
        >>> fleets["cost"] = [50, 56, 53, 40, 52, 43, 70, 61, 67]  # for each car
        >>> fit = jc.buhlmann_straub(fleets, ratio="cost", group="fleet", weights="cars")
        >>> fit.predict({"fleet": ["B", "new"]}).round(2).tolist()
        [46.37, 54.6]
        """
        if data is None:
            return self._fitted_premiums()
        frame = as_frame(data)
        if self.complement is not None:
            (table,) = self._structure.tables
            rates = complemented.complement_rates(frame, self.rated_by)
            places = locate_rows(table.index, frame, self._names[0])
            return pd.Series(complemented.row_premiums(rates, table, places), frame.index)
        premium, fitted, given = np.full(len(frame), self.collective), [], []
        for name, table in zip(self._names, self._structure.tables, strict=True):
            known = table.index.unique(name)
            given.append(locate_rows(known, frame, name))
            fitted.append(known)
            nodes = [k.get_indexer(table.index.get_level_values(k.name)) for k in fitted]
            found = pd.MultiIndex.from_arrays(nodes).get_indexer(pd.MultiIndex.from_arrays(given))
            premium = np.where(found >= 0, table["premium"].to_numpy()[found], premium)
        return pd.Series(premium, frame.index)

    def _fitted_premiums(self) -> pd.Series:
        """A row that was dropped for a missing group has none."""
        if self.source is None:
            raise refusal("predict_fitted", "saved_without_rows")
        frame = self.source["data"]
        known = np.all([levels(column(frame, name)).codes >= 0 for name in self._names], axis=0)
        premium = np.full(len(frame), np.nan)
        premium[known] = self.predict(frame[known])
        return pd.Series(premium, frame.index)

    @in_float64
    def update(
        self,
        data: Any,
        *,
        period: str | None = None,
        ratio: Any = None,
        weights: Any = None,
        missing: str = "raise",
    ) -> Self:
        """Renew the premiums with further rows, at the same collective and variances.

        Parameters
        ----------
        data : table
            The further rows, of old groups or new ones.
        period : str, optional
            The column of the periods, by default the fit's. A row that repeats a fitted period of
            its group gets a warning.
        ratio, weights : str or array, optional
            The new rows', in place of the columns that the fit read.
        missing : {"raise", "drop"}, default "raise"
            Whether a row with a missing value is an error, or is left out with a note.

        Returns
        -------
        BuhlmannStraubResult or JewellResult
            A new fit that has seen both sets of rows. This one stays as it is.

        Examples
        --------
        >>> fleets = {"fleet": [*"AAABBBCCC"], "year": [1, 2, 3] * 3, "cars": [9] * 3 + [2] * 6}
        >>> fleets["cost"] = [50, 56, 53, 40, 52, 43, 70, 61, 67]  # for each car
        >>> fit = jc.buhlmann_straub(fleets, ratio="cost", group="fleet", weights="cars")
        >>> renewed = fit.update({"fleet": ["B"], "cars": [2], "cost": [80]})
        >>> renewed.premiums()["premium"].round(2).tolist()
        [53.06, 53.84, 64.38]
        """
        frame, earlier, names = as_frame(data), self._structure, self._names
        call = {"data": frame, **self._columns_to_read(frame, ratio=ratio, weights=weights)}
        y, weight, _, notes = checked_table(
            frame, call["ratio"], call.get("weights"), names, missing
        )
        rows, period = counted_rows(call, names), period or earlier.period
        fixed = earlier.collective, earlier.between, earlier.within
        if self._has_complements:
            rows[_PRIOR] = rates = complemented.complement_rates(rows, self.rated_by)
            variances = earlier.between[0], earlier.within
            tables = [complemented.renewed_table(earlier.tables[0], rows, rates, *variances)]
        else:
            tables = renewed_tables(earlier.tables, rows, *fixed)
        if period is not None:
            rows[period] = column(rows, period).array
        fitted = self._rows(period)
        every = stack_tables(fitted, rows)
        every = every if every.index.is_unique else every.reset_index(drop=True)
        if period is not None:
            live, later = every[WEIGHTS].to_numpy() > 0, np.arange(len(every)) >= len(fitted)
            groups = [levels(every[name]).codes[live] for name in names]
            labels = rows.index[rows[WEIGHTS] > 0]
            notes += repeat_notes(groups, every[period][live], later[live], labels)
        counts = [self.nobs, int(np.count_nonzero(earlier.tables[-1]["weight"]))]
        estimated, nobs = earlier.estimated or counts, self.nobs + int(np.count_nonzero(weight))
        kept = [note for note in earlier.notes if code_of(note) != "updated"]
        structure = earlier._replace(
            tables=tables,
            nobs=nobs,
            notes=[*kept, *notes, updated_note(estimated[0], nobs)],
            signed=earlier.signed or bool(y[weight > 0].min() < 0),
            period=period,
            estimated=estimated,
        )
        is_whole = np.count_nonzero(every[WEIGHTS]) == nobs
        return type(self)(structure, _source(every) if is_whole or period else None)

    def _columns_to_read(self, frame: pd.DataFrame, **chosen: Any) -> dict[str, Any]:
        """The new rows' ratio and weights: as chosen, or else by the fit's names for them."""
        named = self.columns
        if named is None:  # an older file
            is_weighted = self._structure.tables[-1]["weight"].sum() != self.nobs
            named = {"ratio": RATIO} | ({"weights": WEIGHTS} if is_weighted else {})
        chosen = named | {role: value for role, value in chosen.items() if value is not None}
        for role, value in chosen.items():
            if isinstance(value, str) and value == f"({role})" and value not in frame:
                raise JaxcredError(
                    f"The fit does not know which column holds its {role}: pass {role}=."
                )
        return chosen

    def _rows(self, period: str | None) -> pd.DataFrame:
        """The fitted rows. Where a file kept none, each group's totals stand for them."""
        if self.source is None:
            table = self._structure.tables[-1]
            rows = table.index.to_frame(index=False)
            rows[RATIO], rows[WEIGHTS] = table["observed"].fillna(0).array, table["weight"].array
            if self._has_complements:
                rows[_PRIOR] = table["prior"].array
        else:
            rows = counted_rows(self.source, self._names)
            if self._has_complements and _PRIOR not in rows:
                rows[_PRIOR] = complemented.complement_rates(rows, self.rated_by)
        if period is not None:
            rows[period] = column_or_gaps(rows, period).array
        return rows

    @in_float64
    def explain(
        self, level: Any, group: str | None = None, *, period: str | None = None
    ) -> Explanation:
        """Show how one group's premium came about, period by period.

        Parameters
        ----------
        level : label or tuple
            The group. In a hierarchy it is an innermost one, with its parents where its label
            recurs.
        group : str, optional
            The column of the groups. Only the innermost, which is the default, can be explained.
        period : str, optional
            The column of the periods, by default the fit's. Without one, each of a few rows is a
            period.

        Returns
        -------
        Explanation
            A table that prints with a few sentences. It has each period's `exposure` and `claims`,
            and as they stood after it the `weight`, `observed`, `prior`, `z`, `premium` and
            experience modification `modifier`.

        Examples
        --------
        >>> fleets = {"fleet": [*"AAABBBCCC"], "year": [1, 2, 3] * 3, "cars": [9] * 3 + [2] * 6}
        >>> fleets["cost"] = [50, 56, 53, 40, 52, 43, 70, 61, 67]  # for each car
        >>> fit = jc.buhlmann_straub(fleets, ratio="cost", group="fleet", weights="cars")
        >>> fit.explain("B", period="year")["modifier"].round(2).to_dict()
        {1: 0.82, 2: 0.87, 3: 0.85}
        """
        table, period = self.premiums(group), period or self._structure.period
        if table.index.nlevels < len(self._names):
            raise refusal("explain", "outer_level", inner=quoted(self._names[-1]))
        place, rows = level_position(table.index, level), self._rows(period)
        for name in self._names:
            codes, labels = levels(rows[name])
            fitted = table.index.get_level_values(name)
            known = fitted.unique()
            rows = rows[match(known, labels)[codes] == known.get_loc(fitted[place])]
        codes, lines = steps(None if period is None else rows[period], np.zeros(len(rows), int))
        weight, total = (
            np.cumsum(np.bincount(codes, values))
            for values in (rows[WEIGHTS], rows[WEIGHTS] * rows[RATIO])
        )
        between, prior = self._structure.between[-1], table["prior"].iloc[place]
        if self._has_complements:  # the mean complement of the periods so far
            expected = np.cumsum(np.bincount(codes, rows[WEIGHTS] * rows[_PRIOR]))
            prior = np.where(weight > 0, share(expected, weight), prior)
        z = share(weight * between, weight * between + self.within)
        premium = prior + z * (share(total, weight) - prior)
        columns = {"weight": weight, "observed": total / weight, "prior": prior, "z": z}
        history = pd.DataFrame(columns | {"premium": premium}, lines)
        return explanation(self._names[-1], table.index[[place]].tolist()[0], history)

    def summary(self) -> Summary:
        """The structure parameters, the first groups' premiums and the notes.

        Returns
        -------
        Summary
            Text for a terminal, which a notebook shows as tables.

        Examples
        --------
        >>> fleets = {"fleet": [*"AAABBBCCC"], "year": [1, 2, 3] * 3, "cars": [9] * 3 + [2] * 6}
        >>> fleets["cost"] = [50, 56, 53, 40, 52, 43, 70, 61, 67]  # for each car
        >>> fit = jc.buhlmann_straub(fleets, ratio="cost", group="fleet", weights="cars")
        >>> fit.summary().splitlines()[0]
        'Bühlmann-Straub credibility'
        """
        structure = self._structure
        between = zip(self._names, structure.between, strict=True)
        facts = {
            "Method": self.method,
            "Rows": f"{self.nobs:,}",
            "Collective premium" if self.complement is None else "Mean complement": self.collective,
            **{f"Variance between {plain(name)}": value for name, value in between},
            "Variance within": self.within,
        }
        tables = zip(self._names, structure.tables, strict=True)
        named = {f"Premiums by {plain(name)}": table for name, table in tables}
        return make_summary(self._title, facts, named, self.notes, max_rows=10)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {listing(self._names)}>"

    def state(self) -> dict[str, Any]:
        state, period = self._structure._asdict(), self._structure.period
        if period is not None:
            rows, columns = self._rows(period), [*self._names, period, RATIO, WEIGHTS]
            # A complement may read any column.
            state["rows"] = rows if self._has_complements else rows[list(dict.fromkeys(columns))]
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any], **user_code: Any) -> Self:
        structure = Structure(**{name: value for name, value in state.items() if name != "rows"})
        return cls(structure, _source(state["rows"]) if "rows" in state else None)


def _source(rows: pd.DataFrame) -> dict[str, Any]:
    return {"data": rows, "missing": "raise", "ratio": RATIO, "weights": WEIGHTS}


class BuhlmannStraubResult(_HierarchyResult):
    """A fit from `buhlmann_straub`. `collective`, `between` and `within` are μ, a and v.

    Attributes
    ----------
    collective : float
        The portfolio's premium μ for one unit of weight. With a complement, the complement's mean.
    within : float
        The variance v of a ratio about its group's true mean, at a weight of 1.
    method : str
        How the variance between groups was estimated.
    nobs : int
        The rows that have any weight.
    converged : bool
        Whether the estimates settled. If not, do not use them.
    notes : list of str
        Every remark on the fit. Each has a `code`, which stays when its wording changes.
    complement : float, str, Tariff, fit or None
        What was given in the collective's place.
    columns : dict or None
        The names of the "ratio" and the "weights", by which `update` reads new rows.
    source, rated_by : object
        Internal: the call's arguments, and the complement in this fit's unit.

    Examples
    --------
    >>> fleets = {"fleet": [*"AAABBBCCC"], "year": [1, 2, 3] * 3, "cars": [9] * 3 + [2] * 6}
    >>> fleets["cost"] = [50, 56, 53, 40, 52, 43, 70, 61, 67]  # for each car
    >>> fit = jc.buhlmann_straub(fleets, ratio="cost", group="fleet", weights="cars")
    >>> round(fit.within / fit.between, 2)  # the weight that earns a credibility of 50%
    1.0
    """

    kind = "buhlmann_straub"
    _title = "Bühlmann-Straub credibility"

    @property
    def between(self) -> float:
        """The variance a between the groups' true means. A negative estimate is set to 0."""
        return self._structure.between[0]

    @in_float64
    def risks(self, group: str | None = None) -> "GroupRisks":
        """Hand the groups over as `jaxcred.bayes` risks, ready for pricing.

        Parameters
        ----------
        group : str, optional
            The column of the groups. There is only one, so it can be left out.

        Returns
        -------
        GroupRisks
            A normal-normal risk with the fit's structure parameters, and each group's experience. A
            complement that differs by row is refused.

        Examples
        --------
        >>> fleets = {"fleet": [*"AAABBBCCC"], "year": [1, 2, 3] * 3, "cars": [9] * 3 + [2] * 6}
        >>> fleets["cost"] = [50, 56, 53, 40, 52, 43, 70, 61, 67]  # for each car
        >>> fit = jc.buhlmann_straub(fleets, ratio="cost", group="fleet", weights="cars")
        >>> fit.risks().weight.tolist()
        [27.0, 6.0, 6.0]
        """
        from jaxcred.bayes import NormalNormal  # slow to import
        from jaxcred.results.risks import GroupRisks

        if self._has_complements:
            raise refusal("price", "linear_complements")
        table, risk = self.premiums(group), NormalNormal(self.collective, self.between, self.within)
        return GroupRisks(risk, table.observed.to_numpy(), table.weight.to_numpy(), table.index)


class JewellResult(_HierarchyResult):
    """A fit from `jewell`, with premiums and a variance for each level of the hierarchy.

    Attributes
    ----------
    collective : float
        The portfolio's premium μ for one unit of weight.
    within : float
        The variance v of a ratio about its group's true mean, at a weight of 1.
    method : str
        How the variances between groups were estimated.
    nobs : int
        The rows that have any weight.
    converged : bool
        Whether the estimates settled. If not, do not use them.
    notes : list of str
        Every remark on the fit. Each has a `code`, which stays when its wording changes.
    columns : dict or None
        The names of the "ratio" and the "weights", by which `update` reads new rows.
    source, complement, rated_by : object
        Internal: the call's arguments, and a complement, which a hierarchy never has.

    Examples
    --------
    >>> fleets = {"region": [*"NNNNSSSS"], "fleet": [*"AABBCCDD"]}
    >>> fleets["cost"] = [40, 44, 50, 56, 70, 66, 81, 75]
    >>> fit = jc.jewell(fleets, ratio="cost", levels=["region", "fleet"])
    >>> fit.between.round(2).to_dict()
    {'region': 297.5, 'fleet': 48.75}
    >>> fit.premiums("region")["premium"].round(2).to_dict()
    {'N': 48.58, 'S': 71.92}
    """

    kind = "jewell"
    _title = "Jewell's hierarchical credibility"

    @property
    def between(self) -> pd.Series:
        """For each level, the variance between groups that share a parent."""
        return pd.Series(self._structure.between, self._names)

"""`jaxcred.hachemeister` and its result."""

from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from jaxcred.credibility.linear.long_table import ratio_column, too_few_groups
from jaxcred.credibility.linear.normal_theory import regression_means
from jaxcred.fitted.estimates import NOT_CONVERGED
from jaxcred.likelihoods.families import NORMAL
from jaxcred.model_frame.formula import parse_formula
from jaxcred.model_frame.model_data import ModelData, Sample
from jaxcred.models.linear.trends import HachemeisterFit, hold_regression, solve_regression
from jaxcred.results.confidence import normal_quantile
from jaxcred.results.premium_table import premium_table, with_interval
from jaxcred.results.stored import Stored
from jaxcred.results.summary import Summary, make_summary
from jaxcred.runtime.compiled import compiled
from jaxcred.runtime.padding import bucket, pad
from jaxcred.runtime.precision import in_float64
from jaxcred.support.refusals import refusal
from jaxcred.tables import limits
from jaxcred.tables.codes import Levels, distinct
from jaxcred.tables.columns import as_frame, locate_rows, per_row
from jaxcred.tables.errors import JaxcredError, listing, plain, quoted, warn
from jaxcred.tables.notes import Note

_solve = compiled(solve_regression, static_argnums=3)
_hold = compiled(hold_regression, static_argnums=3)
_BY_GROUP = ("beta", "individual", "exists", "credibility", "mse")


@in_float64
def hachemeister(
    formula: str,
    data: Any,
    *,
    group: str,
    weights: Any = None,
    missing: str = "raise",
    period: str | None = None,
) -> "HachemeisterResult":
    """Fit Hachemeister's model: each group's regression, drawn towards the collective's.

    Parameters
    ----------
    formula : str
        One group's regression, such as "loss / cars ~ quarter". It takes no random term, offset or
        penalty.
    data : table
        A row for each group and period.
    group : str
        The column that names each row's group.
    weights : str or array, optional
        Each row's volume, such as payroll or a number of claims. By default 1. A row with weight 0
        counts for nothing.
    missing : {"raise", "drop"}, default "raise"
        Whether a row with a missing value is an error, or is left out with a note.
    period : str, optional
        The column of the periods. With it, `update` warns of a period that it has seen before.

    Returns
    -------
    HachemeisterResult
        With each group's coefficients `params`, and `premiums(at=...)` for a coming period.

    Examples
    --------
    >>> states = {"state": np.repeat([*"ABCD"], 4), "year": [1, 2, 3, 4] * 4}
    >>> states["cost"] = [50, 54, 55, 61, 40, 39, 44, 43, 70, 69, 75, 74, 45, 55, 61, 72]
    >>> fit = jc.hachemeister("cost ~ year", states, group="state")
    >>> fit.premiums(at={"year": 5})["premium"].round(1).to_dict()
    {'A': 63.6, 'B': 45.4, 'C': 76.8, 'D': 79.3}
    """
    parsed, frame = parse_formula(formula), as_frame(data)
    if parsed.random or parsed.offsets:
        raise refusal("hachemeister", "random_term_or_offset")
    weights = _without_gaps(frame, parsed.response, weights)
    table = ModelData(
        formula, frame, NORMAL, missing=missing, groups=[group], period=period, weights=weights
    )
    if table.is_penalised:
        raise refusal("hachemeister", "penalty")
    codes, labels = distinct(table.frame[group])
    codes, width = codes[table.live], len(table.fixed.names)
    if codes.min() == codes.max():
        raise too_few_groups(group)
    if not 0 < len(codes) * width**2 <= limits.DESIGN_CELLS:
        raise JaxcredError(
            f"The formula gives each group {width:,} coefficients, but rows × coefficients² must "
            f"lie between 1 and {limits.DESIGN_CELLS:,}: change its terms."
        )

    fit = _run(_solve, table)
    notes = _checked(fit, labels, group)
    for note in notes:
        warn(note)
    return HachemeisterResult(table, fit, table.notes + notes)


def _without_gaps(frame: pd.DataFrame, response: str, weights: Any) -> Any:
    """A period with neither ratio nor weight has a weight of 0."""
    if weights is not None and (sizes := per_row(frame, weights, "weights")).hasnans:
        gap = sizes.isna() & ratio_column(frame, response).isna()
        return sizes.mask(gap, 0) if gap.any() else weights
    return weights


def _run(program: Callable, table: ModelData, *more: Any) -> HachemeisterFit:
    codes, labels = distinct(table.frame[table.groups[0]])
    sample, size = table.sample, bucket(len(table.sample.frame))
    X, y, weight = (pad(v, size) for v in (sample.fixed.matrix(), *sample.measures[:2]))
    groups = pad(codes[table.live], size), bucket(len(labels), "groups")
    more = (pad(more[0], size), *more[1:]) if more else ()
    fit = jax.device_get(program(X, y, *groups, weight, *more))
    return fit._replace(**{name: getattr(fit, name)[: len(labels)] for name in _BY_GROUP})


def _checked(fit: HachemeisterFit, labels: pd.Index, group: str) -> list[str]:
    """Refuse a fit that does not exist, and return the notes on one that does."""
    width = len(fit.collective)
    if fit.exists.sum() < 2:
        raise JaxcredError(
            f"Fewer than two groups of {quoted(group)} can fit the formula's {width} coefficients "
            "by themselves: give them more periods, or drop terms that are collinear or constant "
            "within a group."
        )
    if np.isnan(fit.within):
        raise JaxcredError(
            f"No group of {quoted(group)} has more than {width} periods, so the variance within "
            "groups cannot be estimated: add periods, or drop a term."
        )
    if not np.isfinite(fit.beta).all():
        raise JaxcredError(
            "The regression fits every group exactly, so there is no noise for credibility to "
            "weigh: use each group's own coefficients."
        )
    notes: list[str] = [] if fit.converged else [NOT_CONVERGED]
    if fit.rank == 0:
        notes.append(
            Note(
                "singular",
                "The variance between groups is estimated at 0, so z = 0: the groups differ no "
                "more than chance explains.",
            )
        )
    return notes


class HachemeisterResult(Stored):
    """A fit from `hachemeister`. A group's coefficients are β + Z·(its regression − β).

    Attributes
    ----------
    params, bse : pandas.DataFrame
        A row for each group: its credibility coefficients, and their root mean squared errors.
    individual : pandas.DataFrame
        Each group's regression on its rows alone, or NaN.
    exists : pandas.Series
        Whether the group has enough periods for that regression. If not, it gets a premium but
        takes no part in the variances.
    collective : pandas.Series
        The collective's coefficients β.
    between : pandas.DataFrame
        The covariance A of the groups' true coefficients, which is often singular.
    within : float
        The variance v of a ratio about its group's line, at a weight of 1.
    credibility : numpy.ndarray
        The matrices Z, of shape (groups, coefficients, coefficients), in the order of `params`.
    formula : str
        One group's regression.
    nobs : int
        The rows that have any weight.
    converged : bool
        Whether the estimates settled. If not, do not use them.
    notes : list of str
        Every remark on the fit. Each has a `code`, which stays when its wording changes.

    Examples
    --------
    >>> states = {"state": np.repeat([*"ABCD"], 4), "year": [1, 2, 3, 4] * 4}
    >>> states["cost"] = [50, 54, 55, 61, 40, 39, 44, 43, 70, 69, 75, 74, 45, 55, 61, 72]
    >>> fit = jc.hachemeister("cost ~ year", states, group="state")
    >>> fit.individual["year"].round(2).tolist()
    [3.4, 1.4, 1.8, 8.7]
    >>> fit.params["year"].round(2).tolist()
    [3.42, 1.51, 1.94, 8.42]
    """

    kind = "hachemeister"

    def __init__(self, data: ModelData, fit: HachemeisterFit, notes: list[str]) -> None:
        self._data, self._fit, self._group = data, fit, data.groups[0]
        labels, names = (
            distinct(data.frame[self._group]).labels.rename(self._group),
            data.fixed.names,
        )
        self.formula, self.nobs = data.formula.text, len(data.sample.frame)
        self.collective = pd.Series(fit.collective, names, copy=True)
        self.between = pd.DataFrame(fit.between, names, names, copy=True)
        self.within, self.converged, self.notes = float(fit.within), bool(fit.converged), notes
        self.params = pd.DataFrame(fit.beta, labels, names, copy=True)
        variances = np.maximum(np.einsum("gii->gi", fit.mse), 0)
        self.bse = pd.DataFrame(np.sqrt(variances), labels, names)
        individual = np.where(fit.exists[:, None], fit.individual, np.nan)
        self.individual = pd.DataFrame(individual, labels, names)
        self.exists = pd.Series(fit.exists, labels, copy=True)
        self.credibility = np.array(fit.credibility)

    @property
    def model_data(self) -> ModelData:
        """Internal: the rows of the fit, as the formula read them."""
        return self._data

    def predict(self, data: Any = None) -> pd.Series:
        """Each row's premium for one unit of weight, on its group's credibility line.

        Parameters
        ----------
        data : table, optional
            Rows with the group and the formula's columns. By default, the fitted rows.

        Returns
        -------
        pandas.Series
            The premiums, with the rows' index. A new group gets the collective's.

        Examples
        --------
        >>> states = {"state": np.repeat([*"ABCD"], 4), "year": [1, 2, 3, 4] * 4}
        >>> states["cost"] = [50, 54, 55, 61, 40, 39, 44, 43, 70, 69, 75, 74, 45, 55, 61, 72]
        >>> fit = jc.hachemeister("cost ~ year", states, group="state")
        >>> fit.predict({"state": ["A", "new"], "year": [5, 5]}).round(2).tolist()
        [63.56, 66.25]
        """
        if data is None:
            sample, known = self._data.predictable_sample()
            values = np.full(len(known), np.nan)
            values[known] = self._premium(sample.fixed.matrix(), self._codes(sample))
            return pd.Series(values, self._data.frame.index)
        sample = self._data.new_sample(data)
        values = self._premium(sample.fixed.matrix(), self._codes(sample))
        return pd.Series(values, sample.frame.index)

    @in_float64
    def premiums(
        self, group: str | None = None, alpha: float | None = None, *, at: dict | None = None
    ) -> pd.DataFrame:
        """Each group's credibility premium for one unit of weight, at one value of the covariates.

        Parameters
        ----------
        group : str, optional
            The column of the groups. There is only one, so it can be left out.
        alpha : float, optional
            Adds `lower` and `upper`, which miss the group's true mean with this chance, such as
            0.05. They allow for the error in the variances.
        at : dict, optional
            The covariates by column, such as `{"quarter": 13}`. By default, each group's averages.

        Returns
        -------
        pandas.DataFrame
            Each group's total `weight` and mean ratio `observed`, the collective's `prior`, the
            `premium` and its mean squared error `mse`. `z` is how far the premium moves when all
            the group's ratios rise by 1, with the collective and the variances held. Away from the
            group's averages it can leave [0, 1].

        Examples
        --------
        >>> states = {"state": np.repeat([*"ABCD"], 4), "year": [1, 2, 3, 4] * 4}
        >>> states["cost"] = [50, 54, 55, 61, 40, 39, 44, 43, 70, 69, 75, 74, 45, 55, 61, 72]
        >>> fit = jc.hachemeister("cost ~ year", states, group="state")
        >>> fit.premiums(at={"year": 5}).loc["B"].round(2).to_dict()
        {'weight': 4.0, 'observed': 41.5, 'prior': 66.25, 'premium': 45.35, 'z': 1.0, 'mse': 4.61}
        """
        if group not in (None, self._group):
            raise JaxcredError(f"This fit's groups are {quoted(self._group)}, not {quoted(group)}.")
        fit, labels = self._fit, self.params.index
        sample, _ = self._data.predictable_sample()
        groups, X = Levels(self._codes(sample), labels), sample.fixed.matrix()
        with np.errstate(invalid="ignore"):
            none = np.zeros(len(labels))
            averages = [premium_table(groups, sample.measures, x, x, none) for x in X.T]
        centres = np.column_stack([average["prior"] for average in averages])
        x = centres if at is None else self._design_at(at)

        table = averages[0][["weight", "observed"]]
        # Z·(X′WX)⁻¹ = (I − Z)·between / within, and X′W1 is the weight times the average row.
        gain = (np.eye(X.shape[1]) - fit.credibility) @ fit.between / fit.within
        z = np.einsum("gi,gij,gj->g", x, gain, np.nan_to_num(centres)) * table["weight"]
        table = table.assign(
            prior=x @ fit.collective,
            premium=np.sum(x * fit.beta, axis=1),
            z=z,
            mse=np.einsum("gi,gij,gj->g", x, fit.mse, x),
        )
        if alpha is None:
            return table
        normal_quantile(alpha)
        rows = self._data.sample
        (y, weight), ratio = rows.measures[:2], np.asarray(fit.between / fit.within)
        mixture = regression_means(rows.fixed.matrix(), y, weight, self._codes(rows), x, ratio)
        positive = (y.min() >= 0) & (table["premium"].to_numpy() > 0)
        return with_interval(table, mixture.interval(alpha, positive))

    @in_float64
    def update(
        self, data: Any, *, period: str | None = None, weights: Any = None, missing: str = "raise"
    ) -> Self:
        """Renew the groups' lines with further rows, at the same collective and variances.

        Parameters
        ----------
        data : table
            The further rows, of old groups or new ones.
        period : str, optional
            The column of the periods, by default the fit's. A row that repeats a fitted period of
            its group gets a warning.
        weights : str or array, optional
            The new rows', in place of the column that the fit read.
        missing : {"raise", "drop"}, default "raise"
            Whether a row with a missing value is an error, or is left out with a note.

        Returns
        -------
        HachemeisterResult
            A new fit that has seen both sets of rows. This one stays as it is.

        Examples
        --------
        >>> states = {"state": np.repeat([*"ABCD"], 4), "year": [1, 2, 3, 4] * 4}
        >>> states["cost"] = [50, 54, 55, 61, 40, 39, 44, 43, 70, 69, 75, 74, 45, 55, 61, 72]
        >>> fit = jc.hachemeister("cost ~ year", states, group="state")
        >>> renewed = fit.update({"state": ["B"], "year": [5], "cost": [55]})
        >>> renewed.params["year"].round(2).tolist()
        [3.42, 3.39, 1.94, 8.42]
        """
        frame, fit, named = as_frame(data), self._fit, self._data.roles.get("weights")
        if weights is None and named != "(weights)":
            weights = named
        weights = _without_gaps(frame, self._data.formula.response, weights)
        table = self._data.extended(frame, [self._group], missing, period, weights=weights)
        earlier = (table.history.batches == 0)[table.live].astype(float)
        held = fit.collective, fit.between, fit.within, fit.rank, fit.converged
        later = _run(_hold, table, earlier, held)
        later = later._replace(collective=fit.collective, between=fit.between)
        return type(self)(table, later, table.history.notes(self.notes, table.notes))

    def summary(self) -> Summary:
        """The collective's coefficients, the variances, the first groups' lines and the notes.

        Returns
        -------
        Summary
            Text for a terminal, which a notebook shows as tables.

        Examples
        --------
        >>> states = {"state": np.repeat([*"ABCD"], 4), "year": [1, 2, 3, 4] * 4}
        >>> states["cost"] = [50, 54, 55, 61, 40, 39, 44, 43, 70, 69, 75, 74, 45, 55, 61, 72]
        >>> fit = jc.hachemeister("cost ~ year", states, group="state")
        >>> fit.summary().splitlines()[0]
        "Hachemeister's regression credibility"
        """
        facts = {
            "Formula": self.formula,
            "Groups": f"{len(self.params):,} of {plain(self._group)}",
            "Rows": f"{self.nobs:,}",
            "Variance within": self.within,
            "Rank of between": f"{self._fit.rank} of {len(self.collective)}",
            "Converged": "yes" if self.converged else "NO",
        }
        tables = {
            "Collective coefficients": self.collective.to_frame("estimate"),
            "Covariance between groups": self.between,
            "Credibility coefficients": self.params,
        }
        notes, short = list(self.notes), self.exists.index[~self.exists]
        if len(short):
            notes.append(
                Note(
                    "no_estimate",
                    f"Groups {listing(short[:5].tolist(), len(short))} have too few periods for a "
                    "regression of their own. They get premiums, but take no part in the "
                    "variances.",
                )
            )
        return make_summary("Hachemeister's regression credibility", facts, tables, notes, 10)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula!r}>"

    def _codes(self, sample: Sample) -> np.ndarray:
        return locate_rows(self.params.index, sample.frame, self._group)

    def _premium(self, X: np.ndarray, codes: np.ndarray) -> np.ndarray:
        return np.sum(X * np.vstack([self._fit.beta, self._fit.collective])[codes], axis=1)

    def _design_at(self, at: dict) -> np.ndarray:
        rows = pd.DataFrame({**at, self._group: self.params.index})
        return self._data.new_sample(rows).fixed.matrix()

    def state(self) -> dict[str, Any]:
        fit = {name: np.asarray(value) for name, value in self._fit._asdict().items()}
        return {"data": self._data.state(), "fit": fit, "notes": self.notes}

    @classmethod
    def from_state(cls, state: dict[str, Any], **user_code: Any) -> Self:
        data = ModelData.from_state(state["data"], NORMAL)
        return cls(data, HachemeisterFit(**state["fit"]), state["notes"])

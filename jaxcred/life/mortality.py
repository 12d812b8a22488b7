"""`jaxcred.cbd`: the Cairns-Blake-Dowd model across populations (section 7)."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from jaxcred.credibility.clusters.combined_result import (
    CombinedResult,
    Estimates,
    between_notes,
    check_usable,
    checked_psd,
    collect,
    not_invertible,
)
from jaxcred.models.cglm.periods import fit_periods
from jaxcred.runtime.compiled import compiled
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.columns import (
    as_frame,
    column,
    finite_numbers,
    label_notes,
    levels,
    locate_rows,
    numbers,
    refuse_rows,
)
from jaxcred.tables.errors import JaxcredError, choose, listing, quoted, warn
from jaxcred.tables.notes import Note

KAPPAS = ("kappa1", "kappa2")
# Populations × (2 · years)², for each of the result's stacks of matrices.
MATRIX_CELLS = 100_000_000
GRID_CELLS = 100_000_000  # populations × years × ages

_solve = compiled(fit_periods, static_argnums=(3, 4))


class Cells(NamedTuple):
    """The rows as fitted. These names are part of the saved format."""

    frame: pd.DataFrame  # with the columns population, year, age, deaths and exposure
    columns: dict[str, Any]  # the user's names for those
    central_age: float
    between: str


@in_float64
def cbd(
    data: Any,
    *,
    population: str,
    year: str = "year",
    age: str = "age",
    deaths: str = "deaths",
    exposure: str = "exposure",
    between: str = "full",
    psd: bool | str = True,
    missing: str = "raise",
) -> "CBDResult":
    """Fit the Cairns-Blake-Dowd mortality model to several populations, with credibility.

    In each population, log death rate = κ₁(year) + κ₂(year)·(age − central age), and deaths are
    Poisson. The κ then move towards the collective's, as in `cglm`.

    Parameters
    ----------
    data : table
        One row for each population, year and age.
    population : str
        The column that names each row's population, such as a country or a pension fund.
    year, age : str, default "year" and "age"
        The columns of the calendar year and of the age.
    deaths, exposure : str, default "deaths" and "exposure"
        The columns of the deaths, which may be fractional, and of the person-years lived.
    between : {"full", "yearly"}, default "full"
        With "full", as in Christiansen and Schinzinger (2016), a population's whole path of κ is
        one vector. With "yearly", each year's pair borrows strength apart from the other years',
        which needs fewer populations.
    psd : bool or "shrink", default True
        True sets the negative eigenvalues of the covariance between populations to zero, and False
        keeps them. "shrink" first shrinks the estimates' correlations, which is better with few
        populations.
    missing : {"raise", "drop"}, default "raise"
        Whether a row with a missing value is an error, or is left out with a note.

    Returns
    -------
    CBDResult
        With the paths `kappa`, death `rates` and expected deaths from `predict`.

    Examples
    --------
    >>> cells = [[*"ABCD"], [2020], range(80, 90)]
    >>> table = pd.MultiIndex.from_product(cells, names=["fund", "year", "age"]).to_frame()
    >>> table["exposure"] = 1000
    >>> table["deaths"] = (np.repeat([50, 55, 60, 70], 10) * 1.1 ** (table["age"] - 80)).round()
    >>> fit = jc.cbd(table.reset_index(drop=True), population="fund")
    >>> fit.kappa["kappa1"].round(3).tolist()
    [-2.556, -2.466, -2.385, -2.241]
    """
    choose("between", between, ("full", "yearly"))
    choose("option for missing values", missing, ("raise", "drop"))
    names = {"population": population, "year": year, "age": age}
    names |= {"deaths": deaths, "exposure": exposure}
    frame, notes = _checked_rows(as_frame(data), names, missing)
    grids, (populations, years, ages) = _grid(frame)
    populations = populations.rename(population)
    check_usable(grids[1].sum(axis=(0, 2)) > 0, populations, "population", "add more")

    fitted = ages[grids[1].any(axis=(0, 1))].to_numpy(float)
    if len(fitted) < 2:
        raise JaxcredError(
            f"No population can identify the slope from one {quoted(age)}: give at least two."
        )
    centre = (fitted[0] + fitted[-1]) / 2
    X = np.column_stack([np.ones(len(ages)), ages.to_numpy(float) - centre])
    norms = np.sqrt([len(fitted), np.sum((fitted - centre) ** 2)])
    fit = jax.device_get(_solve(X / norms, *grids, between == "yearly", checked_psd(psd)))
    known = fit.known[:, : len(years)]
    exists = known.all(axis=1)
    _check_years(known, populations, years, between)
    if not fit.combined.converged:
        raise not_invertible(psd, "leave out populations with hardly any deaths")

    if not exists.all():
        where = [f"{populations[i]} in {years[t]}" for i, t in np.argwhere(~known)[:5]]
        notes.append(
            Note(
                "no_estimate",
                f"No estimate exists for {listing(where, int((~known).sum()))}: no data, no "
                "deaths, or deaths only at the first or last age. The other populations stand in "
                "for such a year.",
            )
        )
    for note in notes:
        warn(note)
    notes += [] if psd == "shrink" else _rank_notes(known, between)
    notes += between_notes(fit.combined.raw_between, psd)
    index = pd.MultiIndex.from_product([KAPPAS, years], names=["kappa", year])
    unpooled = {"individual": np.where(fit.known, fit.individual, np.nan), "within": fit.within}
    normed = collect(fit.combined, populations, index, exists=exists, notes=notes, **unpooled)
    cells = Cells(frame, names, float(centre), between)
    return CBDResult(_rescaled(normed, 1 / np.repeat(norms, len(years))), cells)


def _checked_rows(
    data: pd.DataFrame, names: dict[str, str], missing: str
) -> tuple[pd.DataFrame, list[str]]:
    codes, labels = levels(column(data, names["population"]))
    columns = {"population": pd.Series(pd.Categorical.from_codes(codes, labels))}
    for role in ("year", "age", "deaths", "exposure"):
        columns[role] = pd.Series(numbers(column(data, names[role]), names[role]), data.index)
    frame = pd.DataFrame({role: values.array for role, values in columns.items()}, data.index)
    frame = frame.assign(deaths=frame.deaths.mask((frame.exposure == 0) & frame.deaths.isna(), 0))
    gaps = frame.isna() | frame.isin([np.inf, -np.inf])
    notes = label_notes(labels, names["population"])
    if missing == "drop" and 0 < (dropped := gaps.any(axis=1).to_numpy()).sum() < len(frame):
        notes.append(
            Note(
                "dropped_rows",
                f"Dropped {dropped.sum():,} of {len(frame):,} rows with a missing value.",
            )
        )
        frame, gaps = frame[~dropped], gaps[~dropped]

    def refuse(bad: pd.Series, role: str, problem: str, remedy: str) -> None:
        problem = f"Column {quoted(names[role])} {problem}"
        refuse_rows(bad.to_numpy(), frame.index, problem, remedy)

    for role in frame:
        remedy = 'correct or remove them, or pass missing="drop"'
        refuse(gaps[role], role, "is missing or infinite", remedy)
    for role in ("deaths", "exposure"):
        refuse(frame[role] < 0, role, "is negative", "correct or remove them")
    unexposed = (frame.exposure == 0) & (frame.deaths > 0)
    refuse(unexposed, "deaths", "has deaths without exposure", "give them one or remove them")
    refuse_rows(
        frame.duplicated(["population", "year", "age"]).to_numpy(),
        frame.index,
        "There is a duplicate of a population's year and age",
        "keep one sex or territory, make it part of the population, or add such rows up",
    )
    if (frame.year == frame.year.round()).all() and frame.year.abs().max() < 2**53:
        frame = frame.astype({"year": np.int64})
    return frame, notes


def _grid(frame: pd.DataFrame) -> tuple[np.ndarray, list[pd.Index]]:
    """Deaths and exposure by year, population and age, and the labels."""
    who, when, age = (levels(frame[role]) for role in ("population", "year", "age"))
    shape = len(when.labels), len(who.labels), len(age.labels)
    if shape[1] * (2 * shape[0]) ** 2 > MATRIX_CELLS or np.prod(shape, dtype=float) > GRID_CELLS:
        raise JaxcredError(
            f"{shape[1]:,} populations, {shape[0]:,} years and {shape[2]:,} ages are over the "
            f"limit of {MATRIX_CELLS:,} numbers in one array: fit fewer, or group them."
        )
    grids = np.zeros((2, *shape))
    grids[:, when.codes, who.codes, age.codes] = frame[["deaths", "exposure"]].to_numpy().T
    return grids, [who.labels, when.labels, age.labels]


def _check_years(known: np.ndarray, populations: pd.Index, years: pd.Index, between: str) -> None:
    for year, exists in zip(years, known.T, strict=True):
        remedy = f"the others have no estimate for {year}, so leave that year out"
        check_usable(exists, populations, "population", remedy)
    if between == "full":
        remedy = 'the others lack an estimate in some year, so pass between="yearly"'
        check_usable(known.min(axis=1), populations, "population", remedy)


def _rank_notes(known: np.ndarray, between: str) -> list[str]:
    """N populations differ in at most N − 1 directions, however large each of them is."""
    if between == "full":
        count, size = int(known.all(axis=1).sum()), 2 * known.shape[1]
        remedy = 'between="yearly" needs only three populations, and '
    else:
        count, size, remedy = int(known.sum(axis=0).min()), 2, ""
    if count > size:
        return []
    text = (
        f"The covariance between populations is singular: {count} populations can differ in at "
        f"most {count - 1} of its {size} directions. In the others even the largest population "
        "gets no credibility, so its mean z is low, and it may do better on its own: "
        f'{remedy}rates(random="individual") gives its own estimates.'
    )
    return [Note("singular", text)]


def _rescaled(normed: Estimates, unit: np.ndarray) -> Estimates:
    """From the normed design, in which T was clipped, to κ₁ and κ₂ as they stand in (7.1)."""
    vectors = ("individual", "beta", "collective")
    covariances = ("within", "mse", "collective_cov", "between", "raw_between")
    return normed._replace(
        credibility=normed.credibility * np.outer(unit, 1 / unit),
        **{name: getattr(normed, name) * unit for name in vectors},
        **{name: getattr(normed, name) * np.outer(unit, unit) for name in covariances},
    )


class CBDResult(CombinedResult):
    """A fit from `cbd`: each population's paths of κ₁, the level, and κ₂, the slope in age.

    It has the members of `CombinedResult`, with a population for a cluster. Their columns are
    (kappa, year), so `params["kappa1"]` is a table of paths.

    Attributes
    ----------
    central_age : float
        Halfway between the first and the last age. κ₁ is the log death rate there.
    years : pandas.Index
        The fitted years.

    Examples
    --------
    >>> cells = [[*"ABCD"], [2020], range(80, 90)]
    >>> table = pd.MultiIndex.from_product(cells, names=["fund", "year", "age"]).to_frame()
    >>> table["exposure"] = 1000
    >>> table["deaths"] = (np.repeat([50, 55, 60, 70], 10) * 1.1 ** (table["age"] - 80)).round()
    >>> fit = jc.cbd(table.reset_index(drop=True), population="fund")
    >>> fit.central_age
    84.5
    >>> fit.params["kappa1"][2020].round(3).to_dict()
    {'A': -2.556, 'B': -2.466, 'C': -2.385, 'D': -2.241}
    """

    kind = "cbd"
    _title = "Cairns-Blake-Dowd model with credibility"

    def __init__(self, estimates: Estimates, cells: Cells) -> None:
        super().__init__(estimates)
        self._cells, self.central_age = cells, cells.central_age
        self.years = self.collective[KAPPAS[0]].index

    @property
    def kappa(self) -> pd.DataFrame:
        """The credibility paths `kappa1` and `kappa2`, with a row for each population and year."""
        index = pd.MultiIndex.from_product([self.params.index, self.years])
        return pd.DataFrame({name: self.params[name].to_numpy().ravel() for name in KAPPAS}, index)

    @property
    def deviations(self) -> pd.DataFrame:
        """How far credibility moved each population's two paths: the squares, summed over years.

        These are the distances of Christiansen and Schinzinger's Figure 7.1.
        """
        squares = (self.params - self.individual) ** 2
        return pd.DataFrame({name: squares[name].sum(axis=1, min_count=1) for name in KAPPAS})

    def rates(self, data: Any = None, random: str = "mean") -> pd.Series:
        """The central death rate of each row: its expected deaths for one person-year.

        Parameters
        ----------
        data : table, optional
            Rows with a population, a fitted year and any age. By default, the fitted rows.
        random : {"mean", "mode", "none", "individual"}, default "mean"
            "mean" and "mode" both use the population's credibility estimate, "none" the
            collective's coefficients, and "individual" the population's estimate from its rows
            alone. A new population gets the collective's.

        Returns
        -------
        pandas.Series
            The rates, with the rows' index.

        Examples
        --------
        >>> cells = [[*"ABCD"], [2020], range(80, 90)]
        >>> table = pd.MultiIndex.from_product(cells, names=["fund", "year", "age"]).to_frame()
        >>> table["exposure"] = 1000
        >>> table["deaths"] = (np.repeat([50, 55, 60, 70], 10) * 1.1 ** (table["age"] - 80)).round()
        >>> fit = jc.cbd(table.reset_index(drop=True), population="fund")
        >>> fit.rates({"fund": ["A"], "year": [2020], "age": [85]}).round(4).tolist()
        [0.0813]
        """
        choose("value of random", random, ("mean", "mode", "none", "individual"))
        frame, names = self._rows(data)
        years = pd.Index(finite_numbers(frame, names["year"]))
        when = self.years.astype(float).get_indexer(years)
        problem = f"Column {quoted(names['year'])} has a year that was not fitted"
        refuse_rows(when < 0, frame.index, problem, "project kappa with a time series model")
        kappas = self._estimates.individual if random == "individual" else self._estimates.beta
        paths, who = np.vstack([kappas, self._estimates.collective]), np.full(len(frame), -1)
        if random != "none":
            who = locate_rows(self.params.index, frame, names["population"])
        level, slope = paths[who, when], paths[who, len(self.years) + when]
        ages = finite_numbers(frame, names["age"]) - self.central_age
        return pd.Series(np.exp(level + slope * ages), frame.index, name="rate")

    def predict(self, data: Any = None, random: str = "mean") -> pd.Series:
        """The expected deaths of each row: its death rate times its exposure.

        Parameters
        ----------
        data : table, optional
            Rows with a population, a fitted year, any age and an exposure. By default, the fitted
            rows.
        random : {"mean", "mode", "none", "individual"}, default "mean"
            "mean" and "mode" both use the population's credibility estimate, "none" the
            collective's coefficients, and "individual" the population's estimate from its rows
            alone. A new population gets the collective's.

        Returns
        -------
        pandas.Series
            The deaths, with the rows' index.

        Examples
        --------
        >>> cells = [[*"ABCD"], [2020], range(80, 90)]
        >>> table = pd.MultiIndex.from_product(cells, names=["fund", "year", "age"]).to_frame()
        >>> table["exposure"] = 1000
        >>> table["deaths"] = (np.repeat([50, 55, 60, 70], 10) * 1.1 ** (table["age"] - 80)).round()
        >>> fit = jc.cbd(table.reset_index(drop=True), population="fund")
        >>> fit.predict().head(3).round(1).tolist()
        [50.8, 55.8, 61.3]
        """
        frame, names = self._rows(data)
        exposure = finite_numbers(frame, names["exposure"])
        problem = f"Column {quoted(names['exposure'])} is negative"
        refuse_rows(exposure < 0, frame.index, problem, "correct or remove them")
        return (self.rates(data, random) * exposure).rename(None)

    def _rows(self, data: Any) -> tuple[pd.DataFrame, dict[str, Any]]:
        if data is None:
            return self._cells.frame, {role: role for role in self._cells.columns}
        return as_frame(data), self._cells.columns

    def _facts(self) -> dict[str, object]:
        ages = self._cells.frame.age
        return {
            "Years": f"{self.years[0]} to {self.years[-1]}",
            "Ages": f"{ages.min():g} to {ages.max():g}, centred on {self.central_age:g}",
            "Between": self._cells.between,
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        moved = self.deviations.add_suffix(" moved").assign(**{"mean z": self._mean_credibility()})
        return {
            "Populations, by how far credibility moved them": moved.sort_values(
                "kappa1 moved", ascending=False
            ),
            "The collective": self.collective.unstack(0),
        }

    def state(self) -> dict[str, Any]:
        return super().state() | {"cells": self._cells._asdict()}

    @classmethod
    def from_state(cls, state: dict[str, Any], **user_code: Any) -> Self:
        return cls(Estimates(**state["estimates"]), Cells(**state["cells"]))

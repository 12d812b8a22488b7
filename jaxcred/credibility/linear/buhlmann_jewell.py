"""`jaxcred.buhlmann_straub`, `jaxcred.jewell` and their results."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from jaxcred.credibility.linear.long_table import checked_table, summarise_table, too_few_groups
from jaxcred.models.linear.hierarchy import JEWELL_METHODS, STRAUB_METHODS, solve_hierarchy
from jaxcred.models.linear.normal_theory import hierarchy_means
from jaxcred.regression.description import NOT_CONVERGED
from jaxcred.results.confidence import normal_quantile
from jaxcred.results.premium_table import with_interval
from jaxcred.results.stored import Stored
from jaxcred.results.summary import Summary, make_summary
from jaxcred.runtime.compiled import compiled
from jaxcred.runtime.padding import bucket, pad
from jaxcred.runtime.precision import in_float64
from jaxcred.support.refusals import refusal
from jaxcred.tables.columns import Levels, as_frame, column, cross, levels, locate_rows
from jaxcred.tables.errors import JaxcredError, choose, listing, plain, quoted, warn
from jaxcred.tables.notes import Note

if TYPE_CHECKING:
    from jaxcred.results.risks import GroupRisks


class Structure(NamedTuple):
    """These names are part of the saved format. Lists run from the outermost level."""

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


def buhlmann_straub(
    data: Any,
    *,
    ratio: Any,
    group: str,
    weights: Any = None,
    method: str = "unbiased",
    missing: str = "raise",
) -> "BuhlmannStraubResult":
    """Fit Bühlmann and Straub's model, or without `weights` Bühlmann's.

    The table has a row for each group and period. `ratio` is the claims for one unit of weight:
    a column, an array, or arithmetic such as "loss / payroll". `method` is "unbiased" or
    "iterative" (Bichsel-Straub).
    """
    choose("method", method, STRAUB_METHODS)
    structure, source = _fit(data, ratio, [group], weights, STRAUB_METHODS[method], missing)
    return BuhlmannStraubResult(structure._replace(method=method), source)


def jewell(
    data: Any,
    *,
    ratio: Any,
    levels: Sequence[str],
    weights: Any = None,
    method: str = "buhlmann_gisler",
    missing: str = "raise",
) -> "JewellResult":
    """Fit Jewell's hierarchy. `levels` names its columns, outermost first.

    `method` is "buhlmann_gisler", "ohlsson" or "iterative". The rest is as in `buhlmann_straub`.
    """
    method = str(method).lower().replace("-", "_").replace("ü", "u")
    choose("method", method, JEWELL_METHODS)
    names = [levels] if isinstance(levels, str) else list(levels)
    if not names or len(set(names)) < len(names):
        raise JaxcredError("levels must name one or more different columns, outermost first.")
    return JewellResult(*_fit(data, ratio, names, weights, method, missing))


_solve = compiled(solve_hierarchy, static_argnums=(2, 3))


@in_float64
def _fit(
    data: Any, ratio: Any, names: list, weights: Any, method: str, missing: str
) -> tuple[Structure, dict[str, Any]]:
    frame = as_frame(data)
    y, weight, columns, notes = checked_table(frame, ratio, weights, names, missing)
    codes, labels, parents = _nest(columns, names)
    sizes = tuple(bucket(len(level), "groups") for level in labels)
    experience, nobs = summarise_table(y, codes, sizes[-1], weight)
    _check_counts(np.flatnonzero(np.asarray(experience.weight) > 0), parents, nobs, names)
    padded = tuple(pad(parent, size) for parent, size in zip(parents, sizes[1:], strict=True))
    fit = jax.device_get(_solve(experience, padded, sizes, method))

    tables = []
    for level, index in zip(fit.levels, labels, strict=True):
        table = {name: values[: len(index)] for name, values in level._asdict().items()}
        table["observed"] = np.where(table["weight"] > 0, table["observed"], np.nan)
        tables.append(pd.DataFrame(table, index, copy=False))
    if not np.isfinite([fit.collective, fit.within]).all():
        raise JaxcredError("The ratios or weights are too large to square: use larger units.")

    found = [
        Note(
            "singular",
            f"The variance between the groups of {quoted(name)} is estimated at {unbiased:.6g}, "
            "which is not positive, so it is set to 0 and z = 0: the groups differ no more than "
            "chance explains.",
        )
        for name, between, unbiased in zip(names, fit.between, fit.unbiased, strict=True)
        if between == 0
    ] + ([] if fit.converged else [NOT_CONVERGED])
    for note in found:
        warn(note)
    structure = float(fit.collective), fit.between.tolist(), float(fit.within)
    given = {"ratio": ratio} | ({} if weights is None else {"weights": weights})
    named = {role: v if isinstance(v, str) else f"({role})" for role, v in given.items()}
    signed = bool(y.min() < 0 and y[weight > 0].min() < 0)
    source = {"data": frame.copy(deep=False), "missing": missing, **given}
    status = bool(fit.converged), notes + found
    return Structure(method, *structure, tables, nobs, *status, named, signed), source


def _nest(columns: list[Levels], names: list) -> tuple[np.ndarray, list[pd.Index], list]:
    """Each row's innermost node, each level's labels, and each inner node's parent.

    A label names a node only within its parent, so it may recur under another.
    """
    codes, labels, parents = columns[0].codes, [columns[0].labels.rename(names[0])], []
    for depth, inner in enumerate(columns[1:], 2):
        nested, example = cross([codes, inner.codes], [len(labels[-1]), len(inner.labels)])
        parents.append(codes[example])
        outer = columns[:depth]
        parts = [part.labels for part in outer], [part.codes[example] for part in outer]
        labels.append(pd.MultiIndex(*parts, names=names[:depth]))
        codes = nested
    return codes, labels, parents


def _check_counts(nodes: np.ndarray, parents: list, rows: int, names: list) -> None:
    """Each variance needs two of something. `nodes` are the innermost ones that have weight."""
    counts = [len(nodes)]
    for parent in parents[::-1]:
        nodes = np.flatnonzero(np.bincount(parent[nodes]))
        counts.insert(0, len(nodes))
    if counts[0] < 2:
        raise too_few_groups(names[0])
    for outer, inner, above, below in zip(names, names[1:], counts, counts[1:], strict=False):
        if below == above:
            raise JaxcredError(
                f"No group of {quoted(outer)} holds two groups of {quoted(inner)}, so the variance "
                "between them cannot be estimated: list the levels outermost first, or drop one."
            )
    if rows == counts[-1]:
        raise JaxcredError(
            f"Every group of {quoted(names[-1])} has only one period, so the variance within "
            "groups cannot be estimated: give at least one group two periods."
        )


class _HierarchyResult(Stored):
    _title: str

    def __init__(self, structure: Structure, source: dict[str, Any] | None = None) -> None:
        """`source` holds the call's arguments, for cross-validation. A file does not keep it."""
        self._structure, self.source, self.columns = structure, source, structure.columns
        self.method, self.nobs = structure.method, structure.nobs
        self.collective, self.within = structure.collective, structure.within
        self.converged, self.notes = structure.converged, list(structure.notes)
        self._names = list(structure.tables[-1].index.names)

    def premiums(self, group: str | None = None, alpha: float | None = None) -> pd.DataFrame:
        """One row for each group of the named level, by default the innermost.

        `premium = z·observed + (1 − z)·prior`, and `mse` is its mean squared error about the
        group's true mean. `alpha` adds `lower` and `upper`, which miss that mean with that chance.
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
        given = (between / self.within, self.within, self.nobs, depth)
        never_negative = not self._structure.signed and observed.min() >= 0
        mixture = hierarchy_means(weight, observed, parents, *given)
        return mixture.interval(alpha, never_negative & (premium > 0))

    def predict(self, data: Any = None) -> pd.Series:
        """Each row's premium for one unit of weight. A new group gets its parent's."""
        if data is None:
            return self._fitted_premiums()
        frame = as_frame(data)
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

    def summary(self) -> Summary:
        structure = self._structure
        between = zip(self._names, structure.between, strict=True)
        facts = {
            "Method": self.method,
            "Rows": f"{self.nobs:,}",
            "Collective premium": self.collective,
            **{f"Variance between {plain(name)}": value for name, value in between},
            "Variance within": self.within,
        }
        tables = zip(self._names, structure.tables, strict=True)
        named = {f"Premiums by {plain(name)}": table for name, table in tables}
        return make_summary(self._title, facts, named, self.notes, max_rows=10)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {listing(self._names)}>"

    def state(self) -> dict[str, Any]:
        return self._structure._asdict()

    @classmethod
    def from_state(cls, state: dict[str, Any], **own: Any) -> Self:
        return cls(Structure(**state))


class BuhlmannStraubResult(_HierarchyResult):
    """A Bühlmann-Straub fit. `collective`, `between` and `within` are μ, a and v."""

    kind = "buhlmann_straub"
    _title = "Bühlmann-Straub credibility"

    @property
    def between(self) -> float:
        return self._structure.between[0]

    @in_float64
    def risks(self, group: str | None = None) -> "GroupRisks":
        """The groups as `bayes` risks, ready for pricing."""
        from jaxcred.bayes import NormalNormal  # slow to import
        from jaxcred.results.risks import GroupRisks

        table, risk = self.premiums(group), NormalNormal(self.collective, self.between, self.within)
        return GroupRisks(risk, table.observed.to_numpy(), table.weight.to_numpy(), table.index)


class JewellResult(_HierarchyResult):
    """A fitted hierarchy."""

    kind = "jewell"
    _title = "Jewell's hierarchical credibility"

    @property
    def between(self) -> pd.Series:
        """For each level, the variance between groups that share a parent."""
        return pd.Series(self._structure.between, self._names)

"""`jaxcred.buhlmann_straub` and `jaxcred.jewell`: from a table to its structure parameters."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcred.credibility.linear import complemented
from jaxcred.credibility.linear.buhlmann_jewell import BuhlmannStraubResult, JewellResult, Structure
from jaxcred.credibility.linear.long_table import (
    checked_table,
    nest,
    summarise_table,
    too_few_groups,
)
from jaxcred.credibility.linear.renewing import counted_rows
from jaxcred.fitted.estimates import NOT_CONVERGED
from jaxcred.models.linear.hierarchy import JEWELL_METHODS, STRAUB_METHODS, solve_hierarchy
from jaxcred.runtime.compiled import compiled
from jaxcred.runtime.padding import bucket, pad
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.columns import as_frame, column, per_row
from jaxcred.tables.errors import JaxcredError, choose, quoted, warn
from jaxcred.tables.notes import Note


def buhlmann_straub(
    data: Any,
    *,
    ratio: Any,
    group: str,
    weights: Any = None,
    method: str = "unbiased",
    missing: str = "raise",
    period: str | None = None,
    complement: Any = None,
) -> BuhlmannStraubResult:
    """Fit Bühlmann and Straub's model, or without `weights` Bühlmann's.

    Each group's premium blends its mean ratio with the collective's, and no distribution is
    assumed. The defaults are those of R's `actuar::cm`.

    Parameters
    ----------
    data : table
        A row for each group and period.
    ratio : str or array
        The claims for one unit of weight: a column, an array, or arithmetic such as "loss /
        payroll".
    group : str
        The column that names each row's risk, such as a fleet or an employer.
    weights : str or array, optional
        Each row's volume, such as payroll or a number of claims. By default 1. A row with weight 0
        counts for nothing.
    method : {"unbiased", "iterative"}, default "unbiased"
        How the variance between groups is estimated: by moments, or by Bichsel and Straub's
        equation.
    missing : {"raise", "drop"}, default "raise"
        Whether a row with a missing value is an error, or is left out with a note.
    period : str, optional
        The column of the periods. With it, a saved fit keeps its rows for `update` and `explain`.
    complement : float, str, array, Tariff or fit, optional
        Rates for one unit of weight that take the collective's place: one for all, a column such as
        manual rates, or a model's. The fit then has no intervals.

    Returns
    -------
    BuhlmannStraubResult
        With `premiums()`, and the structure parameters `collective`, `between` and `within`.

    Examples
    --------
    >>> fleets = {"fleet": [*"AAABBBCCC"], "year": [1, 2, 3] * 3, "cars": [9] * 3 + [2] * 6}
    >>> fleets["cost"] = [50, 56, 53, 40, 52, 43, 70, 61, 67]  # for each car
    >>> fit = jc.buhlmann_straub(fleets, ratio="cost", group="fleet", weights="cars")
    >>> fit.premiums()[["observed", "z", "premium"]].round(2)
           observed     z  premium
    fleet
    A          53.0  0.96    53.06
    B          45.0  0.86    46.37
    C          66.0  0.86    64.38
    """
    choose("method", method, STRAUB_METHODS)
    options = STRAUB_METHODS[method], missing, period, complement
    structure, source = _fit(data, ratio, [group], weights, *options)
    return BuhlmannStraubResult(structure._replace(method=method), source)


def jewell(
    data: Any,
    *,
    ratio: Any,
    levels: Sequence[str],
    weights: Any = None,
    method: str = "buhlmann_gisler",
    missing: str = "raise",
    period: str | None = None,
) -> JewellResult:
    """Fit Jewell's hierarchy, in which each group is drawn towards the larger group that holds it.

    Parameters
    ----------
    data : table
        A row for each group and period.
    ratio : str or array
        The claims for one unit of weight: a column, an array, or arithmetic such as "loss /
        payroll".
    levels : sequence of str
        The columns of the hierarchy, outermost first. A label may recur under another parent.
    weights : str or array, optional
        Each row's volume, such as payroll or a number of claims. By default 1. A row with weight 0
        counts for nothing.
    method : {"buhlmann_gisler", "ohlsson", "iterative"}, default "buhlmann_gisler"
        The variance between siblings is the average of each parent's estimate, cut off at 0; one
        estimate pooled over the parents; or the root of Bichsel and Straub's equation. The first
        counts a parent with one child as 0, so avoid it if there are many such.
    missing : {"raise", "drop"}, default "raise"
        Whether a row with a missing value is an error, or is left out with a note.
    period : str, optional
        The column of the periods. With it, a saved fit keeps its rows for `update` and `explain`.

    Returns
    -------
    JewellResult
        With `premiums(level)` and a variance `between` for each level.

    Examples
    --------
    >>> fleets = {"region": [*"NNNNSSSS"], "fleet": [*"AABBCCDD"]}
    >>> fleets["cost"] = [40, 44, 50, 56, 70, 66, 81, 75]
    >>> fit = jc.jewell(fleets, ratio="cost", levels=["region", "fleet"])
    >>> fit.premiums()["premium"].round(1).tolist()
    [42.8, 52.5, 68.5, 77.3]
    """
    method = str(method).lower().replace("-", "_").replace("ü", "u")
    choose("method", method, JEWELL_METHODS)
    names = [levels] if isinstance(levels, str) else list(levels)
    if not names or len(set(names)) < len(names):
        raise JaxcredError("levels must name one or more different columns, outermost first.")
    return JewellResult(*_fit(data, ratio, names, weights, method, missing, period))


_solve = compiled(solve_hierarchy, static_argnums=(2, 3))


@in_float64
def _fit(
    data: Any,
    ratio: Any,
    names: list,
    weights: Any,
    method: str,
    missing: str,
    period: str | None,
    complement: Any = None,
) -> tuple[Structure, dict[str, Any]]:
    frame = as_frame(data)
    if period is not None:
        column(frame, period)
    y, weight, columns, notes = checked_table(frame, ratio, weights, names, missing)
    codes, labels, parents = nest(columns, names)
    sizes = tuple(bucket(len(level), "groups") for level in labels)
    experience, nobs = summarise_table(y, codes, sizes[-1], weight)
    _check_counts(np.flatnonzero(np.asarray(experience.weight) > 0), parents, nobs, names)
    given = {"ratio": ratio} | ({} if weights is None else {"weights": weights})
    source = {"data": frame.copy(deep=False), "missing": missing, **given}
    if complement is None:
        padded = tuple(pad(parent, size) for parent, size in zip(parents, sizes[1:], strict=True))
        fit = jax.device_get(_solve(experience, padded, sizes, method))
    else:
        if complemented.is_array(complement):
            source["data"][complemented.ARRAY] = per_row(frame, complement, "complement").array
        rows = counted_rows(source, names)
        complement, doubts = complemented.in_unit(complement, rows, weights)
        for note in doubts:
            warn(note)
        rates = complemented.complement_rates(rows, complement)
        fit = complemented.solve_against(y, rates, codes, len(labels[0]), weight, method)
        complement, notes = complemented.saved(complement), [*notes, *doubts]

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
    named = {role: v if isinstance(v, str) else f"({role})" for role, v in given.items()}
    signed = bool(y.min() < 0 and y[weight > 0].min() < 0)
    status = bool(fit.converged), notes + found
    fitted = Structure(method, *structure, tables, nobs, *status, named, signed, period)
    return fitted._replace(complement=complement), source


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

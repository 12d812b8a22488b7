"""`jaxcred.interactions`: which pairs of columns a fit lacks, by the tests of `pair_score`."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxcred.engine import row_extra
from jaxcred.fitted.description import Description
from jaxcred.fitted.features import require
from jaxcred.formulas.arithmetic import source_columns
from jaxcred.formulas.expression import Expression
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.links import LOG
from jaxcred.model_frame.arrays import sample_rows
from jaxcred.model_frame.books import places_in
from jaxcred.model_frame.model_data import ModelData
from jaxcred.regression.result import RegressionResult
from jaxcred.runtime.precision import in_float64
from jaxcred.support.refusals import refusal
from jaxcred.tables import limits
from jaxcred.tables.codes import distinct
from jaxcred.tables.columns import as_frame, folded, is_numeric, levels, numbers, spellings
from jaxcred.tables.errors import JaxcredError, listing, warn
from jaxcred.tariffs.keys import is_relabelling
from jaxcred.validation.pair_score import PairTest, Scores

_BANDS = 6
_COLUMNS = ["first", "second", "statistic", "pvalue", "cells", "term"]


class _Column(NamedTuple):
    name: str
    text: str  # as a random term's group
    codes: np.ndarray


@in_float64
def interactions(fit: RegressionResult, data: Any = None) -> pd.DataFrame:
    """Rank the pairs of columns whose interaction a fit lacks, without refitting.

    Each pair gets a score test for the variance of the term `(1 | first:second)`. A number is cut
    into six bands of about equal information.

    Parameters
    ----------
    fit : GLMResult or MixedResult
        The model to screen.
    data : table, optional
        The fitted table, or other rows with their response. All its columns are then screened. By
        default only the formula's are.

    Returns
    -------
    pandas.DataFrame
        A row for each pair, best first: the columns `first` and `second`, a `statistic` on the
        scale of a standard normal, its `pvalue` for that pair alone, the number of `cells`, and the
        `term` to add to the formula.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.glm("claims ~ usage + area", book, "poisson", exposure="exposure")
    >>> jc.interactions(fit)[["term", "cells", "pvalue"]].round(2)
                   term  cells  pvalue
    0  (1 | usage:area)      9    0.85
    """
    if not isinstance(fit, RegressionResult):
        raise refusal("interactions", "other_result", kind=type(fit).__name__)
    described, table = fit.description, fit.description.data
    require(described, "interactions")
    frame, y, scores = _rows(described, data)
    columns = _candidates(table, frame, y, scores.weight)
    if len(columns) < 2:
        raise JaxcredError("Interactions need two columns that vary: pass a table as data=.")
    fitted = [set(map(folded, source_columns(term.columns))) for term in table.formula.random]
    fitted += [set(map(folded, inputs.columns)) for inputs in table.effects]
    test, rows = PairTest(scores), []
    for one, other in combinations(columns, 2):
        if {folded(one.name), folded(other.name)} not in fitted and (
            result := test(one.codes, other.codes)
        ):
            statistic, cells = result
            term = f"(1 | {one.text}:{other.text})"
            rows.append([one.name, other.name, statistic, ndtr(-statistic), cells, term])
    ranked = pd.DataFrame(rows, columns=_COLUMNS)
    return ranked.sort_values("statistic", ascending=False, kind="stable", ignore_index=True)


def _rows(fit: Description, data: Any) -> tuple[pd.DataFrame, np.ndarray, Scores]:
    """The columns on offer, the response and the scores, of the rows that count."""
    table, sample, rows = fit.data, fit.data.sample, fit.problem.rows
    if data is None:
        names = [name for each in (table.fixed, *table.effects) for name in each.columns]
        names += table.group_columns + (table.complement_columns if table.complement else [])
        names = [spellings(sample.frame, name)[0] for name in names]
        frame, etas = sample.frame[list(dict.fromkeys(names))], fit.fitted_etas()
    else:
        frame = as_frame(data)
        try:
            frame, etas = frame.iloc[places_in(frame, table.frame)[table.live]], fit.fitted_etas()
        except JaxcredError:  # other rows
            both, count = table.extended(frame, (), "raise", None), len(table.frame)
            later = np.flatnonzero(np.flatnonzero(both.live) >= count)
            sample, rows = both.sample.part(later), sample_rows(both).part(later)
            sizes = np.log(sample.measures.exposure) if fit.family.link == LOG else 0
            frame = frame[both.live[count:]]
            etas = fit.eta(sample) + sizes, *fit.cases(sample).etas[1:]
    given = fit.family, etas[0], rows, row_extra(fit.model, fit.extra, etas)
    score, weight = np.asarray(by_row.score(*given)), np.asarray(by_row.fisher_weight(*given))
    if (weight < 0).any():  # an observed information, for which the score's square stands in
        weight = score**2
    return frame, rows.y, Scores(score, weight, fit.design(sample))


def _candidates(
    table: ModelData, frame: pd.DataFrame, y: np.ndarray, weight: np.ndarray
) -> list[_Column]:
    used = set(map(folded, [*table.term_columns, *table.group_columns]))
    taken = [
        *Expression(table.formula.response, legacy=table.legacy).columns,
        *table.family.columns,
    ]
    taken += [*table.roles.values(), *table.size_columns]
    others = set(map(folded, taken)) - {folded(c) for each in table.encodings for c in each.columns}
    labels, columns, left_out = _label_columns(table), [], []
    for name, values in frame.items():
        if folded(name) in others or source_columns([str(name)]) != [str(name)]:
            continue
        if values.hasnans or (folded(name) not in used and _is_outcome(values, y)):
            left_out.append(name)
            continue
        text = str(name) if str(name).isidentifier() else f"`{name}`"
        codes, known = levels(values)
        if is_numeric(values) and len(known) > _BANDS and folded(name) not in labels:
            edges = _edges(measured := numbers(values, name), weight)
            written = ", ".join(f"{edge:.15g}" for edge in edges)
            codes, text = np.searchsorted(edges, measured), f"cut({text}, [-Inf, {written}, Inf])"
        size = int(codes.max()) + 1
        if size > limits.SCREENED_LEVELS:
            left_out += [name] * (folded(name) not in used)
        elif size > 1:
            columns.append(_Column(str(name), text, codes.astype(np.intp)))
    if left_out:
        warn(
            f"Left out {listing(left_out, limit=10)}: a column to screen must be complete, have at "
            f"most {limits.SCREENED_LEVELS:,} levels, and not be an outcome of the claims."
        )
    return columns


def _label_columns(table: ModelData) -> set[str]:
    """The columns whose numbers the fit takes for names, such as a postcode."""
    fixed, frame, names = table.fixed, table.sample.frame, list(table.group_columns)
    values = fixed.evaluate(frame)
    for text in fixed.labels:
        name, *more = fixed.expressions[text].columns
        if not more:
            names += [name] * is_relabelling(distinct(frame[name]), values[text])
    measured = [
        name
        for encoding in table.encodings
        for text, expression in encoding.expressions.items()
        for name in expression.columns
        if text not in encoding.labels or text.startswith("fused")
    ]
    return set(map(folded, names)) - set(map(folded, measured))


def _is_outcome(values: pd.Series, y: np.ndarray) -> bool:
    """Such as the amount of the claims, which is 0 wherever there are none."""
    none = y == 0
    if not is_numeric(values) or none.sum() < 20:
        return False
    amounts = numbers(values, values.name)
    return not amounts[none].any() and bool(amounts.any()) and np.mean(amounts[~none] != 0) > 0.5


def _edges(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Between bands of about equal information, with few digits."""
    shares = np.arange(1, _BANDS) / _BANDS
    edges = np.unique(np.quantile(values, shares, weights=weight, method="inverted_cdf"))
    edges = edges[edges < values.max()]
    if not len(edges):
        edges = np.array([values[values < values.max()].max()])
    scale = np.diff([*edges, values.max()]).min()
    return np.unique(edges.round(max(0, 2 - int(np.floor(np.log10(scale))))))

"""`jaxcred.interactions`: which pairs of columns a fit lacks, by score tests and without refitting.

For the term (1 | a:b), let s be the rows' scores in η summed by cell, once the fit's coefficients
and the main effects of a and b are profiled out. The score of the term's variance is Q = s′s. With
no interaction s has the covariance V = D − A·K⁺·A′, where D is the cells' information, K that of
the profiled effects, and A what the two share. So Q is a weighted sum of χ², with cumulants in
tr V, tr V² and tr V³, and is referred to the χ² that has the same skewness.

The dispersion is the rows' own, Σs² / Σw. Q is then free of each row's square, which matters where
cells hold few rows.

Cost: a few passes over the rows for each pair.
"""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxcred.engine.design import Design, sums
from jaxcred.engine.row_derivatives import row_extra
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
from jaxcred.tables.codes import cross, distinct
from jaxcred.tables.columns import as_frame, folded, is_numeric, levels, numbers
from jaxcred.tables.errors import JaxcredError, listing, warn
from jaxcred.tariffs.keys import is_relabelling

_BANDS = 6
_COLUMNS = ["first", "second", "statistic", "pvalue", "cells", "term"]


class _Column(NamedTuple):
    name: str
    text: str  # as a random term's group
    codes: np.ndarray
    size: int


class _Scores(NamedTuple):
    """Each row's score and information in η, and the fit's design."""

    score: np.ndarray
    weight: np.ndarray
    design: Design


@in_float64
def interactions(fit: RegressionResult, data: Any = None) -> pd.DataFrame:
    """Pairs of columns, best first, by a score test for the variance of `(1 | first:second)`.

    `statistic` is on the scale of a standard normal, and `pvalue` is for one pair alone. `term` is
    what to add to the formula: a number is cut into six bands of equal weight. By default the pairs
    are those of the formula's columns. With `data`, the fitted table or other rows with their
    response, they are those of all its columns.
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
    fitted += [set(map(folded, own.columns)) for own in table.effects]
    test, rows = _Test(scores), []
    for one, other in combinations(columns, 2):
        if {folded(one.name), folded(other.name)} not in fitted and (result := test(one, other)):
            statistic, cells = result
            term = f"(1 | {one.text}:{other.text})"
            rows.append([one.name, other.name, statistic, ndtr(-statistic), cells, term])
    ranked = pd.DataFrame(rows, columns=_COLUMNS)
    return ranked.sort_values("statistic", ascending=False, kind="stable", ignore_index=True)


def _rows(fit: Description, data: Any) -> tuple[pd.DataFrame, np.ndarray, _Scores]:
    """The columns on offer, the response and the scores, of the rows that count."""
    table, sample, rows = fit.data, fit.data.sample, fit.problem.rows
    if data is None:
        names = [name for own in (table.fixed, *table.effects) for name in own.columns]
        names += table.group_columns + (table.complement_columns if table.complement else [])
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
    return frame, rows.y, _Scores(score, weight, fit.design(sample))


def _candidates(
    table: ModelData, frame: pd.DataFrame, y: np.ndarray, weight: np.ndarray
) -> list[_Column]:
    used = set(map(folded, [*table.term_columns, *table.group_columns]))
    taken = [
        *Expression(table.formula.response, legacy=table.legacy).columns,
        *table.family.columns,
    ]
    taken += [*table.roles.values(), *table.size_columns]
    others = set(map(folded, taken)) - {folded(c) for own in table.encodings for c in own.columns}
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
            edges = _edges(own := numbers(values, name), weight)
            written = ", ".join(f"{edge:.15g}" for edge in edges)
            codes, text = np.searchsorted(edges, own), f"cut({text}, [-Inf, {written}, Inf])"
        size = int(codes.max()) + 1
        if size > limits.SCREENED_LEVELS:
            left_out += [name] * (folded(name) not in used)
        elif size > 1:
            columns.append(_Column(str(name), text, codes.astype(np.intp), size))
    if left_out:
        warn(
            f"Left out {listing(left_out, limit=10)}: a column to screen must be complete, have at "
            f"most {limits.SCREENED_LEVELS:,} levels, and not be an outcome of the claims."
        )
    return columns


def _label_columns(table: ModelData) -> set[str]:
    """Those whose numbers the fit takes for names, such as a postcode."""
    fixed, frame, names = table.fixed, table.sample.frame, list(table.group_columns)
    values = fixed.evaluate(frame)
    for text in fixed.labels:
        name, *more = fixed.expressions[text].columns
        if not more:
            names += [name] * is_relabelling(distinct(frame[name]), values[text])
    measured = [
        name
        for own in table.encodings
        for text, expression in own.expressions.items()
        for name in expression.columns
        if text not in own.labels or text.startswith("fused")
    ]
    return set(map(folded, names)) - set(map(folded, measured))


def _is_outcome(values: pd.Series, y: np.ndarray) -> bool:
    """Such as the amount of the claims, which is 0 wherever there are none."""
    none = y == 0
    if not is_numeric(values) or none.sum() < 20:
        return False
    own = numbers(values, values.name)
    return not own[none].any() and bool(own.any()) and np.mean(own[~none] != 0) > 0.5


def _edges(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Between bands of about equal information, with few digits."""
    shares = np.arange(1, _BANDS) / _BANDS
    edges = np.unique(np.quantile(values, shares, weights=weight, method="inverted_cdf"))
    edges = edges[edges < values.max()]
    if not len(edges):
        edges = np.array([values[values < values.max()].max()])
    scale = np.diff([*edges, values.max()]).min()
    return np.unique(edges.round(max(0, 2 - int(np.floor(np.log10(scale))))))


class _Test:
    def __init__(self, scores: _Scores) -> None:
        self._scores, (score, weight, design) = scores, scores
        self._gram, self._gradient = design.gram(weight), design.transposed_dot(score)
        spent = min(design.width / len(score), 0.9)
        self._dispersion = score @ score / weight.sum() / (1 - spent)

    def __call__(self, one: _Column, other: _Column) -> tuple[float, int] | None:
        """The statistic and the number of cells, or None if the fit leaves the pair nothing."""
        from scipy import sparse  # slow to import

        score, weight, design = self._scores
        cells, examples = cross([one.codes, other.codes], [one.size, other.size])
        cells, count = cells.astype(np.intp), len(examples)
        s, d = np.bincount(cells, score, count), np.bincount(cells, weight, count)
        mains = sparse.hstack(
            [sparse.eye_array(c.size, format="csr")[c.codes[examples]] for c in (one, other)]
        ).tocsr()
        of_design, of_mains = sums(design, weight, cells, count), mains * d[:, None]
        shared = mains.T @ of_design
        K = np.block([[self._gram, shared.T], [shared, (mains.T @ of_mains).toarray()]])
        scale = np.maximum(np.diag(K), 1e-300) ** -0.5
        values, axes = np.linalg.eigh(K * np.outer(scale, scale))
        root = scale[:, None] * axes[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
        B = of_design @ root[: design.width] + of_mains @ root[design.width :]  # V = D − BB′
        s = s - B @ (np.concatenate([self._gradient, s @ mains]) @ root)

        lengths, BB, BDB = np.sum(B**2, axis=1), B.T @ B, (B.T * d) @ B
        first = d.sum() - lengths.sum()
        if not first > 1e-6 * d.sum():
            return None
        second = d @ d - 2 * d @ lengths + np.sum(BB**2)
        third = np.sum(d**3) - 3 * d**2 @ lengths + np.sum((3 * BDB - BB @ BB) * BB)
        # What each row's own square adds to Q and to its variance is known, and so taken out.
        left = 1 - np.divide(lengths, d, np.ones(count), where=d > 0)
        own = left @ np.bincount(cells, score**2, count) / self._dispersion
        variance = second - left**2 @ np.bincount(cells, weight**2, count)
        if not variance > 1e-3 * second:
            return None
        expected = own / (1 - min(design.width / len(score), 0.9))
        z = (s @ s / self._dispersion - expected) / np.sqrt(2 * variance)
        freedom = float(np.clip(second**3 / max(third, 1e-300) ** 2, 1, 1e8))
        # Wilson and Hilferty's cube root takes that χ² to a standard normal.
        spread = 2 / (9 * freedom)
        return float((np.cbrt(1 + z * np.sqrt(2 / freedom)) - 1 + spread) / spread**0.5), count

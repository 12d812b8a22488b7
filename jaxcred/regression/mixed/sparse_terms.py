"""A sparse term's results by level and point, where the engine has one effect for each node."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcred.engine.cholesky.sparse import field_factor
from jaxcred.engine.fields import FieldPrior
from jaxcred.fitted.problem import Fitted, with_nodes
from jaxcred.likelihoods.correlations import correlations
from jaxcred.model_frame.factors import Factor
from jaxcred.tables import limits
from jaxcred.tables.errors import JaxcredError, quoted


def with_every_cell(fitted: Fitted, factors: Sequence[Factor]) -> tuple[Fitted, list]:
    """The fit with a node for each level in every period, and each term's `cells` for `by_cell`."""
    cells: list[np.ndarray | None] = []
    for k, factor in enumerate(factors):
        cells.append(None if factor.nodes is None else np.arange(len(factor.nodes))[None])
        if factor.nodes is None or not factor.columns:
            continue
        assert factor.placed is not None
        points = factor.placed.basis.points
        if factor.size * len(points) > limits.LISTED_EFFECTS:
            raise JaxcredError(
                f"{quoted(factor.name)} has {factor.size:,} levels and {len(points):,} periods, "
                f"over the limit of {limits.LISTED_EFFECTS:,} effects in one table: use premiums "
                "or predict."
            )
        level, point = np.divmod(np.arange(factor.size * len(points)), len(points))
        codes, field = factor.nodes.extended(level, points[point])
        fitted, cells[k] = with_nodes(fitted, k, field), codes.reshape(factor.size, -1)
    return fitted, cells


def by_cell(values: np.ndarray, cells: np.ndarray | None) -> np.ndarray:
    """With a row for each level and a column for each of its effects."""
    return values if cells is None else values[cells, 0]


def covariance_table(factor: Factor, variance: float, raw: np.ndarray) -> pd.DataFrame:
    """Of a level's periods. A map's or a graph's would be huge, so it has just the variance."""
    placed = factor.placed
    assert placed is not None and placed.correlation is not None
    if not factor.columns or len(factor.effects) > limits.CORRELATED_POINTS:
        return pd.DataFrame(variance, ["variance"], ["variance"])
    points = placed.basis.scaled()
    values = variance * np.asarray(correlations(placed.correlation, raw, points, points))
    return pd.DataFrame(values, factor.effects, factor.effects)


def series_credibility(fitted: Fitted, k: int, factor: Factor, weight: np.ndarray) -> np.ndarray:
    """Each level's z = 1 − a′(Q + σ²D)⁻¹a / a′Q⁻¹a, where a and D hold its nodes' information."""
    assert factor.nodes is not None
    (model, at, _, problem), level = fitted, factor.nodes.level
    prior = FieldPrior(factor.nodes.field, model.terms[k].correlation, at.shapes[k])
    summed = np.bincount(problem.groupings[k].group, weight, len(level))
    before, after = (
        np.bincount(level, summed * solved[:, 0], factor.size)[: factor.size]
        for variance in (0, at.roots[k].item() ** 2)
        for solved in field_factor(prior, variance * summed).solve([summed[:, None]])
    )
    return np.clip(1 - np.divide(after, before, np.ones(factor.size), where=before > 0), 0, 1)

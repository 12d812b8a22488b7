"""Intervals for true means: of a premium's level, or of a row."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.fitted.description import Description
from jaxcred.fitted.pieces import in_pieces
from jaxcred.fitted.targets import rated_by
from jaxcred.inference.credible_intervals.mixtures import Mixture
from jaxcred.inference.credible_intervals.scales import Scale
from jaxcred.likelihoods.links import IDENTITY, INVERSE, INVERSE_SQUARED, SQRT
from jaxcred.model_frame.model_data import Sample
from jaxcred.results.confidence import normal_quantile
from jaxcred.results.premium_table import with_interval


def premium_intervals(fit: Description, group: str | None, alpha: float) -> pd.DataFrame:
    normal_quantile(alpha)
    return premium_tables(fit, group, [alpha])[0]


def premium_tables(
    fit: Description, group: str | None, alphas: Sequence[float]
) -> list[pd.DataFrame]:
    """The premiums with their intervals at each level, from one posterior."""
    scale = Scale(fit.converged_fit().model)
    table, targets, _ = rated_by(fit, group)
    mixture = fit.true_means(targets, scale, fit.position(group) if fit.factors else 0)
    never_negative = scale.link == IDENTITY and fit.problem.rows.y.min() >= 0
    positive = never_negative & (table["premium"].to_numpy() > 0)
    return [with_interval(table, _ends(fit, mixture, scale, a, positive)) for a in alphas]


def prediction_intervals(fit: Description, data: Any, alpha: float, **given: Any) -> pd.DataFrame:
    normal_quantile(alpha)
    scale = Scale(fit.converged_fit().model, keep_link=not fit.factors)
    found: dict[str, np.ndarray] = {}

    def means(sample: Sample) -> np.ndarray:
        mean = error = np.asarray(fit.unit_means(sample, "mean"))
        ends = [mean, mean]
        if len(mean):
            spread, *ends = _row_intervals(fit, sample, scale, alpha)
            error = spread / abs(scale.slope(mean))
        columns = {"std err": error, "lower": np.minimum(ends[0], mean)}
        columns["upper"] = np.maximum(ends[1], mean)
        exposure = sample.measures.exposure
        found.update({k: np.where(exposure > 0, v * exposure, 0) for k, v in columns.items()})
        return mean

    mean = fit.data.predict(means, data, True, **given)
    # A fitted row that cannot be predicted has a mean of 0 or NaN, and so has the rest of it.
    rows = slice(None) if len(found["lower"]) == len(mean) else fit.data.predictable_sample()[1]
    columns = {name: mean.to_numpy(copy=True) for name in ("mean", *found)}
    for name, values in found.items():
        columns[name][rows] = values
    return pd.DataFrame(columns, mean.index)


@in_pieces
def _row_intervals(fit: Description, sample: Sample, scale: Scale, alpha: float) -> np.ndarray:
    """The standard deviations on `scale`, and the two ends."""
    mixture = fit.row_means(sample, scale)
    return np.vstack([np.sqrt(mixture.variance), _ends(fit, mixture, scale, alpha)])


def _ends(
    fit: Description, mixture: Mixture, scale: Scale, alpha: float, positive: Any = False
) -> np.ndarray:
    ends = mixture.interval(alpha, positive)
    if scale.link in (INVERSE, INVERSE_SQUARED, SQRT):  # these are monotone on one side of zero
        ends = np.where(ends * mixture.mean > 0, ends, np.copysign(0, mixture.mean))
    ends = np.sort([scale.inverse(end) for end in ends], axis=0)
    return np.clip(ends, *fit.family.support[:2]) if scale.link == IDENTITY else ends

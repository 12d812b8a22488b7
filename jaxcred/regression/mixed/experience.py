"""A mixed model's account of one level: its premium after each period of its experience."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcred.fitted.features import require
from jaxcred.regression.mixed.mixed_description import MixedDescription
from jaxcred.results.explanation import Explanation, explanation, level_position, steps
from jaxcred.support.refusals import refusal
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.tables.labels import match


def explain(
    fit: MixedDescription, level: Any, group: str | None, period: str | None
) -> Explanation:
    """Each line is `premiums` without the level's later rows. All other rows stay in."""
    require(fit, "explain")
    factor, data = fit.factors[fit.position(group)], fit.data
    if not factor.columns:
        raise refusal("explain", "ungrouped_term", term=quoted(factor.name))
    place = level_position(factor.levels.labels, level)
    label, is_in_level = factor.levels.labels[[place]], factor.levels.codes == place

    def line(of: MixedDescription) -> pd.DataFrame:
        table = of.premiums(factor.name)
        return table.iloc[match(table.index, label)]

    rows = np.flatnonzero(is_in_level & data.live)
    if not len(rows):
        return explanation(factor.name, label.tolist()[0], line(fit).set_axis(["none"]))
    codes, lines = steps(_periods(fit, period, rows), data.history.batches[rows])
    # Other levels bear on this one only through a term that they share.
    is_alone = all(each.columns == factor.columns for each in fit.factors)
    others = np.flatnonzero(data.live & ~is_in_level & (not is_alone))
    so_far = (np.union1d(others, rows[codes <= step]) for step in range(len(lines) - 1))
    history = [line(fit.on_rows(data.subset(kept), False)) for kept in so_far]
    table = pd.concat([*history, line(fit)]).set_axis(lines)
    return explanation(factor.name, label.tolist()[0], table)


def _periods(fit: MixedDescription, period: str | None, rows: np.ndarray) -> pd.Series | None:
    """Of these rows: by the column that is named, the fit's own, or that of an ar1 term."""
    data = fit.data
    times = [data.effects[t.index].columns for t in data.formula.random if t.counts_periods]
    period = period or data.history.period or (times[0][0] if times else None)
    if period is None:
        return None
    periods = data.history.periods(period, data.frame)
    if periods.isna().all():
        raise JaxcredError(
            f"The fit holds no column {quoted(period)}: a saved fit keeps the one that was named "
            "by period= when it was made."
        )
    return periods.iloc[rows]

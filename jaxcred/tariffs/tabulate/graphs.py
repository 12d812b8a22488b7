"""An `mrf` term as a table with a row for each area of its graph, with or without fitted rows."""

from typing import Any

import numpy as np

from jaxcred.regression.mixed.shared_effects import difference_variances, node_moments
from jaxcred.tables.labels import match
from jaxcred.tariffs.keys import Key
from jaxcred.tariffs.surfaces import terms_along


def graph_keys(fit: Any, keys: list[Key]) -> dict[int, int]:
    """The key of each of the mean's graphs, by the term's place. It is added unless it is there."""
    places = {}
    for k in terms_along(fit, "areas"):
        column, areas = fit.factors[k].label, fit.factors[k].borders.areas
        plain = [j for j, key in enumerate(keys) if key.is_column and key.columns == [column]]
        same = [j for j in plain if keys[j].labels.equals(areas)]
        if not same:
            name = f"{column} (graph {len(plain)})" if plain else column
            keys.append(Key(name, [column], areas, "refused"))
        places[k] = same[0] if same else len(keys) - 1
    return places


def graph_table(fit: Any, k: int, key: Key) -> np.ndarray:
    """The log multiplier of each area, and the variance of its difference from the base's."""
    areas, (mean, variances) = (
        match(fit.factors[k].borders.areas, key.labels),
        node_moments(fit, k),
    )
    spread = difference_variances(fit, k, areas[:, None], key.base)
    return np.array([(mean + variances / 2)[areas], spread])

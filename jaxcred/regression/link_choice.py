"""Under which link a regression's estimates are most credible."""

from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import Link
from jaxcred.model_frame.formula import has_random_term
from jaxcred.regression.glm import glm
from jaxcred.regression.mixed.estimators import glmm
from jaxcred.results.confidence import check_fraction
from jaxcred.results.own_parts import checked_family
from jaxcred.tables.errors import JaxcredError, listing


def compare_links(
    formula: str,
    data: Any,
    family: str | Family,
    links: Iterable[str | Link],
    *,
    tolerance: float = 0.1,
    **options: Any,
) -> pd.DataFrame:
    """Find the link under which each row's estimate is most credible.

    This is Garrido and Zhou's Theorem 3.5. It compares precision, and not fit.

    Parameters
    ----------
    formula : str
        As in `glm`, or in `glmm` if it has a random term.
    data : table
        The rows to fit.
    family : str or Family
        The response's distribution.
    links : iterable of str or Link
        Two or more links.
    tolerance : float, default 0.1
        How far an estimate may lie from the true mean, as a share of it.
    **options
        Further arguments of `glm` or `glmm`, such as `exposure`.

    Returns
    -------
    pandas.DataFrame
        Each row's probability of lying within the tolerance under each link, and the `best` link. A
        link whose fit does not converge gets NaN.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> jc.compare_links("claims ~ age", book, "poisson", ["log", "sqrt"]).head(2).round(3)
         log   sqrt  best
    0  0.981  0.984  sqrt
    1  0.993  0.993  sqrt
    """
    check_fraction("tolerance", tolerance, 0.1)
    families = [checked_family(family, k) for k in ([links] if isinstance(links, str) else links)]
    names = [each.link.name for each in families]
    if len(set(names)) < max(len(names), 2):
        raise JaxcredError(
            f"Cannot compare the links {listing(names)}: give two or more, with different names."
        )
    fit: Callable = glmm if has_random_term(formula, options.get("formulas")) else glm
    results = {
        name: fit(formula, data, f, **options) for name, f in zip(names, families, strict=True)
    }
    columns = {
        name: result.full_credibility(tolerance=tolerance)["probability"]
        for name, result in results.items()
        if result.converged
    }
    if not columns:
        raise JaxcredError("The fit converged under none of the links: simplify the model.")
    table = pd.DataFrame(columns).reindex(columns=names)
    return table.assign(best=table.fillna(-1).idxmax(axis=1).where(table.notna().any(axis=1)))

"""A Wald test for each whole term of a formula."""

import re

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from jaxcred.fitted.description import Description
from jaxcred.formulas.encoding import Encoding
from jaxcred.formulas.terms import factors_of
from jaxcred.inference.satterthwaite import Satterthwaite
from jaxcred.tables.errors import choose


def _columns(encoding: Encoding, kept: list[str]) -> dict[str, list[int]]:
    """Each term's places among the coefficients that were estimated.

    A column is named after its term's factors. An interaction may start with the columns of a
    missing main effect, which therefore go with the next column that has an owner.
    """
    patterns = {}
    for term in sorted(encoding.terms, key=lambda term: -len(factors_of(term))):
        factors = [factor.expr for factor in factors_of(term)] or ["Intercept"]
        patterns[":".join(factors)] = re.compile(
            ":".join(re.escape(name) + r"(\[.*\])?" for name in factors), re.DOTALL
        )
    owners, owner = {}, ""
    for name in reversed(encoding.names):
        owner = next((term for term, form in patterns.items() if form.fullmatch(name)), owner)
        owners[name] = owner
    found: dict[str, list[int]] = {}
    for place, name in enumerate(kept):
        found.setdefault(owners[name], []).append(place)
    return found


def wald_test_terms(fit: Description, method: str) -> pd.DataFrame:
    choose("method", method, ("wald", "satterthwaite"))
    small_sample = Satterthwaite(fit) if method == "satterthwaite" else None
    estimates, rows = fit.estimates, {}
    predictors = [("", fit.data.fixed, fit.coefficients.names, estimates.beta, estimates.cov)]
    for name, part in fit.data.parts.items():
        of_part = estimates.parts[name]
        predictors.append(
            (f"{name}: ", part.fixed, fit.linked[name].names, of_part["beta"], of_part["cov"])
        )
    for prefix, encoding, names, beta, cov in predictors:
        for term, columns in _columns(encoding, names).items():
            block, count = cov[np.ix_(columns, columns)], len(columns)
            errors = np.sqrt(np.diag(block))
            scores = beta[columns] / errors
            statistic = scores @ np.linalg.solve(block / np.outer(errors, errors), scores)
            row = [statistic, chdtrc(count, statistic), count]
            if small_sample is not None:
                below, ratio = small_sample.joint(columns), statistic / count
                row = [
                    ratio,
                    fdtrc(count, below, ratio) if below < np.inf else row[1],
                    count,
                    below,
                ]
            rows[prefix + term] = row
    header = ["statistic", "pvalue", "df_constraint"] + ["df_denom"] * (small_sample is not None)
    return pd.DataFrame(list(rows.values()), list(rows), header)

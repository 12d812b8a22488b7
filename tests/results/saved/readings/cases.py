"""Fits in format 1 whose formula, labels, base level or success is read otherwise today.

Running this file with a release that writes format 1 adds the missing ones, each with that
release's predictions. Never rewrite one.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcred as jc

FOLDER = Path(__file__).parent
SIZES = ["small", "medium", "large"]


def book():
    rng = np.random.default_rng(0)

    def drawn(*labels):
        return pd.Series(np.array(labels, object)[rng.permutation(48) % len(labels)])

    table = {
        "age": rng.integers(18, 70, 48),
        "prior": drawn(0, 1, 2).astype(int),
        "urban": drawn(True, False).astype(bool),
        "use": drawn("biz", "own"),
        "size": pd.Categorical(drawn(*SIZES), SIZES, ordered=True),
        "grade": pd.Categorical(drawn(1, 2, 3), [3, 1, 2], ordered=True),
        "fleet": drawn(101, "101", 102, "102", "A7"),
        "town": drawn("Z\u00fcrich", "Zu\u0308rich", "Bern", "bern"),
        "answer": drawn("Yes", "yes", "no"),
        "lapsed": drawn("Yes", "no", "no"),
        "state": drawn("Lapsed", "active", "active"),
        "share": drawn("0.2", "0.5"),
        "years": rng.uniform(0.5, 1.5, 48).round(2),
    }
    risk = np.exp(pd.factorize(table["fleet"])[0] / 2)
    return pd.DataFrame(table).assign(claims=rng.poisson(3 * risk))


def counts(terms, function="glm", **options):
    return lambda: getattr(jc, function)(f"claims ~ {terms}", book(), "poisson", **options)


def outcomes(response):
    return lambda: jc.glm(f"{response} ~ age", book(), "binomial")


def renewals():
    table = book().assign(left=lambda t: 1 * (t.lapsed == "Yes"), last=40.0)
    names = {"lapse": "left", "price": "age", "anchor": "last"}
    return jc.persistency_fit(table, **names, form="logistic", covariates="years:urban")


CASES = {
    "and_or": counts("I(prior > 0 & urban) + I((urban | prior) > 0) + I(~urban | prior == 2)"),
    "within": counts("age %in% use"),
    "truths": counts("0 + urban + years:I(age > 40)"),
    "knots": counts("bs(age, knots=[50, 30])"),
    "order": counts("I(size >= 'medium') + I(grade > 1)"),
    "unknown": counts("I(log(age - 30.5) > 2) + ifelse(sqrt(prior - 1), 1, years)"),
    "equal": counts("I(fleet == '101') + I(answer == 'yes') + isin(town, ['Z\u00fcrich'])"),
    "intercept": counts("(years - 1) + offset(log(years)) + offset(log(years))"),
    "cut": counts("cut(age, [0, 31, 45, 99], False) + C(I(prior > 0))"),
    "labels": counts("C(fleet) + town + answer"),
    "groups": counts("years + (1 | fleet)", "hglm"),
    "slopes": lambda: jc.glmm("claims ~ 1 + (0 + urban | fleet)", book(), "normal"),
    "clusters": counts("I(prior > 0 & urban)", "cglm", cluster="fleet"),
    "trends": lambda: jc.hachemeister("claims ~ years:urban", book(), group="fleet"),
    "classical": lambda: jc.buhlmann_straub(book(), ratio="claims", group="fleet"),
    "yes": outcomes("lapsed"),
    "capital": outcomes("state"),
    "shares": outcomes("share"),
    "renewals": renewals,
    "aliased": lambda: jc.glm(
        "claims ~ 0 + use:size", book().query("use == 'biz' or size != 'large'"), "poisson"
    ),
}


def numbers(fit):
    """Predictions for new rows, and for a regression its residuals, which need the response."""
    if hasattr(fit, "keep_for"):
        return np.ravel(fit.keep_for(book()).base).tolist()
    rows = book().query("use == 'biz' or size != 'large'")[::-1]
    return [*fit.predict(rows), *getattr(fit, "resid_response", [])]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, make in CASES.items():
        if not (path := FOLDER / f"{name}.v1.fit").exists():
            make().save(path)
            path.with_suffix(".json").write_text(json.dumps(numbers(jc.load(path))) + "\n")

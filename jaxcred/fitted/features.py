"""Finds the features of a regression that the table of what is supported names."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcred.likelihoods import laws
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import LOG, LOGIT
from jaxcred.model_frame.model_data import ModelData
from jaxcred.support.refusals import refusal, refused
from jaxcred.tables.errors import listing, quoted
from jaxcred.terms.term import RandomTerm

Details = dict[str, str]


class Request(NamedTuple):
    """A model that is about to be fitted, with the members of a `Description` that it has."""

    data: ModelData
    factors: Sequence[RandomTerm] = ()
    law: laws.Law | None = None

    @property
    def family(self) -> Family:
        return self.data.family


def require(fit: Any, use: str, **details: object) -> None:
    """Refuse `use` if a `Description` or `Request` has a feature that rules it out."""
    for feature in refused(use):
        if feature in DETECTORS and (present := DETECTORS[feature](fit)):
            named = {"family": fit.family.name, "link": fit.family.link.name, **details}
            raise refusal(use, feature, **named | (present if isinstance(present, dict) else {}))


def _random_term(fit: Request) -> Details | None:
    return next(({"term": quoted(term.text)} for term in fit.data.formula.random), None)


def _term_of_mean(fit: Request, is_wanted: Callable[[RandomTerm], bool]) -> Details | None:
    wanted = (factor for factor in fit.factors if not factor.predictor and is_wanted(factor))
    return next(({"term": quoted(factor.text)} for factor in wanted), None)


def _missing_inputs(fit: Request) -> Details | None:
    columns = (name for encoding in fit.data.encodings for name in encoding.columns)
    lacking = (name for name in columns if fit.data.sample.frame[name].hasnans)
    return next(({"column": quoted(name)} for name in lacking), None)


def _slopes(fit: Request) -> Details | None:
    for factor in fit.factors:
        if not (factor.predictor or factor.is_structured or factor.is_intercept):
            slopes = listing(name for name in factor.effects if name != "Intercept")
            return {"factor": quoted(factor.name), "slopes": slopes}
    return None


def _misplaced_free_beta(fit: Request) -> bool:
    if fit.law is None or not fit.law.replaces_intercept:
        return False
    first, *others = fit.factors
    is_lone = first.is_intercept and not (others or first.predictor or fit.data.is_penalised)
    return not (is_lone and fit.family.link == LOGIT and fit.data.fixed.names[:1] == ["Intercept"])


def _beyond_mean(fit: Request) -> Details | None:
    reason = fit.family.why_not_plain()
    return {"reason": reason} if reason else None


# Each is true if the model has the feature, and may be a dict that fills the message. A feature
# that only the work itself can find has none: that code raises `refusal(use, feature)`.
DETECTORS: dict[str, Callable[[Any], object]] = {
    "updated": lambda fit: fit.data.is_updated,
    "no_likelihood": lambda fit: np.isnan(fit.llf),
    "not_converged": lambda fit: not fit.estimates.converged,
    "quasi": lambda fit: fit.family.quasi,
    "moments": lambda fit: fit.factors and fit.effects.method == "moments",
    "other_link": lambda fit: fit.family.link != LOG,
    "formulas": lambda fit: fit.data.parts and {"parameters": listing(fit.data.parts)},
    "chosen_law": lambda fit: fit.law.around(1.0) != laws.as_law("conjugate", fit.family),
    "free_beta": lambda fit: fit.factors and fit.law.replaces_intercept,
    "misplaced_free_beta": _misplaced_free_beta,
    "not_linear": lambda fit: not fit.model.is_linear or fit.data.parts,
    "beyond_mean": _beyond_mean,
    "expectation": lambda fit: fit.family.expectation is not None,
    "family_columns": lambda fit: fit.family.columns,
    "not_exponential": lambda fit: fit.family.is_beyond_glm,
    "penalty": lambda fit: fit.data.fixed.penalised,
    "constraint": lambda fit: fit.data.constraints,
    "random_term": _random_term,
    "missing_inputs": _missing_inputs,
    "structured_term": lambda fit: _term_of_mean(fit, lambda term: term.is_structured),
    "untabulated_term": lambda fit: _term_of_mean(fit, lambda term: term.axis is None),
    "slopes": _slopes,
}

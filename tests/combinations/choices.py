"""The options and methods that a case may have, and the case itself."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .families import FAMILIES
from .terms import TERMS, Effects, intercept


class Option(NamedTuple):
    """What a model has beside "y ~ x" and its random terms."""

    text: str = "usage"
    traits: str = ""
    arguments: dict = {}  # noqa: RUF012
    offset: Callable = lambda rows, link: 0.0
    part: str = ""  # the formula of the family's first parameter
    effects: tuple[Effects, ...] = ()  # in that formula
    penalty: Callable | None = None  # of the coefficients by name, and ∞ where they are ruled out


def _bands(beta, term):
    return np.array([0, *(beta[f"{term}(band)[T.{band}]"] for band in (1, 2, 3))])


def _lasso_and_fused(beta):
    departures = [value for name, value in beta.items() if name.startswith("lasso")]
    return 4 * np.abs(departures).sum() + 6 * abs(np.diff(_bands(beta, "fused"))).sum()


def _constraints(beta):
    rises = (np.diff(_bands(beta, "C")) > -1e-9).all()
    return 0 if rises and 1.1 - 1e-9 < np.exp(beta["usage[T.van]"]) < 1.2 + 1e-9 else np.inf


OPTIONS = {
    "plain": Option(),
    "offset": Option("usage + offset(shift)", offset=lambda rows, link: rows["shift"]),
    "complement": Option(
        arguments={"complement": "current"}, offset=lambda rows, link: link(rows.current)
    ),
    "penalties": Option(
        "lasso(usage, penalty=4) + fused(band, penalty=6)", "penalty", penalty=_lasso_and_fused
    ),
    "constraints": Option(
        "usage + C(band)",
        "constraint",
        {"constraints": {"band": "increasing", "usage": {"van": (1.1, 1.2)}}},
        penalty=_constraints,
    ),
    "formula": Option(traits="formulas", part="~ x"),
    "random_formula": Option(
        traits="formulas", part="~ (1 | band)", effects=(intercept("band", predictor=1),)
    ),
}


class Method(NamedTuple):
    function: str
    arguments: dict
    traits: str  # "joint" takes β from the h-likelihood, and "integrated" is no approximation
    law: str = "normal"


METHODS = {
    "glm": Method("glm", {}, "glm"),
    "laplace": Method("glmm", {"reml": False}, ""),
    "reml": Method("glmm", {"reml": True}, "joint"),
    "quadrature": Method("glmm", {"method": "quadrature", "reml": False}, "integrated"),
    "pseudo": Method("glmm", {"method": "pseudo"}, "joint linearised"),
    "conjugate_laplace": Method("hglm", {"method": "laplace"}, "", "conjugate"),
    "marginal": Method("hglm", {"method": "marginal"}, "integrated", "conjugate"),
    "free_beta": Method("hglm", {"random": "free_beta"}, "integrated", "free_beta"),
    "h": Method("hglm", {"method": "h"}, "joint", "conjugate"),
    "eql": Method("hglm", {"method": "eql"}, "joint linearised eql", "conjugate"),
    "moments": Method("hglm", {"method": "moments"}, "moments"),
}
# A flat book has no effects, and lacks what its family adds, so that estimates reach their limits.
BOOKS = ("varied", "flat")
AXES = {"family": FAMILIES, "term": TERMS, "option": OPTIONS, "method": METHODS, "book": BOOKS}


class Choice(NamedTuple):
    """One name from each of the axes."""

    family: str
    term: str
    option: str
    method: str
    book: str

    def __str__(self):
        return "-".join(self)

    @property
    def effects(self):
        return [*TERMS[self.term].effects, *OPTIONS[self.option].effects]

    @property
    def law(self):
        law = METHODS[self.method].law
        return FAMILIES[self.family].conjugate if law == "conjugate" else law

    @property
    def traits(self):
        family = FAMILIES[self.family]
        parts = family, TERMS[self.term], OPTIONS[self.option], METHODS[self.method]
        found = {*" ".join(part.traits for part in parts).split(), family.link, f"{self.law}_law"}
        count = len(self.effects)
        found |= {"random"} if count else set()
        found |= {"several"} if count > 1 else set()
        found |= {"lone"} if [each.kind for each in self.effects] == ["intercept"] else set()
        kinds = {each.kind for each in TERMS[self.term].effects}
        found |= {"grouped"} if "intercept" in kinds else set()
        found |= {"ungrouped"} if kinds == {"field"} else set()
        if "quasi" in found and not found & {"glm", "moments"}:  # it has no likelihood
            found = found - {"integrated"} | {"joint", "linearised"}
        if found >= {"identity", "normal_law"} and not OPTIONS[self.option].effects:
            found |= {"linear"}
        if self.method == "marginal" and "linear" in found:  # Laplace's method is then exact
            found -= {"integrated"}
        if self.method == "conjugate_laplace" and self.family == "normal":  # REML, as in glmm
            found |= {"joint"}
        return found

    @property
    def exists(self):
        """A mixed model has a random term, and a formula needs a parameter."""
        has_parameter = FAMILIES[self.family].truth or not OPTIONS[self.option].part
        return bool(has_parameter and (self.term != "none" or self.method == "glm"))

"""The formulas of a family's own parameters, and the columns that its functions ask for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.formulas.encoding import Encoding
from jaxcred.formulas.expression import Expression
from jaxcred.likelihoods.family import Family
from jaxcred.model_frame.formula import ParsedFormula, parse_part
from jaxcred.support.refusals import refusal
from jaxcred.tables.columns import is_numeric, levels, numbers, places, refuse_rows
from jaxcred.tables.errors import JaxcredError, listing, quoted


class Part:
    """One parameter's formula, with its fixed terms and offsets."""

    def __init__(self, formula: ParsedFormula) -> None:
        self.formula, self.fixed = formula, Encoding(formula.fixed)
        self.offsets = [Expression(text) for text in formula.offsets]

    def offset(self, frame: pd.DataFrame) -> np.ndarray:
        total = np.zeros(len(frame))
        for each in self.offsets:
            total += numbers(pd.Series(each.evaluate(frame), frame.index), each.text)
            problem = f"The offset {quoted(each.text)} is missing or infinite"
            refuse_rows(~np.isfinite(total), frame.index, problem, "correct or remove them")
        return total


def parse_parts(formulas: Any, family: Family, main: str) -> dict[str, ParsedFormula]:
    """In the order of the family's parameters."""
    if not isinstance(formulas, Mapping):
        raise JaxcredError('formulas must be a dict, such as {"dispersion": "~ age"}.')
    free = [p.name for p in family.parameters if p.name not in dict(family.fixed)]
    for name in formulas:
        if name not in free:
            choices = f"choose from {listing(free)}" if free else "it has none"
            raise JaxcredError(
                f"The {family.name} family has no free parameter {quoted(name)} to give a "
                f"formula: {choices}."
            )
    if formulas and family.quasi:
        raise refusal("glm", "quasi_formulas", family=family.name)
    return {name: parse_part(name, formulas[name], main) for name in free if name in formulas}


def check_parts(parts: dict[str, ParsedFormula]) -> None:
    """A formula without any term would hold its parameter at 0 on the scale of its link."""
    for name, formula in parts.items():
        if not (formula.fixed or formula.offsets or formula.random):
            raise refusal("glm", "empty_formula", parameter=quoted(name))


def family_columns(family: Family, frame: pd.DataFrame, fitted: pd.DataFrame) -> dict[str, Any]:
    """As numbers. A label becomes its place among the fitted levels, counted from 0."""
    found = {}
    for name in (name for name in family.columns if name in frame):
        if is_numeric(fitted[name]) or fitted[name].dtype.kind == "b":
            found[name] = np.ascontiguousarray(numbers(frame[name], name), float)
        else:
            found[name] = places(levels(fitted[name]).labels, frame[name], name, "the fit")
    return found

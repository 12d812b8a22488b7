"""A formula's random terms, as they are learned from a table."""

from collections.abc import Hashable
from dataclasses import replace

from jaxcred.model_frame.model_data import ModelData
from jaxcred.tables.errors import JaxcredError
from jaxcred.terms.term import RandomTerm


def find_factors(data: ModelData) -> list[RandomTerm]:
    """The terms in the engine's order: from most levels to fewest, and smooths last."""
    if not data.formula.random:
        raise JaxcredError("The formula has no random term: add one, as in + (1 | g), or use glm.")
    found: dict[Hashable, RandomTerm] = {}
    for written in data.formula.random:
        for term in written.learn(data):
            key = term.identity
            found[key] = found[key].joined(term) if key in found else term
    prefixes, named = ["", *(f"{parameter}: " for parameter in data.parts)], []
    for term in found.values():
        others = (t for t in found.values() if t is not term and t.predictor == term.predictor)
        named.append(replace(term, name=prefixes[term.predictor] + term.named(others)))
    # The engine takes the terms with one level last, and a sparse term has many.
    return sorted(
        named, key=lambda t: (-max(t.size, 1 + t.is_sparse), t.predictor, t.axis == "numbers")
    )

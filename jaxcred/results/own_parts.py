"""Families and laws in a saved file: built-in ones by name, the user's own by asking again."""

from collections.abc import Mapping
from typing import Any

from jaxcred.likelihoods.correlations import Correlation
from jaxcred.likelihoods.families import as_family, is_built_in
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.laws import LAWS, Law, as_law
from jaxcred.likelihoods.links import LINKS, Link
from jaxcred.likelihoods.own_code import current
from jaxcred.solvers.closures import Captured
from jaxcred.support.exceptions import TRACED
from jaxcred.tables.errors import JaxcredError, quoted


def checked_family(family: str | Family, link: str | Link | None = None) -> Family:
    try:
        family = as_family(family, link)
    except ValueError as error:
        raise JaxcredError(str(error)) from None
    if any(isinstance(value, Captured) for _, value in family.fixed):
        raise JaxcredError(TRACED.format(what=f"The {family.name} family holds"))
    return family


def family_state(family: Family) -> dict[str, Any]:
    return {
        "name": family.name,
        "built_in": is_built_in(family),
        "link": family.link.name if family.link in LINKS.values() else None,
        "fixed": dict(family.fixed),
        "parameters": [parameter.name for parameter in family.parameters],
    }


def family_from_state(state: dict[str, Any], given: Family | None) -> Family:
    if state["built_in"] and state["link"] is not None:
        return checked_family(state["name"], state["link"]).fix(**state["fixed"])
    name = quoted(state["name"])
    if given is None:
        raise JaxcredError(
            f"This fit used your own family or link, {name}, and a file holds no code: "
            "pass it again, as in load(path, family=...)."
        )
    given = checked_family(given, state["link"])
    if given.name != state["name"] or [p.name for p in given.parameters] != state["parameters"]:
        raise JaxcredError(
            f"This fit used the family {name}, not {quoted(given.name)}: pass that one."
        )
    if state["link"] is None and given.link in LINKS.values():
        raise JaxcredError("This fit used your own link: pass family=jaxcred.family(name, link).")
    return given.fix(**state["fixed"])


def checked_law(random: Any, family: Family) -> Law:
    try:
        return as_law(random, family)
    except ValueError as error:
        raise JaxcredError(str(error)) from None


def checked_correlations(given: Any) -> dict[str, Any]:
    if not isinstance({} if given is None else given, Mapping):
        raise JaxcredError('correlations must be a dict by name, as in {"kin": matrix}.')
    for each in (given or {}).values():
        if isinstance(each, Correlation):
            current(each)
    return dict(given or {})


def law_state(law: Law, family: Family) -> dict[str, Any]:
    is_built_in = law.name in LAWS and law.around(1.0) == as_law(law.name, family)
    return {"name": law.name, "built_in": is_built_in}


def law_from_state(state: dict[str, Any], given: Any, family: Family) -> Law:
    if state["built_in"]:
        return checked_law(state["name"], family)
    name = quoted(state["name"])
    if given is None:
        raise JaxcredError(
            f"This fit used your own random law, {name}, and a file holds no code: "
            "pass it again, as in load(path, random=...)."
        )
    law = checked_law(given, family)
    if law.name != state["name"]:
        raise JaxcredError(f"This fit used the law {name}, not {quoted(law.name)}: pass that one.")
    return law

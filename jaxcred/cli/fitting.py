"""A fitted result, from a command's options."""

import dataclasses
from typing import Any

import pandas as pd

import jaxcred
from jaxcred.cli.options import Model, Source
from jaxcred.cli.output import say
from jaxcred.cli.reading import read
from jaxcred.datasets import motor
from jaxcred.formulas.encoding import Encoding
from jaxcred.formulas.model_data import ModelData
from jaxcred.formulas.syntax import ParsedFormula, parse_formula
from jaxcred.runtime.progress import progress
from jaxcred.tables.errors import JaxcredError, choose

_CLASSICAL = "buhlmann-straub"
_FIXED = "claims ~ usage + area + age + power"


def fit(source: Source, model: Model, formula: str | None = None) -> tuple[Any, pd.DataFrame]:
    """The result, and the table that it was fitted to.

    Without a file the table is the simulated portfolio, and `formula` replaces its usual one.
    """
    name = model.model and model.model.lower().replace("_", "-").replace("ü", "u")
    choose("model", name, (None, "hglm", "glmm", "glm", _CLASSICAL))
    model = dataclasses.replace(model, model=name)
    if source.file is None:
        model = _for_built_in(model, formula)
    if model.formula is None:
        raise JaxcredError('Give the model with --formula, such as "claims ~ age + (1 | region)".')
    parsed = parse_formula(model.formula)
    name = name or ("hglm" if parsed.random else "glm")
    if model.family is None and name != _CLASSICAL:
        raise JaxcredError("Give the response's distribution with --family, such as poisson.")
    if name == "glm" and parsed.random:
        raise JaxcredError("The formula has a random term, (… | g): use --model hglm or glmm.")
    if name == "glm" and model.method is not None:
        raise JaxcredError("A GLM has no choice of method: leave out --method.")

    if source.file is None:
        table = motor()
        say(f"No file was given, so this is a simulated portfolio of {len(table):,} policies.\n")
    else:
        table = read(source, group_labels(parsed))
    with progress("Fitting"):
        if name == _CLASSICAL:
            return _buhlmann_straub(table, parsed, model), table
        options = {k: v for k, v in dataclasses.asdict(model).items() if v is not None}
        options.pop("model", None)
        return getattr(jaxcred, name)(data=table, **options), table


def group_labels(formula: ParsedFormula) -> list[str]:
    """The columns that name groups, and serve as nothing else."""
    terms = [formula.fixed, *(term.effects for term in formula.random)]
    covariates = {name for part in terms for name in Encoding(part).columns}
    return [name for term in formula.random for name in term.group if name not in covariates]


def label_columns(result: Any) -> list[str]:
    """What was a label at fitting stays one, even if the new rows' all look like numbers."""
    if result.kind == "tariff":
        return result.label_columns
    data = (
        result.description.data
        if hasattr(result, "description")
        else getattr(result, "_data", None)
    )
    if not isinstance(data, ModelData):
        return list(result.premiums().index.names) if hasattr(result, "premiums") else []
    was_text = [str(name) for name, values in data.frame.items() if values.dtype == "category"]
    return [*was_text, *group_labels(data.formula)]


def _for_built_in(model: Model, formula: str | None) -> Model:
    if model.formula is not None:
        return model
    usual = {"glm": _FIXED, _CLASSICAL: "claims ~ (1 | region)"}.get(model.model or "")
    return dataclasses.replace(
        model,
        formula=formula or usual or f"{_FIXED} + (1 | region)",
        family=model.family or (None if model.model == _CLASSICAL else "poisson"),
        exposure=model.exposure or "exposure",
    )


def _buhlmann_straub(table: pd.DataFrame, formula: ParsedFormula, model: Model) -> Any:
    terms = [*formula.fixed, *(effect for term in formula.random for effect in term.effects)]
    groups = [name for term in formula.random for name in term.group]
    if len(groups) != 1 or formula.offsets or any(str(term) != "1" for term in terms):
        raise JaxcredError(
            'Bühlmann-Straub has one group and no rating factors: write "ratio ~ (1 | group)".'
        )
    # It needs no family, and a family's name changes nothing; these would change the answer.
    if model.offset or model.link not in (None, "identity"):
        raise JaxcredError("Bühlmann-Straub has no link and no offset: leave them out.")
    if model.exposure and model.weights:
        raise JaxcredError(
            "Give Bühlmann-Straub either --weights for a ratio or --exposure for a total, not both."
        )
    ratio = f"({formula.response}) / `{model.exposure}`" if model.exposure else formula.response
    return jaxcred.buhlmann_straub(
        table,
        ratio=ratio,
        group=groups[0],
        weights=model.exposure or model.weights,
        method=model.method or "unbiased",
        missing=model.missing,
    )

"""A fitted result, from a command's options."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import jaxcred
from jaxcred.cli.complements import open_complement, parse_bases, parse_constraints
from jaxcred.cli.options import Model, Source
from jaxcred.cli.output import say
from jaxcred.cli.reading import read, read_pairs, select
from jaxcred.datasets import motor
from jaxcred.formulas.arithmetic import source_columns
from jaxcred.formulas.encoding import Encoding
from jaxcred.model_frame.formula import ParsedFormula, parse_formula, parse_part
from jaxcred.model_frame.model_data import ModelData
from jaxcred.results.stored import Stored
from jaxcred.runtime.progress import progress
from jaxcred.tables.columns import folded
from jaxcred.tables.errors import JaxcredError, choose, plain, quoted

_CLASSICAL = "buhlmann-straub"
_FIXED = "claims ~ usage + area + age + power"


def fit(
    source: Source, model: Model, formula: str | None = None, base: list[str] | None = None
) -> tuple[Any, pd.DataFrame]:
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
    formulas = _part_formulas(model.part or [])
    parsed = _joined(model.formula, formulas)
    name = name or ("hglm" if parsed.random else "glm")
    if model.family is None and name != _CLASSICAL:
        raise JaxcredError("Give the response's distribution with --family, such as poisson.")
    if name == "glm" and parsed.random:
        raise JaxcredError(
            f"The formula has a random term, {plain(parsed.random[0].text)}: use "
            "--model hglm or glmm."
        )
    if any(term.given_as == "python" for term in parsed.random):
        raise JaxcredError(
            "A correlated(…) term needs its matrix or function, which only Python can give: fit "
            "it there, or use ar1 or spatial."
        )
    if name == _CLASSICAL and formulas:
        raise JaxcredError("Bühlmann-Straub has no family with parameters: leave out --part.")
    if name == "glm" and model.method is not None:
        raise JaxcredError("A GLM has no choice of method: leave out --method.")
    if name == "glm" and model.period is not None:
        raise JaxcredError("A GLM has no groups to update: leave out --period.")
    if name == _CLASSICAL and (model.constraint or base):
        raise JaxcredError(
            "Bühlmann-Straub has no relativities: leave out --constraint and --base."
        )

    constraints = parse_constraints(model.constraint or [])
    complement = None if model.complement is None else open_complement(model.complement)
    labels = label_columns(complement) if isinstance(complement, Stored) else []
    graphs = _graphs(model.borders or [], parsed)
    if source.file is None:
        table = motor()
        say(f"No file was given, so this is a simulated portfolio of {len(table):,} policies.\n")
        table = select(table, source.where)
    else:
        table = read(source, group_labels(parsed, labels))
    with progress("Fitting"):
        if name == _CLASSICAL:
            return _buhlmann_straub(table, parsed, model, complement), table
        options = {k: v for k, v in dataclasses.asdict(model).items() if v is not None}
        own = ("model", "part", "borders", "constraint")
        options = {k: v for k, v in options.items() if k not in own}
        options |= {"complement": complement, "constraints": constraints}
        options |= {"base": parse_bases(base or [])}
        options |= {"correlations": graphs} if graphs else {}
        return getattr(jaxcred, name)(data=table, formulas=formulas, **options), table


def _graphs(entries: list[str], formula: ParsedFormula) -> dict[str, pd.DataFrame]:
    """The pairs of each `mrf` term. A file without a name serves all that have none."""
    names = {term.using for term in formula.random if term.given_as == "borders"}
    if entries and not names:
        raise JaxcredError('--borders is for a term such as mrf(area, using="borders"): add one.')
    files: dict[str | None, str] = {}
    for entry in entries:
        name, _, path = entry.partition("=")
        key = name if name in names and path else None
        if key in files:
            raise JaxcredError("Give --borders once for each graph, as NAME=FILE.")
        files[key] = entry if key is None else path
    if lacking := sorted(name for name in names if not {name, None} & set(files)):
        raise JaxcredError(
            f"The graph {quoted(lacking[0])} needs its pairs of neighbours: give their file with "
            "--borders."
        )
    return {name: read_pairs(Path(files.get(name) or files[None])) for name in names}


def _part_formulas(entries: list[str]) -> dict[str, str]:
    formulas = {}
    for entry in entries:
        name, mark, _ = (side.strip() for side in entry.partition("~"))
        if not (name and mark) or name in formulas:
            raise JaxcredError(
                "--part takes each parameter once, with its formula, as in 'zero ~ age', not "
                f"{quoted(entry)}."
            )
        formulas[name] = entry
    return formulas


def _joined(formula: str, formulas: Mapping[str, str]) -> ParsedFormula:
    """The mean's formula, with the terms of the others."""
    main = parse_formula(formula)
    every = [main, *(parse_part(name, text, main.text) for name, text in formulas.items())]
    return main._replace(
        fixed=list(dict.fromkeys(term for each in every for term in each.fixed)),
        random=[term for each in every for term in each.random],
    )


def group_labels(formula: ParsedFormula, more: Sequence[str] = ()) -> list[str]:
    """The columns that name groups, and serve as nothing else."""
    terms = [formula.fixed, *(term.inputs for term in formula.random)]
    covariates = {name for part in terms for name in Encoding(part).columns}
    groups = [name for term in formula.random for name in term.columns]
    covariates |= set(source_columns(groups)) ^ set(groups)  # bands, and their numbers
    return [name for name in (*groups, *more) if name not in covariates]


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
    groups = [name for name in group_labels(data.formula) if name not in data.term_columns]
    return [*was_text, *groups]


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


def _buhlmann_straub(
    table: pd.DataFrame, formula: ParsedFormula, model: Model, complement: Any
) -> Any:
    terms = [*formula.fixed, *(effect for term in formula.random for effect in term.inputs)]
    groups = [name for term in formula.random for name in term.columns]
    if len(groups) != 1 or formula.offsets or any(str(term) != "1" for term in terms):
        raise JaxcredError(
            'Bühlmann-Straub has one group and no rating factors: write "ratio ~ (1 | group)".'
        )
    # It needs no family, and a family's name changes nothing; these would change the answer.
    if model.offset or model.link not in (None, "identity"):
        raise JaxcredError("Bühlmann-Straub has no link and no offset: leave them out.")
    if model.device:
        raise JaxcredError("Bühlmann-Straub is a few sums, on the CPU: leave out --device.")
    if model.exposure and model.weights:
        raise JaxcredError(
            "Give Bühlmann-Straub either --weights for a ratio or --exposure for a total, not both."
        )
    ratio = formula.response
    if model.exposure:
        is_column = folded(model.exposure) in map(folded, table.columns)
        ratio = f"({ratio}) / " + (f"`{model.exposure}`" if is_column else f"({model.exposure})")
    return jaxcred.buhlmann_straub(
        table,
        ratio=ratio,
        group=groups[0],
        weights=model.exposure or model.weights,
        method=model.method or "unbiased",
        missing=model.missing,
        complement=complement,
        period=model.period,
    )

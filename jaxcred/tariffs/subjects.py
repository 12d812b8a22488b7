"""What validation must know of each kind of model, and how it reads that model's outcomes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.credibility.clusters.cglm import CGLMResult
from jaxcred.credibility.linear.buhlmann_jewell import BuhlmannStraubResult, JewellResult
from jaxcred.credibility.linear.hachemeister import HachemeisterResult
from jaxcred.credibility.linear.long_table import ratio_column
from jaxcred.fitted.features import require
from jaxcred.formulas.arithmetic import row_values
from jaxcred.formulas.expression import Expression
from jaxcred.likelihoods.families import NORMAL
from jaxcred.likelihoods.family import Family
from jaxcred.model_frame.books import PREMIUMS, scoring_family, volumes
from jaxcred.model_frame.exposure import Size, Unit, constant_ratio, reading_of, row_product
from jaxcred.model_frame.model_data import ModelData
from jaxcred.model_frame.parts import family_columns
from jaxcred.regression.result import RegressionResult
from jaxcred.results.own_parts import checked_family
from jaxcred.support.refusals import refusal
from jaxcred.tables.columns import column, is_numeric, levels, numbers, per_row, refuse_rows
from jaxcred.tables.errors import JaxcredError, listing, quoted, warn
from jaxcred.tables.labels import match
from jaxcred.tables.notes import Note
from jaxcred.tariffs.keys import as_matrix, inputs
from jaxcred.tariffs.tariff import Tariff

_POSITION = "(row)"


class Outcomes(NamedTuple):
    """The rows that are judged, at `positions` of `table`."""

    table: pd.DataFrame
    positions: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    volumes: np.ndarray
    family: Family  # whose deviance counts
    name: str  # of the response
    columns: dict[str, np.ndarray]  # those that the family asks for
    offset: str = ""  # the offset's text, if the volumes come from it
    is_plain: bool = False  # whether that offset's column is called exposure

    def take(self, rows: np.ndarray) -> "Outcomes":
        names = ("positions", "y", "weights", "volumes")
        columns = {name: values[rows] for name, values in self.columns.items()}
        return self._replace(columns=columns, **{name: getattr(self, name)[rows] for name in names})

    @property
    def frame(self) -> pd.DataFrame:
        whole = len(self.positions) == len(self.table)
        return self.table if whole else self.table.take(self.positions)

    def values(self, given: Any, role: str) -> pd.Series:
        """A column by its name, or an array with a value for each row of the table."""
        if isinstance(given, pd.Series) and self.table.index.is_unique and given.index.is_unique:
            given = (
                given.loc[self.table.index] if self.table.index.isin(given.index).all() else given
            )
        if np.ndim(given) == 0:
            return column(self.table, given).rename(given).take(self.positions)
        name = getattr(given, "name", None) or role
        return per_row(self.table, given, role).rename(name).take(self.positions)


class Subject(NamedTuple):
    response: str | None
    family: Family
    roles: dict[str, str]
    offsets: Sequence[str]
    columns: Sequence[str]  # those that a prediction reads
    data: ModelData | None = None  # the rows that it was fitted to


def is_hierarchy(model: Any) -> bool:
    return isinstance(model, BuhlmannStraubResult | JewellResult)


def model_data(model: Any) -> ModelData | None:
    if isinstance(model, HachemeisterResult | CGLMResult):
        return model.model_data
    return model.description.data if isinstance(model, RegressionResult) else None


def unit_of(model: Any) -> Unit:
    """What the predictions of any kind of model are a rate of. A column states nothing."""
    if isinstance(model, Tariff):
        return model.unit
    if (data := model_data(model)) is not None:
        return data.unit
    return Unit.of(model.columns or {}) if is_hierarchy(model) else Unit()


def response_of(model: Any) -> str | None:
    """The text of what a model predicts, if that is one response."""
    if isinstance(model, Tariff):
        return None if "severity" in model.parts else next(iter(model.parts.values())).response
    if (data := model_data(model)) is not None:
        return data.formula.response
    return (model.columns or {}).get("ratio") if is_hierarchy(model) else None


def observed_doubts(observed: np.ndarray, weights: np.ndarray, volume: np.ndarray) -> list[str]:
    """Warn, with a note, if claims that are taken for rates grow with the weights, as amounts do.

    The reverse cannot be told, since real claims often grow much less than their exposure.
    """
    if not np.array_equal(weights, volume) or reading_of(observed, volume) != "amount":
        return []
    text = (
        "The observed claims are taken for rates, as the premiums are, and total "
        f"{observed @ weights:,.6g}. But they grow with the weights, as amounts do, and would then "
        f"total {observed.sum():,.6g}: if so, divide them by the weights."
    )
    warn(text)
    return [Note("observed_unit", text)]


def subject_of(model: Any) -> Subject:
    if isinstance(model, RegressionResult):
        require(model.description, "validate")
    if (data := model_data(model)) is not None:
        family = scoring_family(model) if isinstance(model, RegressionResult) else data.family
        if isinstance(model, CGLMResult):
            family = family.fix(**model.extra)
        columns = [*data.term_columns, *data.group_columns, *data.family.expected_columns]
        return Subject(
            data.formula.response, family, data.roles, data.formula.offsets, columns, data
        )
    if is_hierarchy(model):
        table = model.premiums()
        roles = {} if table["weight"].sum() == model.nobs else {"weights": "(weights)"}
        roles = dict(model.columns or roles)  # an older file does not name them
        ratio = roles.pop("ratio", "(ratio)")
        response = None if ratio == "(ratio)" else ratio
        return Subject(response, NORMAL, roles, [], list(table.index.names))
    if isinstance(model, Tariff):
        part, *more = model.parts.values()
        family = PREMIUMS
        if not more and part.deviance is not None:
            family = checked_family(part.scored_as or part.family, "log").fix(**part.deviance)
        columns = [name for key in model.keys for name in key.columns]
        return Subject(
            part.response or None, family, part.roles, [e.text for e in part.offsets], columns
        )
    raise refusal("validate", "other_result", kind=type(model).__name__)


def fitted_outcomes(subject: Subject, data: ModelData, family: Any) -> Outcomes:
    measures, positions = data.sample.measures, np.flatnonzero(data.live)
    sizes = (measures.y, measures.weights, volumes(data, measures))
    scoring, frame = _scoring(subject, family), data.sample.frame
    fitted = frame if subject.data is None else subject.data.sample.frame
    if lacking := [name for name in scoring.columns if name not in frame or name not in fitted]:
        raise JaxcredError(
            f"The {scoring.name} family needs {listing(lacking)}, which the fit does not hold: "
            "judge it by another family."
        )
    columns = family_columns(scoring, frame, fitted)
    offset = ""
    unit, name = data.unit, data.formula.response
    if not np.array_equal(sizes[2], measures.weights * measures.exposure):
        offset = " + ".join(size.text for size in unit.exposures or unit.multipliers)
    is_plain = bool(unit.exposures) and unit.is_plain
    return Outcomes(data.frame, positions, *sizes, scoring, name, columns, offset, is_plain)


def read_outcomes(
    model: Any,
    subject: Subject,
    table: pd.DataFrame,
    observed: Any,
    family: Any,
    missing: str,
    given: dict[str, Any],
) -> tuple[Outcomes, ModelData]:
    """The table's rows that have any volume, checked as a fit would check them."""
    sizes = {**subject.roles, **{role: value for role, value in given.items() if value is not None}}
    for role, source in sizes.items():
        if isinstance(source, str) and source == f"({role})" and source not in table:
            raise JaxcredError(
                f"The fit does not know which column holds its {role}: pass {role}=."
            )
    response, columns = subject.response, {_POSITION: np.arange(len(table))}
    y = (
        _default_response(model, subject, table)
        if observed is None
        else ratio_column(table, observed)
    )
    if y is not None:
        if "weights" in sizes:  # a period without business has no weight and no ratio
            weights = row_values(table, sizes["weights"], "weights")
            if (gaps := (weights.isna() & y.isna()).to_numpy()).any():
                sizes["weights"] = weights.mask(gaps, 0)
        label = str(y.name).replace("`", "")
        label += " " * (label in table and not (isinstance(observed, str) and observed == label))
        response, columns[label] = f"`{label}`", y.array
    terms = " + ".join(["1", *(f"offset({text})" for text in subject.offsets)])
    data = ModelData(
        f"{response} ~ {terms}",
        table.assign(**columns),
        _scoring(subject, family).with_link(subject.family.link),
        missing=missing,
        groups=[_POSITION, *(subject.columns if missing == "drop" else [])],
        **sizes,
    )
    found = fitted_outcomes(subject, data, family)
    name = found.name if y is None else str(y.name)
    positions = data.sample.frame[_POSITION].to_numpy()
    return found._replace(table=table, positions=positions, name=name), data


def in_terms_of_model(
    model: Any, table: pd.DataFrame, given: dict[str, Any], has_observed: bool
) -> dict[str, Any]:
    """`given`, by role, with its exposure in the place where this model has its own.

    It replaces an offset that stands for the exposure, and the weights of a rate.
    """
    unit, exposure = unit_of(model), given.get("exposure")
    if exposure is None:
        return given
    if unit.is_rate and given.get("weights") is None:
        if has_observed:
            return given | {"weights": 1.0}
        return given | {"exposure": None, "weights": exposure}
    if not unit.exposure_offsets or given.get("offset") is not None:
        return given
    values = numbers(row_values(table, exposure, "exposure"), "exposure")
    modelled = row_product((size.values(table) for size in unit.exposures), len(table))
    if constant_ratio(values, modelled) == 1:
        return given | {"exposure": None}
    name = subject_of(model).roles.get("offset")
    with np.errstate(all="ignore"):
        offset = np.where(values == 0, -np.inf, np.log(values / modelled))
        offset += 0 if name is None else np.log(Size("offset", name).values(table))
    return given | {"exposure": None, "offset": offset}


def _scoring(subject: Subject, family: Any) -> Family:
    return subject.family if family is None else checked_family(family)


def _default_response(model: Any, subject: Subject, table: pd.DataFrame) -> pd.Series | None:
    """What happened, where the formula's response cannot simply be read again."""
    if subject.response is None and isinstance(model, Tariff):
        raise JaxcredError(
            'A typed tariff does not say where the claims are: name them, as in observed="amount".'
        )
    if subject.response is None:
        raise JaxcredError(
            'The fit does not know its ratio: pass it, as in observed="loss / payroll".'
        )
    if is_hierarchy(model):
        return ratio_column(table, subject.response)
    response = Expression(subject.response)
    if isinstance(model, Tariff) and "severity" in model.parts:
        part = model.parts["severity"]
        cost = Expression(part.response)
        claims, amount = (
            as_matrix(e.evaluate(inputs(table, e.columns)))[:, 0] for e in (response, cost)
        )
        name = f"({response.text}) × ({cost.text})"
        with np.errstate(all="ignore"):
            if "exposure" in part.roles and "exposure" not in part.sizes:
                amount = amount / column(table, part.roles["exposure"]).to_numpy(float)
                name += f" / {part.roles['exposure']}"
            return pd.Series(np.where(claims == 0, 0, claims * amount), table.index, name=name)
    data = subject.data
    if data is None or "Success" not in data.facts or not response.is_column:
        return None
    (name,) = response.columns
    if is_numeric(data.sample.frame[name]):
        return None
    # New rows may hold one outcome only, or list the two in another order.
    (fitted, known), (codes, labels) = data.sample.levels(name), levels(column(table, name))
    meaning = np.full(len(known) + 1, np.nan)
    meaning[fitted] = data.sample.measures.y
    y = np.append(meaning[match(known, labels)], np.nan)[codes]
    problem = f"{quoted(name)} has an outcome that the fit has not seen"
    refuse_rows(np.isnan(y) & (codes >= 0), table.index, problem, "spell it as the fit's rows do")
    return pd.Series(y, table.index, name=name)

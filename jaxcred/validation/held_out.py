"""`jaxcred.validate` and `jaxcred.cross_validate`."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.credibility.clusters.cglm import CGLMResult
from jaxcred.fitted.features import require
from jaxcred.likelihoods.family import Family
from jaxcred.model_frame.books import places_in
from jaxcred.model_frame.exposure import Size
from jaxcred.model_frame.model_data import ModelData
from jaxcred.regression.result import RegressionResult
from jaxcred.runtime.progress import progress
from jaxcred.support.refusals import refusal
from jaxcred.tables.columns import as_frame
from jaxcred.tables.errors import JaxcredError, held_warnings, listing, warn
from jaxcred.tables.notes import Note, with_code
from jaxcred.tariffs.subjects import (
    Outcomes,
    fitted_outcomes,
    in_terms_of_model,
    is_hierarchy,
    observed_doubts,
    read_outcomes,
    response_of,
    subject_of,
    unit_of,
)
from jaxcred.tariffs.tariff import Tariff
from jaxcred.validation.folds import Fold, make_folds
from jaxcred.validation.refitting import predict_nearest, refit
from jaxcred.validation.scores import Validation, comparison, offset_notes


def validate(
    model: Any,
    data: Any,
    *,
    observed: Any = None,
    family: str | Family | None = None,
    exposure: Any = None,
    offset: Any = None,
    weights: Any = None,
    missing: str = "raise",
) -> Any:
    """Compare a fit's or a tariff's predictions for `data` with what happened there.

    Parameters
    ----------
    model : Tariff, fit, or a list or dict of them
        A fit of `glm`, `glmm`, `hglm`, `buhlmann_straub`, `jewell`, `hachemeister` or `cglm`.
    data : table
        The rows to judge, usually others than were fitted.
    observed : str or array, optional
        A column, an array or arithmetic on columns, on the scale of `predict`. By default it is
        the formula's response, or a tariff's claims times their average cost. If it is the response
        of one of several models, it is converted to the scale of each.
    family : str or Family, optional
        Whose deviance scores the predictions. By default it is the fit's.
    exposure, offset, weights : str or array, optional
        They replace the fit's own columns. `exposure` also replaces an offset that stands for it,
        and the weights of a rate. If fits of `buhlmann_straub` or `jewell` are among the models,
        `observed` and `weights` are for those.
    missing : {"raise", "drop"}, default "raise"
        What to do with incomplete rows.

    Returns
    -------
    Validation or DataFrame
        The deviance, balance, Gini and lift. Several models give a table with a row for each.

    Examples
    --------
    >>> import jaxcred as jc
    >>> current = jc.read_tariff({"use": {"own": 1, "taxi": 2}}, base_rate=100)
    >>> jc.validate(current, {"use": ["own", "taxi"], "loss": [90, 240]}, observed="loss")
    <Validation: 2 rows, actual / expected 1.100>
    """
    table = as_frame(data)
    for_hierarchies = any(map(is_hierarchy, _named(model).values()))
    sources = [
        each
        for each in _named(model).values()
        if isinstance(observed, str) and response_of(each) == observed
    ]

    def check(model: Any) -> Validation:
        given = {"exposure": exposure, "offset": offset, "weights": weights}
        response = observed
        if for_hierarchies and not is_hierarchy(model):
            given["weights"] = response = None
        has_sizes = isinstance(model, RegressionResult | CGLMResult | Tariff)
        if not has_sizes and (exposure is not None or offset is not None):
            raise JaxcredError(
                "A linear credibility model has no exposure or offset: use weights=."
            )
        subject = subject_of(model)
        is_modelled = isinstance(response, str) and response == response_of(model)
        given = in_terms_of_model(model, table, given, response is not None and not is_modelled)
        if response is not None and sources and exposure is None and weights is None:
            response = _on_scale_of(model, sources[0], response, table)
        outcomes, read = read_outcomes(model, subject, table, response, family, missing, given)
        sizes = {
            role: read.sample.frame[name].to_numpy()
            for role, name in read.roles.items()
            if role != "weights" and given.get(role) is not None
        }
        notes = list(read.notes)
        if response is not None and not sources:
            notes += observed_doubts(outcomes.y, outcomes.weights, outcomes.volumes)
        loading = model.loading * model.rebalancing if isinstance(model, Tariff) else 1
        if loading != 1 and response is None:
            notes.append(
                Note(
                    "loading",
                    f"The tariff's base rate is loaded by {loading:.4g}, but the fits' "
                    "responses are not: name the whole claims with observed=.",
                )
            )
            warn(notes[-1])
        means = model.predict(outcomes.frame, **sizes).to_numpy()
        return Validation(outcomes, means, "from the table given", notes)

    return _for_each(model, check)


def _on_scale_of(model: Any, source: Any, observed: str, table: pd.DataFrame) -> Any:
    """The response of the model `source`, as a rate or an amount to suit `model`."""
    ours, theirs = unit_of(model), unit_of(source)
    if ours.weights == theirs.weights or not (ours.measure and theirs.measure):
        return observed
    amounts = Size("exposure", observed).values(table) * theirs.row_weights(table)
    weights = ours.row_weights(table)
    return pd.Series(amounts / np.where(weights, weights, np.nan), table.index, name=observed)


def cross_validate(
    fit: Any,
    folds: int = 5,
    *,
    by: Any = None,
    seed: int = 0,
    time: Any = None,
    data: Any = None,
    family: str | Family | None = None,
    observed: Any = None,
    weights: Any = None,
    missing: str = "raise",
) -> Any:
    """Fit again without each fold of the rows, and judge the predictions for that fold.

    Parameters
    ----------
    fit : fit, or a list or dict of fits
        It is made again with its own options, complement, constraints and choice of penalties.
    folds : int, default 5
        How many parts the rows are split into.
    by : str or array, optional
        Keeps each of its groups in one fold. By default the folds are random.
    seed : int, default 0
        For the random folds.
    time : str or array, optional
        Makes the last periods the folds, each predicted from all earlier ones.
    data : table, optional
        The table that the fit was made from. It gives `by`, `time` and `Validation.by` the columns
        that the model does not use. A loaded fit of `buhlmann_straub` or `jewell` needs it.
    family : str or Family, optional
        Whose deviance scores the predictions. By default it is the fit's.
    observed, weights : str or array, optional
        The ratio and the weights in `data`, for `buhlmann_straub` and `jewell` alone.
    missing : {"raise", "drop"}, default "raise"
        What to do with incomplete rows of `data`.

    Returns
    -------
    Validation or DataFrame
        The scores of the held-out predictions. Several fits give a table with a row for each.

    Examples
    --------
    >>> import jaxcred as jc
    >>> fit = jc.glm("claims ~ usage", jc.datasets.motor(500), "poisson", exposure="exposure")
    >>> jc.cross_validate(fit, folds=2).nobs
    500
    """
    if not (observed is None and weights is None) and not any(
        map(is_hierarchy, _named(fit).values())
    ):
        raise JaxcredError(
            "This fit is made again with its own response and weights: give neither."
        )

    def check(fit: Any) -> Validation:
        if isinstance(fit, Tariff):
            raise refusal("cross_validate", "tariff")
        if isinstance(fit, RegressionResult):
            require(fit.description, "cross_validate")
        if with_code(getattr(fit, "notes", ()), "updated"):
            raise refusal("cross_validate", "updated")
        subject = subject_of(fit)
        if subject.data is not None:
            outcomes = fitted_outcomes(subject, subject.data, family)
            rows = outcomes.frame
            if data is not None:
                table = as_frame(data)
                places = places_in(table, subject.data.frame)[outcomes.positions]
                outcomes = outcomes._replace(table=table, positions=places)
        elif data is None and fit.source is not None:
            source = fit.source
            arguments = (
                source["ratio"],
                family,
                source["missing"],
                {"weights": source.get("weights")},
            )
            outcomes, _ = read_outcomes(fit, subject, source["data"], *arguments)
            rows = outcomes.frame
        elif data is None:
            raise refusal("cross_validate", "saved_without_rows")
        else:
            given = (observed, family, missing, {"weights": weights})
            outcomes, _ = read_outcomes(fit, subject, as_frame(data), *given)
            rows = outcomes.frame
        parts, method = make_folds(outcomes, folds, by, time, seed)
        means, notes = _out_of_fold(fit, subject.data, rows, outcomes, parts)
        for note in notes:
            warn(note)
        judged = np.zeros(len(means), bool)
        judged[np.concatenate([held for _, held in parts])] = True
        return Validation(outcomes.take(judged), means[judged], method, notes)

    return _for_each(fit, check)


def _named(models: Any) -> Mapping[Any, Any]:
    if isinstance(models, list | tuple):
        return dict(enumerate(models, 1))
    return models if isinstance(models, Mapping) else {1: models}


def _for_each(models: Any, check: Callable[[Any], Validation]) -> Any:
    if not isinstance(models, list | tuple | Mapping):
        validation = check(models)
        for note in offset_notes(validation.outcomes):
            validation.notes.append(note)
            warn(note)
        return validation
    if not models:
        raise JaxcredError("There is no model to compare.")
    return comparison({name: check(model) for name, model in _named(models).items()})


def _out_of_fold(
    fit: Any, data: ModelData | None, rows: pd.DataFrame, outcomes: Outcomes, folds: list[Fold]
) -> tuple[np.ndarray, list[str]]:
    means, stood_in = np.full(len(rows), np.nan), np.zeros(len(rows), bool)
    terms: dict[str, np.ndarray] = {}
    remarks: Counter[str] = Counter()
    with progress("Cross-validating", len(folds)) as advance:
        for number, (fitted, held) in enumerate(folds, 1):
            ratios = {"ratio": outcomes.y, "weights": outcomes.weights} if data is None else {}
            with held_warnings() as messages:
                try:
                    fold_ratios = {name: values[fitted] for name, values in ratios.items()}
                    again = refit(fit, data, rows.take(fitted), **fold_ratios)
                    if not again.converged:
                        raise JaxcredError("The fit did not converge: simplify the model.")
                    means[held], changed = predict_nearest(again, rows.take(held))
                except JaxcredError as error:
                    raise JaxcredError(f"Without fold {number} of {len(folds)}: {error}") from None
            remarks.update(set(messages) - set(fit.notes))
            for bad in changed.values():
                stood_in[held[bad]] = True
            terms |= changed
            advance()
    notes: list[str] = [
        Note("in_folds", f"In {count} of {len(folds)} folds: {text}")
        for text, count in sorted(remarks.items())
    ]
    if terms:
        notes.append(
            Note(
                "unseen_in_folds",
                f"In {stood_in.sum():,} of the rows, {listing(terms)} had a level or value that "
                "the other folds lack. They were priced at the factor's largest level, or at the "
                "nearest value.",
            )
        )
    return means, notes

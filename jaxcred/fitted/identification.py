"""Which coefficients the data cannot determine, and where to start the others."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array
from scipy.linalg import lapack

from jaxcred.engine import Design, Fixed, GivenStart, Problem, free_parameters, start_beta
from jaxcred.formulas.encoding import Encoded, Encoding
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import LOG, LOGIT
from jaxcred.likelihoods.rows import Rows
from jaxcred.model_frame.arrays import Coefficients, sample_rows
from jaxcred.model_frame.model_data import ModelData
from jaxcred.support.refusals import refusal
from jaxcred.tables.errors import JaxcredError, listing, plain, quoted
from jaxcred.tables.notes import Note, prefixed

# The share of a column's sum of squares that earlier columns must leave unexplained.
_OWN_SHARE = 1e-10
# Newton's method moves a coefficient without claims by only 1 a step, so it starts far out.
_FAR_OUT = 19.0


class Prepared(NamedTuple):
    coefficients: Coefficients
    design: Design
    rows: Rows
    start: Array
    extreme: list[str]  # levels whose responses all lie on one end of the family's range
    notes: list[str]
    parts: dict[str, Coefficients]  # of the family's parameters that have a formula
    linked: tuple[Fixed, ...]
    given: GivenStart | None = None

    @property
    def problem(self) -> Problem:
        return Problem(self.design, self.rows, linked=self.linked, given=self.given)


def prepare(data: ModelData) -> Prepared:
    sample, rows = data.sample, sample_rows(data)
    _check_family(data.family, rows)
    extreme, shift = _extreme_levels(data)
    coefficients, design, start, notes = _of_full_rank(
        data.fixed, sample.fixed, lambda design: start_beta(data.family, design, rows, shift)
    )
    if _is_hurdle(data.family):
        _check_positive_part(data, coefficients, design, rows)
    data.aliased, parts, linked = coefficients.aliased, {}, []
    for (name, part), encoded in zip(data.parts.items(), sample.parts, strict=True):
        parts[name], part_design, _, more = _of_full_rank(
            part.fixed, encoded, lambda design: (None, design.gram(np.ones(len(rows.y))))
        )
        if not (part_design.width or part.formula.offsets or part.formula.random):
            raise refusal("glm", "empty_formula", parameter=quoted(name))
        linked.append(Fixed(part_design, part.offset(sample.frame)))
        more += _unbounded_zeros(part.fixed, rows.y) if name == "zero" and data.family.zeros else []
        notes += [prefixed(f"In the formula of {quoted(name)}", note) for note in more]
    return Prepared(coefficients, design, rows, start, extreme, notes, parts, tuple(linked))


def _check_family(family: Family, rows: Rows) -> None:
    if family.expects_weight and (rows.weight != 1).any():
        raise refusal("glm", "weighted_expectation", family=family.name)
    if not family.is_beyond_glm or family.nature is None:
        return
    free = [parameter.name for parameter in free_parameters(family)]
    if family.nature.values == "trials" and free and np.isin(rows.y, (0, 1)).all():
        raise JaxcredError(
            f"Every row is all successes or all failures, so the {family.name} family's "
            f"{listing(free)} cannot be estimated: sum the trials by group, or use binomial."
        )
    if family.zeros and not rows.y.any():
        raise JaxcredError("The response is 0 in every row, so there is no mean to estimate.")


def _is_hurdle(family: Family) -> bool:
    """Whether the zeros say nothing about the mean."""
    zeros = family.zeros
    return bool(zeros and zeros.adds and (zeros.cuts or not zeros.nature.has_zeros))


def _unpenalised(encoding: Encoding, coefficients: Coefficients) -> np.ndarray:
    """The places of the columns that the data alone must determine, in the order of the names."""
    return np.argsort(coefficients.order)[: encoding.ordinary_width - len(coefficients.aliased)]


def _check_positive_part(
    data: ModelData, coefficients: Coefficients, design: Design, rows: Rows
) -> None:
    family, rank = data.family, _unpenalised(data.fixed, coefficients)
    gram = np.asarray(design.gram((rows.y != 0).astype(float)))[np.ix_(rank, rank)]
    if lost := [coefficients.names[i] for i in aliased_columns(gram)]:
        raise JaxcredError(
            f"The {family.name} family learns its mean only from the rows that are not 0, and "
            f"those cannot determine {listing(lost, limit=20)}: merge any level that has only "
            "zeros with another, or give its factor a random effect."
        )


def _unbounded_zeros(encoding: Encoding, y: np.ndarray) -> list[str]:
    names = []
    for name, (codes, labels) in encoding.main_effects.items():
        zeros, others = (
            np.bincount(codes[part], minlength=len(labels)) for part in (y == 0, y != 0)
        )
        names += [f"{plain(name)} = {plain(label)}" for label in labels[zeros * others == 0]]
    note = Note(
        "separation",
        f"No finite coefficient exists for {listing(names, limit=20)}, where the response is "
        "never 0 or always 0, so those standard errors mean nothing.",
    )
    return [note] if names else []


def _of_full_rank(
    encoding: Encoding, encoded: Encoded, solve: Callable[[Design], tuple[Any, Any]]
) -> tuple[Coefficients, Design, Any, list[str]]:
    """`solve` gives start values and X′X."""
    names, aliased = encoding.names, list[str]()
    while True:
        coefficients = Coefficients(names, encoded, aliased)
        design = coefficients.design(encoded)
        start, gram = solve(design)
        rank = _unpenalised(encoding, coefficients)
        found = aliased_columns(np.asarray(gram)[np.ix_(rank, rank)])
        if not found:
            break
        aliased = aliased + [coefficients.names[i] for i in found]
    # A factor of one level has no column of its own, unless it stands in for the intercept.
    lone = [name for name, found in encoding.main_effects.items() if len(found.labels) == 1]
    dropped = aliased + [name for name in lone if not any(n.startswith(f"{name}[") for n in names)]
    note = Note(
        "aliased",
        f"Dropped {listing(dropped, limit=20)}: constant, or aliased with earlier columns.",
    )
    return coefficients, design, start, [note] if dropped else []


def aliased_columns(gram: np.ndarray) -> list[int]:
    """The columns that earlier ones explain, from X′X. R drops the same ones."""
    if not len(gram):
        return []
    if not np.isfinite(gram).all():
        raise JaxcredError("A column's values are too large to square: rescale it.")
    factor, failed = lapack.dpotrf(gram, lower=True)
    if not failed and (np.diag(factor) ** 2 > _OWN_SHARE * np.diag(gram)).all():
        return []
    factor, aliased = np.zeros_like(gram), []
    for j in range(len(gram)):
        left = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if left[0] > _OWN_SHARE * gram[j, j]:
            factor[j:, j] = left / np.sqrt(left[0])
        else:
            aliased.append(j)
    return aliased


def _is_cut_count(family: Family) -> bool:
    """Whether a mean near 0 gives counts of 1."""
    zeros = family.zeros
    return bool(
        zeros and zeros.nature.values == "counts" and (zeros.cuts or _is_cut_count(zeros.inner))
    )


def _extreme_levels(data: ModelData) -> tuple[list[str], np.ndarray]:
    """The levels with no claims, or with nothing else, and a start for their rows' η."""
    y, support = data.sample.measures.y, data.family.support
    names, shift = [], np.zeros(len(y))
    ends = [(end, sign) for end, sign in ((support.low, -1), (support.high, 1)) if np.isfinite(end)]
    for end, sign in ends if support.closed else []:
        inside = np.flatnonzero(y != end)
        if sign < 0 and _is_cut_count(data.family):
            inside = np.flatnonzero(y > 1)
        for name, (codes, labels) in data.fixed.main_effects.items():
            stuck = np.bincount(codes[inside], minlength=len(labels)) == 0
            if stuck.any():
                names += [f"{plain(name)} = {plain(label)}" for label in labels[stuck]]
                shift += sign * _FAR_OUT * stuck[codes] * (data.family.link in (LOG, LOGIT))
    return names, shift


def separation_note(prepared: Prepared, drift: Any, exists: bool) -> list[str]:
    """Names what runs off to infinity: the levels if they are known, else the coefficients."""
    advice = "Their premiums and standard errors mean nothing, but the other estimates stand."
    if prepared.extreme:
        return [
            Note(
                "separation",
                f"No finite coefficient exists for {listing(prepared.extreme, limit=20)}: the "
                "response there is always at one end of its range, such as no claims (separation). "
                f"{advice} Merge such a level with another, or give its factor a random effect.",
            )
        ]
    if exists:
        return []
    design, coefficients = prepared.design, prepared.coefficients
    reach = np.abs(drift) * np.sqrt(np.diag(design.gram(prepared.rows.weight)))
    running = np.sort(coefficients.order[reach > 1e-3 * reach.max()])
    names = [coefficients.names[i] for i in running]
    return [
        Note(
            "separation",
            f"No finite estimate exists for {listing(names, limit=20)}: some rows are predicted "
            f"exactly, such as a cell with no claims (separation). {advice} Merge or drop these "
            "terms.",
        )
    ]

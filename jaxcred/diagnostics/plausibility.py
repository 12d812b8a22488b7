"""Two ways in which a likelihood's premiums go wrong in silence: a heavy tail, and lost balance.

Both checks run on every fit, so they use NumPy, and stop as soon as theory or a bound clears it.
"""

from typing import Any

import numpy as np

from jaxcred.diagnostics.limit_notes import is_poisson_in_the_limit
from jaxcred.engine import NewRows, Posterior, Problem, row_extra
from jaxcred.fitted.description import Description
from jaxcred.likelihoods import families, laws
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.families import is_kind
from jaxcred.likelihoods.layers import layer_in
from jaxcred.likelihoods.links import LOG, LOGIT
from jaxcred.likelihoods.rows import Rows
from jaxcred.models.tails import Groups, excess_variance
from jaxcred.solvers.quadrature import stretched_trapezoid
from jaxcred.tables.errors import warn
from jaxcred.tables.notes import Note

IMBALANCE = 0.05  # the share by which predictions may miss the claims without a warning
_COUNTS = (families.POISSON, families.QUASI_POISSON)
_AMOUNTS = (families.GAMMA, families.INVERSE_GAUSSIAN, families.TWEEDIE)
# On counts, effects of variance v cost at most exp(v/2) of the balance, and under Laplace's
# method exp(v/2) / (1 + v/2). Up to these variances that is within 5%.
_SAFE_VARIANCE, _SAFE_FOR_LAPLACE = 0.09, 0.65
_SHORT_RULE = stretched_trapezoid(11, reach=7.0)


def check_glm(fit: Description, problem: Problem) -> None:
    """Warns, and adds to the fit's notes."""
    tail, balance = is_kind(fit.family, *_AMOUNTS), _has_balance(fit)
    balance &= not is_kind(fit.family, *_COUNTS)  # the intercept's equation is the balance
    if not (fit.estimates.converged and (tail or balance)):
        return
    rows = problem.rows
    mean = _mean(fit, problem.design.dot(fit.beta) + rows.offset, rows)
    notes = _tail_notes(fit, mean, rows, None) if tail else []
    if balance:
        predicted = mean if fit.family.expectation is None else _predicted(fit)
        notes += _balance_notes(fit, _total(fit, predicted))
    _tell(fit, notes)


def check_mixed(fit: Description, effects: list[np.ndarray]) -> None:
    """Warn of a mixed fit's heavy tails or lost balance. `effects` are each factor's modes."""
    tail, balance = is_kind(fit.family, *_AMOUNTS), _has_balance(fit) and not _counts_balance(fit)
    if not (fit.estimates.converged and (tail or balance)):
        return
    design, rows = fit.arrays
    codes = {
        k: factor.levels.codes[fit.data.live].astype(np.intp)
        for k, factor in enumerate(fit.factors)
        if factor.is_intercept and not factor.predictor
    }
    shifts = {k: effects[k][:, 0][of_rows] for k, of_rows in codes.items()}
    simple = len(codes) == len(fit.factors)
    eta = sum(shifts.values(), design.dot(fit.beta) + rows.offset) if simple else fit.fitted_eta()
    mean, notes = _mean(fit, eta, rows), []
    if tail:
        k, groups = min(codes, default=None), None
        if k is not None:
            groups = Groups(codes[k], fit.factors[k].size, _mean(fit, eta - shifts[k], rows))
        notes += _tail_notes(fit, mean, rows, groups)
    if balance and not (simple and _surely_balanced(fit, mean, list(codes.values()))):
        lone = simple and len(codes) == 1 and fit.model.terms[0].is_normal and _is_poisson(fit)
        notes += _balance_notes(fit, _rough_total(fit) if lone else _total(fit, _predicted(fit)))
    _tell(fit, notes)


def check_premiums(fit: Description, total: float) -> None:
    """Under a canonical link, exact posterior means add up to the claims.

    Shares are checked only here, since their posterior means cost too much for every fit.
    """
    counts = is_kind(fit.family, *_COUNTS) and fit.family.link == LOG
    is_fitted = "Intercept" in fit.coefficients.names and not fit.data.is_updated
    if (counts or _has_shares(fit)) and is_fitted:
        for note in _balance_notes(fit, total):
            warn(note)


def _has_shares(fit: Description) -> bool:
    shares = is_kind(fit.family, families.BINOMIAL, families.QUASI_BINOMIAL)
    return shares and fit.family.link == LOGIT


def _tell(fit: Description, notes: list[str]) -> None:
    fit.estimates.notes.extend(notes)
    for note in notes:
        warn(note)


def _mean(fit: Description, eta: np.ndarray, rows: Rows) -> np.ndarray:
    return np.exp(eta) if fit.family.link == LOG else by_row.mean(fit.family, eta, rows)


def _variance_function(fit: Description) -> tuple[Any, Any]:
    """The power and the dispersion of counts or amounts. A formula gives each row its own."""
    extra = row_extra(fit.model, fit.extra, fit.fitted_etas()) if fit.linked else fit.extra
    power = 1 if is_kind(fit.family, *_COUNTS) else 2 if is_kind(fit.family, families.GAMMA) else 3
    return extra.get("power", power), extra.get("dispersion", 1.0)


def _tail_notes(fit: Description, mean: np.ndarray, rows: Rows, groups: Groups | None) -> list[str]:
    if "power" in fit.linked:
        return []
    power, dispersion = _variance_function(fit)
    weight = rows.weight / dispersion if "dispersion" in fit.linked else rows.weight
    excess = excess_variance(rows.y, mean, weight, float(power), len(fit.estimates.beta), groups)
    if excess is None:
        return []
    harm = (
        "So this fit takes large claims for differences between groups, and gives them too much "
        'credibility: use hglm(method="moments"), or cap the claims.'
        if fit.factors
        else "So do not rely on this fit's AIC, likelihood-ratio tests or simulations. A few "
        'claims may decide its relativities: cap them, and for groups use hglm(method="moments").'
    )
    return [
        Note(
            "heavy_tail",
            f"The data's tail is much heavier than the {fit.family.name} family's: their variance "
            f"is {excess:.1f} times what the likelihood finds. {harm}",
        )
    ]


def _has_balance(fit: Description) -> bool:
    """A family with columns, such as a limit, may rightly predict more than was recorded."""
    family = fit.family
    # A layer's posterior means would take longer than the fit.
    is_checked = not fit.factors if layer_in(family) else not family.columns
    return family.link == LOG and "Intercept" in fit.coefficients.names and is_checked


def _is_poisson(fit: Description) -> bool:
    return is_kind(fit.family, *_COUNTS) or is_poisson_in_the_limit(fit.family, fit.estimates)


def _counts_balance(fit: Description) -> bool:
    """Whether the method alone ensures it: exact posterior means of counts add up to the claims."""
    model = fit.model
    if not _is_poisson(fit):
        return False
    if model.method == "exact" or (model.is_scalar and model.terms[0].law == laws.GAMMA):
        return True
    cov = fit.cov_re
    variance = sum(factor.row_variance(cov[factor.name]) for factor in fit.factors)
    return bool(variance < (_SAFE_VARIANCE if model.joint else _SAFE_FOR_LAPLACE))


def _surely_balanced(fit: Description, at_modes: np.ndarray, codes: list[np.ndarray]) -> bool:
    """A posterior mean lies between the value at the mode and exp(posterior variance) times it."""
    known = all(term.law in laws.LAWS.values() for term in fit.model.terms)
    if fit.family.expectation is not None or not known:
        return False
    rows, information = fit.problem.rows, np.zeros(len(at_modes))
    if is_kind(fit.family, *_COUNTS, *_AMOUNTS):
        power, dispersion = _variance_function(fit)
        information = rows.weight * at_modes ** (2 - power) / dispersion
    low = high = rows.weight * at_modes / (rows.weight @ rows.y)
    for of_rows, cov in zip(codes, fit.cov_re.values(), strict=True):
        variance = cov.iat[0, 0]
        high = high * np.exp(variance / (1 + variance * np.bincount(of_rows, information)))[of_rows]
    return bool(low.sum() > 1 - IMBALANCE and high.sum() < 1 + IMBALANCE)


def _total(fit: Description, predicted: np.ndarray) -> float:
    return float(fit.data.sample.measures.weights @ predicted)


def _rough_total(fit: Description) -> float:
    """Of a lone random intercept's posterior means, by a rule that is short enough for each fit."""
    fitted, sample = fit.fitted, fit.data.sample
    if not (is_kind(fit.family, *_COUNTS) or fit.linked):  # Poisson in the limit, which is quicker
        model, at = fitted.model._replace(family=families.POISSON), fitted.at._replace(extra={})
        fitted = fitted._replace(model=model, at=at)
    rows = NewRows(fitted.problem.groupings, seen=[np.ones(fit.nobs, bool)])
    means = Posterior(*fitted, solved=True, rule=_SHORT_RULE).means(fit.cases(sample), rows)
    return _total(
        fit, means * sample.measures.exposure if np.isfinite(means).all() else _predicted(fit)
    )


def _predicted(fit: Description) -> np.ndarray:
    sample = fit.data.sample
    return fit.unit_means(sample, "mean") * sample.measures.exposure


def _balance_notes(fit: Description, total: float) -> list[str]:
    measures = fit.data.sample.measures
    claims = measures.weights @ measures.y
    miss = total / claims - 1
    if not (claims > 0 and abs(miss) > IMBALANCE):
        return []
    is_thin = _is_poisson(fit) or (fit.factors and _has_shares(fit))
    if is_thin and any(f.correlation for f in fit.factors):
        cause = (
            "The method is biased where most places, areas or periods have no claim: merge them, "
            "as by rounding the coordinates"
        )
        cause += "." if fit.model.is_linearised else ', or use glmm with method="pseudo".'
    elif is_thin:
        cause = (
            "The method is biased on such thin data: use gamma effects for counts, or maximum "
            'likelihood, with method="quadrature" in glmm or "marginal" in hglm.'
        )
    elif is_kind(fit.family, *_AMOUNTS) and np.ptp(measures.exposure) + np.ptp(measures.offset):
        cause = (
            "The likely cause is the exposure or offset, under which this family gives small "
            "exposures too much say: fit the rate, amount / exposure, with weights= the exposure."
        )
    else:
        cause = (
            "The likely cause is that the family or the terms do not suit the largest risks or "
            "claims: add terms, try another family, or "
            + ('use hglm(method="moments").' if fit.factors else "rescale with tariff(total=).")
        )
    side = "over" if miss > 0 else "under"
    return [
        Note(
            "out_of_balance",
            f"The predictions are {abs(miss):.0%} {side} the total claims, out of balance. {cause}",
        )
    ]

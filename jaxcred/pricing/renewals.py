"""`jaxcred.persistency_fit`: a persistency function from renewal records, as a GLM of staying."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxcred import persistency
from jaxcred.persistency.functions import Records
from jaxcred.regression.glm import GLMResult, glm
from jaxcred.results.confidence import normal_quantile
from jaxcred.results.stored import Stored
from jaxcred.results.summary import Summary, make_summary
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.columns import as_frame, finite_numbers, refuse_rows, truths
from jaxcred.tables.errors import JaxcredError, choose, held_warnings, plain, quoted, warn
from jaxcred.tables.notes import Note

FORMS = {
    "exponential": persistency.Exponential,
    "logistic": persistency.Logistic,
    "linear": persistency.Linear,
}
_STAYS, _GAP = "_stays", "_gap"


@in_float64
def persistency_fit(
    data: Any,
    *,
    lapse: str,
    price: str,
    anchor: str,
    form: str = "exponential",
    relative: bool = False,
    covariates: str | Sequence[str] | None = None,
    weights: str | None = None,
    own_weight: float = 0.0,
) -> "PersistencyResult":
    """Estimate from renewal records how the chance of renewing falls as the price rises.

    Parameters
    ----------
    data : table
        A row for each offer of renewal, or for each group of like offers.
    lapse : str
        The column that has 1, yes or true for a policy that left and 0, no or false for one that
        stayed; or the share that left, with the number of policies as `weights`.
    price : str
        The column of the price that was offered.
    anchor : str
        The column of the price with which the customer compares it, such as last year's or the
        market's.
    form : {"exponential", "logistic", "linear"}, default "exponential"
        The chance of renewing is base·exp(−sensitivity·gap); has log-odds that fall by
        sensitivity·gap from those of base; or is base·(1 − sensitivity·gap).
    relative : bool, default False
        Whether the gap is `price / anchor − 1`, and not the amount `price − anchor`.
    covariates : str or sequence of str, optional
        Column names, or a formula's terms such as "age + C(region)", that move `base`.
    weights : str, optional
        The column of each row's number of policies. By default 1.
    own_weight : float, default 0.0
        The weight, from 0 to 1, of a customer's past claims in the price that the customer expects.
        It is handed on to the result's `keep`, since renewal records cannot estimate it.

    Returns
    -------
    PersistencyResult
        With `base` and `sensitivity` in `params`, and in `keep` the function that `price` takes.

    Examples
    --------
    >>> records = {"offer": [95, 100, 110], "last": 100, "left": [0.08, 0.1, 0.16], "n": 900}
    >>> columns = {"lapse": "left", "price": "offer", "anchor": "last", "weights": "n"}
    >>> fit = jc.persistency_fit(records, form="logistic", relative=True, **columns)
    >>> fit.params.round(2).to_dict()
    {'base': 0.9, 'sensitivity': 5.27}
    """
    choose("form", form, FORMS)
    frame = as_frame(data)
    left = finite_numbers(frame, lapse, truths)
    offered, compared = (finite_numbers(frame, name) for name in (price, anchor))
    problem = f"Column {quoted(lapse)} is not between 0 and 1"
    refuse_rows((left < 0) | (left > 1), frame.index, problem, "use 1 for a lapse and 0 otherwise")
    if left.max() == 0 or left.min() == 1:
        raise JaxcredError(
            f"Column {quoted(lapse)} is {left[0]:g} in every row: the records need both policies "
            "that left and policies that stayed."
        )
    if relative:
        problem = f"The anchor {quoted(anchor)} is not positive"
        refuse_rows(compared <= 0, frame.index, problem, "correct them, or leave relative=False")
    gap = offered / compared - 1 if relative else offered - compared
    name = (
        f"{plain(price)} / {plain(anchor)} - 1" if relative else f"{plain(price)} - {plain(anchor)}"
    )
    if np.ptp(gap) <= 1e-12 * (1 if relative else np.abs(offered).max()):
        raise JaxcredError(
            f"The gap {name} is the same in every row, so its effect cannot be estimated: "
            "use records with different prices."
        )

    terms = [covariates] if isinstance(covariates, str) else [f"`{c}`" for c in covariates or ()]
    formula = " + ".join([f"{_STAYS} ~ {_GAP}", *terms])
    counts = np.ones(len(frame)) if weights is None else finite_numbers(frame, weights)
    problem = f"The weights column {quoted(weights)} is negative"
    refuse_rows(counts < 0, frame.index, problem, "correct or remove them")
    with held_warnings():  # only the chosen fit's notes count
        fit, notes = _fit(form, formula, frame.assign(**{_STAYS: 1 - left, _GAP: gap}), counts)
    if "Intercept" not in fit.params or _GAP not in fit.params:
        raise JaxcredError("The covariates must leave the intercept and the gap in the model.")
    settings = {"form": form, "relative": bool(relative), "own_weight": float(own_weight)}
    result = PersistencyResult(fit, settings | {"gap": name, "anchor": anchor, "notes": notes})
    for note in [*fit.notes, *result._wrong_sign()]:
        warn(note)
    return result


def _fit(form: str, formula: str, frame: pd.DataFrame, counts: Any) -> tuple[GLMResult, list[str]]:
    if form != "exponential":
        family = "binomial" if form == "logistic" else "normal"
        return glm(formula, frame, family, weights=counts), []
    # Poisson's equations for the same mean need no probability to stay below 1.
    fit, used = glm(formula, frame, "poisson", weights=counts), counts > 0
    if fit.predict().max() < 1:
        try:
            exact = glm(formula, frame, "binomial", link="log", weights=counts)
        except JaxcredError:
            return fit, []
        return exact if exact.converged and exact.predict().max() < 1 - 1e-6 else fit, []
    for _ in range(10):
        possible = (counts > 0) & ~(fit.predict().to_numpy() > 1 + 1e-9)
        if (possible == used).all():
            break
        used = possible
        fit = glm(formula, frame, "poisson", weights=counts * used)
    note = Note(
        "curve_above_one",
        f"For {np.sum(counts > 0) - used.sum():,} records the curve lies above 1, where renewals "
        'cannot follow it, so they were left out. form="logistic" stays below 1.',
    )
    return fit, [note] if (used != (counts > 0)).any() else []


class PersistencyResult(Stored):
    """A fit from `persistency_fit`: the chance of renewing, as a function of the gap in price.

    Attributes
    ----------
    params, bse : pandas.Series
        The estimates and their standard errors. `base` is the chance of renewing at a gap of 0, for
        a record whose covariates are all 0 or at their first level. `sensitivity` is for one unit
        of the gap. Each covariate's effect follows, on the scale of the form's link.
    form : str
        "exponential", "logistic" or "linear".
    nobs : int
        The rows that have any weight.
    converged : bool
        Whether the estimates settled. If not, do not use them.
    notes : list of str
        Every remark on the fit. Each has a `code`, which stays when its wording changes.

    Examples
    --------
    >>> records = {"offer": [95, 100, 110], "last": 100, "left": [0.08, 0.1, 0.16], "n": 900}
    >>> columns = {"lapse": "left", "price": "offer", "anchor": "last", "weights": "n"}
    >>> fit = jc.persistency_fit(records, form="logistic", relative=True, **columns)
    >>> round(float(fit.keep(0.05)), 3)  # the share that renews after a rise of 5%
    0.873
    """

    kind = "persistency"

    def __init__(self, fit: GLMResult, settings: dict[str, Any]) -> None:
        self._fit, self._settings = fit, settings
        self.form, self.converged, self.nobs = settings["form"], fit.converged, fit.nobs
        intercept, slope = fit.params["Intercept"], fit.params[_GAP]
        names = ["Intercept", _GAP, *fit.params.index.drop(["Intercept", _GAP])]
        jacobian = np.eye(len(names))
        if self.form == "linear":
            base, sensitivity = intercept, -slope / intercept
            jacobian[1, :2] = slope / base**2, -1 / base
        else:
            odds = np.exp(intercept)
            base, sensitivity = (odds / (1 + odds) if self.form == "logistic" else odds), -slope
            jacobian[0, 0], jacobian[1, 1] = base * (1 - base * (self.form == "logistic")), -1
        labels = ["base", "sensitivity", *names[2:]]
        self.params = pd.Series([base, sensitivity, *fit.params[names[2:]]], labels)
        cov = self._covariance().loc[names, names].to_numpy()
        self._cov = pd.DataFrame(jacobian @ cov @ jacobian.T, labels, labels)
        self.bse = pd.Series(np.sqrt(np.diag(self._cov)), labels)
        self.notes = [*fit.notes, *settings["notes"], *self._wrong_sign()]
        if 0 < sensitivity < normal_quantile(0.05) * self.bse["sensitivity"]:
            self.notes.append(
                Note(
                    "weak_sensitivity",
                    "The sensitivity may be 0 by chance, so prices from it are unreliable.",
                )
            )

    def _covariance(self) -> pd.DataFrame:
        """A sandwich unless the likelihood is the true one, with each policy of a row counted."""
        fit = self._fit
        if fit.family.name == "binomial":
            return fit.cov_params()
        sample = fit.description.data.sample
        X = pd.DataFrame(sample.fixed.matrix(), columns=fit.description.data.fixed.names)[
            fit.params.index
        ]
        mean, stays = fit.predict().to_numpy()[fit.description.data.live], sample.measures.y
        squares = sample.measures.weights * (stays * (1 - mean) ** 2 + (1 - stays) * mean**2)
        bread = fit.cov_params() / fit.scale
        return bread @ (X.T @ X.mul(squares, axis=0)) @ bread

    def _wrong_sign(self) -> list[str]:
        if self.params["sensitivity"] > 0:
            return []
        return [
            Note(
                "wrong_sign",
                f"The sensitivity is {self.params['sensitivity']:.4g}, which has the wrong sign: "
                f"in these records a larger gap {self._settings['gap']} goes with fewer lapses, so "
                "the price is probably confounded with the kind of customer, and pricing will "
                "refuse it; try another anchor, covariates or a randomised price test.",
            )
        ]

    @property
    def keep(self) -> persistency.Persistency:
        """The fitted persistency function, for pricing. With covariates, the average record's."""
        if len(self.params) == 2:
            return self._function(float(self.params["base"]))
        sample = self._fit.description.data.sample
        return self._function(
            float(np.average(self._bases(sample.frame), 0, sample.measures.weights))
        )

    def keep_for(self, data: Any) -> persistency.Persistency:
        """The persistency function of given customers, each with the `base` of its covariates.

        Parameters
        ----------
        data : table
            A row for each customer, with the covariates' columns.

        Returns
        -------
        persistency.Persistency
            The fit's form, whose `base` has one entry for each row.

        Examples
        --------
        >>> records = {"offer": [95, 100, 110], "last": 100, "left": [0.08, 0.1, 0.16], "n": 900}
        >>> columns = {"lapse": "left", "price": "offer", "anchor": "last", "weights": "n"}
        >>> fit = jc.persistency_fit(records, form="logistic", relative=True, **columns)
        >>> [round(base, 2) for base in fit.keep_for(records).base.tolist()]
        [0.9, 0.9, 0.9]
        """
        if len(self.params) == 2:
            return self._function(np.full(len(as_frame(data)), self.params["base"]))
        return self._function(self._bases(as_frame(data)))

    def _bases(self, frame: pd.DataFrame) -> np.ndarray:
        return self._fit.predict(frame.assign(**{_GAP: 0.0})).to_numpy()

    def _function(self, base: Any) -> persistency.Persistency:
        sensitivity = -float(self._fit.params[_GAP]) / (base if self.form == "linear" else 1)
        own_weight, relative = self._settings["own_weight"], self._settings["relative"]
        keep = FORMS[self.form](base, sensitivity, own_weight, relative=relative)
        text, gaps = self._settings["gap"], self._fit.description.data.sample.frame[_GAP]
        # An older file names the anchor only in the gap's text.
        named = (text[:-4].rpartition(" / ") if relative else text.rpartition(" − "))[2]
        keep.records = Records(self._settings.get("anchor", named), gaps.min(), gaps.max())
        return keep

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates, by the delta method.

        Where the fit was not by the binomial likelihood, it is a sandwich estimate.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each of `params`.

        Examples
        --------
        >>> records = {"offer": [95, 100, 110], "last": 100, "left": [0.08, 0.1, 0.16], "n": 900}
        >>> columns = {"lapse": "left", "price": "offer", "anchor": "last", "weights": "n"}
        >>> fit = jc.persistency_fit(records, form="logistic", relative=True, **columns)
        >>> fit.cov_params().loc["sensitivity"].round(3).to_dict()
        {'base': 0.003, 'sensitivity': 0.922}
        """
        return self._cov.copy()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals for `params`.

        Parameters
        ----------
        alpha : float, default 0.05
            The chance that an interval misses, so 0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            The ends in columns 0 and 1.

        Examples
        --------
        >>> records = {"offer": [95, 100, 110], "last": 100, "left": [0.08, 0.1, 0.16], "n": 900}
        >>> columns = {"lapse": "left", "price": "offer", "anchor": "last", "weights": "n"}
        >>> fit = jc.persistency_fit(records, form="logistic", relative=True, **columns)
        >>> fit.conf_int().loc["sensitivity"].round(1).tolist()
        [3.4, 7.1]
        """
        margin = normal_quantile(alpha) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def summary(self) -> Summary:
        """The form, the estimates with their intervals, and the notes.

        Returns
        -------
        Summary
            Text for a terminal, which a notebook shows as tables.

        Examples
        --------
        >>> records = {"offer": [95, 100, 110], "last": 100, "left": [0.08, 0.1, 0.16], "n": 900}
        >>> columns = {"lapse": "left", "price": "offer", "anchor": "last", "weights": "n"}
        >>> fit = jc.persistency_fit(records, form="logistic", relative=True, **columns)
        >>> fit.summary().splitlines()[0]
        'Persistency'
        """
        table = pd.concat([self.params, self.bse, self.conf_int()], axis=1)
        table.columns = ["estimate", "std err", "2.5%", "97.5%"]
        facts = {
            "Form": self.form,
            "Gap": self._settings["gap"],
            "Rows": f"{self.nobs:,}",
            "Converged": "yes" if self.converged else "NO",
        }
        return make_summary("Persistency", facts, {"Parameters": table}, self.notes)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.form} in {self._settings['gap']}>"

    def state(self) -> dict[str, Any]:
        return {"fit": self._fit.state(), "settings": self._settings}

    @classmethod
    def from_state(cls, state: dict[str, Any], **user_code: Any) -> Self:
        return cls(GLMResult.from_state(state["fit"]), state["settings"])

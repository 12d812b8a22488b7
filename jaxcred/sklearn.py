"""Regressions with credibility as a scikit-learn estimator."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import issparse

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_array, check_is_fitted
except ImportError as error:
    raise ImportError(
        "CredibilityRegressor needs scikit-learn: install it, or jaxcred's extra [sklearn]."
    ) from error

from jaxcred.formulas.expression import Expression
from jaxcred.formulas.terms import DOT, masked, outside
from jaxcred.model_frame.formula import has_random_term
from jaxcred.regression.glm import glm
from jaxcred.regression.mixed.estimators import glmm, hglm
from jaxcred.tables.columns import as_frame, folded, numbers, per_row
from jaxcred.tables.errors import JaxcredError, choose
from jaxcred.tariffs.subjects import read_outcomes, subject_of
from jaxcred.validation.refitting import predict_nearest
from jaxcred.validation.scores import mean_deviance

__all__ = ["CredibilityRegressor"]

_ESTIMATORS: dict[str, Any] = {"glm": glm, "glmm": glmm, "hglm": hglm}
_TARGET = "(y)"


class CredibilityRegressor(RegressorMixin, BaseEstimator):
    """`glm`, `glmm` or `hglm` as a scikit-learn estimator, for pipelines and searches.

    `X` is a DataFrame, or an array whose columns are then called x0, x1 and so on.

    Parameters
    ----------
    formula : str
        The model, such as "claims ~ age + (1 | region)". The response may be left out if `fit` gets
        `y`.
    family : str or Family, default "poisson"
        The response's distribution.
    exposure, offset, weights : str, optional
        The columns of `X` that hold each row's exposure, its offset on the scale of the link, and
        its prior weight.
    link : str or Link, optional
        By default, the family's.
    model : {"glm", "glmm", "hglm"}, optional
        The function that fits. By default it is "hglm" if a formula has a random term, and
        otherwise "glm".
    method : str, optional
        The `method` of `glmm` or `hglm`, by default that function's. A GLM takes none.
    options : dict, optional
        Further arguments of the function that fits, such as `variance` or `formulas`.
    unseen : {"raise", "nearest"}, default "raise"
        With "nearest", a level or value that the fit lacks is priced as in `cross_validate`, and is
        no error.

    Attributes
    ----------
    result_ : GLMResult or MixedResult
        The fit itself, with its coefficients, premiums and summary.
    n_features_in_ : int
        The number of columns that `X` had in `fit`.
    feature_names_in_ : array of str
        The names of those columns, if `X` had names.

    Examples
    --------
    >>> from jaxcred.sklearn import CredibilityRegressor
    >>> book = jc.datasets.motor()
    >>> model = CredibilityRegressor("claims ~ usage + age", exposure="exposure").fit(book)
    >>> model.predict(book.head(2)).round(3).tolist()
    [0.231, 0.095]
    >>> round(float(model.score(book)), 3)
    0.013
    """

    def __init__(
        self,
        formula: str,
        family: Any = "poisson",
        exposure: str | None = None,
        *,
        offset: str | None = None,
        weights: str | None = None,
        link: Any = None,
        model: str | None = None,
        method: str | None = None,
        options: dict[str, Any] | None = None,
        unseen: str = "raise",
    ) -> None:
        self.formula, self.family, self.link = formula, family, link
        self.exposure, self.offset, self.weights = exposure, offset, weights
        self.model, self.method, self.options, self.unseen = model, method, options, unseen

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the model, and keep the fit as `result_`.

        Parameters
        ----------
        X : table or array
            The rows, with every column that the formula, `exposure`, `offset` and `weights` name.
        y : array, optional
            Each row's response, by position. It takes the place of the formula's response, which
            may then be left out.
        sample_weight : array, optional
            Each row's prior weight. It multiplies the column `weights`, if there is one.

        Returns
        -------
        CredibilityRegressor
            The estimator itself.
        """
        for name in ("result_", "n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)  # so that a failure leaves no earlier fit behind
        choose("model", self.model, (None, *_ESTIMATORS))
        choose("value of unseen", self.unseen, ("raise", "nearest"))
        table, formula = self._table(X), self.formula
        features = np.asarray(table.columns, object)
        if y is not None and isinstance(formula, str):
            # One within quotes belongs to a label, and one within brackets means "not".
            tilde = next((at for at, character in outside(formula) if character == "~"), -1)
            response, terms = formula[: max(tilde, 0)], formula[tilde + 1 :]
            # A column of X that holds the response would otherwise be among a formula's ".".
            name = response.strip() if response.strip().isidentifier() else _TARGET
            if name == _TARGET and response.strip():
                terms = _without_in_dot(terms, Expression(response.strip()).columns, table)
            table = table.assign(**{name: _by_position(table, y, "y")})
            formula = f"{name if name.isidentifier() else f'`{name}`'} ~ {terms.strip()}"
        is_mixed = has_random_term(formula, (self.options or {}).get("formulas"))
        model = self.model or ("hglm" if is_mixed else "glm")
        if model == "glm" and self.method is not None:
            raise JaxcredError("A GLM has no choice of method: leave it out.")
        self.result_ = _ESTIMATORS[model](
            formula,
            table,
            self.family,
            link=self.link,
            exposure=self.exposure,
            offset=self.offset,
            weights=self._weights(table, sample_weight),
            **({} if self.method is None else {"method": self.method}),
            **(self.options or {}),
        )
        self.n_features_in_ = len(features)
        if _has_names(X):
            self.feature_names_in_ = features
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Each row's expected response, exposure and offset included.

        Parameters
        ----------
        X : table or array
            The rows, with the formula's terms and the columns `exposure` and `offset`.

        Returns
        -------
        numpy.ndarray
            One number for each row, in the response's units.
        """
        check_is_fitted(self, "result_")
        return self._predict(self._table(X))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """D²: the share of the family's deviance that is explained, against one rate for all.

        Where one rate fits every row exactly, as it does a single row, there is nothing to explain.
        The score is then −∞, as that of scikit-learn's own GLMs is, or 1 for exact predictions.

        Parameters
        ----------
        X : table or array
            The rows, with every column that the formula, `exposure`, `offset` and `weights` name.
        y : array, optional
            Each row's response, by position. By default it is read from `X`.
        sample_weight : array, optional
            Each row's prior weight. It multiplies the column `weights`, if there is one.

        Returns
        -------
        float
            At most 1. Higher is better, and below 0 the model does worse than one rate.
        """
        check_is_fitted(self, "result_")
        table, subject = self._table(X), subject_of(self.result_)
        weights = self._weights(table, sample_weight)
        if y is not None:
            name = subject.response.strip("`")  # type: ignore[union-attr]
            table = table.assign(**{name: _by_position(table, y, "y")})
            if name not in self.result_.description.data.frame:
                subject = subject._replace(response=f"`{name}`")
        given = {"weights": 1.0 if weights is None and "weights" in subject.roles else weights}
        found, _ = read_outcomes(self.result_, subject, table, None, None, "raise", given)
        flat = found.volumes / found.weights * (found.weights @ found.y) / found.volumes.sum()
        predicted, counted = self._predict(found.frame), np.asarray(found.weights) > 0
        if np.allclose(flat[counted], found.y[counted], rtol=1e-12, atol=0):
            is_exact = np.allclose(predicted[counted], found.y[counted], rtol=1e-12, atol=0)
            return 1.0 if is_exact else -np.inf
        return 1 - mean_deviance(found, predicted) / mean_deviance(found, flat)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False  # the response may be a column of X
        return tags

    def _predict(self, table: pd.DataFrame) -> np.ndarray:
        if self.unseen == "nearest":
            return np.array(predict_nearest(self.result_, table)[0])
        return np.array(self.result_.predict(table))

    def _table(self, X: Any) -> pd.DataFrame:
        """X with named columns. An array's are taken by position, as scikit-learn does."""
        if _has_names(X):
            return as_frame(X)
        width = getattr(self, "n_features_in_", None)
        cells = check_array(X, dtype=None, ensure_all_finite=False)
        if width not in (None, cells.shape[1]):
            raise JaxcredError(
                f"X has {cells.shape[1]} features, but {type(self).__name__} is expecting {width} "
                "features as input: pass the columns that it was fitted to, in their order."
            )
        names = getattr(self, "feature_names_in_", [f"x{i}" for i in range(cells.shape[1])])
        return pd.DataFrame(cells, columns=names).infer_objects()

    def _weights(self, table: pd.DataFrame, sample_weight: Any) -> Any:
        if sample_weight is None:
            return self.weights
        given = numbers(_by_position(table, sample_weight, "sample_weight"), "sample_weight")
        if len(given) and not given.any():
            raise JaxcredError("sample_weight is zero in every row: give some rows a weight.")
        if self.weights is None:
            return given
        return given * numbers(per_row(table, self.weights, "weights"), self.weights)


def _without_in_dot(terms: str, names: Iterable[str], table: pd.DataFrame) -> str:
    """A formula's terms, with these columns of the table left out of every "."."""
    present = set(map(folded, table.columns))
    less = "".join(f" - `{name}`" for name in names if folded(name) in present)
    for dot in reversed(list(DOT.finditer(masked(terms)))) if less else ():
        terms = f"{terms[: dot.start()]}(.{less}){terms[dot.end() :]}"
    return terms


def _has_names(X: Any) -> bool:
    is_table = any(hasattr(X, name) for name in ("collect", "to_pandas", "columns"))
    return is_table or (isinstance(X, Mapping) and not issparse(X))


def _by_position(table: pd.DataFrame, values: Any, role: str) -> pd.Series:
    """scikit-learn matches rows by position, whatever their index."""
    if isinstance(values, pd.Series) and len(values) == len(table):
        return values.set_axis(table.index)
    values = np.asarray(values)
    return per_row(table, values[:, 0] if values.shape[1:] == (1,) else values, role)

"""What the results of GLMs and mixed models share."""

import functools
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

from jaxcred.as_jax.building import as_jax
from jaxcred.as_jax.jax_model import JaxModel
from jaxcred.fitted.description import Description
from jaxcred.fitted.features import require
from jaxcred.fitted.selection import SelectedCoefficients
from jaxcred.inference.bootstrap import Bootstrap, bootstrap
from jaxcred.inference.comparison import LikelihoodRatio, likelihood_ratio
from jaxcred.inference.credible_cells import full_credibility
from jaxcred.inference.delta import delta_method
from jaxcred.inference.influence import influence
from jaxcred.inference.mean_intervals import prediction_intervals, premium_intervals
from jaxcred.inference.profile import coefficient_intervals
from jaxcred.inference.satterthwaite import Satterthwaite
from jaxcred.inference.simulation import simulate
from jaxcred.inference.term_tests import wald_test_terms
from jaxcred.likelihoods import rows as by_row
from jaxcred.regression.part_result import PartResult
from jaxcred.regression.penalised.summary import CAUTION, selection_tables
from jaxcred.results.confidence import normal_quantile
from jaxcred.results.stored import Stored
from jaxcred.results.summary import Summary, make_summary
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.errors import choose, plain


@functools.lru_cache(16)  # an index of text takes a fifteenth of a small fit to make
def _index(*names: str) -> pd.Index:
    return pd.Index(names)


class RegressionResult(Stored):
    """What a fitted GLM and a fitted mixed model share. Members have statsmodels' names, if it has
    one.

    Attributes
    ----------
    params, bse : pandas.Series
        The fixed coefficients and their standard errors, on the scale of the link.
    scale : float
        The dispersion, by which the variance function is multiplied. It is 1 in a family without
        one.
    extra, extra_bse : dict
        The other parameters of the family and of the effects' law, such as Tweedie's `power`, and
        their standard errors. That of a parameter at its limit is NaN.
    parts : dict of PartResult
        The estimates of each of the family's parameters that has a formula.
    converged : bool
        Whether the conditions for an optimum hold at the estimates. If not, do not use them.
    notes : list of str
        Every remark on the fit. Each has a `code`, which stays when its wording changes.
    aliased : list of str
        The columns that were dropped, because others determine them.
    formula : str
        The formula, with any `.` written out.
    family : Family
        The response's distribution, with its link.
    nobs, df_resid : int
        The rows that have any weight, and that number less the coefficients.
    description : object
        Internal: the record from which the methods work.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.glm("claims ~ usage + age", book, "poisson", exposure="exposure")
    >>> fit.params.round(3).to_dict()
    {'Intercept': -0.901, 'usage[T.commute]': -0.287, 'usage[T.private]': -0.499, 'age': -0.011}
    >>> fit.converged
    True
    """

    _title: str

    def __init__(self, description: Description) -> None:
        self.description, estimates = description, description.estimates
        self.family, self.formula = description.family, description.data.formula.text
        self.params = pd.Series(estimates.beta, _index(*description.coefficients.names).view())
        self.bse = pd.Series(np.sqrt(np.diag(estimates.cov)), self.params.index)
        if isinstance(description.coefficients, SelectedCoefficients):
            self.bse = self.bse.mask(description.coefficients.is_selected)
        selection = description.selection
        self._selects = bool(selection and selection.selects)
        self.scale, self.converged = estimates.scale, estimates.converged
        self.aliased, self.notes = list(estimates.aliased), list(estimates.notes)
        self.nobs = description.nobs
        self.df_resid = self.nobs - description.coefficients.width

        shown = description.extra_names
        self.extra = {name: estimates.extra[name] for name in shown} | description.law_extra
        self.extra_bse = {k: v for k, v in estimates.extra_bse.items() if k in self.extra}
        self.parts = {name: PartResult(description, name) for name in description.linked}

    @functools.cached_property
    def penalties(self) -> pd.Series:
        """The weight of each `lasso` or `fused` term's penalty, as given or chosen."""
        selection = self.description.selection
        return pd.Series(selection.penalties if selection else {}, dtype=float)

    @property
    def llf(self) -> float:
        """The log-likelihood with all its constants, or NaN for a quasi family.

        Under REML and `method="h"` it is the restricted one.
        """
        return self.description.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion: twice the number of parameters, less twice `llf`. Lower is better."""
        return 2 * (self._parameter_count - self.llf)

    @property
    def bic(self) -> float:
        """Schwarz's criterion: log(`nobs`) times the number of parameters, less twice `llf`."""
        return float(np.log(self.nobs) * self._parameter_count - 2 * self.llf)

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value of each coefficient, by the normal law.

        All are NaN if the data chose zeros, ties or bounds, which a p-value would ignore.
        """
        return (2 * ndtr(-self.tvalues.abs())).where(np.full(len(self.params), not self._selects))

    @in_float64
    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            The chance that an interval misses, so 0.05 gives 95% intervals.
        method : {"wald", "profile", "satterthwaite"}, default "wald"
            The normal approximation; the profile likelihood, which is slower and better on thin
            data; or for a linear model, t quantiles.

        Returns
        -------
        pandas.DataFrame
            The ends in columns 0 and 1, on the scale of the link.

        Examples
        --------
        >>> book = jc.datasets.motor()
        >>> fit = jc.glm("claims ~ usage + age", book, "poisson", exposure="exposure")
        >>> fit.conf_int().loc["age"].round(4).tolist()
        [-0.0169, -0.0057]
        """
        choose("method", method, ("wald", "profile", "satterthwaite"))
        if method == "profile":
            return coefficient_intervals(self.description, alpha)
        quantile = normal_quantile(alpha)
        if method == "satterthwaite":
            quantile = -stdtrit(np.minimum(self.df_satterthwaite, 1e12), alpha / 2)
        margin = quantile * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    @property
    @in_float64
    def df_satterthwaite(self) -> pd.Series:
        """In a linear model, the degrees of freedom of each coefficient's t statistic."""
        found = Satterthwaite(self.description).each(np.eye(len(self.params)))
        return pd.Series(found, self.params.index)

    @in_float64
    def wald_test_terms(self, method: str = "wald") -> pd.DataFrame:
        """Test, for each term, that all its coefficients are zero.

        Parameters
        ----------
        method : {"wald", "satterthwaite"}, default "wald"
            χ² tests, or in a linear model F tests.

        Returns
        -------
        pandas.DataFrame
            Each term's `statistic`, `pvalue` and `df_constraint`, and for an F test `df_denom`.

        Examples
        --------
        >>> book = jc.datasets.motor()
        >>> fit = jc.glm("claims ~ usage + age", book, "poisson", exposure="exposure")
        >>> fit.wald_test_terms()["statistic"].round(1).to_dict()
        {'Intercept': 38.1, 'usage': 22.9, 'age': 15.8}
        """
        require(self.description, "term_tests")
        return wald_test_terms(self.description, method)

    @in_float64
    def cov_params(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of the coefficients.

        Parameters
        ----------
        kind : {"fisher", "observed", "robust"}, optional
            From the expected or the observed information, or the sandwich, which in a mixed model
            is over the outermost groups. By default, the one behind `bse`.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each coefficient.

        Examples
        --------
        >>> book = jc.datasets.motor()
        >>> fit = jc.glm("claims ~ usage + age", book, "poisson", exposure="exposure")
        >>> print(f"{fit.cov_params('robust').loc['age', 'age'] ** 0.5:.4f}")
        0.0029
        """
        choose("kind of covariance", kind, (None, "fisher", "observed", "robust"))
        cov = self.description.estimates.cov
        if kind is not None:
            require(self.description, f"{kind}_covariance")
            cov = self.description.coefficients.named_covariance(
                np.asarray(self.description.covariance(kind))
            )
        if self.description.selection:
            cov = np.where(np.isnan(np.outer(self.bse, self.bse)), np.nan, cov)
        return pd.DataFrame(cov, self.params.index, self.params.index, copy=True)

    @in_float64
    def predict(
        self, data: Any = None, random: str = "mean", *, exposure: Any = None, offset: Any = None
    ) -> pd.Series:
        """The expected response of each row, with its exposure and offset.

        Parameters
        ----------
        data : table, optional
            New rows, with the columns that the formula reads. By default, the fitted rows.
        random : {"mean", "mode", "none"}, default "mean"
            The posterior mean over the random effects, which is the premium; the value at their
            modes, as in lme4; or the collective's mean. A new group has the prior as its posterior.
        exposure, offset : str or array, optional
            Each row's, in place of the columns that the fit read.

        Returns
        -------
        pandas.Series
            In the response's units, with the rows' index.

        Examples
        --------
        >>> book = jc.datasets.motor()
        >>> fit = jc.hglm("claims ~ age + (1 | region)", book, "poisson", exposure="exposure")
        >>> fit.predict({"age": [30, 60], "region": ["R01", "new"]}, exposure=1).round(3).tolist()
        [0.229, 0.155]
        """
        choose("value of random", random, ("mean", "mode", "none"))
        means = partial(self.description.unit_means, random=random)
        given = {"exposure": exposure, "offset": offset}
        return self.description.data.predict(means, data, random != "none", **given)

    @in_float64
    def get_prediction(
        self, data: Any = None, alpha: float = 0.05, *, exposure: Any = None, offset: Any = None
    ) -> pd.DataFrame:
        """Each row's expected response, with an interval for its true mean.

        The interval is not for the response itself, which also has its own noise.

        Parameters
        ----------
        data : table, optional
            New rows, with the columns that the formula reads. By default, the fitted rows.
        alpha : float, default 0.05
            The chance that an interval misses, so 0.05 gives 95% intervals.
        exposure, offset : str or array, optional
            Each row's, in place of the columns that the fit read.

        Returns
        -------
        pandas.DataFrame
            The `mean` as in `predict`, its `std err`, and `lower` and `upper`.

        Examples
        --------
        >>> book = jc.datasets.motor()
        >>> fit = jc.glm("claims ~ usage + age", book, "poisson", exposure="exposure")
        >>> fit.get_prediction({"usage": ["private"], "age": [30], "exposure": [1]}).round(3)
            mean  std err  lower  upper
        0  0.176    0.013  0.152  0.203
        """
        require(self.description, "intervals")
        return prediction_intervals(self.description, data, alpha, exposure=exposure, offset=offset)

    @in_float64
    def simulate(self, draws: int = 1, seed: int = 0) -> pd.DataFrame:
        """Draw new responses for the fitted rows.

        Groups get new effects. Smooths and maps stay, as they do under `predict(random="none")`.

        Parameters
        ----------
        draws : int, default 1
            How many responses to draw for each row.
        seed : int, default 0
            The same seed gives the same draws.

        Returns
        -------
        pandas.DataFrame
            A column for each draw.

        Examples
        --------
        >>> book = jc.datasets.motor()
        >>> fit = jc.glm("claims ~ usage + age", book, "poisson", exposure="exposure")
        >>> fit.simulate(3).shape
        (5000, 3)
        """
        require(self.description, "simulate")
        return simulate(self.description, draws, seed)

    @in_float64
    def premiums(self, group: str | None = None, alpha: float | None = None) -> pd.DataFrame:
        """The credibility premium of each level, beside its experience.

        Parameters
        ----------
        group : str, optional
            In a mixed model, a random term, by default the one with most levels. In a GLM, one of
            the formula's columns, by default the rating cell.
        alpha : float, optional
            Adds `lower` and `upper`, which miss the level's true mean with this chance.

        Returns
        -------
        pandas.DataFrame
            Each level's `weight` (exposure times prior weight) and, for one unit of that, its
            `observed` mean, its `prior` and its `premium`. The prior is the premium without the
            level's own effect, with the other terms' kept. `z` is the credibility factor, which is
            0 in a GLM.

        Examples
        --------
        >>> book = jc.datasets.motor()
        >>> fit = jc.hglm("claims ~ age + (1 | region)", book, "poisson", exposure="exposure")
        >>> fit.premiums().head(2).round(3)
                weight  observed  prior  premium      z
        region
        R01     46.691     0.214  0.193    0.204  0.505
        R02     39.389     0.102  0.184    0.147  0.451
        """
        if alpha is not None:
            require(self.description, "intervals")
            return premium_intervals(self.description, group, alpha)
        return self.description.premiums(group)

    def full_credibility(
        self,
        data: Any = None,
        tolerance: float = 0.1,
        confidence: float = 0.9,
        variance: str = "prediction",
        **given: Any,
    ) -> pd.DataFrame:
        """Say whether each row's estimated mean is fully credible (Garrido and Zhou, 2009).

        Parameters
        ----------
        data : table, optional
            New rows, with the columns that the formula reads. By default, the fitted rows.
        tolerance : float, default 0.1
            How far the estimate may lie from the true mean, as a share of it.
        confidence : float, default 0.9
            The probability with which it must lie that close.
        variance : {"prediction", "sum"}, default "prediction"
            In a mixed model, the error of prediction, or the paper's formula, which leaves out the
            covariance of the fixed and random parts.
        **given
            `exposure` and `offset`, as in `predict`.

        Returns
        -------
        pandas.DataFrame
            The `mean`, the linear predictor's `variance`, the `probability` of lying within the
            tolerance, whether that makes it `credible`, the `multiple` of today's data that would
            suffice, and the interval's ends `lower` and `upper`.

        Examples
        --------
        >>> book = jc.datasets.motor()
        >>> fit = jc.glm("claims ~ usage + age", book, "poisson", exposure="exposure")
        >>> fit.full_credibility(book.head(2))[["probability", "credible", "multiple"]].round(2)
           probability  credible  multiple
        0         0.76     False      1.98
        1         0.88     False      1.11
        """
        return full_credibility(self.description, data, tolerance, confidence, variance, **given)

    def as_jax(self, by: Any = None) -> JaxModel:
        """The model as pure JAX functions of its parameters and its data, in JAX's precision.

        Parameters
        ----------
        by : str or array, optional
            Splits the rows into books: a column's name, or a label for each row of the table. The
            model then has a leading axis of books for `jax.vmap`, each with the pooled fit's
            columns, and its `labels` names them. By default all rows are one book.

        Returns
        -------
        JaxModel
            With `log_likelihood`, `predict`, `fit` and more, which `jit`, `grad` and `vmap` take.

        Examples
        --------
        >>> import jax
        >>> import jaxcred as jc
        >>> book = jc.datasets.motor(2000, 20)
        >>> fit = jc.glm("claims ~ age", book, "poisson", exposure="exposure")
        >>> with jax.enable_x64(True):
        ...     books = fit.as_jax(by=book["usage"])
        ...     beta = jax.vmap(lambda one: one.fit().beta)(books)
        >>> list(books.labels), beta.shape
        (['business', 'commute', 'private'], (3, 2))
        """
        return as_jax(self.description, by)

    def influence(self, level: Any, group: str | None = None) -> pd.DataFrame:
        """How one level's premium moves with each row, through a refit of every estimate.

        Parameters
        ----------
        level : label
            A label of `premiums(group)`.
        group : str, optional
            As in `premiums`.

        Returns
        -------
        pandas.DataFrame
            The premium's slope in each row's `response` and in its prior `weight`.

        Examples
        --------
        >>> book = jc.datasets.motor()
        >>> fit = jc.glm("claims ~ usage + age", book, "poisson", exposure="exposure")
        >>> slopes = fit.influence("private", "usage")
        >>> print(f"{slopes.response[1]:.4f}")  # what one more claim in that row adds
        0.0006
        """
        require(self.description, "influence")
        return influence(self.description, level, group)

    def delta_method(self, function: Callable, alpha: float = 0.05) -> pd.DataFrame:
        """The standard error and interval of any smooth function of the estimates.

        Parameters
        ----------
        function : callable
            Takes a `Point`, and returns a number, an array or a dict of those. Write it with
            `jax.numpy`, since autodiff gives its slopes.
        alpha : float, default 0.05
            The chance that an interval misses, so 0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            The `estimate`, `std err`, `lower` and `upper` of each number.

        Examples
        --------
        >>> book = jc.datasets.motor()
        >>> fit = jc.glm("claims ~ usage + age", book, "poisson", exposure="exposure")
        >>> fit.delta_method(lambda at: {"ten years": jnp.exp(10 * at.params["age"])}).round(3)
                   estimate  std err  lower  upper
        ten years     0.893    0.025  0.844  0.943
        """
        require(self.description, "delta_method")
        return delta_method(self.description, function, alpha)

    def bootstrap(self, draws: int = 1000, **options: Any) -> Bootstrap:
        """Refit the model to tables that are simulated from it, with new effects and responses.

        Parameters
        ----------
        draws : int, default 1000
            How many tables to simulate.
        **options
            `seed`, by default 0, and `chunk`, the most draws to fit at once.

        Returns
        -------
        Bootstrap
            Its intervals allow for the error of the variances.

        Examples
        --------
        >>> book = jc.datasets.motor()
        >>> fit = jc.glm("claims ~ usage + age", book, "poisson", exposure="exposure")
        >>> fit.bootstrap(50).params.shape
        (50, 4)
        """
        require(self.description, "bootstrap")
        return bootstrap(self, draws, **options)

    @in_float64
    def compare_lr_test(self, smaller: "RegressionResult") -> LikelihoodRatio:
        """The likelihood-ratio test against a nested fit.

        Parameters
        ----------
        smaller : RegressionResult
            A fit of the same rows, whose model is a special case of this one.

        Returns
        -------
        LikelihoodRatio
            `(statistic, pvalue, df)`. The p-value allows for a variance of zero being on the
            boundary.

        Examples
        --------
        >>> book = jc.datasets.motor()
        >>> fit = jc.glm("claims ~ usage + age", book, "poisson", exposure="exposure")
        >>> smaller = jc.glm("claims ~ age", book, "poisson", exposure="exposure")
        >>> print(f"{fit.compare_lr_test(smaller).statistic:.1f}")
        22.2
        """
        return likelihood_ratio(self.description, smaller.description)

    @property
    def fittedvalues(self) -> pd.Series:
        """The expected response of each fitted row, which is `predict()`."""
        return self.predict()

    @cached_property
    def deviance(self) -> float:
        """The unscaled deviance; for a mixed model, at the effects' modes."""
        return float(self.description.by_row(by_row.deviances).sum())

    @property
    def resid_response(self) -> pd.Series:
        """Each row's response less its mean at the effects' modes."""
        return self.description.data.measures.y - self.predict(random="mode")

    @property
    def resid_deviance(self) -> pd.Series:
        """The signed root of each row's part of `deviance`."""
        return self._signed_root(self.description.by_row(by_row.deviances))

    @property
    def resid_pearson(self) -> pd.Series:
        """Each row's `resid_response` over its standard deviation at a `scale` of 1."""
        return self._signed_root(self.description.by_row(by_row.pearson_squares))

    @property
    def leverage(self) -> pd.Series:
        """The diagonal of the hat matrix."""
        return self.description.data.spread(self.description.leverages())

    def summary(self) -> Summary:
        """The model, its estimates and its notes, as tables to read.

        Returns
        -------
        Summary
            Text for a terminal, which a notebook shows as tables.

        Examples
        --------
        >>> book = jc.datasets.motor()
        >>> fit = jc.glm("claims ~ usage + age", book, "poisson", exposure="exposure")
        >>> fit.summary().splitlines()[0]
        'Generalised linear model'
        """
        data, selection = self.description.data, self.description.selection
        shown = slice(data.fixed.ordinary_width - len(self.aliased))
        tables = {"Coefficients": _coefficient_table(self.params[shown], self.bse[shown])}
        for name, part in self.parts.items():
            title = f"Coefficients of {name} {part.formula}, {part.link} link"
            tables[plain(title, 200)] = _coefficient_table(part.params, part.bse)
        if selection:
            tables = {title: _without_tests(t, self._selects) for title, t in tables.items()}
            tables |= selection_tables(data, selection, self.params)
        tables |= self._more_tables()
        if self.extra:
            parameters = pd.DataFrame(
                {"estimate": self.extra, "std err": pd.Series(self.extra_bse)}
            )
            tables["The family's parameters"] = parameters
        has_likelihood = np.isfinite(self.llf)
        facts = {
            "Formula": self.formula,
            "Family": f"{self.family.name}, {self.family.link.name} link",
            **self.description.data.facts,
            **self._more_facts(),
            "Rows": f"{self.nobs:,}",
            "Log-likelihood": f"{self.llf:.2f}" if has_likelihood else "none",
            **({"AIC": f"{self.aic:.2f}"} if has_likelihood else {}),
            "Deviance": self.deviance,
            "Scale": "by its formula"
            if self.family.dispersion in self.parts
            else float(f"{self.scale:.4g}"),
            "Converged": "yes" if self.converged else "NO",
        }
        return make_summary(self._title, facts, tables, self.notes + [CAUTION] * self._selects)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula!r}, {self.family.name}>"

    @property
    def _parameter_count(self) -> int:
        return self.description.parameter_count

    def _more_facts(self) -> dict[str, object]:
        return {}

    def _more_tables(self) -> dict[str, pd.DataFrame]:
        return {}

    def _signed_root(self, squares: np.ndarray) -> pd.Series:
        sign = np.sign(self.resid_response.to_numpy()[self.description.data.live])
        return self.description.data.spread(sign * np.sqrt(np.maximum(squares, 0)))

    def state(self) -> dict[str, Any]:
        return self.description.state()


def _without_tests(table: pd.DataFrame, selects: bool) -> pd.DataFrame:
    tests = ["est/err", "p-value"]
    known = table["std err"].notna()
    if selects:
        table = table.drop(columns=tests)
    blank = table.columns[1:]
    return table.assign(**{name: table[name].astype(object).where(known, "") for name in blank})


def _coefficient_table(params: pd.Series, bse: pd.Series) -> pd.DataFrame:
    ratio, margin = params / bse, normal_quantile(0.05) * bse
    # In every table of this library, z is the credibility factor.
    columns = {"estimate": params, "std err": bse, "est/err": ratio.map("{:z.2f}".format)}
    ends = {"2.5%": params - margin, "97.5%": params + margin}
    return pd.DataFrame(columns | {"p-value": 2 * ndtr(-ratio.abs())} | ends)

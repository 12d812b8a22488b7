"""What the results of `cglm`, `combine` and `cbd` share."""

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxcred.models.cglm.credibility import as_psd
from jaxcred.results.confidence import normal_quantile
from jaxcred.results.stored import Stored
from jaxcred.results.summary import Summary, make_summary
from jaxcred.tables.errors import JaxcredError, choose, listing
from jaxcred.tables.notes import Note


class Estimates(NamedTuple):
    """The arrays of `models.cglm.CGLMFit`, labelled. The names are part of the saved format."""

    clusters: pd.Index
    names: pd.Index
    notes: list[str]
    individual: np.ndarray
    exists: np.ndarray
    within: np.ndarray
    beta: np.ndarray
    credibility: np.ndarray
    mse: np.ndarray
    collective: np.ndarray
    collective_cov: np.ndarray
    between: np.ndarray
    raw_between: np.ndarray


def collect(fit: Any, clusters: pd.Index, names: pd.Index, **given: Any) -> Estimates:
    """An array-level fit without its padding. `given` replaces or adds fields."""
    found = fit._asdict() | given
    fields = {name: found[name] for name in Estimates._fields[2:]}
    for name in ("individual", "exists", "within", "beta", "credibility", "mse"):
        fields[name] = np.asarray(fields[name])[: len(clusters)]
    return Estimates(clusters, names, **fields)


def check_usable(exists: np.ndarray, clusters: pd.Index, noun: str, remedy: str) -> None:
    if exists.sum() < 2:
        which = f"only {listing(clusters[exists].tolist())} is" if exists.any() else "none is"
        raise JaxcredError(
            f"Credibility needs at least two usable {noun}s, but of {len(clusters):,} {which} "
            f"usable: {remedy}."
        )


def checked_psd(psd: object) -> bool | str:
    if isinstance(psd, str):
        choose("psd", psd, (True, False, "shrink"))
    return as_psd(psd)


def not_invertible(psd: bool | str, remedy: str) -> JaxcredError:
    remedy = remedy if psd else "pass psd=True, as there may be too few clusters for the raw one"
    return JaxcredError(
        "The covariance between clusters plus that within a cluster is singular, so there is no "
        f"credibility matrix: {remedy}."
    )


def between_notes(raw: np.ndarray, psd: bool | str) -> list[str]:
    """What the user should know about negative eigenvalues of T."""
    if psd == "shrink":
        return [Note("shrunk", "The covariance between clusters is a shrinkage estimate.")]
    negative = int(np.sum(np.linalg.eigvalsh(raw) < 0))
    if not negative:
        return []
    count = f"The covariance between clusters is negative in {negative} of {len(raw)} directions"
    if not psd:
        return [
            Note(
                "not_clipped",
                f"{count} and was not clipped, so credibility can be negative or above 1.",
            )
        ]
    if negative < len(raw):
        return [
            Note(
                "singular",
                f"{count}. It was set to zero there, where clusters get the collective's value.",
            )
        ]
    return [
        Note(
            "singular",
            "The clusters differ by no more than their noise, so all get the collective's values.",
        )
    ]


class CombinedResult(Stored):
    """Credibility estimates of a vector of coefficients in each cluster, as from `combine`.

    `credibility`, `within` and `mse` hold a matrix for each cluster: `fit.mse.loc[label]`.

    Attributes
    ----------
    params : pandas.DataFrame
        The credibility estimates, with a row for each cluster: A·individual + (I − A)·collective.
    individual : pandas.DataFrame
        Each cluster's estimates from its data alone.
    exists : pandas.Series
        Whether the cluster has such estimates.
    collective : pandas.Series
        The coefficients towards which every cluster is drawn.
    between : pandas.DataFrame
        The covariance T of the clusters' true coefficients, as it was used.
    raw_between : pandas.DataFrame
        The estimate of T before `psd` clipped or shrank it.
    converged : bool
        Always true, since a fit that fails raises an error.
    notes : list of str
        Every remark on the fit. Each has a `code`, which stays when its wording changes.

    Examples
    --------
    >>> trends = pd.DataFrame({"trend": [0.02, 0.08, 0.05]}, ["north", "south", "west"])
    >>> fit = jc.combine(trends, [0.0001, 0.0009, 0.0002])
    >>> fit.credibility["trend"].round(2).tolist()
    [0.83, 0.36, 0.71]
    """

    kind = "combine"
    _title = "Credibility for estimates"
    converged = True  # anything else is an error

    def __init__(self, estimates: Estimates) -> None:
        self._estimates, names = estimates, estimates.names
        self.params = self._by_cluster(estimates.beta)
        self.individual = self._by_cluster(estimates.individual)
        self.exists = pd.Series(estimates.exists, estimates.clusters, name="exists", copy=True)
        self.collective = pd.Series(estimates.collective, names, name="collective", copy=True)
        self.between = pd.DataFrame(estimates.between, names, names, copy=True)
        self.raw_between = pd.DataFrame(estimates.raw_between, names, names, copy=True)
        self.notes = list(estimates.notes)

    @cached_property
    def credibility(self) -> pd.DataFrame:
        """Each cluster's credibility matrix A = T·(T + S)⁻¹, stacked by cluster."""
        return self._stacked(self._estimates.credibility)

    @cached_property
    def within(self) -> pd.DataFrame:
        """The sampling covariance S of each cluster's `individual` estimates, stacked."""
        known = ~np.isnan(self._estimates.individual)
        pairs = known[:, :, None] & known[:, None, :]
        return self._stacked(np.where(pairs, self._estimates.within, np.nan))

    @cached_property
    def mse(self) -> pd.DataFrame:
        """The mean squared error matrix of each cluster's `params`, stacked by cluster.

        It takes the covariances T and S as known, and so is too small with few clusters.
        """
        return self._stacked(self._estimates.mse)

    @property
    def bse(self) -> pd.DataFrame:
        """The root mean squared error of each of `params`."""
        return self._by_cluster(_roots(self._estimates.mse))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals for each cluster's true coefficients, from `mse`.

        Parameters
        ----------
        alpha : float, default 0.05
            The chance that an interval misses, so 0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each cluster and coefficient, with the ends in columns 0 and 1.

        Examples
        --------
        >>> trends = pd.DataFrame({"trend": [0.02, 0.08, 0.05]}, ["north", "south", "west"])
        >>> fit = jc.combine(trends, [0.0001, 0.0009, 0.0002])
        >>> fit.conf_int().loc["south", "trend"].round(3).tolist()
        [0.015, 0.097]
        """
        beta = self._estimates.beta.ravel()
        margin = normal_quantile(alpha) * _roots(self._estimates.mse).ravel()
        return pd.DataFrame({0: beta - margin, 1: beta + margin}, self._pairs())

    def summary(self) -> Summary:
        """The collective, the clusters' estimates and their mean credibility, with the notes.

        Returns
        -------
        Summary
            Text for a terminal, which a notebook shows as tables.

        Examples
        --------
        >>> trends = pd.DataFrame({"trend": [0.02, 0.08, 0.05]}, ["north", "south", "west"])
        >>> fit = jc.combine(trends, [0.0001, 0.0009, 0.0002])
        >>> fit.summary().splitlines()[0]
        'Credibility for estimates'
        """
        facts = self._facts() | {
            "Clusters": f"{len(self.exists):,}",
            "With an estimate": f"{self.exists.sum():,}",
        }
        return make_summary(self._title, facts, self._tables(), self.notes, max_rows=30)

    def __repr__(self) -> str:
        clusters, width = self.params.shape
        return f"<{type(self).__name__}: {clusters:,} clusters, {width:,} coefficients>"

    def _facts(self) -> dict[str, object]:
        return {}

    def _tables(self) -> dict[str, pd.DataFrame]:
        estimates = self._estimates
        structure = {
            "collective": estimates.collective,
            "std err": _roots(estimates.collective_cov),
            "sd between": _roots(estimates.between),
            "sd within": _roots(estimates.within[estimates.exists].mean(axis=0)),
        }
        clusters = self.params.copy()
        clusters.insert(len(estimates.names), "mean z", self._mean_credibility(), True)
        return {"Structure": pd.DataFrame(structure, estimates.names), "Clusters": clusters}

    def _mean_credibility(self) -> np.ndarray:
        """The mean of A's eigenvalues, which unlike its entries are free of units."""
        return np.einsum("npp->np", self._estimates.credibility).mean(axis=1).round(4)

    def _by_cluster(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self._estimates.clusters, self._estimates.names, copy=True)

    def _pairs(self) -> pd.MultiIndex:
        clusters, names = self._estimates.clusters, self._estimates.names
        parts = clusters.repeat(len(names)), names[np.tile(np.arange(len(names)), len(clusters))]
        return pd.MultiIndex.from_arrays(
            [part.get_level_values(i) for part in parts for i in range(part.nlevels)]
        )

    def _stacked(self, matrices: np.ndarray) -> pd.DataFrame:
        names = self._estimates.names
        return pd.DataFrame(matrices.reshape(-1, len(names)), self._pairs(), names, copy=True)

    def state(self) -> dict[str, Any]:
        return {"estimates": self._estimates._asdict()}

    @classmethod
    def from_state(cls, state: dict[str, Any], **user_code: Any) -> Self:
        return cls(Estimates(**state["estimates"]))


def _roots(matrices: np.ndarray) -> np.ndarray:
    """The diagonals' square roots. An unclipped T can make one negative, which gives NaN."""
    with np.errstate(invalid="ignore"):
        return np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))

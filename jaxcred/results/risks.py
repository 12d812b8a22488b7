"""The groups of a fitted model as `bayes` risks."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcred import bayes


class GroupRisks(NamedTuple):
    """A fit's groups as risks. Each array has one element for each group.

    Attributes
    ----------
    risk : jaxcred.bayes.Risk
        The prior and the likelihood of each group's mean.
    observed, weight : numpy.ndarray
        Each group's experience: its mean response, and the weight behind that.
    index : pandas.Index
        The groups' labels, in the arrays' order.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.hglm("claims ~ age + (1 | region)", book, "poisson", exposure="exposure")
    >>> fit.risks().posterior().mean.shape
    (60,)
    """

    risk: bayes.Risk
    observed: np.ndarray
    weight: np.ndarray
    index: pd.Index

    def posterior(self) -> bayes.Posterior:
        """The posterior of each group's true mean, given its experience.

        Returns
        -------
        jaxcred.bayes.Posterior
            Like every array function's result, it is in float32 unless JAX's float64 is on.
        """
        return self.risk.posterior(self.observed, self.weight)

"""The groups of a fitted model as `bayes` risks."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcred import bayes


class GroupRisks(NamedTuple):
    """Arrays with one element for each group, in the order of `index`."""

    risk: bayes.Risk
    observed: np.ndarray
    weight: np.ndarray
    index: pd.Index

    def posterior(self) -> bayes.Posterior:
        """Like every array function, it is in float32 unless JAX's float64 is on."""
        return self.risk.posterior(self.observed, self.weight)

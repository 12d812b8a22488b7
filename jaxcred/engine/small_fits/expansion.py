"""What one pass over the rows hands to the next."""

from typing import NamedTuple

import numpy as np

NEAR = 0.2  # a step in the modes that Taylor's series covers, until the next pass
MOST_PASSES = 30


class Modes(NamedTuple):
    params: np.ndarray  # β, each σ, and the family's own
    effects: np.ndarray  # of every level: v for one intercept, and u for two
    slopes: np.ndarray  # of those in the parameters, a row for each
    last_step: float = 0.0
    eta: np.ndarray | None = None
    scores: np.ndarray | None = None  # Z′ℓ′
    information: tuple[np.ndarray, ...] = ()  # each term's −Z′ℓ″

    def predicted(self, params: np.ndarray) -> np.ndarray:
        return self.effects + np.minimum(np.maximum((params - self.params) @ self.slopes, -1), 1)

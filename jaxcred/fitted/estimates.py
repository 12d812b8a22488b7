"""The record of a regression's estimates in the user's coordinates, which a saved file holds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcred.engine import Solution
from jaxcred.fitted.identification import Prepared
from jaxcred.tables.notes import Note


class Effects(NamedTuple):
    """The random terms' part of the `Estimates`. Lists run from most levels to fewest."""

    method: str
    restricted: bool
    nodes: int
    held: list[bool]
    bases: list[np.ndarray]  # a factor's effects are v = basis · triangle · standard
    triangles: list[np.ndarray]
    standard: list[np.ndarray]
    anchor: list[np.ndarray] | None  # the centre and precision of β's `Ridge`
    llf: float
    shapes: Sequence[np.ndarray] = ()  # a correlation's or a law's parameters, unconstrained
    law_mean: float = 1.0  # the mean of a law that has the response's units


NOT_CONVERGED = Note(
    "not_converged",
    "The fit did not converge, so do not use its estimates: simplify the model, or try another "
    "link or family.",
)


class Estimates(NamedTuple):
    """All that a fit has estimated. These names, and those of `Effects`, are saved."""

    beta: np.ndarray
    cov: np.ndarray
    aliased: list[str]
    scale: float
    extra: dict[str, float]  # every parameter of the family, as the likelihood uses it
    extra_bse: dict[str, float]
    converged: bool
    notes: list[str]
    # For each parameter with a formula: its `beta`, `cov` and `aliased`.
    parts: dict[str, dict[str, Any]] = {}  # noqa: RUF012
    selection: dict[str, Any] | None = None  # a `Selection`, with penalties or constraints
    effects: Effects | None = None

    def state(self) -> dict[str, Any]:
        """The entries of a saved fit that hold them."""
        fixed = {name: value for name, value in self._asdict().items() if name != "effects"}
        return {"estimates": fixed} | ({"effects": self.effects._asdict()} if self.effects else {})

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Estimates":
        effects = Effects(**state["effects"]) if "effects" in state else None
        return cls(**state["estimates"], effects=effects)


def collect_estimates(fit: Solution, prepared: Prepared, notes: list[str]) -> Estimates:
    """The engine's solution in the user's coordinates."""
    coefficients, at, parts = prepared.coefficients, fit.at, {}
    joint: Any = fit.joint
    selection = getattr(coefficients, "selection", None)
    # The parts' coefficients come just before the family's free parameters, which come last.
    end = 0 if joint is None else len(joint) - len(fit.extra_bse) - sum(map(len, at.linked))
    for (name, part), beta in zip(prepared.parts.items(), at.linked, strict=True):
        start, end = end, end + len(beta)
        cov = part.named_covariance(joint[start:end, start:end])
        parts[name] = {"beta": part.named(beta), "cov": cov, "aliased": part.aliased}
    return Estimates(
        coefficients.named(fit.beta) + coefficients.origin,
        coefficients.named_covariance(fit.cov),
        coefficients.aliased,
        float(fit.scale),
        {name: float(value) for name, value in fit.extra.items()},
        {name: float(value) for name, value in fit.extra_bse.items()},
        bool(fit.settled),
        notes + ([] if fit.settled else [NOT_CONVERGED]),
        parts,
        selection and selection._asdict(),
    )

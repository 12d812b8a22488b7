"""What a fit with penalties or constraints has selected: its zeros, ties and bounds."""

from typing import Any, NamedTuple

import numpy as np

from jaxcred.engine import Design, PenalisedTerm, Penalty, Quadratic, find_active_set
from jaxcred.formulas.encoding import Encoded, Encoding
from jaxcred.model_frame.arrays import Coefficients
from jaxcred.solvers.kinked_quadratic import Kinks
from jaxcred.terms.kinds import penalised_in


class Selection(NamedTuple):
    """Columns are in the order of the coefficients' names. Part of the saved format."""

    entries: list[np.ndarray]  # of the kinks' matrix: values, rows and columns
    at: np.ndarray
    below: np.ndarray
    above: np.ndarray
    signs: np.ndarray
    precision: np.ndarray | None  # of the penalty's quadratic part
    held: dict[str, float]  # the dispersion against which a GLM's penalties were weighed
    penalties: dict[str, float]  # by term
    chosen: list[str]  # the terms whose penalty the data chose
    binding: list[str]  # the constraints that the optimum rests on

    @property
    def selects(self) -> bool:
        """Whether the data decided anything, as they do unless all is fixed by equations."""
        return bool(self.penalties) or not (np.isinf(self.below) & np.isinf(self.above)).all()

    def kinks(self, order: np.ndarray) -> Kinks:
        """For coefficients in this order."""
        from scipy import sparse  # slow to import

        values, rows, columns = self.entries
        matrix = sparse.csr_array((values, (rows, columns)), (len(self.at), len(order)))
        return Kinks(matrix[:, order], self.at, self.below, self.above)


class SelectedCoefficients(Coefficients):
    """The solver's coordinates are those that the active set leaves free."""

    def __init__(
        self, names: list[str], fitted: Encoded, aliased: list[str], selection: Selection
    ) -> None:
        super().__init__(names, fitted, aliased)
        self.selection, self.kinks = selection, selection.kinks(self.order)
        self.active = find_active_set(self.kinks, selection.signs)
        self.width, self.origin = len(self.active.free), super().named(self.active.origin)

    def whole_design(self, encoded: Encoded) -> Design:
        return super().design(encoded)

    def design(self, encoded: Encoded) -> Design:
        return self.active.design(self.whole_design(encoded))

    def offset(self, encoded: Encoded) -> Any:
        return self.active.offset(self.whole_design(encoded)) if self.origin.any() else 0.0

    def named(self, solved: np.ndarray) -> np.ndarray:
        return super().named(self.active.basis @ np.asarray(solved))

    def solved(self, named: np.ndarray) -> np.ndarray:
        return super().solved(named)[self.active.free]

    @property
    def precision(self) -> np.ndarray | None:
        named = self.selection.precision
        return None if named is None else named[np.ix_(self.order, self.order)]

    def prior(self, estimates: np.ndarray) -> Quadratic | None:
        slopes = self.kinks.slopes(self.selection.signs) @ self.kinks.matrix
        return self.active.prior(super().solved(estimates), slopes, self.precision)

    def penalty(self, fixed: Encoding) -> tuple[Penalty, np.ndarray]:
        """The fit's penalty and its terms' weights, for a refit on the whole design."""
        _, terms, names = penalised_terms(fixed, self)
        ridge = None if self.precision is None else np.diag(self.precision).copy()
        for term in terms if ridge is not None else ():
            ridge[term.columns] = 0  # type: ignore[index]
        weights = np.array([self.selection.penalties[name] for name in names], float)
        return Penalty(self.kinks, tuple(terms), ridge), weights

    @property
    def is_selected(self) -> np.ndarray:
        """By name: the penalised coefficients, and those that rest on a constraint."""
        _, rows, columns = self.selection.entries
        counts = (self.selection.signs == 0) | np.isfinite(self.selection.below)
        return np.isin(np.arange(len(self.names)), columns[counts[rows]])


def penalised_terms(
    fixed: Encoding, whole: Coefficients
) -> tuple[Any, list[PenalisedTerm], list[str]]:
    """The sparse rows of `lasso` and `fused`, and each penalised term with its name.

    They are in the solver's coordinates for the `whole` design.
    """
    from scipy import sparse  # slow to import

    place = dict(zip(whole.names, np.argsort(whole.order), strict=True))
    unit = sparse.eye_array(len(place), format="csr")
    blocks, terms, names, count = [unit[:0]], [], [], 0
    for term in penalised_in(fixed).values():
        labelled = [each for each in fixed.names if each.startswith(f"{term.name}[")]
        left = [each in place for each in labelled]
        columns = np.array([place[each] for each in labelled if each in place], int)
        rows, rough = term.kinks(unit[columns]), term.roughness()
        numbers, count = np.arange(count, count + rows.shape[0]), count + rows.shape[0]
        rough = None if rough is None else rough[np.ix_(left, left)]
        blocks.append(rows)
        terms.append(PenalisedTerm(columns, numbers, term.weight, rough))
        names.append(term.name)
    return sparse.vstack(blocks, format="csr"), terms, names

"""`(1 | g)`, `(1 + x | g)` and `(1 + x || g)`: independent levels, each with a few effects.

Within a level the effects of one written term are correlated, unless it has two bars. The terms of
one group become one, whose covariance has a block for each.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxcred.engine import Design, Fitted, Term, covariance
from jaxcred.formulas.syntax import Call, nested_groups, split
from jaxcred.likelihoods.laws import NORMAL, Law
from jaxcred.tables import limits
from jaxcred.tables.columns import group_levels
from jaxcred.tables.errors import JaxcredError, listing, quoted
from jaxcred.terms.term import (
    SIDES,
    Intervals,
    Margin,
    RandomTerm,
    Rows,
    Table,
    Weights,
    checked_covariance,
    rounded,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Grouped(RandomTerm):
    calls = "", "us", "diag"
    usage = "(1 | g), (1 + x || g) or diag(1 + x | g)"
    axis = "levels"

    is_correlated: bool
    # For each written term that it has taken in: its `index`, and the names of its effects.
    written: tuple[tuple[int, list[str]], ...] = ()
    blocks: tuple[int, ...] = ()  # how many effects each block of the covariance has

    @classmethod
    def parse(cls, call: Call) -> list[Self]:
        source, parts = call.source, split(call.inside, "|")
        two_bars = len(parts) == 3 and not parts[1] and call.name != "us"
        if not (len(parts) == 2 or two_bars) or not parts[0].strip():
            raise source.refusal(f"a random term looks like {cls.usage}")
        if not (slopes := source.terms(parts[0])):
            raise source.refusal("a random term has no effect before its '|'")
        given: Any = {"inputs": slopes, "is_correlated": not (two_bars or call.name == "diag")}
        groups = nested_groups(parts[-1], source)
        return [cls(text=f"(… | {':'.join(group)})", columns=group, **given) for group in groups]

    @property
    def written_effects(self) -> list[Hashable]:
        return [(frozenset(self.columns), slope) for slope in self.inputs]

    def learn(self, table: Table) -> list[Self]:
        names = table.effects[self.index].names
        learned = replace(
            self,
            name=":".join(self.columns),
            levels=group_levels(table.frame, self.columns),
            written=((self.index, names),),
            blocks=(len(names),) if self.is_correlated else (1,) * len(names),
        )
        return [learned._within_limit()]

    @property
    def identity(self) -> Hashable:
        return "group", self.predictor, frozenset(self.columns)

    def joined(self, other: Self) -> Self:
        if any(names == other.effects for _, names in self.written):
            return self  # as in (1 | a/b) + (1 | a/c)
        if twice := [name for name in other.effects if name in self.effects]:
            raise JaxcredError(
                f"{quoted(self.name)} has the random effect {listing(twice)} twice: "
                "write a further slope as (0 + x | g)."
            )
        written, blocks = self.written + other.written, self.blocks + other.blocks
        return replace(self, written=written, blocks=blocks)._within_limit()

    def _within_limit(self) -> Self:
        if len(self.effects) > limits.RANDOM_EFFECTS:
            raise JaxcredError(
                f"{quoted(self.name)} has more effects for each level than the limit of "
                f"{limits.RANDOM_EFFECTS}: for a factor, write (1 | g:factor) instead."
            )
        return self

    @property
    def effects(self) -> list[str]:
        return [name for _, names in self.written for name in names]

    @property
    def is_intercept(self) -> bool:
        return self.effects == ["Intercept"]

    def check_identified(self, live: np.ndarray, noise_is_alike: bool) -> None:
        seen = np.count_nonzero(np.bincount(self.levels.codes[live]))
        if seen < 2:
            raise JaxcredError(
                f"{quoted(self.name)} has only one level, so the variance between its levels "
                "cannot be estimated: add groups, or use glm."
            )
        if noise_is_alike and seen == np.count_nonzero(live):
            raise JaxcredError(
                f"Every level of {quoted(self.name)} has just one row, so its effect cannot be "
                "told from the noise: add periods, or fix scale in hglm."
            )

    def checked_variance(self, given: Any) -> np.ndarray:
        return checked_covariance(given, len(self.effects), self.name)

    def prior(self, law: Law, held: bool) -> Term:
        law = NORMAL if self.predictor else law
        return Term(self.size, law, self.blocks, held=held, predictor=self.predictor)

    @property
    def slopes(self) -> list[tuple[int, int]]:
        return [(index, place) for index, names in self.written for place in range(len(names))]

    def designs(self, rows: Rows, raw: Any = None) -> list[Weights]:
        if self.is_intercept:
            return [(None, None)]
        slopes = np.hstack([rows.effects[index].matrix() for index, _ in self.written])
        return [(Design(np.asfortranarray(slopes)), None)]

    def row_variance(self, cov: pd.DataFrame) -> float:
        return cov.iat[0, 0] if self.is_intercept else np.inf

    def named_variances(self, prior: Term, roots: Any, raw: Any) -> dict[str, Any]:
        cov, found = np.asarray(covariance(prior.law, roots)), {}
        for i, j in zip(*prior._replace(held=False).entries, strict=True):
            one, other = self.effects[j], self.effects[i]
            found[one if i == j else f"covariance of {one} and {other}"] = cov[..., i, j]
        return found

    def wald_intervals(
        self, fitted: Fitted, k: int, prior: Term, entries: np.ndarray, margin: Margin
    ) -> Intervals:
        """Symmetric in log sd and in atanh of a correlation; at a variance of 0, in the sd."""
        if prior.held:
            return {}
        root, basis = np.asarray(fitted.at.roots[k]), np.asarray(fitted.problem.groupings[k].basis)
        row, column = prior.entries
        # How Λ, and then Σ = ΛΛ′, move with each entry of T.
        moves = np.einsum("ik,jk->kij", basis[:, row], np.eye(prior.width)[:, column])
        sigma, slopes = root @ root.T, moves @ root.T + root @ moves.transpose(0, 2, 1)
        found, unit = {}, float(prior.law.variance_at(np.ones(())))
        for i, effect in enumerate(self.effects):
            if sigma[i, i] > 0:
                ends = sigma[i, i] * np.exp(margin(slopes[:, i, i] / sigma[i, i]) * SIDES)
            else:
                ends = np.array([0, 0, sum(margin(move) ** 2 for move in moves[:, i].T)])
            found[effect] = unit * ends
        for i, j in zip(row[row != column], column[row != column], strict=True):
            found[correlation_name(self, i, j)] = _correlation(sigma, slopes, i, j, margin)
        return found

    def summary(self, cov: pd.DataFrame, spreads: Callable[[], pd.Series]) -> dict[str, dict]:
        sds, lines = np.sqrt(np.diag(cov)), {}
        for i, effect in enumerate(cov.index):
            line = lines[f"{self.name}: {effect}"] = rounded(
                {"variance": sds[i] ** 2, "sd": sds[i]}
            )
            pairs = [cov.iat[i, j] / (sds[i] * sds[j] or np.inf) for j in range(i)]
            if any(pairs):
                line["correlations"] = " ".join(f"{c:.3f}" for c in pairs)
        return lines

    def singularity(self, triangle: np.ndarray) -> str:
        if triangle.any():
            return "a variance of zero or a correlation of ±1. Fewer effects would fit as well"
        return "a variance of zero. Its levels differ no more than by chance, so z is 0"


def correlation_name(term: RandomTerm, i: int, j: int) -> str:
    """What results call the correlation of the term's effects i and j, where j comes first."""
    return f"correlation of {term.effects[j]} and {term.effects[i]}"


def _correlation(sigma: np.ndarray, slopes: np.ndarray, i: int, j: int, margin: Margin) -> Any:
    size = np.sqrt(sigma[i, i] * sigma[j, j])
    rho = sigma[i, j] / size if size else np.nan
    if not abs(rho) < 1 - 1e-9:  # on the boundary, Wald's interval says nothing
        return np.array([np.round(rho), -1, 1])
    of_sds = (slopes[:, i, i] / sigma[i, i] + slopes[:, j, j] / sigma[j, j]) / 2
    slope = (slopes[:, i, j] / size - rho * of_sds) / (1 - rho**2)
    return np.tanh(np.arctanh(rho) + margin(slope) * SIDES)

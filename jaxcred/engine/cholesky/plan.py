"""Where the curvature of h is not zero: which levels of two terms meet in some row."""

from collections.abc import Sequence
from itertools import accumulate, combinations, combinations_with_replacement, pairwise
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxcred.engine.cholesky.elimination import analyse
from jaxcred.engine.cholesky.tiling import with_tiling
from jaxcred.engine.model import Term
from jaxcred.solvers.drivers import Array, on_host


class LevelPairs(NamedTuple):
    """The pairs of levels of two terms that meet."""

    first: Int[Array, " pairs"] = None  # None: one pair for each level of the first term
    second: Int[Array, " pairs"] | None = None  # None: the second term has one level


class Couplings(NamedTuple):
    """What eliminating the first term couples, where it meets few levels of the others.

    An entry joins a level of the first term to one effect of the others.
    """

    level: Int[Array, " entries"]
    effect: Int[Array, " entries"]
    later: Int[Array, " pairs"]  # with `earlier`, each two entries of one level
    earlier: Int[Array, " pairs"]
    cell: Int[Array, " pairs"]  # of the flattened matrix of those effects


class Plan(NamedTuple):
    """A chain of nested terms is eliminated level by level, and else just the first term.

    The rest form one dense matrix. Without `couplings`, every level of the first term meets all.
    With a Markov field, all the terms that have many levels form one `sparse` matrix instead.
    """

    level_pairs: dict[tuple[int, int], LevelPairs] = {}  # noqa: RUF012
    couplings: Couplings | None = None
    sparse: Any = None  # an `Elimination`

    def pairs(self, a: int, b: int) -> LevelPairs:
        return self.level_pairs.get((a, b)) or _PLAIN

    @property
    def is_nested(self) -> bool:
        return self.sparse is None and self.pairs(0, 1).first is None

    @property
    def is_costly(self) -> bool:
        """Whether a factorisation costs many solves, as a large map's does."""
        if self.sparse is None:
            return self.is_widely_crossed
        return self.sparse.numbers > 200 * self.sparse.slots

    @property
    def is_widely_crossed(self) -> bool:
        """Whether the dense matrix is so large that factoring it is most of a fit's work."""
        return self.couplings is not None and self.couplings.effect.max(initial=0) >= _WIDE

    @property
    def eliminated(self) -> int:
        """How many terms go level by level."""
        return 1 + max([b for _, b in self.level_pairs if self.is_nested], default=0)


_PLAIN = LevelPairs()
_WIDE = 700  # effects
RowPairs = list[dict[int, Any] | None]


def for_tracing(plan: Plan) -> Plan:
    """On a CPU a sparse factor is traced as loops over tiles. A GPU keeps the stacks of fronts."""
    if not plan or plan.sparse is None or jax.default_backend() != "cpu":
        return plan
    return plan._replace(sparse=with_tiling(plan.sparse))


class TooCrossed(ValueError):
    """Its arguments are "effects" or "pairs", and their number."""


def make_plan(
    terms: Sequence[Term], groups: Sequence[Any], effects: float = np.inf, pairs: float = np.inf
) -> tuple[Plan, RowPairs]:
    """The plan, and each row's pairs of levels. `effects` and `pairs` are limits for crossed terms.

    Traced codes could be any, so then every level is taken to meet every other.
    """
    many = [k for k, term in enumerate(terms) if term.levels > 1]
    by_row: RowPairs = [None] * len(terms)
    known = on_host(*groups)
    if len(many) < 2 or (known and all(_holds(terms, groups, *ab) for ab in pairwise(many))):
        parents = {
            ab: LevelPairs(None, _parents(terms, groups, *ab)) for ab in combinations(many, 2)
        }
        return Plan(parents), by_row

    size = sum(terms[k].levels * terms[k].width for k in many[1:])
    if size > effects:
        raise TooCrossed("effects", size)
    meetings = {
        ab: _level_pairs(terms, groups, *ab, full=not known) for ab in combinations(many, 2)
    }
    couplings = None
    if known:
        met = np.zeros(terms[0].levels, int)
        for k in many[1:]:
            met += terms[k].width * np.bincount(meetings[0, k][0].first, minlength=len(met))
        count, cells = int(met @ (met + 1)) // 2, len(met) * terms[0].width * size
        if cells <= pairs and (count > pairs or cells * size < 400 * count + 1e6):
            meetings |= {(0, k): _level_pairs(terms, groups, 0, k, full=True) for k in many[1:]}
        elif count > pairs:
            raise TooCrossed("pairs", count)
        else:
            couplings = _couplings([(terms[k], meetings[0, k][0]) for k in many[1:]], size)
    for (a, b), (_, codes) in meetings.items():
        by_row[a] = (by_row[a] or {}) | {b: codes}
    return Plan({ab: met for ab, (met, _) in meetings.items()}, couplings), by_row


def sparse_plan(
    terms: Sequence[Term], groups: Sequence[Any], links: dict[int, np.ndarray], most: float = np.inf
) -> tuple[Plan, RowPairs]:
    """As `make_plan`, given each field's links. The factor may hold `most` numbers.

    The matrix's entries are the blocks of each two terms in turn, and then the links.
    """
    many = [k for k, term in enumerate(terms) if term.levels > 1]
    starts = [0, *accumulate(terms[k].levels * terms[k].width for k in many)]
    by_row: RowPairs = [None] * len(terms)
    level_pairs, entries = {}, []
    for a, b in combinations_with_replacement(many, 2):
        met: Any = LevelPairs(*[np.arange(terms[a].levels)] * 2)
        if a < b:
            met, codes = _level_pairs(terms, groups, a, b, full=False)
            level_pairs[a, b], by_row[a] = met, (by_row[a] or {}) | {b: codes}
        rows, columns = (
            starts[k] + level[:, None] * terms[k].width + np.arange(terms[k].width)
            for k, level in zip((a, b), met, strict=True)
        )
        entries.append(np.reshape(np.broadcast_arrays(rows[:, :, None], columns[:, None]), (2, -1)))
    entries += [starts[k] + linked for k, linked in links.items()]
    return Plan(level_pairs, None, analyse(starts[-1], np.hstack(entries), most)), by_row


def _parents(terms: Sequence[Term], groups: Sequence[Any], a: int, b: int) -> Any:
    parents = np.zeros(terms[a].levels, np.intp)
    parents[groups[a]] = groups[b]
    return parents


def _holds(terms: Sequence[Term], groups: Sequence[Any], a: int, b: int) -> bool:
    return bool((_parents(terms, groups, a, b)[groups[a]] == groups[b]).all())


def _level_pairs(
    terms: Sequence[Term], groups: Sequence[Any], a: int, b: int, full: bool
) -> tuple[LevelPairs, Any]:
    count, codes = terms[b].levels, groups[a] * terms[b].levels + groups[b]
    cells = terms[a].levels * count
    if full:
        met = np.arange(cells)
    elif cells > 30 * len(codes):
        met, codes = np.unique(codes, return_inverse=True)
    else:
        seen = np.zeros(cells, bool)
        seen[codes] = True
        met, codes = np.flatnonzero(seen), (np.cumsum(seen) - 1)[codes]
    return LevelPairs(*np.divmod(met, count)), codes


def _couplings(crossed: Sequence[tuple[Term, Any]], size: int) -> Couplings:
    levels, effects, start = [], [], 0
    for term, met in crossed:
        levels.append(np.repeat(met.first, term.width))
        effects.append((start + met.second[:, None] * term.width + np.arange(term.width)).ravel())
        start += term.levels * term.width
    level, effect = np.concatenate(levels), np.concatenate(effects)
    order = np.argsort(level, kind="stable")
    first = np.searchsorted(level[order], level[order])
    partners = np.arange(len(level)) - first
    later = np.repeat(order, partners)
    earlier = order[
        np.arange(len(later)) - np.repeat(np.cumsum(partners) - partners - first, partners)
    ]
    return Couplings(level, effect, later, earlier, effect[later] * size + effect[earlier])

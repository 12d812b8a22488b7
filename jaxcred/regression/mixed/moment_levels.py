"""Between a formula's nested factors and the levels of Jewell's hierarchy."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from jaxcred.fitted.estimates import Effects
from jaxcred.model_frame.model_data import ModelData
from jaxcred.models.linear.hierarchy import JewellFit
from jaxcred.models.linear.multiplicative import Nesting
from jaxcred.support.refusals import refusal
from jaxcred.tables.errors import quoted
from jaxcred.terms.term import RandomTerm


def nested_levels(table: ModelData, factors: Sequence[RandomTerm]) -> Nesting:
    """Without any variance. `factors` run from the innermost level."""
    codes = [factor.levels.codes[table.live].astype(np.intp) for factor in factors]
    parents = []
    for (inner, ours), (outer, theirs) in pairwise(zip(factors, codes, strict=True)):
        parents.append(np.zeros(inner.size, np.intp))
        parents[-1][ours] = theirs
        if (parents[-1][ours] != theirs).any():
            raise refusal("moments", "crossed", inner=quoted(inner.name), outer=quoted(outer.name))
    sizes = tuple(factor.size for factor in factors[::-1])
    return Nesting(codes[0], sizes, tuple(parents[::-1]), (), None)


def moment_effects(fit: JewellFit, held: list[bool]) -> Effects:
    """A level's effect is the log of its multiplier over its parent's."""
    levels, spreads = fit.levels[::-1], np.sqrt(fit.between[::-1])
    return Effects(
        method="moments",
        restricted=False,
        nodes=1,
        held=held,
        bases=[np.ones((1, 1)) for _ in levels],
        triangles=[np.full((1, 1), spread) for spread in spreads],
        standard=[
            np.log(level.premium / level.prior)[:, None] / (spread or 1)
            for level, spread in zip(levels, spreads, strict=True)
        ],
        anchor=None,
        llf=np.nan,
    )

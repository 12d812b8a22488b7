"""How grouping factors nest or cross."""

from collections.abc import Sequence

import numpy as np

from jaxcred.formulas.arrays import to_device
from jaxcred.formulas.factors import Factor
from jaxcred.models.mixed.crossed import Crossing
from jaxcred.models.mixed.nested import Nesting
from jaxcred.runtime.padding import bucket, pad
from jaxcred.tables import limits
from jaxcred.tables.columns import cross
from jaxcred.tables.errors import JaxcredError, listing, quoted


def level_count(size: int, position: int) -> int:
    return bucket(size, f"levels {position}")


def make_plan(
    factors: Sequence[Factor], codes: Sequence[np.ndarray], counts: Sequence[int], real: np.ndarray
) -> Nesting | Crossing:
    """`codes` and `counts` are padded; `real` marks the rows that are not padding."""
    codes, parents = [part[real] for part in codes] if len(codes) > 1 else codes, []
    for finer, coarser, count in zip(codes, codes[1:], counts, strict=False):
        parents.append(np.zeros(count, np.int32))
        parents[-1][finer] = coarser
        if (parents[-1][finer] != coarser).any():
            return _crossing(factors, codes, counts, real)
    return Nesting(to_device(tuple(parents)))


def _crossing(
    factors: Sequence[Factor], codes: Sequence[np.ndarray], counts: Sequence[int], real: np.ndarray
) -> Crossing:
    widths = [len(factor.effects) for factor in factors]
    others = listing([factor.name for factor in factors[1:]])
    remedy = "merge levels, or drop a factor"
    effects = sum(int(part.max() + 1) * q for part, q in zip(codes[1:], widths[1:], strict=True))
    if effects > limits.CROSSED_EFFECTS:
        raise JaxcredError(
            f"Beside the largest factor, the crossed factors ({others}) have {effects:,} effects, "
            f"over the limit of {limits.CROSSED_EFFECTS:,}: {remedy}."
        )

    size, columns = 0, []
    for part, count, width in zip(codes[1:], counts[1:], widths[1:], strict=True):
        columns += [size + part * width + j for j in range(width)]
        size += count * width
    level, effect = np.repeat(codes[0], len(columns)), np.column_stack(columns).ravel()
    link, example = cross([level, effect], [counts[0], size])
    level, effect = level[example], effect[example]

    # Each link is paired with itself and with the earlier links of its level.
    partners = np.arange(1, len(level) + 1) - np.searchsorted(level, level)
    count, full = int(partners.sum()), counts[0] * widths[0] * size
    dense = full <= limits.CROSSED_PAIRS and (
        count > limits.CROSSED_PAIRS or full * size < 200 * count
    )
    if not dense and count > limits.CROSSED_PAIRS:
        raise JaxcredError(
            f"The levels of {quoted(factors[0].name)} join {count:,} pairs of effects of {others}, "
            f"over the limit of {limits.CROSSED_PAIRS:,}: {remedy}."
        )
    pairs = None
    if not dense:
        links = np.arange(len(level), dtype=np.int32)
        later = np.repeat(links, partners)
        back = (np.cumsum(partners) - 1 - links).astype(np.int32)
        earlier = np.arange(count, dtype=np.int32) - np.repeat(back, partners)
        padded = bucket(count, "pairs")  # padding points at a link that no row has
        pairs = (pad(later, padded, len(level)), pad(earlier, padded, len(level)))

    by_row = np.zeros((len(real), len(columns)), np.int32)
    by_row[real] = link.reshape(-1, len(columns))
    padded = bucket(len(level) + 1, "links")
    return Crossing(*to_device((by_row, pad(level, padded), pad(effect, padded), pairs)))

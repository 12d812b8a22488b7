"""Array sizes in buckets, so that a table of nearly the same size needs no new compilation."""

from functools import partial

import jax
import numpy as np

from jaxcred.engine import CHUNK

to_device = partial(jax.device_put, may_alias=True)
_used: dict[str, set[int]] = {}


def bucket(size: int, kind: str = "rows") -> int:
    """A padded size with some room to spare.

    A size that was used before for this `kind` of axis wins, so a table that grows by a few rows
    does not cross into a new bucket.
    """
    used = _used.setdefault(kind, set())
    roomy = size + size // 200 + 8
    step = max(8, 2 ** (roomy.bit_length() - 5), CHUNK if roomy > 4 * CHUNK else 0)
    fresh = -(-roomy // step) * step
    chosen = min((known for known in used if size <= known <= fresh + 2 * step), default=fresh)
    used.add(chosen)
    return chosen


def aligned(shape: tuple[int, ...], dtype: np.typing.DTypeLike = np.float64) -> np.ndarray:
    """Zeros on a 64-byte boundary, which JAX can use on the CPU without a copy."""
    count = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(count + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + count].view(dtype).reshape(shape)


def pad(values: np.ndarray, size: int, fill: float = 0) -> np.ndarray:
    """`values`, lengthened to `size` along the first axis."""
    padded = aligned((size, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    if fill:
        padded[len(values) :] = fill
    return padded

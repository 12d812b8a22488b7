"""Parameters that are vectors, such as an ordinal model's cut points.

Only the user's own functions see the vector `cuts`. To everything else it is the numbers `cuts[0]`,
`cuts[1]`, …, each estimated, reported, held and saved like any other parameter.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

Sizes = tuple[tuple[str, int], ...]  # each vector's name and length


def vector_sizes(values: Mapping[str, Any]) -> Sizes:
    """Finds the vectors among values by name, and refuses any other array."""
    shapes = {name: jnp.shape(jnp.asarray(v)) for name, v in values.items() if not np.isscalar(v)}
    for name, shape in shapes.items():
        if len(shape) > 1 or 0 in shape:
            raise ValueError(
                f"{name} has the shape {shape}, but a parameter is a number or a vector of them: "
                "flatten it, and reshape it in your function."
            )
    return tuple((name, shape[0]) for name, shape in shapes.items() if shape)


def entries(values: Mapping[str, Any]) -> dict[str, Any]:
    """Values by name, with each vector's entries in its place."""
    sizes, found = dict(vector_sizes(values)), dict[str, Any]()
    for name, value in values.items():
        if name in sizes:
            found |= {f"{name}[{i}]": entry for i, entry in enumerate(value)}
        else:
            found[name] = value
    return found


def entry_bounds(extra: Mapping[str, Any], bounds: Mapping[str, tuple]) -> dict[str, tuple]:
    """`bounds` for each entry: its own, or else its vector's, or else none at all."""
    sizes = dict(vector_sizes(extra))
    shared = {
        f"{name}[{i}]": bounds.get(name, (None, None))
        for name, size in sizes.items()
        for i in range(size)
    }
    return shared | {name: ends for name, ends in bounds.items() if name not in sizes}


@dataclass(frozen=True)
class _TakingVectors:
    """Calls a function with vectors, given their entries. Entries by row make a vector a row."""

    function: Callable[..., Any]
    sizes: Sizes

    def __call__(self, /, *arguments: Any, **named: Any) -> Any:
        for name, size in self.sizes:
            if name not in named:
                parts = [named.pop(f"{name}[{i}]") for i in range(size)]
                named[name] = jnp.stack(jnp.broadcast_arrays(*parts), axis=-1)
        return self.function(*arguments, **named)

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.function)


def taking_vectors(function: Any, sizes: Sizes) -> Any:
    """`function`, made to take the entries of these vectors by name. None stays None."""
    return _TakingVectors(function, sizes) if sizes and function is not None else function

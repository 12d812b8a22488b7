"""Bad input is an error where its value is known, and NaN where it is traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

Check = tuple[Any, str]  # where a condition holds, and the error if it does not


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def require(*checks: Check) -> Any:
    """Raise for the first check that is known to fail. Returns where the traced ones hold."""
    valid = True
    for holds, message in checks:
        if is_traced(holds):
            valid = valid & holds
        elif not np.all(holds):
            first = np.argwhere(~np.asarray(holds))[0]
            where = f" (first at index {', '.join(map(str, first))})" if first.size else ""
            raise ValueError(f"{message}{where}.")
    return valid


def only_if(valid: Any, tree: Any) -> Any:
    """The tree with NaN where it is not valid. A product, so that its slopes are NaN too."""
    return jax.tree.map(lambda leaf: leaf * jnp.where(valid, 1.0, jnp.nan), tree)


def has_failed(tree: Any) -> bool:
    """Whether a result is known to hold a NaN."""
    return not is_traced(tree) and any(np.isnan(np.asarray(x)).any() for x in jax.tree.leaves(tree))


def defined(value: Array, message: str) -> Array:
    if has_failed(value):
        require((~np.isnan(value), message))
    return value


def finite(name: str, value: Any) -> Check:
    return abs(value) < np.inf, f"{name} must be a finite number"


def positive(name: str, value: Any) -> Check:
    return (value > 0) & (value < np.inf), f"{name} must be positive and finite"


def not_negative(name: str, value: Any) -> Check:
    return (value >= 0) & (value < np.inf), f"{name} must be finite and not negative"


def inside_unit(name: str, value: Any) -> Check:
    return (value > 0) & (value < 1), f"{name} must lie strictly between 0 and 1"

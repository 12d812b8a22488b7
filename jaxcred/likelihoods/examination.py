"""What a user's density is taken over, which its tails need and its code does not say."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcred.likelihoods.family import Family, Nature, Support
from jaxcred.likelihoods.own_code import cached_while_current
from jaxcred.likelihoods.ranges import Row, mass


@cached_while_current
def examined(family: Family) -> Family:
    """With its `nature` and support, which for a user's family are found by trying its density."""
    if family.nature is not None:
        return family
    (low, high, closed), declared = family.support, family.support
    mean = max(low, 0) + 0.4 * min(high - max(low, 0), 1)
    supports = [declared, Support(max(low, 0), high, closed), Support(max(low, 0), min(high, 1))]
    whole, probes = np.arange(2.0**12), np.array([mean, 1, 2, -0.5, 1.5])
    for column in (1.0, 1e6, 0.0) if family.columns else (1.0,):  # nothing says what they mean
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            named = family.extra | dict.fromkeys(family.columns, column)
            row = Row(jnp.float64(mean), jnp.float64(1), jax.tree.map(jnp.float64, named))
            y = np.concatenate([probes, whole])
            once, twice = (np.asarray(family.log_probs(y, row.mean, w, named)) for w in (1.0, 2.0))
        known = np.isfinite(once) & (y >= low) & (y <= high)
        repeats = bool(np.allclose(twice[known], 2 * once[known]))
        masses = np.where(known, np.exp(np.minimum(once, 1)), 0)[len(probes) :]
        for count in (len(masses), 2):
            if abs(masses[:count].sum() - 1) < 1e-6:
                support = Support(max(low, 0), high if count > 2 else 1, closed)
                nature = Nature("counts", bool(masses[0] > 0), repeats)
                return family._replace(nature=nature, support=support)
        for support in dict.fromkeys(supports):
            if (~known[3:5] & (probes[3:] > support.low) & (probes[3:] < support.high)).any():
                continue
            tried = family._replace(nature=Nature("amounts", False, repeats), support=support)
            with jax.core.eval_context(), jax.enable_x64(True):
                total = math.exp(_log_total(tried, row))
            for has_zeros in (False, True):
                if total > 1e-3 and abs(total + has_zeros * masses[0] - 1) < 1e-4:
                    return tried._replace(nature=Nature("amounts", has_zeros, repeats))
    raise ValueError(
        f"The density of the {family.name} family does not total one, so its tails are unknown: "
        "include its constants and its support=, or if it has a kink or a jump, give log_survival=."
    )


@jax.jit
def _log_total(family: Family, row: Row) -> Array:
    """Without any probability at a lower end of 0."""
    above_zero = (
        jnp.full_like(row.mean, 1e-100) if family.tails and not family.support.low else None
    )
    return mass(family, row, above_zero, None).log_chance

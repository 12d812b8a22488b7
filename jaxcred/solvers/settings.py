"""Sets aside those of a user's JAX settings that were meant for the user's own programs."""

import contextlib
from collections.abc import Iterator

import jax

_GENERATOR = "threefry2x32"


@contextlib.contextmanager
def without_mesh() -> Iterator[None]:
    """Leave the mesh of `jax.set_mesh`, under which a program must use all of its devices."""
    is_set = not jax.sharding.get_abstract_mesh().empty
    with jax.set_mesh(None) if is_set else contextlib.nullcontext():
        yield


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """JAX's defaults for this thread, so that one call gives one result in every session.

    The solvers rely on broadcasting, pass through NaN on purpose, and move arrays from NumPy. The
    Poisson sampler needs the default generator.
    """
    with (
        jax.disable_jit(False),
        jax.default_prng_impl(_GENERATOR),
        jax.threefry_partitionable(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.debug_key_reuse(False),
        jax.check_tracer_leaks(False),
        jax.transfer_guard("allow"),
    ):
        yield


@contextlib.contextmanager
def table_settings() -> Iterator[None]:
    """The usual settings, in float64 and on the CPU: JAX takes most of a GPU's memory."""
    platforms = jax.config.values["jax_platforms"]
    device = "cpu" if not platforms or "cpu" in platforms else None
    with usual_settings(), jax.enable_x64(True), jax.default_device(device):
        yield


def threefry_key(key: jax.Array) -> jax.Array:
    """A key of any generator as one of JAX's default, which alone draws Poisson counts."""
    is_typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    key = key if is_typed else jax.random.wrap_key_data(key)
    if jax.random.key_impl(key) == _GENERATOR:
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), "uint32"), impl=_GENERATOR)

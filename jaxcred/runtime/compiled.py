"""Programs that are compiled once: kept in memory, and on disk for the next process."""

import functools
import hashlib
import math
import os
import pickle
import platform
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy
from jax.experimental import serialize_executable

from jaxcred.likelihoods.own_code import Digest, Foreign, describe, identities, is_foreign
from jaxcred.runtime import store
from jaxcred.runtime.garbage import collector_paused
from jaxcred.runtime.progress import interruptibly
from jaxcred.runtime.source import source_hash

# Up to this many numbers in an array, optimised machine code saves less than it costs to make.
SMALL = 20_000
# On the CPU, XLA's older code generator compiles in half the time, but its sums by group run at
# half the speed. Past this many rows, the running counts for more.
LARGE = 1_000_000
MEDIUM: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
QUICK = MEDIUM | {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 2,
}
_LONG = 600  # operations: a user's program of more, on few rows, is not worth optimising
_MOST_IN_MEMORY = 2048

_programs: dict[Any, Callable] = {}
_holding_user_code: set[Any] = set()  # names of programs, which need that code's identity too
_unknown_options: set[str] = set()
_making = threading.RLock()


def executable(
    function: Callable, tree: Any, static: dict, shapes: tuple, options: dict, device: Any = None
) -> Callable:
    """`function` as a program of its flattened arguments, whose shapes and dtypes are given."""
    name = (function, tree, tuple(static.items()), shapes, device)
    found = _programs.get(name)
    if found is not None:
        return found
    key: tuple = name
    if name in _holding_user_code or is_foreign(name[:3]):
        key = (name, *identities(name[:3]))
        if (found := _programs.get(key)) is not None:
            return found
    with _making:
        found = _programs.get(key) or _make(name, options)
        if len(_programs) >= _MOST_IN_MEMORY:
            del _programs[next(iter(_programs))]
            _holding_user_code.clear()
        if key is not name:
            _holding_user_code.add(name)
        _programs[key] = found
    return found


def _make(name: tuple, options: dict) -> Callable:
    function, tree, static, shapes, device = name
    device = device or jax.config.values["jax_default_device"] or jax.local_devices()[0]
    device = jax.local_devices(backend=device)[0] if isinstance(device, str) else device
    options = options if device.platform == "cpu" else {}

    def trace() -> Any:
        def flat(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(tree, leaves), **dict(static))

        place = jax.sharding.make_single_device_sharding(device)
        # Tracing makes many objects that all stay alive: collecting among them takes a fifth of it.
        with collector_paused():
            return jax.jit(flat).trace(
                *(jax.ShapeDtypeStruct(*each, sharding=place) for each in shapes)
            )

    lowered, folder = None, store.folder() if source_hash() else None
    try:
        identity = describe(name[:3])
    except Foreign:
        traced = trace()
        lowered = traced.lower()
        identity = [lowered.as_text(), str(lowered.out_tree)]
        if (
            options.items() >= MEDIUM.items()
            and identity[0].count("\n") > _LONG
            and max(map(math.prod, (s for s, _ in shapes))) < 2000
        ):
            options = QUICK
        hidden = "callback" in identity[0]  # an address in this process
        if "jax.const" in identity[0]:  # newer versions keep large constants out of the text
            trace_digest = Digest(traced.jaxpr)
            identity.append(trace_digest.text)
            hidden |= trace_digest.is_partial
        if hidden:
            folder = None
    key = program_key(identity, str(shapes), options, str(device), device.device_kind)
    if folder is not None and (content := store.read(folder, key)) is not None:
        try:
            return _load(content, len(shapes), device)
        except Exception:  # whatever is wrong with it, compiling gives the right program
            pass
    hits = _cache_hits()
    before, made = len(hits), _compile(lowered or trace().lower(), options)
    if folder is not None and len(hits) == before and source_hash() and not _passes_keys(made):
        try:
            code, _, results = serialize_executable.serialize(made)
            store.write(folder, key, pickle.dumps((code, results)))
        except Exception:  # not every program can be written down
            pass
    return made


def _passes_keys(program: Any) -> bool:
    """Loading such a program copies the random generator, and JAX's samplers then refuse it."""
    arrays = jax.tree.leaves((program.args_info, program.out_info))
    return any(jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key) for array in arrays)


@functools.cache
def _cache_hits() -> list[str]:
    """A list that gains an entry at each hit of JAX's compilation cache.

    A program from that cache would be written down without its machine code.
    """
    hits: list[str] = []

    def listen(event: str, **_: Any) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            hits.append(event)

    jax.monitoring.register_event_listener(listen)
    return hits


def _load(content: bytes, count: int, device: Any) -> Callable:
    # jaxlib binds LAPACK when a call is lowered, and a stored program is not.
    from jaxlib import lapack

    lapack.prepare_lapack_call("potrf_ffi", np.float64)
    code, results = pickle.loads(content)
    arguments = jax.tree.structure(((0,) * count, {}))
    return serialize_executable.deserialize_and_load(
        code, arguments, results, device.client, [device]
    )


def _compile(lowered: Any, options: dict) -> Any:
    """XLA does not promise to keep its options, so those that it refuses are dropped singly."""
    known = {name: value for name, value in options.items() if name not in _unknown_options}
    try:
        return interruptibly("compiling", functools.partial(lowered.compile, known))
    except jax.errors.JaxRuntimeError as error:
        refused = {name for name in known if name in str(error)}
        if not refused:
            raise
        _unknown_options.update(refused)
    return _compile(lowered, options)


def compiled(
    function: Callable, static_argnums: int | tuple[int, ...] = (), hot: bool = False
) -> Callable:
    """`jit(function)`, with compiler options that suit the size of each call's arrays.

    A `hot` function runs so often that it always gets optimised code.
    """
    plain = jax.jit(function, static_argnums=static_argnums)
    places = (static_argnums,) if isinstance(static_argnums, int) else static_argnums

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        leaves, tree = jax.tree.flatten(tuple(a for i, a in enumerate(args) if i not in places))
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return plain(*args)
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        static = {"function": function, "fixed": tuple((i, args[i]) for i in places)}
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        return executable(_with_static, tree, static, shapes, {} if hot else _suited(leaves))(
            *leaves
        )

    return call


def _suited(leaves: Sequence) -> dict:
    if any(len(leaf) > LARGE for leaf in leaves if leaf.ndim):
        return {}
    return QUICK if all(leaf.size <= SMALL for leaf in leaves) else MEDIUM


def _with_static(*args: Any, function: Callable, fixed: tuple[tuple[int, Any], ...]) -> Any:
    every = list(args)
    for place, value in sorted(fixed, key=lambda pair: pair[0]):
        every.insert(place, value)
    return function(*every)


@functools.cache
def _installation() -> str:
    import jaxlib

    versions = [package.__version__ for package in (jax, jaxlib, np, scipy)]
    return repr((versions, sys.version, _processor()))


def _processor() -> list[str]:
    names = ("model name", "flags", "Features", "CPU part", "CPU implementer")
    try:
        with Path("/proc/cpuinfo").open() as file:
            lines = file.read(8192).split("\n\n")[0].splitlines()
    except OSError:  # nothing says which instructions it has, so the machine stands for them
        return [platform.machine(), platform.processor(), platform.node()]
    return [platform.machine(), *(line for line in lines if line.startswith(names))]


def program_key(*parts: Any) -> str:
    """For the described `parts`, this source, these versions, this processor and these settings."""
    settings = sorted(
        (name, repr(value)) for name, value in jax.config.values.items() if "cache" not in name
    )
    everything = (source_hash(), _installation(), os.environ.get("XLA_FLAGS"), settings, parts)
    return hashlib.sha256(repr(everything).encode()).hexdigest()

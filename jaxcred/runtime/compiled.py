"""Programs that are compiled once: kept in memory, and on disk for the next process."""

import functools
import gc
import math
import pickle
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxcred.runtime import store
from jaxcred.runtime.keys import Foreign, describe, program_key
from jaxcred.runtime.progress import interruptibly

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
_foreign: set[Any] = set()  # the programs that hold a user's code
_unknown_options: set[str] = set()
_making = threading.RLock()


def executable(
    function: Callable, tree: Any, static: dict, shapes: tuple, options: dict, device: Any = None
) -> Callable:
    """`function` as a program of its flattened arguments, whose shapes and dtypes are given."""
    name = (function, tree, tuple(static.items()), shapes, device)
    found = _programs.get(name)
    if found is None:
        with _making:
            found = _programs.get(name) or _make(name, options)
            if len(_programs) >= _MOST_IN_MEMORY:
                del _programs[next(iter(_programs))]
            _programs[name] = found
    return found


def forget_users_programs() -> None:
    with _making:
        while _foreign:
            _programs.pop(_foreign.pop(), None)


def _make(name: tuple, options: dict) -> Callable:
    function, tree, static, shapes, device = name
    device = device or jax.config.values["jax_default_device"] or jax.local_devices()[0]
    device = jax.local_devices(backend=device)[0] if isinstance(device, str) else device
    options = options if device.platform == "cpu" else {}

    def lower() -> Any:
        def flat(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(tree, leaves), **dict(static))

        place = jax.sharding.make_single_device_sharding(device)
        # Tracing makes many objects that all stay alive: collecting among them takes a fifth of it.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return jax.jit(flat).lower(
                *(jax.ShapeDtypeStruct(*each, sharding=place) for each in shapes)
            )
        finally:
            if collecting:
                gc.enable()

    lowered, folder = None, store.folder()
    try:
        identity = describe(name[:3])
    except Foreign:
        _foreign.add(name)
        lowered = lower()
        identity = lowered.as_text(), str(lowered.out_tree)
        if (
            options.items() >= MEDIUM.items()
            and identity[0].count("\n") > _LONG
            and max(map(math.prod, (s for s, _ in shapes))) < 2000
        ):
            options = QUICK
        # A callback is an address in this process, and a hoisted constant is not in the text.
        if "callback" in identity[0] or getattr(
            jax.config, "jax_use_simplified_jaxpr_constants", False
        ):
            folder = None
    key = program_key(identity, str(shapes), options, str(device), device.device_kind)
    if folder is not None and (content := store.read(folder, key)) is not None:
        try:
            return _load(content, len(shapes), device)
        except Exception:  # whatever is wrong with it, compiling gives the right program
            pass
    hits = _cache_hits()
    before, made = len(hits), _compile(lowered or lower(), options)
    if folder is not None and len(hits) == before:
        try:
            code, _, results = serialize_executable.serialize(made)
            store.write(folder, key, pickle.dumps((code, results)))
        except Exception:  # not every program can be written down
            pass
    return made


@functools.cache
def _cache_hits() -> list[str]:
    """Those of JAX's own cache. A program from there is written down without its machine code."""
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

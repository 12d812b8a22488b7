"""What identifies a user's code: what it computes now, and never its name or its object.

A function may read a table or call a helper that has changed since it was compiled, as when a
notebook's cell is run again. So it is traced afresh in each call of the library, and known by a
digest of that trace: every operation and every constant, at any depth. Where a trace cannot show
what the code does, the digest is one that is never seen again, and the code is compiled anew.
"""

import contextlib
import functools
import hashlib
import itertools
import os
import re
import sys
import types
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeVar

import jax
import numpy as np
from jax.extend import core

from jaxcred.solvers.drivers import HOST
from jaxcred.support.exceptions import TRACED, JaxcredError

_OURS = ("jaxcred.", "jax.")
_OUR_FILES = tuple(
    f"{each}{os.sep}" for each in (Path(jax.__file__).parent, Path(__file__).parents[1])
)
_PLAIN = {type(None), bool, int, float, str}
_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")
_NO_DERIVATIVE = re.compile(
    r"Differentiation rule for '(\w+)'|(Betainc) gradient|(\w+ callbacks) do not support JVP"
)
_CALLED = {
    "igamma_grad_a": "gammainc or gammaincc, as in a gamma's cdf or sf (JAX's igamma_grad_a)",
    "betainc": "betainc, as in the cdf or sf of a beta or a t",
}
_MOST_KNOWN = 1024
_TRACING = jax.make_user_context()  # under a new value, JAX reuses no earlier trace
_TRACINGS = itertools.count()

Call = tuple[Any, int, Callable[..., Any]]  # a function, its count of numbers, and a call of it


class Owner(Protocol):
    """A family, link, law or correlation: a static value that holds functions."""

    def calls_to_trace(self) -> list[Call]: ...


Held = TypeVar("Held", bound=Owner)


class Foreign(Exception):
    """A value holds a user's code, which only its traced program can stand for."""


def parts(value: Any) -> tuple[Any, Any]:
    """What kind of static value this is, as plain data, and the values that it holds."""
    kind = type(value)
    if kind in _PLAIN or isinstance(value, np.dtype | np.generic):
        return value, ()
    if kind is jax.tree_util.PyTreeDef:
        return "tree", (value.node_data(), *value.children())
    if kind is dict:
        return "dict", value.items()
    # A subclass of a user's, such as a NamedTuple, may have methods of its own.
    if isinstance(value, tuple | list) and (kind in (tuple, list) or _is_ours(kind)):
        return kind.__name__, value
    if kind in (functools.partial, jax.tree_util.Partial):
        return "partial", (value.func, value.args, value.keywords)
    if kind is types.FunctionType:
        # A wrapper may have copied its name, but its code and its globals cannot be borrowed.
        if not f"{value.__globals__.get('__name__')}".startswith(_OURS):
            raise Foreign
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        place = value.__globals__["__name__"], _place(value.__code__)
        return place, (cells, value.__defaults__, value.__kwdefaults__)
    if isinstance(value, type) and (_is_ours(value) or value.__module__ == "builtins"):
        return (value.__module__, value.__name__), ()
    if (_is_ours(value) or isinstance(value, jax.numpy.ufunc)) and _is_published(value):
        return (value.__module__, value.__name__), ()
    if kind.__module__.startswith("jaxcred.") and hasattr(value, "__dict__"):
        return kind.__qualname__, vars(value).items()
    raise Foreign


def describe(value: Any) -> Any:
    """A static value as plain data, whose `repr` is the same in every process."""
    label, inside = parts(value)
    return (label, *map(describe, inside)) if inside else label


def _place(code: types.CodeType) -> tuple:
    """Two lambdas can share a name and a line."""
    return code.co_qualname, code.co_firstlineno, code.co_linetable


def _is_ours(value: Any) -> bool:
    return f"{getattr(value, '__module__', None)}".startswith(_OURS)


def _is_published(value: Any) -> bool:
    """Whether it is the very object that its module holds under its name, as `jnp.exp` is."""
    module = sys.modules.get(getattr(value, "__module__", ""))
    return getattr(module, getattr(value, "__name__", ""), None) is value


def is_foreign(value: Any) -> bool:
    try:
        describe(value)
    except Foreign:
        return True
    return False


class Digest:
    """Of a trace. Printing one would leave out the constants of any jitted helper in it."""

    def __init__(self, traced: core.ClosedJaxpr, captured: bool = True) -> None:
        """Without `captured`, the arrays that the function itself closes over are left out."""
        self.is_partial = False  # it holds a callback into Python, or a value that can change
        self.is_traced = False  # it closes over a value that JAX is tracing
        self.has_rule = False  # a user's own derivative, which shows only in a derivative's trace
        self.has_helper = False  # a user's jitted function or loop, whose trace JAX remembers
        self._hash = hashlib.sha256()
        if captured:
            self._add(traced, is_inner=False)
        else:
            self._add_operations(traced.jaxpr)
        self.text = self._hash.hexdigest()

    def _add(self, value: Any, is_inner: bool = True) -> None:
        if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            for constant in getattr(value, "consts", ()):
                self._add_array(constant)
            jaxpr = value.jaxpr if isinstance(value, core.ClosedJaxpr) else value
            self.has_helper |= is_inner and _is_users(jaxpr)
            self._add_operations(jaxpr)
        elif isinstance(value, tuple | list):
            for part in value:
                self._add(part)
        elif not (callable(value) or hasattr(value, "call_wrapped")):
            self._hash.update(_ADDRESS.sub("", f"{value!r},").encode())

    def _add_operations(self, jaxpr: core.Jaxpr) -> None:
        numbers = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def add_operands(operands: Sequence) -> None:
            for var in operands:
                if isinstance(var, core.Literal):
                    self._add_array(var.val)
                else:
                    self._hash.update(b"%d," % numbers[var])

        for eqn in jaxpr.eqns:
            name = eqn.primitive.name
            self.is_partial |= "callback" in name
            if name.startswith("custom_") and "call_jaxpr" in eqn.params:
                self.has_rule |= _is_users(eqn.params["call_jaxpr"].jaxpr)
            self._add([name, *eqn.params.items()])
            add_operands(eqn.invars)
            numbers.update(zip(eqn.outvars, itertools.count(len(numbers))))
        add_operands(jaxpr.outvars)

    def _add_array(self, constant: Any) -> None:
        if isinstance(constant, jax.core.Tracer | jax.Ref):
            self.is_partial = True
            self.is_traced |= isinstance(constant, jax.core.Tracer)
            return
        if jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key):
            constant = jax.random.key_data(constant)
        array = np.asarray(constant)
        self._hash.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())


def _is_users(jaxpr: core.Jaxpr) -> bool:
    source = f"{jaxpr.debug_info.func_src_info}"
    return not any(folder in source for folder in _OUR_FILES)


def _digests(count: int, call: Callable, slopes: bool = False) -> Iterator[Digest]:
    def total(*numbers: Any) -> Any:
        return jax.numpy.sum(call(*numbers))

    def trace() -> core.ClosedJaxpr:
        # A new function each time, since JAX remembers the trace of one that it has seen.
        fresh = jax.grad(total, tuple(range(count))) if slopes else lambda *numbers: call(*numbers)
        return jax.make_jaxpr(fresh)(*[np.float64(0.5)] * count)

    try:
        traced = trace()
    except Exception:  # where the function is used, that is reported in the user's terms
        return
    found = Digest(traced)
    if found.has_helper and not found.is_traced:  # it may read a table that has changed since
        with _TRACING(next(_TRACINGS)):
            remembered, found = found, Digest(trace())
        if found.text != remembered.text:
            _forget()
    yield found
    if found.has_rule and not slopes:
        yield from _digests(count, call, slopes=True)


_known: dict[Any, Any] = {}  # the last identity of each owner, and of any that equals it
_in_call: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()
_caches: list[Any] = []


def _once_a_call(value: Any, find: Callable[[], Any]) -> Any:
    """A user's code does not change while a table function runs."""
    if (host := HOST.get()) is None:
        return find()
    found = _in_call.setdefault(host, {})
    if id(value) not in found:
        found[id(value)] = find(), value  # which keeps its id from being used again
    return found[id(value)][0]


def identity(owner: Owner) -> Any:
    """Of the user's code that `owner` holds. If that has changed, JAX forgets its programs."""

    def find() -> tuple[tuple[str, ...], object]:
        is_subclass = not _is_ours(type(owner))
        calls = [call for call in owner.calls_to_trace() if is_subclass or is_foreign(call[0])]
        if not calls:
            return (), None
        with jax.enable_x64(True):
            digests = [each for _, count, call in calls for each in _digests(count, call)]
        if any(each.is_traced for each in digests):  # it must not outlive that trace
            if HOST.get() is not None:
                raise JaxcredError(TRACED.format(what="A function of the model closes over"))
            return (), object()
        in_doubt = not digests or any(each.is_partial for each in digests)
        return ("", *(each.text for each in digests)), object() if in_doubt else None

    texts, doubt = _once_a_call(owner, find)
    if texts and _known.setdefault(owner, texts) != texts:
        _known[owner] = texts
        _forget()
    elif len(_known) > _MOST_KNOWN:
        _known.clear()
        _forget()
    return texts, doubt


def current(owner: Held) -> Held:
    """`owner`, once no program remembers an older self of its code."""
    identity(owner)
    return owner


def identities(value: Any) -> list:
    """Of all of a user's code in a static value."""
    if hasattr(type(value), "calls_to_trace"):
        return [identity(value)]
    try:
        inside = parts(value)[1]
    except Foreign:  # nothing says how to call it, so it is new in each call of the library
        is_code = callable(value) and not isinstance(value, type)
        return [_once_a_call(value, object)] if is_code else []
    return [found for part in inside if type(part) not in _PLAIN for found in identities(part)]


def cached_while_current(function: Callable) -> Callable:
    """A cache for a function of families and laws."""
    cached = functools.lru_cache(64)(function)
    _caches.append(cached)
    return lambda *owners: cached(*map(current, owners))


@contextlib.contextmanager
def differentiating(family: str) -> Iterator[None]:
    """Puts JAX's errors for a function that has no derivative in the terms of a family's author."""
    try:
        yield
    except (NotImplementedError, ValueError) as error:
        found = None if isinstance(error, JaxcredError) else _NO_DERIVATIVE.search(str(error))
        if found is None:
            raise
        name = next(filter(None, found.groups())).lower()
        raise JaxcredError(
            f"The {family} family calls {_CALLED.get(name, name)}, which JAX cannot differentiate "
            "as often as a fit needs. For a tail probability, write the plain density and pass it "
            "to censored() or truncated(). Otherwise use other functions, or fix the parameter."
        ) from error


def _forget() -> None:
    # `jit` knows a static value by equality, and has no way to forget just one.
    jax.clear_caches()
    for cached in _caches:
        cached.cache_clear()

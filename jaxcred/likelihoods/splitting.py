"""Any log-density as two parts: the terms that hold the mean, and the rest.

The rest is often the costly part, such as a count's log-gammas, and a fit needs it far less often.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from jaxtyping import Array

_LONGEST = 200  # equations: values are worked out on demand, by recursion
Lazy = Callable[[], Any]


class _Parts(NamedTuple):
    """A value, and the two parts that add up to it. None is zero."""

    whole: Lazy
    varying: Lazy | None
    constant: Lazy | None


def density_part(function: Callable[[Array], Array], mean: Array, varying: bool) -> Array:
    """One part of `function(mean)`, for one row."""
    traced = jax.make_jaxpr(function)(mean)
    (found,) = _follow(traced, [_Parts(lambda: mean, lambda: mean, None)])
    part = found.varying if varying else found.constant
    return jnp.zeros_like(mean) if part is None else part()


def _fixed(value: Any) -> _Parts:
    return _Parts(lambda: value, None, lambda: value)


def _follow(traced: ClosedJaxpr, inputs: Sequence[_Parts]) -> list[_Parts]:
    jaxpr = traced.jaxpr
    if len(jaxpr.eqns) > _LONGEST:
        return _opaque(jaxpr_as_fun(traced), inputs, len(jaxpr.outvars))
    names = [*jaxpr.constvars, *jaxpr.invars]
    known = dict(zip(names, [*map(_fixed, traced.consts), *inputs], strict=True))

    def read(name: Any) -> _Parts:
        return _fixed(name.val) if isinstance(name, Literal) else known[name]

    for equation in jaxpr.eqns:
        operands = [read(name) for name in equation.invars]
        known.update(zip(equation.outvars, _step(jaxpr, equation, operands), strict=True))
    return [read(name) for name in jaxpr.outvars]


def _step(jaxpr: Jaxpr, equation: Any, operands: list[_Parts]) -> list[_Parts]:
    name = equation.primitive.name
    if name == "jit":
        return _follow(equation.params["jaxpr"], operands)

    def apply(*values: Any) -> Sequence:
        if not any(isinstance(p, ClosedJaxpr | Jaxpr) for p in equation.params.values()):
            found = equation.primitive.bind(*values, **equation.params)
            return found if equation.primitive.multiple_results else [found]
        given = {n: v for n, v in zip(equation.invars, values, strict=True) if _is_variable(n)}
        alone = jaxpr.replace(
            constvars=[],
            invars=list(given),
            outvars=equation.outvars,
            eqns=[equation],
            debug_info=jaxpr.debug_info._replace(arg_names=None, result_paths=None),
        )
        return jaxpr_as_fun(ClosedJaxpr(alone, []))(*given.values())

    found, linear = _opaque(apply, operands, len(equation.outvars)), _linear_in(name, operands)
    if found[0].varying is None or not any(operands[i].constant for i in linear):
        return found

    def part(which: int) -> Any:
        values = []
        for i, (operand, variable) in enumerate(zip(operands, equation.invars, strict=True)):
            lazy = operand[which] if i in linear else operand.whole
            values.append(lazy() if lazy else jnp.zeros(variable.aval.shape, variable.aval.dtype))
        return apply(*values)[0]

    varying, constant = (functools.cache(functools.partial(part, which)) for which in (1, 2))
    return [_Parts(found[0].whole, varying, constant)]


def _is_variable(name: Any) -> bool:
    return not isinstance(name, Literal)


def _linear_in(name: str, operands: list[_Parts]) -> Sequence[int]:
    """The operands in which the operation is linear, while the others are free of the mean."""
    moving = [i for i, operand in enumerate(operands) if operand.varying is not None]
    if name in ("add", "sub", "neg"):
        return range(len(operands))
    if name == "select_n" and 0 not in moving:
        return range(1, len(operands))
    return moving if (name == "mul" and len(moving) == 1) or (name, moving) == ("div", [0]) else ()


def _opaque(function: Callable, operands: Sequence[_Parts], count: int) -> list[_Parts]:
    outputs = functools.cache(lambda: function(*(operand.whole() for operand in operands)))
    moves = any(operand.varying is not None for operand in operands)
    wholes: list[Lazy] = [functools.partial(lambda i: outputs()[i], i) for i in range(count)]
    return [_Parts(w, w, None) if moves else _Parts(w, None, w) for w in wholes]


def count_operations(jaxpr: Jaxpr) -> int:
    inner = [p.jaxpr for e in jaxpr.eqns for p in e.params.values() if isinstance(p, ClosedJaxpr)]
    return len(jaxpr.eqns) + sum(map(count_operations, inner))

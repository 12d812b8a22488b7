"""Derivatives of a gradient, of any order and in any mode, by forward mode alone.

A scalar's derivative Dᵏ⁺¹f(x)[v₁, …, vₖ, ·] is symmetric in its directions. So its transpose in
any vᵢ is itself, with the cotangent in that place, and no loop has to be run backwards.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcred.solvers.batches import one_at_a_time
from jaxcred.solvers.drivers import Array


@dataclass(eq=False, repr=False)
class _Form:
    slope: Callable[[Sequence, Sequence], Array]  # of x with the constants, and of the directions
    count: int  # of x and the constants, which lead the operands

    def __repr__(self) -> str:
        return "form"  # two traces of one function must print alike


def gradient_slope(gradient: Callable, x: Array, constants: Any, direction: Array) -> Array:
    """The tangent of `gradient(x, constants)`, which must be some scalar's gradient in x.

    It may not close over a traced value, and the constants get no derivatives.
    """
    leaves, tree = jax.tree.flatten(constants)

    def slope(fixed: Sequence, directions: Sequence) -> Array:
        def along(x: Array, remaining: Sequence) -> Array:
            if not remaining:
                return gradient(x, jax.tree.unflatten(tree, fixed[1:]))
            return jax.jvp(partial(along, remaining=remaining[1:]), (x,), (remaining[0],))[1]

        return one_at_a_time(lambda: along(fixed[0], directions))

    return _slope.bind(x, *leaves, direction, form=_Form(slope, 1 + len(leaves)))


def _evaluate(*operands: Any, form: _Form) -> Array:
    return form.slope(operands[: form.count], operands[form.count :])


def _jvp(primals: Sequence, tangents: Sequence, *, form: _Form) -> tuple[Array, Any]:
    value = _slope.bind(*primals, form=form)
    terms = [
        _slope.bind(*primals[:i], tangents[i], *primals[i + 1 :], form=form)
        for i in range(form.count, len(primals))
        if type(tangents[i]) is not ad.Zero
    ]
    if type(tangents[0]) is not ad.Zero:
        terms.append(_slope.bind(*primals, tangents[0], form=form))
    if not terms:
        return value, ad.Zero(jax.typeof(value).to_tangent_aval())
    return value, sum(terms[1:], terms[0])


def _transpose(cotangent: Any, *operands: Any, form: _Form) -> list:
    (place,) = (i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand))
    found: list = [None] * len(operands)
    if type(cotangent) is not ad.Zero:
        found[place] = _slope.bind(*operands[:place], cotangent, *operands[place + 1 :], form=form)
    return found


def _batch(operands: Sequence, dims: Sequence, *, form: _Form) -> tuple[Array, int]:
    """x and every direction get the batch's axis, since any may stand in for another."""
    size = next(x.shape[dim] for x, dim in zip(operands, dims, strict=True) if dim is not None)
    leading = [
        jnp.broadcast_to(x, (size, *x.shape)) if dim is None else jnp.moveaxis(x, dim, 0)
        for x, dim in zip(operands, dims, strict=True)
    ]
    fixed = [leading[0], *operands[1 : form.count]]
    mapped = jax.vmap(form.slope, ([0, *dims[1 : form.count]], 0))
    batched = _Form(lambda fixed, directions: mapped(list(fixed), directions), form.count)
    return _slope.bind(*fixed, *leading[form.count :], form=batched), 0


_slope = Primitive("gradient_slope")
_slope.def_impl(_evaluate)
_slope.def_abstract_eval(lambda *operands, form: operands[0].update(weak_type=False))
mlir.register_lowering(_slope, mlir.lower_fun(_evaluate, multiple_results=False), cacheable=False)
ad.primitive_jvps[_slope] = _jvp
ad.primitive_transposes[_slope] = _transpose
batching.primitive_batchers[_slope] = _batch

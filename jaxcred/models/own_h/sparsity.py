"""Which second derivatives of a traced function can differ from zero, whatever its arguments.

Each array of the trace gets a sparse matrix, with a row for each element and a mark for each
variable that it depends on. An operation that is not linear marks pairs of variables in the
Hessian. A sum, or a loop's state, is a new variable that stands for others, and is written out only
if it ends up in a pair: so the cost is linear in the size of the trace. An operation that has no
rule here is taken to mix all that it is given.

Reference: Walther (2008), Computing sparse Hessians with automatic differentiation.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxcred.models.own_h.dependence import Dependence, Marks, selection

_FLAT = {"stop_gradient", "sign", "floor", "ceil", "round"}
_PIECEWISE_LINEAR = {
    *("add", "add_any", "sub", "neg", "convert_element_type", "copy", "device_put", "name"),
    *("select_n", "max", "min", "abs", "clamp", "rem", "reduce_precision", "sharding_constraint"),
}
_MOVES = {
    *("reshape", "squeeze", "broadcast_in_dim", "transpose", "rev", "slice", "pad", "tile"),
    *("concatenate", "split", "stack", "unstack", "gather", "dynamic_slice"),
    "dynamic_update_slice",
}
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}


class Known(NamedTuple):
    """What is known of one array of the trace."""

    shape: tuple[int, ...]
    marks: Marks = None  # None if it does not move with the variables
    value: Callable[[], Any] | None = None  # finds it, if it is the same in every call

    @classmethod
    def constant(cls, array: Any) -> "Known":
        is_traced = isinstance(array, jax.core.Tracer)
        return cls(np.shape(array), None, None if is_traced else lambda: array)

    @property
    def places(self) -> np.ndarray:
        return np.arange(math.prod(self.shape)).reshape(self.shape)


class Tracker(Dependence):
    """Follows the variables through a trace. `pattern` then gives the Hessian's entries."""

    has_unknown_index = False

    def follow(self, jaxpr: Any, inputs: Sequence[Known]) -> list[Known]:
        """The outputs. `inputs` start with the constants, unless the trace holds its own."""
        inputs = [*map(Known.constant, getattr(jaxpr, "consts", ())), *inputs]
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        found = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(var: Any) -> Known:
            return Known.constant(var.val) if isinstance(var, core.Literal) else found[var]

        for eqn in jaxpr.eqns:
            found.update(
                zip(eqn.outvars, self._step(eqn, list(map(read, eqn.invars))), strict=True)
            )
        return list(map(read, jaxpr.outvars))

    def _step(self, eqn: Any, inputs: list[Known]) -> list[Known]:
        name, params, avals = eqn.primitive.name, eqn.params, [var.aval for var in eqn.outvars]
        if name in _CALLS:
            return self.follow(params.get("jaxpr") or params["call_jaxpr"], inputs)
        if all(each.value for each in inputs):
            run = functools.cache(lambda: _bind(eqn, [_value(each) for each in inputs]))
            return [Known(a.shape, None, lambda k=k: run()[k]) for k, a in enumerate(avals)]  # type: ignore[misc]
        moves = [jnp.issubdtype(aval.dtype, jnp.inexact) for aval in avals]
        if name in _FLAT or not any(moves) or all(each.marks is None for each in inputs):
            return [Known(aval.shape) for aval in avals]
        marks = self._marks(eqn, inputs)
        return [
            Known(a.shape, m if f else None) for a, m, f in zip(avals, marks, moves, strict=True)
        ]

    def _marks(self, eqn: Any, inputs: list[Known]) -> list[Marks]:
        name, params, first = eqn.primitive.name, eqn.params, inputs[0]
        shapes = [var.aval.shape for var in eqn.outvars]
        if name in _PIECEWISE_LINEAR | {"mul", "div"} and len(shapes) == 1:
            return [self._elementwise(name, inputs, shapes[0])]
        if name in _MOVES:
            return self._moved(eqn, inputs)
        if name in ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod"):
            total = self._summed(first, params["axes"])
            return [self.curved(total.marks) if name == "reduce_prod" else total.marks]
        if name in ("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"):
            marks = self._mixed(first, [params["axis"]]).marks
            return [marks if name == "cumsum" else self.curved(marks)]
        if name in ("scatter", "scatter-add", "scatter_add", "scatter-sub") and inputs[1].value:
            return [self._scattered(params, *inputs)]
        if name == "dot_general":
            return [self._matrix_product(*inputs, *params["dimension_numbers"])]
        if name == "conv_general_dilated" and (inputs[0].marks is None or inputs[1].marks is None):
            return [self._convolved(eqn, inputs)]
        if name == "triangular_solve":
            matrix = self._summed(first, [-2, -1])
            around = _spread(matrix._replace(shape=(*matrix.shape, 1, 1)), shapes[0])
            marks = self.union([around, self._mixed(inputs[1], [-1 - params["left_side"]]).marks])
            self.pair(around, marks)
            return [marks]
        if name in ("cholesky", "lu"):
            return [self.curved(self._mixed(first, [-2, -1]).marks), None, None][: len(shapes)]
        if name == "custom_linear_solve":
            sizes = params["const_lengths"]
            before = sizes.matvec + sizes.vecmat
            given = inputs[before : before + sizes.solve] + inputs[sum(sizes) :]
            return [each.marks for each in self.follow(params["jaxprs"].solve, given)]
        if name == "cond":
            branches = [self.follow(branch, inputs[1:]) for branch in params["branches"]]
            return [self.union([x.marks for x in each]) for each in zip(*branches, strict=True)]
        if name == "scan":
            return self._scanned(eqn, inputs)
        if name == "bcoo_dot_general" and first.marks is None and inputs[1].value:
            inner, batch = params["dimension_numbers"]
            if inputs[1].shape[1:] == (2,) and len(inner[0]) == 1 and not batch[0]:
                return [self._sparse_product(inputs[1], inputs[2], inner, shapes[0])]
        if _is_elementwise(eqn):
            return [self.curved(self._elementwise(name, inputs, shapes[0]))] * len(shapes)
        totals = [self._summed(each, range(len(each.shape))).marks for each in inputs]
        everything = Known((), self.curved(self.union(totals)))
        return [_spread(everything, shape) for shape in shapes]

    def _elementwise(self, name: str, inputs: list[Known], shape: tuple[int, ...]) -> Marks:
        each = [_spread(one, shape) for one in inputs]
        marks = self.union(each)
        if name == "mul":
            self.pair(*each)
        elif name == "div":
            self.pair(each[1], marks)
        return marks

    def _summed(self, array: Known, axes: Any) -> Known:
        axes = [axis % len(array.shape) for axis in axes]
        kept = tuple(size for axis, size in enumerate(array.shape) if axis not in axes)
        if array.marks is None:
            return Known(kept)
        targets = np.broadcast_to(np.expand_dims(Known(kept).places, axes), array.shape)
        sums = selection(targets, array.places, math.prod(kept), targets.size) @ array.marks
        return Known(kept, self.stand_ins(sums))

    def _mixed(self, array: Known, axes: Any) -> Known:
        """Each element with the marks of all those along `axes`."""
        total = self._summed(array, axes)
        thin = np.expand_dims(total.places, [axis % len(array.shape) for axis in axes]).shape
        return Known(array.shape, _spread(total._replace(shape=thin), array.shape))

    def _moved(self, eqn: Any, inputs: list[Known]) -> list[Marks]:
        """An operation that only moves elements is run on their numbers. 0 stands for none."""
        name, params = eqn.primitive.name, eqn.params
        count = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}.get(name, len(inputs))
        arrays, indices = inputs[:count], inputs[count:]
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return [arrays[0].marks]
        if not all(index.value for index in indices):  # so it may be any along the indexed axes
            self.has_unknown_index = True
            if name == "dynamic_update_slice":
                whole = self._summed(arrays[1], range(len(arrays[1].shape)))
                return [self.union([arrays[0].marks, _spread(whole, arrays[0].shape)])]
            unknown = [axis for axis, index in enumerate(indices) if not index.value]
            axes = params["dimension_numbers"].start_index_map if name == "gather" else unknown
            arrays = [self._mixed(arrays[0], axes)]
        numbers, blocks, start = [], [], 1
        for array in arrays:
            numbers.append((array.places + start).astype(np.int32) * (array.marks is not None))
            if array.marks is not None:
                blocks.append(array.marks)
                start += array.marks.shape[0]
        pairs = zip(indices, eqn.invars[count:], strict=True)
        at = [_value(i) if i.value else np.zeros(i.shape, var.aval.dtype) for i, var in pairs]
        moved = _bind(eqn, [*numbers, *at], **({"fill_value": 0} if name == "gather" else {}))
        stacked = self.stacked([self.none(1), *blocks])
        return [stacked[np.asarray(each).ravel()] for each in moved]

    def _scattered(self, params: dict, array: Known, indices: Known, updates: Known) -> Marks:
        if updates.marks is None:
            return array.marks

        def added(updates: Any) -> Any:
            given = _value(indices), updates, params["dimension_numbers"]
            return jax.lax.scatter_add(jnp.zeros(array.shape), *given, mode=params["mode"])

        with jax.enable_x64(True):  # the transpose fetches each update's target
            fetch = jax.linear_transpose(added, np.zeros(updates.shape))
            targets = np.asarray(fetch(array.places + 1.0)[0]).astype(np.intp)
        sums = selection(targets, updates.places, array.places.size + 1, targets.size)[1:]
        return self.union([array.marks, self.stand_ins(sums @ updates.marks)])

    def _matrix_product(self, left: Known, right: Known, inner: tuple, batch: tuple) -> Marks:
        """Of matrices. The zeros of a constant factor, such as a design of dummies, count."""

        def as_stack(array: np.ndarray, side: int) -> np.ndarray:
            """With the axes (batch, outer, inner)."""
            outer = [k for k in range(array.ndim) if k not in (*inner[side], *batch[side])]
            groups = batch[side], outer, inner[side]
            sizes = [math.prod(array.shape[k] for k in group) for group in groups]
            return array.transpose([k for group in groups for k in group]).reshape(sizes)

        sides = left, right
        places = [as_stack(array.places, side) for side, array in enumerate(sides)]
        stacks = [
            Known(at.shape, None if array.marks is None else array.marks[at.ravel()])
            for array, at in zip(sides, places, strict=True)
        ]
        result = Known((*places[0].shape[:2], places[1].shape[1]))
        if left.marks is not None and right.marks is not None:
            self.pair(*(self._summed(stack, [1]).marks for stack in stacks))
        parts = []
        for side, stack in enumerate(stacks):
            if stack.marks is None:
                continue
            if sides[1 - side].value:
                b, other, k = np.nonzero(as_stack(np.asarray(_value(sides[1 - side])), 1 - side))
                targets = (result.places if side else result.places.mT)[b, other]
                sums = selection(
                    targets, stack.places[b, :, k], result.places.size, places[side].size
                )
                parts.append(self.stand_ins(sums @ stack.marks))
            else:
                total = self._summed(stack, [2])
                thin = np.expand_dims(total.places, 2 - side).shape
                parts.append(_spread(total._replace(shape=thin), result.shape))
        return self.union(parts)

    def _sparse_product(self, cells: Known, right: Known, inner: tuple, shape: tuple) -> Marks:
        """Of one of JAX's sparse matrices, which has entries in these `cells`, and an array."""
        (axis,), (along,) = inner
        at, sources = np.asarray(_value(cells)), np.moveaxis(right.places, along, 0)
        at = at[(at[:, axis] < len(sources)) & (at[:, 1 - axis] < shape[0])]  # the rest is padding
        targets = Known(shape).places[at[:, 1 - axis]]
        sums = selection(targets, sources[at[:, axis]], math.prod(shape), sources.size)
        return self.stand_ins(sums @ right.marks)

    def _convolved(self, eqn: Any, inputs: list[Known]) -> Marks:
        """With a kernel that is free of the variables, one of its taps at a time."""
        side = int(inputs[0].marks is None)
        signal, kernel = inputs[side], inputs[1 - side]
        stacked, parts = self.stacked([self.none(1), signal.marks]), []
        with jax.enable_x64(True):
            for tap in range(kernel.places.size):
                operands = [signal.places + 1.0, 1.0 * (kernel.places == tap)][:: 1 - 2 * side]
                numbers = _bind(eqn, operands, preferred_element_type=None)[0]
                parts.append(stacked[np.rint(numbers).astype(np.intp).ravel()])
        return self.union(parts)

    def _scanned(self, eqn: Any, inputs: list[Known]) -> list[Marks]:
        """All steps at once. Each step's state is a new variable, defined by the step before."""
        body, length, reverse = (eqn.params[key] for key in ("jaxpr", "length", "reverse"))
        pairs = zip(eqn.outvars, body.out_avals, strict=True)
        carried = sum(whole.aval.ndim == each.ndim for whole, each in pairs)
        shared = sum(x.aval.ndim == y.ndim for x, y in zip(eqn.invars, body.in_avals, strict=True))
        fixed, starts = shared - carried, inputs[shared - carried : shared]
        step = core.jaxpr_as_fun(body)

        @functools.cache
        def history() -> list:
            """Each step's state. Only the parts that no unknown input reaches are right."""
            pairs = zip(inputs, eqn.invars, strict=True)
            given = [
                _value(x) if x.value else np.zeros(x.shape, var.aval.dtype) for x, var in pairs
            ]

            def recorded(state: list, item: list) -> tuple[list, list]:
                return step(*given[:fixed], *state, *item)[:carried], state

            return jax.lax.scan(recorded, given[fixed:shared], given[shared:], length, reverse)[1]

        is_known = [each.value is not None for each in inputs]
        for _ in starts:  # a counter is known, and so are the places that it indexes
            probes = [
                Known(aval.shape, None, history if known else None)
                for aval, known in zip(body.in_avals, is_known, strict=True)
            ]
            for k, output in enumerate(self.follow(body, probes)[:carried]):
                is_known[fixed + k] &= output.value is not None
        states = []
        for k, start in enumerate(starts):
            moves = jnp.issubdtype(body.out_avals[k].dtype, jnp.inexact) and not is_known[fixed + k]
            marks = self.undefined(length * start.places.size) if moves else None
            value = (lambda k=k: history()[k]) if is_known[fixed + k] else None
            states.append(Known((length, *start.shape), marks, value))

        axes = [None] * fixed + [0] * (len(inputs) - fixed)
        avals = [
            jax.ShapeDtypeStruct((length,) * (axis == 0) + aval.shape, aval.dtype)
            for aval, axis in zip(body.in_avals, axes, strict=True)
        ]
        together = jax.make_jaxpr(jax.vmap(step, tuple(axes), axis_size=length))(*avals)
        outputs = [
            x.marks for x in self.follow(together, inputs[:fixed] + states + inputs[shared:])
        ]
        for k, (start, state) in enumerate(zip(starts, states, strict=True)):
            if state.marks is not None:
                size = start.places.size
                first = self.none(size) if start.marks is None else start.marks
                later = self.none(length * size) if outputs[k] is None else outputs[k]
                every = self.stacked([later, first] if reverse else [first, later])
                self.define(state.marks, every[size:] if reverse else every[: length * size])
                outputs[k] = every[:size] if reverse else every[length * size :]
        return outputs


def _is_elementwise(eqn: Any) -> bool:
    """Whether the operation also takes single numbers, as `exp` does and no sort or solve can."""
    operands = [var.aval for var in eqn.invars]
    numbers = [jax.ShapeDtypeStruct((), aval.dtype) for aval in operands]
    try:
        results = jax.eval_shape(lambda *numbers: _bind(eqn, list(numbers)), *numbers)
        shape = np.broadcast_shapes(*(aval.shape for aval in operands))
    except Exception:  # each operation refuses a shape in its own way
        return False
    return all(
        result.shape == () and var.aval.shape == shape
        for result, var in zip(results, eqn.outvars, strict=True)
    )


def _value(array: Known) -> Any:
    assert array.value is not None
    return array.value()


def _spread(array: Known, shape: tuple[int, ...]) -> Marks:
    """The marks of an array that is broadcast to `shape`."""
    if array.marks is None or array.shape == shape:
        return array.marks
    return array.marks[np.broadcast_to(array.places, shape).ravel()]


def _bind(eqn: Any, operands: list, **changes: Any) -> list:
    found = eqn.primitive.bind(*operands, **eqn.params | changes)
    return found if eqn.primitive.multiple_results else [found]

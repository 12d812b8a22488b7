"""The Python inside a formula, such as `log(x)`: checked against a list, then evaluated.

Only columns, arithmetic and the listed transforms can appear, so a formula from a saved file runs
no code of that file's choosing.
"""

import ast
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from jaxcred.tables import limits
from jaxcred.tables.columns import is_numeric, numbers
from jaxcred.tables.errors import JaxcredError, plain, quoted

_ELEMENTWISE = (
    *("abs", "ceil", "clip", "cos", "digitize", "exp", "expm1", "floor", "isin", "log", "log10"),
    *("log1p", "log2", "maximum", "minimum", "power", "round", "sign", "sin", "sqrt", "square"),
    *("tanh", "where"),
)
_BASES = ("bs", "cc", "cr", "poly")
_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly", "SAS")
_PATSY_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")


def _cut(values: pd.Series, edges: list[float], right: bool = True) -> pd.Series:
    """Bands between given edges. A count of bands would move the edges at prediction."""
    return pd.cut(values, list(edges), right=right).cat.rename_categories(str)


FUNCTIONS: dict[str, Any] = {
    **{prefix + name: getattr(np, name) for name in _ELEMENTWISE for prefix in ("", "np.")},
    **{name: TRANSFORMS[name] for name in (*_BASES, *_PATSY_CONTRASTS)},
    **{name: TRANSFORMS[name] for name in ("C", "I", "center", "scale", "standardize")},
    **{f"contr.{name}": getattr(TRANSFORMS["contr"], name) for name in _CONTRASTS},
    **{"factor": TRANSFORMS["C"], "as.factor": TRANSFORMS["C"], "cut": _cut, "pd.cut": _cut},
    **{"pmin": np.minimum, "pmax": np.maximum, "cbind": lambda a, b: np.column_stack([a, b])},
}
_CONSTANTS = (
    {"np.pi": np.pi, "np.inf": np.inf}
    | {name: value for name, value in FUNCTIONS.items() if name.startswith("contr.")}
    | {name: FUNCTIONS[name] for name in _PATSY_CONTRASTS}
)
_OPERATORS: tuple[Any, ...] = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
    *(ast.UAdd, ast.USub, ast.Invert, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)


class Expression:
    """One factor of a formula. It keeps what a transform such as `center` learns at first."""

    def __init__(self, text: str, is_name: bool = False) -> None:
        self.text = text
        self._state: dict[str, Any] = {}
        self._objects: dict[str, Any] = {}
        self._inputs: dict[str, tuple[str, bool]] = {}  # alias: column, and whether as labels
        self._quoted: list[str] = []
        self._code: str | None = None
        if is_name or re.fullmatch(r"`[^`]+`|[^\W\d][\w.]*", text):
            self._input(text if is_name else text.strip("`"), as_labels=True)
            return
        try:
            source = re.sub(r"`([^`]*)`", self._stand_in, text).replace("as.factor(", "factor(")
            self._code = ast.unparse(self._checked(ast.parse(source.strip(), mode="eval").body))
        except JaxcredError:
            raise
        except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError):
            raise self._refused("it is not a valid expression") from None
        if not self._inputs:
            raise self._refused("it uses no column")

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self._inputs.values()))

    @property
    def is_column(self) -> bool:
        return self._code is None

    def evaluate(self, frame: pd.DataFrame) -> Any:
        if self._code is None:
            return frame[self.columns[0]]
        # Arithmetic is in float64, where a power of a large integer cannot wrap around.
        inputs = {
            alias: frame[name]
            if as_labels or not is_numeric(frame[name]) or frame[name].dtype == bool
            else pd.Series(numbers(frame[name], name), frame.index)
            for alias, (name, as_labels) in self._inputs.items()
        }
        try:
            with np.errstate(all="ignore"):
                return stateful_eval(self._code, inputs | self._objects, None, self._state, None)
        except Exception as error:  # the transforms raise every kind
            raise self._refused(plain(str(error).split("\n")[0], 150)) from None

    def _refused(self, reason: str) -> JaxcredError:
        return JaxcredError(f"Cannot use {quoted(self.text)} in a formula: {reason.rstrip('.')}.")

    def _stand_in(self, found: re.Match) -> str:
        self._quoted.append(found[1])
        return f"__quoted_{len(self._quoted) - 1}__"

    def _input(self, name: str, as_labels: bool) -> ast.Name:
        alias = f"column_{len(self._inputs)}"
        self._inputs[alias] = (name, as_labels)
        return ast.Name(alias)

    def _object(self, value: Any) -> ast.Name:
        alias = f"object_{len(self._objects)}"
        self._objects[alias] = value
        return ast.Name(alias)

    def _dotted(self, node: ast.expr) -> str:
        if isinstance(node, ast.Attribute):
            return f"{self._dotted(node.value)}.{node.attr}"
        if not isinstance(node, ast.Name):
            raise self._refused("only columns, numbers and the listed transforms are allowed")
        names = {f"__quoted_{i}__": name for i, name in enumerate(self._quoted)}
        return names.get(node.id, node.id)

    def _checked(self, node: ast.expr, as_labels: bool = False) -> ast.expr:
        """A copy of the tree in which every name is an alias of a column or a listed object."""
        match node:
            case ast.Constant(value=int() | float() | str() | None):
                return node
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return ast.List([self._checked(item) for item in items])
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return ast.UnaryOp(op, self._operand(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return ast.BinOp(self._operand(left), op, self._operand(right))
            case ast.Compare(left=left, ops=[op], comparators=[right]) if isinstance(
                op, _OPERATORS
            ):
                return ast.Compare(self._checked(left), [op], [self._checked(right)])
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return self._input(name, as_labels)
            case ast.Call():
                return self._call(node)
        name = self._dotted(node)
        return (
            self._object(_CONSTANTS[name]) if name in _CONSTANTS else self._input(name, as_labels)
        )

    def _operand(self, node: ast.expr) -> ast.expr:
        """Numbers become floats: Python's integers would let `9**9**9` run for ever."""
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return ast.Constant(float(node.value))
        if isinstance(node, ast.Constant | ast.List | ast.Tuple):
            raise self._refused("arithmetic needs numbers or columns")
        return self._checked(node)

    def _call(self, node: ast.Call) -> ast.Call:
        name = self._dotted(node.func)
        function: Callable | None = FUNCTIONS.get(name)
        if function is None:
            raise self._refused(
                f"{quoted(name)} is not a listed transform, so put its result in a column first"
            )
        if any(word.arg is None or word.arg.startswith("_") for word in node.keywords):
            raise self._refused("it has an argument that is not allowed")
        if name in _BASES:
            self._check_basis(node)
        labels = function is TRANSFORMS["C"]
        arguments = [self._checked(arg, labels and i == 0) for i, arg in enumerate(node.args)]
        keywords = [ast.keyword(word.arg, self._checked(word.value)) for word in node.keywords]
        return ast.Call(self._object(function), arguments, keywords)

    def _check_basis(self, node: ast.Call) -> None:
        sizes = [word.value for word in node.keywords if word.arg in ("df", "degree", "knots")]
        for size in node.args[1:4] + sizes:
            count = len(size.elts) if isinstance(size, ast.List | ast.Tuple) else None
            if isinstance(size, ast.Constant) and isinstance(size.value, int | None):
                count = size.value or 0
            if count is None or count > limits.BASIS_COLUMNS:
                limit = limits.BASIS_COLUMNS
                raise self._refused(f"its size must be a whole number within the limit of {limit}")

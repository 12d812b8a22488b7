"""The Python inside a formula, such as `log(x)`: checked against a list, then evaluated.

Only columns, arithmetic and the listed transforms can appear, so a formula from a saved file runs
no code of that file's choosing.
"""

import ast
import re
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_eval

from jaxcred.formulas.transforms import (
    CONSTANTS,
    CONTRASTS,
    FUNCTIONS,
    are_equal,
    as_number,
    as_truth,
    is_in,
    only_levels,
)
from jaxcred.tables import limits
from jaxcred.tables.errors import JaxcredError, plain, quoted

_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)
_ORDER = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_NOT_ALLOWED = "only columns, numbers and the listed transforms are allowed"


class Expression:
    """One factor of a formula. It keeps what a transform such as `center` learns at first."""

    def __init__(self, text: str, is_name: bool = False) -> None:
        self.text = text
        self._state: dict[str, Any] = {}
        self._objects: dict[str, Any] = {}
        self._inputs: dict[str, str] = {}  # each column by its alias
        self._quoted: list[str] = []
        self._code: str | None = None
        if is_name or re.fullmatch(r"`[^`]+`|[^\W\d][\w.]*", text):
            self._input(text if is_name else text.strip("`"))
            return
        if len(text) > limits.FORMULA_CHARACTERS:
            raise self._refused(f"it is over the limit of {limits.FORMULA_CHARACTERS:,} characters")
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
        return list(dict.fromkeys(self._inputs.values()))

    @property
    def is_column(self) -> bool:
        return self._code is None

    def evaluate(self, frame: pd.DataFrame) -> Any:
        if self._code is None:
            return frame[self.columns[0]]
        inputs = {alias: frame[name] for alias, name in self._inputs.items()}
        try:
            with np.errstate(all="ignore"):
                value = stateful_eval(self._code, inputs | self._objects, None, self._state, None)
        except JaxcredError:
            raise
        except Exception as error:  # the transforms raise every kind
            raise self._refused(plain(str(error).split("\n")[0], 150)) from None
        # A comparison would turn a missing value into False.
        if type(value) in (pd.Series, np.ndarray) and value.shape == (len(frame),):
            missing = frame[self.columns].isna().any(axis=1).to_numpy()
            if missing.any() and value.dtype.kind in "biuf":
                return np.where(missing, np.nan, value)
        return value

    def _refused(self, reason: str) -> JaxcredError:
        return JaxcredError(f"Cannot use {quoted(self.text)} in a formula: {reason.rstrip('.')}.")

    def _stand_in(self, found: re.Match) -> str:
        self._quoted.append(found[1])
        return f"__quoted_{len(self._quoted) - 1}__"

    def _input(self, name: str) -> ast.Name:
        alias = f"column_{len(self._inputs)}"
        self._inputs[alias] = name
        return ast.Name(alias)

    def _object(self, value: Any) -> ast.Name:
        alias = f"object_{len(self._objects)}"
        self._objects[alias] = value
        return ast.Name(alias)

    def _dotted(self, node: ast.expr) -> str:
        if isinstance(node, ast.Attribute):
            return f"{self._dotted(node.value)}.{node.attr}"
        if not isinstance(node, ast.Name):
            raise self._refused(_NOT_ALLOWED)
        names = {f"__quoted_{i}__": name for i, name in enumerate(self._quoted)}
        return names.get(node.id, node.id)

    def _apply(self, function: Any, *arguments: ast.expr) -> ast.Call:
        return ast.Call(self._object(function), list(arguments), [])

    def _checked(self, node: ast.expr) -> ast.expr:
        """A copy of the tree in which every name is an alias of a column or a listed object."""
        match node:
            case ast.Constant(value=int() | float() as number):
                return self._object(np.float64(number))
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() as op, operand=operand):
                return ast.UnaryOp(op, self._number(operand))
            case ast.UnaryOp(op=ast.Invert(), operand=operand):
                return ast.UnaryOp(ast.Invert(), self._truth(operand))
            case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr() as op, right=right):
                return ast.BinOp(self._truth(left), op, self._truth(right))
            case ast.BinOp(left=left, op=op, right=right) if isinstance(op, _ARITHMETIC):
                return ast.BinOp(self._number(left), op, self._number(right))
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                return self._comparison(left, op, right)
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return self._input(name)
            case ast.Call():
                return self._call(node)
        name = self._dotted(node)
        return self._object(CONSTANTS[name]) if name in CONSTANTS else self._input(name)

    def _number(self, node: ast.expr) -> ast.expr:
        return self._apply(as_number, self._checked(node))

    def _truth(self, node: ast.expr) -> ast.expr:
        return self._apply(as_truth, self._checked(node))

    def _comparison(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> ast.expr:
        if isinstance(op, _ORDER):
            if _is_text(left) or _is_text(right):  # of an ordered category
                return ast.Compare(self._value(left), [op], [self._value(right)])
            return ast.Compare(self._number(left), [op], [self._number(right)])
        if not isinstance(op, ast.Eq | ast.NotEq):
            raise self._refused(_NOT_ALLOWED)
        left, right = (right, left) if isinstance(left, ast.Constant) else (left, right)
        if not isinstance(right, ast.Constant) or isinstance(right.value, bool):
            equal = self._apply(are_equal, self._checked(left), self._checked(right))
        else:
            equal = self._apply(is_in, self._checked(left), self._object([self._literal(right)]))
        return equal if isinstance(op, ast.Eq) else ast.UnaryOp(ast.Invert(), equal)

    def _value(self, node: ast.expr) -> ast.expr:
        return self._object(self._literal(node)) if _is_text(node) else self._checked(node)

    def _literal(self, node: ast.expr, in_list: bool = False) -> Any:
        """A number, a text, None, or a flat list of those."""
        match node:
            case ast.Constant(value=int() | float() | str() | None):
                return node.value
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                if isinstance(value := self._literal(operand), int | float):
                    return -value
            case ast.List(elts=items) | ast.Tuple(elts=items) if not in_list:
                return [self._literal(item, in_list=True) for item in items]
            case ast.Name() | ast.Attribute() if self._dotted(node) in CONSTANTS:
                return CONSTANTS[self._dotted(node)]
        raise self._refused("a transform's settings must be written out, as numbers or text")

    def _call(self, node: ast.Call) -> ast.Call:
        name = self._dotted(node.func)
        if name not in FUNCTIONS:
            raise self._refused(
                f"{quoted(name)} is not a listed transform, so put its result in a column first"
            )
        function, roles = FUNCTIONS[name]
        if not 0 < len(node.args) <= len(roles) or any(w.arg not in roles for w in node.keywords):
            raise self._refused(f"{name} takes the arguments {', '.join(roles)}")
        arguments = list(map(self._argument, node.args, roles.values()))
        keywords = [
            ast.keyword(word.arg, self._argument(word.value, roles[str(word.arg)]))
            for word in node.keywords
        ]
        for word in keywords:
            if word.arg == "levels":
                arguments[0] = self._apply(only_levels, arguments[0], word.value)
        return ast.Call(self._object(function), arguments, keywords)

    def _argument(self, node: ast.expr, role: str) -> ast.expr:
        if role == "number" or (role == "bound" and ast.unparse(node) != "None"):
            return self._number(node)
        if role in ("labels", "value"):
            return self._value(node)
        if role == "contrast":
            return self._contrast(node)
        value = self._literal(node)
        if isinstance(value, list) != (role == "list") and role != "size":
            needed = "a list, such as [18, 25, 65]," if role == "list" else "a single value"
            raise self._refused(f"it needs {needed} in place of {quoted(ast.unparse(node))}")
        size = len(value) if isinstance(value, list) else value or 0
        if role == "size" and not (isinstance(size, int) and abs(size) <= limits.BASIS_COLUMNS):
            limit = limits.BASIS_COLUMNS
            raise self._refused(f"its size must be a whole number within the limit of {limit}")
        return self._object(value)

    def _contrast(self, node: ast.expr) -> ast.expr:
        call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
        is_name = isinstance(call.func, ast.Name | ast.Attribute)
        contrast = CONTRASTS.get(self._dotted(call.func)) if is_name else None
        if contrast is None or any(word.arg is None for word in call.keywords):
            raise self._refused("its contrast must be one such as Treatment('base') or Sum")
        arguments: list[ast.expr] = [self._object(self._literal(arg)) for arg in call.args]
        keywords = [ast.keyword(w.arg, self._object(self._literal(w.value))) for w in call.keywords]
        return ast.Call(self._object(contrast), arguments, keywords)


def _is_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)

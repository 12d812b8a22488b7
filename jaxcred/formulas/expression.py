"""The code inside a formula, such as `log(x)`: checked against a list, then evaluated.

Only columns, arithmetic and the listed transforms can appear, so a formula from a saved file runs
no code of that file's choosing.
"""

import ast
import functools
import operator
import re
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.utils.stateful_transforms import stateful_eval

from jaxcred.formulas import dialect, format_one, logic
from jaxcred.formulas.transforms import CONSTANTS, CONTRASTS, FUNCTIONS, SETTINGS, WITHOUT_MISSING
from jaxcred.tables import limits
from jaxcred.tables.errors import JaxcredError, plain, quoted

_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)
_ORDER = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_NOT_ALLOWED = "only columns, numbers and the listed transforms are allowed"


class Expression:
    """One factor of a formula. It keeps what a transform such as `center` learns at first.

    `legacy` reads it as a fit saved in format 1 did.
    """

    def __init__(self, text: str, is_name: bool = False, legacy: bool = False) -> None:
        self.text, self._legacy = text, legacy
        self.text_columns: list[str] = []  # where text must not be taken for a factor
        self._state: dict[str, Any] = {}
        self._objects: dict[str, Any] = {}
        self._inputs: dict[str, str] = {}  # each column by its alias
        self._optional: set[str] = set()  # the aliases that a row may do without
        self._code: str | None = None
        if is_name or re.fullmatch(r"`[^`]+`|[^\W\d][\w.]*", text):
            self._input(text if is_name else text.strip("`"))
            return
        if len(text) > limits.FORMULA_CHARACTERS:
            raise self._refused(f"it is over the limit of {limits.FORMULA_CHARACTERS:,} characters")
        try:
            self._code = ast.unparse(self._checked(dialect.parse(text, python_rules=legacy)))
        except JaxcredError:
            raise
        except dialect.BracketsNeeded as error:
            raise self._refused(str(error)) from None
        except dialect.UNREADABLE:
            raise self._refused("it is not a valid expression") from None
        if not self._inputs:
            raise self._refused("it uses no column")

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self._inputs.values()))

    @property
    def required_columns(self) -> list[str]:
        """The columns without which a row has no value. As in R, a choice may not need others."""
        return list(dict.fromkeys(v for k, v in self._inputs.items() if k not in self._optional))

    @property
    def is_column(self) -> bool:
        return self._code is None

    @property
    def gap(self) -> str | None:
        """Why a complete row may have no value, if a transform knows."""
        return next(filter(None, (state.get(logic.GAP) for state in self._state.values())), None)

    def learned(self, name: str) -> Any:
        """What a transform has kept under this name."""
        return next((state[name] for state in self._state.values() if name in state), None)

    def evaluate(self, frame: pd.DataFrame) -> Any:
        """A column is a Series with the frame's index, perhaps wrapped with its contrasts."""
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
        metadata = getattr(value, "__formulaic_metadata__", None)
        cells = getattr(value, "__wrapped__", value)
        if isinstance(cells, dict) or np.shape(cells) != (len(frame),):
            return value
        cells = pd.Series(getattr(cells, "array", cells), frame.index, copy=False)
        # A power of 0 can hide a missing value, and so can any of format 1's comparisons.
        if metadata is None and cells.dtype.kind in "biuf":
            missing = np.any([frame[name].array.isna() for name in self.required_columns], axis=0)
            if missing.any():
                cells = cells.astype("boolean" if cells.dtype.kind == "b" else float).mask(missing)
        return cells if metadata is None else FactorValues(cells, metadata=metadata)

    def _refused(self, reason: str) -> JaxcredError:
        return JaxcredError(f"Cannot use {quoted(self.text)} in a formula: {reason.rstrip('.')}.")

    def _input(self, name: str) -> ast.Name:
        alias = f"column_{len(self._inputs)}"
        self._inputs[alias] = name
        return ast.Name(alias)

    def _object(self, value: Any) -> ast.Name:
        alias = f"object_{len(self._objects)}"
        self._objects[alias] = value
        return ast.Name(alias)

    def _name(self, node: ast.expr) -> str:
        if not isinstance(node, ast.Name):
            raise self._refused(_NOT_ALLOWED)
        return node.id

    def _apply(self, function: Any, *arguments: ast.expr) -> ast.Call:
        return ast.Call(self._object(function), list(arguments), [])

    def _operate(self, name: str, *arguments: ast.expr) -> ast.Call:
        operators = format_one.OPERATORS if self._legacy else logic.OPERATORS
        return self._apply(operators[name], *arguments)

    def _checked(self, node: ast.expr) -> ast.expr:
        """A copy of the tree in which every name is an alias of a column or a listed object."""
        match node:
            case ast.Constant(value=bool(value)) if not self._legacy:
                return self._object(value)
            case ast.Constant(value=int() | float() as number):
                return self._object(np.float64(number))
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() as op, operand=operand):
                return ast.UnaryOp(op, self._number(operand))
            case ast.UnaryOp(op=ast.Invert() | ast.Not(), operand=operand):
                return self._operate("not", self._checked(operand))
            case ast.BoolOp(op=op, values=values):
                join = functools.partial(self._operate, "and" if isinstance(op, ast.And) else "or")
                return functools.reduce(
                    join, (self._unless_unused(self._checked(v)) for v in values)
                )
            case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr() as op, right=right):
                name = "and" if isinstance(op, ast.BitAnd) else "or"  # only in format 1
                return self._operate(name, self._checked(left), self._checked(right))
            case ast.BinOp(left=left, op=op, right=right) if isinstance(op, _ARITHMETIC):
                return ast.BinOp(self._number(left), op, self._number(right))
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                return self._comparison(left, op, right)
            case ast.Compare():
                raise self._refused("join two comparisons with &, as in a < x & x < b")
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return self._input(name)
            case ast.Call():
                return self._call(node)
        name = self._name(node)
        return self._object(CONSTANTS[name]) if name in CONSTANTS else self._input(name)

    def _unless_unused(self, checked: ast.expr) -> ast.expr:
        if not self._legacy:
            self._optional |= {node.id for node in ast.walk(checked) if isinstance(node, ast.Name)}
        return checked

    def _number(self, node: ast.expr) -> ast.expr:
        return self._apply(logic.as_number, self._checked(node))

    def _comparison(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> ast.expr:
        if type(op) in _ORDER:
            holds = self._object(_ORDER[type(op)])
            return self._operate("compare", self._value(left), self._value(right), holds)
        if not isinstance(op, ast.Eq | ast.NotEq):
            raise self._refused(_NOT_ALLOWED)
        left, right = (right, left) if isinstance(left, ast.Constant) else (left, right)
        if not isinstance(right, ast.Constant) or isinstance(right.value, bool):
            equal = self._operate("equal", self._checked(left), self._checked(right))
        else:
            label = self._object([self._literal(right)])
            equal = self._operate("in", self._checked(left), label)
        return equal if isinstance(op, ast.Eq) else self._operate("not", equal)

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
            case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name("c"), items, []):
                if not in_list:
                    return [self._literal(item, in_list=True) for item in items]
            case ast.Call(ast.Name("seq"), items, [] | [ast.keyword("by")] as by) if not in_list:
                return self._sequence(*map(self._literal, items + [word.value for word in by]))
            case ast.Name(name) if name in SETTINGS:
                return SETTINGS[name]
        raise self._refused("a transform's settings must be written out, as numbers or text")

    def _sequence(self, *given: Any) -> list:
        """R's `seq(from, to, by)`."""
        if len(given) in (2, 3) and all(isinstance(number, int | float) for number in given):
            first, last, step = (*given, 1 if given[0] <= given[1] else -1)[:3]
            if step and 0 <= (last - first) / step < limits.FORMULA_CHARACTERS:
                return [first + i * step for i in range(int((last - first) / step + 1e-10) + 1)]
        limit = limits.FORMULA_CHARACTERS
        raise self._refused(f"seq takes from, to and by, within the limit of {limit:,} steps")

    def _call(self, node: ast.Call) -> ast.Call:
        name = self._name(node.func)
        if name in ("c", "seq"):
            raise self._refused("a list can only be a setting, as in I(x %in% c('a', 'b'))")
        functions = format_one.FUNCTIONS if self._legacy else FUNCTIONS
        if name not in functions:
            raise self._refused(
                f"{quoted(name)} is not a listed transform, so put its result in a column first"
            )
        function, roles, aliases = functions[name]
        words = {aliases.get(str(word.arg), str(word.arg)): word.value for word in node.keywords}
        if name in WITHOUT_MISSING and "na_rm" in words and self._literal(words.pop("na_rm")):
            function, roles, _ = WITHOUT_MISSING[name]
        if not 0 < len(node.args) <= len(roles) or not set(words) <= set(roles):
            raise self._refused(f"{name} takes the arguments {', '.join(roles)}")
        arguments = list(map(self._argument, node.args, roles.values()))
        keywords = [ast.keyword(k, self._argument(value, roles[k])) for k, value in words.items()]
        return ast.Call(self._object(function), arguments, keywords)

    def _argument(self, node: ast.expr, role: str) -> ast.expr:
        if role == "number" or (role == "bound" and ast.unparse(node) != "None"):
            return self._number(node)
        if role == "optional number":
            return self._unless_unused(self._number(node))
        if role == "optional":
            return self._unless_unused(self._value(node))
        if role in ("labels", "value", "text"):
            checked = self._value(node)
            if role == "text" and isinstance(checked, ast.Name) and checked.id in self._inputs:
                self.text_columns.append(self._inputs[checked.id])
            return checked
        if role == "contrast" and not _is_list(node):  # R's factor has its levels there
            return self._contrast(node)
        value = self._literal(node)
        if role == "set":  # to R, one value is a list too
            return self._object(value if isinstance(value, list) else [value])
        if role in ("list", "setting") and isinstance(value, list) != (role == "list"):
            needed = "a list, such as [18, 25, 65]," if role == "list" else "a single value"
            raise self._refused(f"it needs {needed} in place of {quoted(ast.unparse(node))}")
        size = len(value) if isinstance(value, list) else 0 if role == "knots" else value or 0
        if role in ("size", "knots") and not (
            isinstance(size, int) and abs(size) <= limits.BASIS_COLUMNS
        ):
            limit = limits.BASIS_COLUMNS
            raise self._refused(f"its size must be a whole number within the limit of {limit}")
        return self._object(value)

    def _contrast(self, node: ast.expr) -> ast.expr:
        call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
        contrast = CONTRASTS.get(call.func.id) if isinstance(call.func, ast.Name) else None
        if contrast is None or any(word.arg is None for word in call.keywords):
            raise self._refused("its contrast must be one such as Treatment('base') or Sum")
        arguments: list[ast.expr] = [self._object(self._literal(arg)) for arg in call.args]
        keywords = [ast.keyword(w.arg, self._object(self._literal(w.value))) for w in call.keywords]
        return ast.Call(self._object(contrast), arguments, keywords)


def _is_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _is_list(node: ast.expr) -> bool:
    match node:
        case ast.List() | ast.Tuple() | ast.Call(ast.Name("c" | "seq")):
            return True
    return False

"""A sum of terms, such as `a * b + log(x)`, multiplied out by formulaic under R's rules."""

import functools
import operator
import re
from collections.abc import Iterator
from typing import Any

from formulaic import Formula
from formulaic.formula import SimpleFormula
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import ASTNode, Factor, Operator, OrderedSet, Term

from jaxcred.formulas.dialect import QUOTED, factor_name
from jaxcred.tables import limits
from jaxcred.tables.errors import JaxcredError, plain, quoted

DOT = re.compile(r"(?<![\w.)\]])\.(?![\w.])")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_TRANSFORM = re.compile(r"(?<![\w.%])(?![\d.]+ *\()[\w.]+ *\(|\{")
_SEPARATE_BRACKETS = "add each random term on its own, in brackets, as in + (1 | g)"


def _within(inner: OrderedSet, outer: OrderedSet) -> OrderedSet:
    common = functools.reduce(operator.mul, outer)
    return OrderedSet(term * common for term in inner)


class _Resolver(DefaultOperatorResolver):
    """R's `a %in% b` is `a:b`, and binds tighter than `*`. formulaic's is `b + b:a`."""

    @property
    def operators(self) -> list[Operator]:
        within = Operator("in", arity=2, precedence=250, associativity="left", to_terms=_within)
        return [within if each.symbol == "in" else each for each in super().operators]


_PARSERS = {False: DefaultFormulaParser(_Resolver()), True: DefaultFormulaParser()}


def unreadable(formula: str, reason: str) -> JaxcredError:
    return JaxcredError(f"Cannot read the formula {quoted(formula)}: {reason.rstrip('.')}.")


def masked(text: str) -> str:
    """The text with all that is in quotes blanked out, at the same length."""
    return QUOTED.sub(lambda found: "_" * len(found[0]), text)


def outside(text: str) -> Iterator[tuple[int, str]]:
    """The characters outside all quotes and brackets, and each outermost closing bracket."""
    expected: list[str] = []
    for position, character in enumerate(masked(text)):
        if character in _CLOSERS:
            expected.append(_CLOSERS[character])
            if len(expected) > limits.FORMULA_NESTING:
                limit = limits.FORMULA_NESTING
                raise unreadable(text, f"its brackets nest deeper than the limit of {limit}")
        elif character in "`'\"":
            raise unreadable(text, f"a {character} is not closed")
        elif character in ")]}" and (not expected or expected.pop() != character):
            raise unreadable(text, f"a '{character}' has no opening bracket")
        if not expected:
            yield position, character
    if expected:
        raise unreadable(text, f"a '{expected[-1]}' is missing")


def factors_of(term: Term) -> list[Factor]:
    """A term's factors but for plain numbers. The intercept has none."""
    return [factor for factor in term.factors if factor.eval_method.value != "literal"]


def parse_terms(text: str, formula: str, legacy: bool = False) -> list[Term]:
    """The terms of one right-hand side. `legacy` reads it as format 1 did."""
    try:
        algebra, named = _set_aside(text, legacy)
        _check_algebra(masked(algebra), legacy)
        size = _expanded_size(_PARSERS[legacy].get_ast(algebra), named)
        parsed = (
            Formula(algebra, _parser=_PARSERS[legacy]) if size <= limits.FORMULA_TERMS else None
        )
    except JaxcredError:
        raise
    except (RecursionError, MemoryError):  # the latter is how Python's parser says so
        raise unreadable(formula, "its operators nest past the limit of the parser") from None
    except SyntaxError:
        hint = 'inside a transform, write a name such as class or 2nd as Q("class")'
        raise unreadable(formula, f"a transform is not a valid expression; {hint}") from None
    except Exception as error:  # formulaic raises Python's own errors too
        raise unreadable(formula, plain(str(error).split("\n")[0], 150)) from None
    if parsed is None:
        raise unreadable(
            formula, f"it multiplies out past the limit of {limits.FORMULA_TERMS:,} terms"
        )
    if not isinstance(parsed, SimpleFormula):
        raise unreadable(formula, _SEPARATE_BRACKETS)
    terms = (Term(named.get(factor.expr, factor) for factor in term.factors) for term in parsed)
    return list(dict.fromkeys(terms))


def _set_aside(text: str, legacy: bool) -> tuple[str, dict[str, Factor]]:
    """The text with a plain name for each transform, whose inside follows other rules."""
    names: dict[str, str] = {}
    parts, start, blank = [], 0, masked(text)
    while found := _TRANSFORM.search(blank, start):
        opening = found.end() - 1
        end = opening + next(outside(text[opening:]))[0] + 1
        inside = text[opening + 1 : end - 1] if found[0] == "{" else text[found.start() : end]
        name = factor_name(inside, legacy)
        alias = name if name.isidentifier() else names.setdefault(name, f"__{len(names)}__")
        parts += [text[start : found.start()], f" {alias} "]
        start = end
    pieces = QUOTED.split("".join([*parts, text[start:]]))
    pieces[::2] = [DOT.sub("__dot__", piece) for piece in pieces[::2]]
    named = {alias: Factor(name, eval_method="python") for name, alias in names.items()}
    return "".join(pieces), named | {"__dot__": Factor(".", eval_method="lookup")}


def _check_algebra(text: str, legacy: bool) -> None:
    if "|" in text:
        raise ValueError(_SEPARATE_BRACKETS)
    if re.search(r"[<>=&!]", text):
        raise ValueError("write a condition inside I(), as in I(age > 30 & age < 50)")
    depth = 0
    for found in re.finditer(r"[()]|(?<![\w.])0(?![\w.])|- *1(?![\w.])", text):
        depth += {"(": 1, ")": -1}.get(found[0], 0)
        if depth and found[0] not in "()" and not legacy:  # formulaic would keep the intercept
            raise ValueError("remove the intercept outside the brackets, as in 0 + (a + b)")


def _expanded_size(node: Any, named: dict[str, Factor]) -> float:
    """A bound on the terms that formulaic would build, found without building them."""
    total = 0.0
    while isinstance(node, ASTNode) and node.operator.symbol in "+-" and len(node.args) == 2:
        node, right = node.args
        total += _expanded_size(right, named)
    if not isinstance(node, ASTNode):
        return total + 1
    if node.operator.symbol == ".":
        raise ValueError("write '.' without backticks")
    sizes = [min(_expanded_size(part, named), 1e9) for part in node.args]
    if node.operator.symbol == "**":
        base, power = map(str, node.args)
        # It would silently stay the plain term.
        if not isinstance(node.args[0], ASTNode) and base != "__dot__":
            raise ValueError(f"write a power as I({named.get(base, base)}**{power})")
        return total + max(sizes[0], 1.5) ** min(int(power) if power.isdigit() else 1, 30)
    if node.operator.symbol in (":", "*"):
        return total + sizes[0] * sizes[1] + (sum(sizes) if node.operator.symbol == "*" else 0)
    return total + sum(sizes)

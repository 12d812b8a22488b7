"""Split a formula into its response, fixed terms, offsets and `(… | g)` terms."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from formulaic import Formula
from formulaic.formula import SimpleFormula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Term

from jaxcred.tables import limits
from jaxcred.tables.errors import JaxcredError, plain, quoted

_QUOTED = re.compile(r"""(`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')""")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


class RandomTerm(NamedTuple):
    effects: list[Term]
    group: tuple[str, ...]  # the columns whose combinations are its levels
    correlated: bool


class ParsedFormula(NamedTuple):
    text: str
    response: str
    fixed: list[Term]
    offsets: list[str]
    random: list[RandomTerm]


def parse_formula(text: str) -> ParsedFormula:
    if not isinstance(text, str):
        raise JaxcredError(f"The formula must be text, such as 'claims ~ age', not {quoted(text)}.")
    if len(text) > limits.FORMULA_CHARACTERS:
        raise JaxcredError(
            f"The formula has {len(text):,} characters, over the limit of "
            f"{limits.FORMULA_CHARACTERS:,}: shorten it."
        )
    sides = _split(_tidy(text), "~")
    if len(sides) != 2 or not sides[0].strip() or not sides[1].strip():
        raise _unreadable(text, "it needs one '~' between a response and its terms")

    fixed, offsets, random = [], [], []
    for sign, term in _signed_terms(sides[1]):
        inside = _split(term[1:-1], "|") if _is_wrapped(term) else []
        is_offset = term.startswith("offset") and _is_wrapped(term[6:].lstrip())
        if sign == "-" and (len(inside) > 1 or is_offset):
            raise _unreadable(text, f"{quoted(term)} can only be added")
        if len(inside) > 1:
            random += _random_terms(inside, text)
            _check_random(random, text)
        elif is_offset:
            offsets.append(term[6:].lstrip()[1:-1])
        else:
            fixed.append(f"{sign} {term}")
    terms = _terms(" ".join(["1", *fixed]), text)
    return ParsedFormula(text, sides[0].strip(), terms, offsets, random)


def _unreadable(formula: str, reason: str) -> JaxcredError:
    return JaxcredError(f"Cannot read the formula {quoted(formula)}: {reason.rstrip('.')}.")


def _tidy(text: str) -> str:
    """R's `^` is a power, even inside `I(…)`, where Python would take it for exclusive or."""
    parts = _QUOTED.split(text)
    parts[::2] = [re.sub(r"\s", " ", part).replace("^", "**") for part in parts[::2]]
    return "".join(parts)


def _outside(text: str) -> Iterator[tuple[int, str]]:
    """The characters outside all quotes and brackets, and each outermost closing bracket."""
    masked = _QUOTED.sub(lambda found: "_" * len(found[0]), text)
    expected: list[str] = []
    for position, character in enumerate(masked):
        if character in _CLOSERS:
            expected.append(_CLOSERS[character])
            if len(expected) > limits.FORMULA_NESTING:
                limit = limits.FORMULA_NESTING
                raise _unreadable(text, f"its brackets nest deeper than the limit of {limit}")
        elif character in "`'\"":
            raise _unreadable(text, f"a {character} is not closed")
        elif character in ")]}" and (not expected or expected.pop() != character):
            raise _unreadable(text, f"a '{character}' has no opening bracket")
        if not expected:
            yield position, character
    if expected:
        raise _unreadable(text, f"a '{expected[-1]}' is missing")


def _split(text: str, mark: str) -> list[str]:
    cuts = [position for position, character in _outside(text) if character == mark]
    return [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _is_wrapped(text: str) -> bool:
    return text.startswith("(") and next(_outside(text))[0] == len(text) - 1


def _signed_terms(text: str) -> Iterator[tuple[str, str]]:
    added = _split(text, "+")
    for number, part in enumerate(added):
        first, *removed = (piece.strip() for piece in _split(part, "-"))
        if not all(removed) or not (first or removed or number == 0):
            raise _unreadable(text.strip(), "a '+' or '-' has no term after it")
        if first:
            yield "+", first
        yield from (("-", piece) for piece in removed)


def _random_terms(parts: list[str], formula: str) -> list[RandomTerm]:
    correlated = len(parts) == 2
    if not (correlated or (len(parts) == 3 and not parts[1])) or not parts[0].strip():
        raise _unreadable(formula, "a random term looks like (1 | g) or (1 + x || g)")
    effects = _terms(parts[0], formula)
    if not effects:
        raise _unreadable(formula, "a random term has no effect before its '|'")
    terms: list[RandomTerm] = []
    group: tuple[str, ...] = ()
    for level in _split(parts[-1], "/"):
        group += tuple(_group_column(name.strip(), formula) for name in _split(level, ":"))
        terms.append(RandomTerm(effects, group, correlated))
    if len(set(group)) < len(group) or len(group) > limits.FORMULA_NESTING:
        reason = f"a group must name different columns, at most {limits.FORMULA_NESTING}"
        raise _unreadable(formula, reason)
    return terms


def _check_random(terms: list[RandomTerm], formula: str) -> None:
    effects = [(frozenset(term.group), effect) for term in terms for effect in term.effects]
    if len(effects) > limits.RANDOM_EFFECTS:
        limit = limits.RANDOM_EFFECTS
        raise _unreadable(formula, f"it has more than the limit of {limit} random effects")
    if len(set(effects)) < len(effects):
        reason = "it gives a group the same random effect twice; a slope alone is (0 + x | g)"
        raise _unreadable(formula, reason)


def _group_column(text: str, formula: str) -> str:
    text = re.sub(r"^(?:C|factor)\((.*)\)$", r"\1", text).strip()
    if not re.fullmatch(r"`[^`]+`|[\w.]+", text):
        raise _unreadable(
            formula, "after a '|' comes a column, as in (1 | g), (1 | a/b) or (1 | a:b)"
        )
    return text.strip("`")


def _terms(text: str, formula: str) -> list[Term]:
    """formulaic's terms for one right-hand side."""
    if "|" in _QUOTED.sub("", text) and not re.search(r"\w\([^|]*\||\{", text):
        raise _unreadable(formula, "add each random term on its own, in brackets, as in + (1 | g)")
    try:
        size = _expanded_size(DefaultFormulaParser().get_ast(text))
        parsed = Formula(text) if size <= limits.FORMULA_TERMS else None
    except (RecursionError, MemoryError):  # the latter is how Python's parser says so
        raise _unreadable(formula, "its operators nest past the limit of the parser") from None
    except SyntaxError:
        hint = 'inside a transform, write a name such as class or 2nd as Q("class")'
        raise _unreadable(formula, f"a transform is not valid Python; {hint}") from None
    except Exception as error:  # formulaic raises Python's own errors as well as its own
        raise _unreadable(formula, plain(str(error).split("\n")[0], 150)) from None
    if parsed is None:
        raise _unreadable(
            formula, f"it multiplies out past the limit of {limits.FORMULA_TERMS:,} terms"
        )
    if not isinstance(parsed, SimpleFormula):
        raise _unreadable(formula, "add each random term on its own, in brackets, as in + (1 | g)")
    return list(parsed)


def _expanded_size(node: Any) -> float:
    """A bound on the terms that formulaic would build, found without building them."""
    total = 0.0
    while isinstance(node, ASTNode) and node.operator.symbol in "+-" and len(node.args) == 2:
        node, right = node.args
        total += _expanded_size(right)
    if not isinstance(node, ASTNode):
        return total + 1
    if node.operator.symbol == ".":
        raise ValueError("name the columns instead of '.'")
    sizes = [min(_expanded_size(part), 1e9) for part in node.args]
    if node.operator.symbol == "**":
        power = str(node.args[1])
        if not isinstance(node.args[0], ASTNode):  # it would silently stay the plain term
            raise ValueError(f"write a power as I({node.args[0]}**{power})")
        return total + max(sizes[0], 1.5) ** min(int(power) if power.isdigit() else 1, 30)
    if node.operator.symbol in (":", "*"):
        return total + sizes[0] * sizes[1] + (sum(sizes) if node.operator.symbol == "*" else 0)
    return total + sum(sizes)

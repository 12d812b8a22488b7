"""The pieces of a formula's text: its signed terms, and calls such as `ar1(year | g)`."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from formulaic.parser.types import Term

from jaxcred.formulas.dialect import QUOTED
from jaxcred.formulas.terms import outside, parse_terms, unreadable
from jaxcred.tables import limits
from jaxcred.tables.errors import JaxcredError


class Source(NamedTuple):
    """The formula that a part comes from. `legacy` reads it as a fit saved in format 1 did."""

    text: str
    legacy: bool

    def terms(self, part: str) -> list[Term]:
        return parse_terms(part, *self)

    def refusal(self, reason: str) -> JaxcredError:
        return unreadable(self.text, reason)


class Miswritten(Exception):
    """A call does not have the form of the kind of term that tried to read it."""


class Call:
    """A term written as `name(a, b | group, option=value)`.

    Each method raises `Miswritten` where the text is not what it asks for.
    """

    def __init__(self, name: str, inside: str, source: Source) -> None:
        self.name, self.inside, self.source = name, inside, source
        self.options: dict[str, str] = {}
        rest = []
        for part in split(inside, ","):
            if found := re.fullmatch(r" *(\w+) *=(?!=)(.*)", part):
                self.options[found[1]] = found[2].strip()
            else:
                rest.append(part)
        self._repeats = len(rest) + len(self.options) < len(split(inside, ","))
        before, *self._groups = split(",".join(rest), "|")
        no_intercept = r"^ *0 *\+|(\+ *0|- *1) *$"  # glmmTMB writes ar1(year + 0 | g)
        self.arguments = [re.sub(no_intercept, "", part).strip() for part in split(before, ",")]

    def expect(
        self, arguments: int | None, groups: Collection[int] = (0,), options: Collection[str] = ()
    ) -> None:
        """So many arguments (None for any number) and bars, and no other options than these."""
        counted = arguments in (None, len(self.arguments)) and len(self._groups) in groups
        if self._repeats or not (counted and set(self.options) <= set(options)):
            raise Miswritten

    def inputs(self, *more: str) -> list[Term]:
        """The arguments, and then `more`: each a different column, or arithmetic on columns."""
        names = [*self.arguments, *more]
        if not all(names) or any(split(name, "=")[1:] for name in names):
            raise Miswritten
        terms = self.source.terms(" + ".join(["0", *names]))
        if len(terms) != len(names) or any(len(term.factors) > 1 for term in terms):
            raise Miswritten
        return terms

    def groups(self) -> list[tuple[str, ...]]:
        """The columns of each group after the bar, or one empty group if there is no bar."""
        return nested_groups(self._groups[0], self.source) if self._groups else [()]

    def text(self, group: tuple[str, ...] = ()) -> str:
        """The call without its options, for one of its groups."""
        return f"{self.name}({', '.join(self.arguments)}{' | ' * bool(group)}{':'.join(group)})"

    def whole_number(self, option: str, least: int) -> int | None:
        if option not in self.options:
            return None
        if not re.fullmatch(r"\d{1,9}", self.options[option]) or int(self.options[option]) < least:
            raise Miswritten
        return int(self.options[option])

    def word(self, option: str, choices: Collection[str] = ()) -> str:
        """A quoted option. With `choices` it may be left out, and is then the first of them."""
        if choices and option not in self.options:
            return next(iter(choices))
        found = re.fullmatch(r"['\"](\w+)['\"]", self.options.get(option, ""))
        if found is None or (choices and found[1] not in choices):
            raise Miswritten
        return found[1]


def tidy(text: str) -> str:
    """R's `^` is a power, even inside `I(…)`, where Python would take it for exclusive or."""
    parts = QUOTED.split(text)
    parts[::2] = [re.sub(r"\s", " ", part).replace("^", "**") for part in parts[::2]]
    return "".join(parts)


def without_spaces(text: str) -> str:
    parts = QUOTED.split(text)
    parts[::2] = [part.replace(" ", "") for part in parts[::2]]
    return "".join(parts)


def split(text: str, mark: str) -> list[str]:
    cuts = [position for position, character in outside(text) if character == mark]
    return [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def as_call(term: str) -> tuple[str | None, str]:
    """The name and the inside of `name(inside)`, where the name may be empty; else None."""
    found = re.fullmatch(r"(\w*) *(\(.*\))", term, re.DOTALL)
    if found is None or next(outside(found[2]))[0] < len(found[2]) - 1:
        return None, term
    return found[1], found[2][1:-1]


def signed_terms(text: str) -> Iterator[tuple[str, str]]:
    added = split(text, "+")
    for number, part in enumerate(added):
        first, *removed = (piece.strip() for piece in split(part, "-"))
        if not all(removed) or not (first or removed or number == 0):
            raise unreadable(text.strip(), "a '+' or '-' has no term after it")
        if first:
            yield "+", first
        yield from (("-", piece) for piece in removed)


def nested_groups(text: str, source: Source) -> list[tuple[str, ...]]:
    """The groups of what follows a bar: `a/b` gives (a,) and (a, b)."""
    groups: list[tuple[str, ...]] = []
    group: tuple[str, ...] = ()
    for level in split(text, "/"):
        group += tuple(_group_column(name.strip(), source) for name in split(level, ":"))
        groups.append(group)
    if len(set(group)) < len(group) or len(group) > limits.FORMULA_NESTING:
        reason = f"a group must name different columns, at most {limits.FORMULA_NESTING}"
        raise source.refusal(reason)
    return groups


def _group_column(text: str, source: Source) -> str:
    text = re.sub(r"^(?:C|factor|as\.factor)\((.*)\)$", r"\1", text).strip()
    if as_call(text)[0] == "cut" and re.match(r" *(\[|c\()", ",".join(split(text[4:-1], ",")[1:])):
        return text  # bands with their edges written out, which new rows then share
    if text == "." or not re.fullmatch(r"`[^`]+`|[\w.]+", text):
        raise source.refusal(
            "after a '|' comes a column, as in (1 | g), (1 | a/b) or (1 | a:b), or bands with "
            "their edges, as in (1 | cut(age, [0, 25, 120]):g)"
        )
    return text.strip("`")

"""Split a formula into its response, fixed terms, offsets and `(… | g)` terms."""

import functools
import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from formulaic.parser.types import Term

from jaxcred.formulas.expression import Expression
from jaxcred.formulas.syntax import Call, Source, as_call, signed_terms, split, tidy, without_spaces
from jaxcred.formulas.terms import DOT, factors_of, masked, unreadable
from jaxcred.tables import limits
from jaxcred.tables.columns import folded
from jaxcred.tables.errors import JaxcredError, listing, quoted
from jaxcred.terms.kinds import RANDOM_KINDS, is_random, read_term
from jaxcred.terms.term import RandomTerm


class ParsedFormula(NamedTuple):
    text: str
    response: str
    fixed: list[Term]
    offsets: list[str]
    random: list[RandomTerm]


def parse_formula(text: str, legacy: bool = False) -> ParsedFormula:
    """The parts are shared between calls, so leave them unchanged.

    A `.` stays a name, as only `expand_dot` knows the table.
    """
    if not isinstance(text, str):
        raise JaxcredError(f"The formula must be text, such as 'claims ~ age', not {quoted(text)}.")
    if len(text) > limits.FORMULA_CHARACTERS:
        raise JaxcredError(
            f"The formula has {len(text):,} characters, over the limit of "
            f"{limits.FORMULA_CHARACTERS:,}: shorten it."
        )
    bounds = limits.FORMULA_NESTING, limits.FORMULA_TERMS, limits.RANDOM_EFFECTS
    return _parsed(Source(text, legacy), (*bounds, *RANDOM_KINDS.values()))


@functools.lru_cache(64)  # parsing takes longer than a small table's design
def _parsed(source: Source, settings: tuple) -> ParsedFormula:
    """`settings` are what else the result depends on."""
    sides = [side.strip() for side in split(tidy(source.text), "~")]
    if len(sides) != 2 or not all(sides):
        raise source.refusal("it needs one '~' between a response and its terms")
    fixed, offsets, random = parse_predictor(sides[1], source)
    if not source.legacy and sides[0].strip("`") in map(str, fixed):
        raise source.refusal("its response is also one of its terms")
    return ParsedFormula(source.text, sides[0], fixed, offsets, random)


def parse_part(name: str, text: object, main: str) -> ParsedFormula:
    """The one-sided formula of a family's parameter, beside the mean's formula `main`."""
    if not isinstance(text, str):
        raise JaxcredError(f"The formula of {quoted(name)} must be text, such as '~ age'.")
    left, mark, right = text.partition("~")
    if mark and left.strip() not in ("", name):
        raise unreadable(text, f"the formula of {quoted(name)} has no response, as in '~ age'")
    terms = _with_terms_of(main, (right if mark else left).strip())
    return parse_formula(f"`({name})` ~ {terms}")._replace(text=f"~ {terms}")


def _with_terms_of(main: str, text: str) -> str:
    """As in glmmTMB, a part's `.` is the mean's terms, fixed and random, but not its offsets."""
    blank = masked(text)
    if not DOT.search(blank):
        return text
    means = [t for t in signed_terms(split(tidy(main), "~")[1]) if as_call(t[1])[0] != "offset"]
    fixed = [t for t in means if not is_random(t[1]) and t[1] not in ("0", "1")]
    written = list(signed_terms(tidy(text)))
    terms = means if ("+", ".") in written else []
    for sign, term in written:
        if (sign, term) == ("+", "."):
            continue
        others = [t for t in terms if without_spaces(t[1]) != without_spaces(term)]
        if is_random(term) and len(others) < len(terms):
            terms = others if sign == "-" else terms
            continue
        for dot in reversed(list(DOT.finditer(masked(term)))):
            term = f"{term[: dot.start()]}({_joined(fixed)}){term[dot.end() :]}"
        terms.append((sign, term))
    return _joined(terms)


def _joined(terms: list[tuple[str, str]]) -> str:
    return " ".join(" ".join(term) for term in terms).removeprefix("+ ") or "1"


def has_random_term(formula: str, formulas: object = None) -> bool:
    """Whether a model needs `glmm` or `hglm`, given the formulas of its family's parameters."""
    parts = formulas.items() if isinstance(formulas, Mapping) else ()
    every = [parse_formula(formula), *(parse_part(name, text, formula) for name, text in parts)]
    return any(each.random for each in every)


def parse_predictor(text: str, source: Source) -> tuple[list[Term], list[str], list[RandomTerm]]:
    """The fixed terms, offsets and random terms of what follows a `~`."""
    fixed, offsets, random = [], [], list[RandomTerm]()
    for sign, term in signed_terms(tidy(text)):
        name, inside = as_call(term)
        if sign == "-" and (is_random(term) or name == "offset"):
            raise source.refusal(f"{quoted(term)} can only be added")
        if is_random(term):
            read = read_term(Call(str(name), inside, source))
            random += read
            fixed += [f"+ {text}" for each in read for text in each.unpenalised]
            _check_random(random, source)
        elif name == "offset":
            offsets.append(inside)
        else:
            for piece in (piece for part in split(term, ":") for piece in split(part, "*")):
                if as_call(piece.strip())[0] and is_random(piece.strip()):
                    raise source.refusal(f"{quoted(piece.strip())} cannot be in an interaction")
            fixed.append(f"{sign} {term}")
    if not source.legacy:  # like any other term, an offset counts once
        offsets = list({without_spaces(text): text for text in offsets}.values())
    return source.terms(" ".join(["1", *fixed])), offsets, random


def expand_dot(formula: ParsedFormula, columns: Collection[object], taken: Iterable[str]) -> str:
    """The formula with its `.` written out: every column that has no other part to play.

    Those parts are the response, an offset, a random term's group, a map's coordinates, and the
    columns `taken`.
    """
    blank = masked(formula.text)
    dots = [found.start() for found in DOT.finditer(blank, blank.index("~"))]
    if not dots:
        return formula.text
    sources = map(Expression, [formula.response, *formula.offsets])
    taken = [*taken, *(name for source in sources for name in source.columns)]
    taken += [name for term in formula.random for name in term.claimed_columns]
    names = {folded(name): str(name) for name in columns}
    used = set(map(folded, taken))
    left = [str(name) for name in columns if folded(name) not in used]
    if not left:
        raise unreadable(formula.text, "the table has no further column for its '.'")

    # A column that the formula also names must be the same term there, or `. - Age` would keep it.
    source = Source(formula.text, False)
    spelled: dict[str | None, str] = {}
    for sign, part in signed_terms(tidy(formula.text[blank.index("~") + 1 :])):
        if as_call(part)[0] is None and not re.fullmatch("[01]", part):
            found = (factor for term in source.terms(part) for factor in factors_of(term))
            named = [f.expr for f in found if f.eval_method.value == "lookup" and f.expr != "."]
            if sign == "-" and (lacking := [n for n in named if folded(n) not in names]):
                raise source.refusal(f"the table has no column {listing(lacking)} to leave out")
            spelled |= {names.get(folded(name)): name for name in named if name not in left}
    terms = " + ".join(_as_term(spelled.get(name, name)) for name in left)
    pieces = [formula.text[a + 1 : b] for a, b in zip([-1, *dots], [*dots, None], strict=True)]
    return f"({terms})".join(pieces)


def _as_term(name: str) -> str:
    if name.isidentifier():
        return name
    return f"Q({name!r})" if re.search(r"^[01.]?$|[`\\]", name) else f"`{name}`"


def _check_random(terms: list[RandomTerm], source: Source) -> None:
    effects = [effect for term in terms for effect in term.written_effects]
    if len(effects) > limits.RANDOM_EFFECTS:
        limit = limits.RANDOM_EFFECTS
        raise source.refusal(f"it has more than the limit of {limit} random effects")
    if len(set(effects)) < len(effects):
        reason = "it gives a group the same random effect twice; a slope alone is (0 + x | g)"
        raise source.refusal(reason)

"""Split a formula into its response, fixed terms, offsets and `(… | g)` terms."""

import functools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

from formulaic.parser.types import Term

from jaxcred.formulas.dialect import QUOTED
from jaxcred.formulas.expression import Expression
from jaxcred.formulas.terms import DOT, factors_of, masked, outside, parse_terms, unreadable
from jaxcred.tables import limits
from jaxcred.tables.columns import folded
from jaxcred.tables.errors import JaxcredError, listing, quoted


class Structure(NamedTuple):
    """A term whose effects lie at coordinates."""

    text: str
    kind: str  # "ar1", "spatial", "s", "correlated" or "mrf"
    k: int | None = None
    using: str = ""  # the correlation's name
    label: str | None = None  # the column whose labels index a known matrix or a graph
    neighbours: int | None = None


class RandomTerm(NamedTuple):
    effects: list[Term]  # or a structure's coordinates
    group: tuple[str, ...]  # the columns whose combinations are its levels
    correlated: bool
    structure: Structure | None = None
    predictor: int = 0


class ParsedFormula(NamedTuple):
    text: str
    response: str
    fixed: list[Term]
    offsets: list[str]
    random: list[RandomTerm]


class Source(NamedTuple):
    """The formula that a part comes from. `legacy` reads it as a fit saved in format 1 did."""

    text: str
    legacy: bool

    def terms(self, part: str) -> list[Term]:
        return parse_terms(part, *self)

    def refusal(self, reason: str) -> JaxcredError:
        return unreadable(self.text, reason)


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
    return _parsed(Source(text, legacy), bounds)


@functools.lru_cache(64)  # parsing takes longer than a small table's design
def _parsed(source: Source, bounds: tuple[int, ...]) -> ParsedFormula:
    sides = [side.strip() for side in _split(_tidy(source.text), "~")]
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
    means = [t for t in _signed_terms(_split(_tidy(main), "~")[1]) if _call(t[1])[0] != "offset"]
    fixed = [t for t in means if not _is_random(t[1]) and t[1] not in ("0", "1")]
    own = list(_signed_terms(_tidy(text)))
    terms = means if ("+", ".") in own else []
    for sign, term in own:
        if (sign, term) == ("+", "."):
            continue
        others = [t for t in terms if _without_spaces(t[1]) != _without_spaces(term)]
        if _is_random(term) and len(others) < len(terms):
            terms = others if sign == "-" else terms
            continue
        for dot in reversed(list(DOT.finditer(masked(term)))):
            term = f"{term[: dot.start()]}({_joined(fixed)}){term[dot.end() :]}"
        terms.append((sign, term))
    return _joined(terms)


def _joined(terms: list[tuple[str, str]]) -> str:
    return " ".join(" ".join(term) for term in terms).removeprefix("+ ") or "1"


def _is_random(term: str) -> bool:
    name, inside = _call(term)
    return name in _RANDOM and (name != "" or len(_split(inside, "|")) > 1)


def has_random_term(formula: str, formulas: object = None) -> bool:
    """Whether a model needs `glmm` or `hglm`, given the formulas of its family's parameters."""
    parts = formulas.items() if isinstance(formulas, Mapping) else ()
    every = [parse_formula(formula), *(parse_part(name, text, formula) for name, text in parts)]
    return any(each.random for each in every)


def parse_predictor(text: str, source: Source) -> tuple[list[Term], list[str], list[RandomTerm]]:
    """The fixed terms, offsets and random terms of what follows a `~`."""
    fixed, offsets, random = [], [], []
    for sign, term in _signed_terms(_tidy(text)):
        (name, inside), is_random = _call(term), _is_random(term)
        if sign == "-" and (is_random or name == "offset"):
            raise source.refusal(f"{quoted(term)} can only be added")
        if is_random:
            random += _RANDOM[str(name)](inside, source)
            if name == "s":  # its line is not shrunk
                fixed.append(f"+ {_split(inside, ',')[0]}")
            _check_random(random, source)
        elif name == "offset":
            offsets.append(inside)
        else:
            for piece in (piece for part in _split(term, ":") for piece in _split(part, "*")):
                if _call(piece.strip())[0] in _STRUCTURES:
                    raise source.refusal(f"{quoted(piece.strip())} cannot be in an interaction")
            fixed.append(f"{sign} {term}")
    if not source.legacy:  # like any other term, an offset counts once
        offsets = list({_without_spaces(text): text for text in offsets}.values())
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
    taken += [name for term in formula.random for name in term.group]
    maps = (t for t in formula.random if t.structure and t.structure.kind not in ("s", "ar1"))
    taken += [effect.factors[0].expr for term in maps for effect in term.effects]
    names = {folded(name): str(name) for name in columns}
    used = set(map(folded, taken))
    left = [str(name) for name in columns if folded(name) not in used]
    if not left:
        raise unreadable(formula.text, "the table has no further column for its '.'")

    # A column that the formula also names must be the same term there, or `. - Age` would keep it.
    source = Source(formula.text, False)
    spelled: dict[str | None, str] = {}
    for sign, part in _signed_terms(_tidy(formula.text[blank.index("~") + 1 :])):
        if _call(part)[0] is None and not re.fullmatch("[01]", part):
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


def _tidy(text: str) -> str:
    """R's `^` is a power, even inside `I(…)`, where Python would take it for exclusive or."""
    parts = QUOTED.split(text)
    parts[::2] = [re.sub(r"\s", " ", part).replace("^", "**") for part in parts[::2]]
    return "".join(parts)


def _without_spaces(text: str) -> str:
    parts = QUOTED.split(text)
    parts[::2] = [part.replace(" ", "") for part in parts[::2]]
    return "".join(parts)


def _split(text: str, mark: str) -> list[str]:
    cuts = [position for position, character in outside(text) if character == mark]
    return [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _call(term: str) -> tuple[str | None, str]:
    """The name and the inside of `name(inside)`, where the name may be empty; else None."""
    found = re.fullmatch(r"(\w*) *(\(.*\))", term, re.DOTALL)
    if found is None or next(outside(found[2]))[0] < len(found[2]) - 1:
        return None, term
    return found[1], found[2][1:-1]


def _signed_terms(text: str) -> Iterator[tuple[str, str]]:
    added = _split(text, "+")
    for number, part in enumerate(added):
        first, *removed = (piece.strip() for piece in _split(part, "-"))
        if not all(removed) or not (first or removed or number == 0):
            raise unreadable(text.strip(), "a '+' or '-' has no term after it")
        if first:
            yield "+", first
        yield from (("-", piece) for piece in removed)


def _grouped(inside: str, source: Source, correlated: bool | None = None) -> list[RandomTerm]:
    """`effects | group`. Unless `correlated` is given, two bars make the effects independent."""
    parts = _split(inside, "|")
    two_bars = len(parts) == 3 and not parts[1] and not correlated
    if not (len(parts) == 2 or two_bars) or not parts[0].strip():
        raise source.refusal("a random term looks like (1 | g), (1 + x || g) or diag(1 + x | g)")
    effects = source.terms(parts[0])
    if not effects:
        raise source.refusal("a random term has no effect before its '|'")
    correlated = not two_bars if correlated is None else correlated
    return [RandomTerm(effects, group, correlated) for group in _nested(parts[-1], source)]


def _nested(text: str, source: Source) -> list[tuple[str, ...]]:
    """The groups of what follows a bar: `a/b` gives (a,) and (a, b)."""
    groups: list[tuple[str, ...]] = []
    group: tuple[str, ...] = ()
    for level in _split(text, "/"):
        group += tuple(_group_column(name.strip(), source) for name in _split(level, ":"))
        groups.append(group)
    if len(set(group)) < len(group) or len(group) > limits.FORMULA_NESTING:
        reason = f"a group must name different columns, at most {limits.FORMULA_NESTING}"
        raise source.refusal(reason)
    return groups


def _structured(kind: str, inside: str, source: Source) -> list[RandomTerm]:
    """`coordinates | group, option=value`."""
    example, options = _STRUCTURES[kind]
    given, rest = {}, []
    for part in _split(inside, ","):
        if found := re.fullmatch(r" *(\w+) *= *(?:(\d{1,9})|['\"](\w+)['\"]) *", part):
            given[found[1]] = found[3] or int(found[2])
        else:
            rest.append(part)
    places, *group = _split(",".join(rest), "|")
    names = [re.sub(r"^ *0 *\+|(\+ *0|- *1) *$", "", part).strip() for part in _split(places, ",")]
    effects = (
        source.terms(" + ".join(["0", *names]))
        if all(names) and not any(_split(n, "=")[1:] for n in names)
        else []
    )
    counts = {"s": (1, 0), "ar1": (1, 1), "spatial": (2, 0), "mrf": (1, 0)}.get(
        kind, (len(names), bool(group))
    )
    using = given.get("kind", "exponential") if kind == "spatial" else given.get("using", "")
    k, neighbours = given.get("k"), given.get("neighbours", given.get("neighbors"))
    if (
        (len(names), len(group)) != counts
        or len(effects) != len(names)
        or any(len(term.factors) > 1 for term in effects)
        or not set(given) <= set(options)
        or given.get("bs", "cr") != "cr"
        or (kind == "spatial" and using not in ("exponential", "matern"))
        or (kind in ("correlated", "mrf") and not using)
        or not (neighbours is None or (isinstance(neighbours, int) and neighbours and not k))
        or not (k is None or (isinstance(k, int) and k >= 3))
    ):
        raise source.refusal(f"{kind} is written as in {example}")
    if kind == "s" and isinstance(k, int) and k > limits.BASIS_COLUMNS:
        raise source.refusal(f"k is over the limit of {limits.BASIS_COLUMNS}")
    terms = []
    for columns in _nested(group[0], source) if group else [()]:
        text = f"{kind}({', '.join(names)}{' | ' * bool(group)}{':'.join(columns)})"
        structure = Structure(text, kind, k, str(using), None, neighbours)
        terms.append(RandomTerm(effects, columns, False, structure))
    return terms


_STRUCTURES = {
    "ar1": ("ar1(year | g)", ()),
    "spatial": (
        'spatial(long, lat), or spatial(long, lat, kind="matern") with k=300 or neighbours=15',
        ("kind", "k", "neighbours", "neighbors"),
    ),
    "s": ("s(age), or s(age, k=10) with k at least 3", ("k", "bs")),
    "correlated": ('correlated(x, y | g, using="name")', ("using",)),
    "mrf": ('mrf(area, using="borders")', ("using",)),
}
# What reads the inside of each kind of random term, by the name before its brackets.
_RANDOM: dict[str, Callable[[str, Source], list[RandomTerm]]] = {
    "": _grouped,
    "us": partial(_grouped, correlated=True),
    "diag": partial(_grouped, correlated=False),
    **{kind: partial(_structured, kind) for kind in _STRUCTURES},
}


def _check_random(terms: list[RandomTerm], source: Source) -> None:
    effects: list = [(frozenset(t.group), e) for t in terms if not t.structure for e in t.effects]
    effects += [term.structure.text for term in terms if term.structure]
    if len(effects) > limits.RANDOM_EFFECTS:
        limit = limits.RANDOM_EFFECTS
        raise source.refusal(f"it has more than the limit of {limit} random effects")
    if len(set(effects)) < len(effects):
        reason = "it gives a group the same random effect twice; a slope alone is (0 + x | g)"
        raise source.refusal(reason)


def _group_column(text: str, source: Source) -> str:
    text = re.sub(r"^(?:C|factor|as\.factor)\((.*)\)$", r"\1", text).strip()
    if _call(text)[0] == "cut" and re.match(r" *(\[|c\()", ",".join(_split(text[4:-1], ",")[1:])):
        return text  # bands with their edges written out, which new rows then share
    if text == "." or not re.fullmatch(r"`[^`]+`|[\w.]+", text):
        raise source.refusal(
            "after a '|' comes a column, as in (1 | g), (1 | a/b) or (1 | a:b), or bands with "
            "their edges, as in (1 | cut(age, [0, 25, 120]):g)"
        )
    return text.strip("`")

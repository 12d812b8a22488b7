"""The text inside a transform, as a syntax tree that follows R's rules.

Python's parser does the work, once R's operators are spelled so that they bind as they do in R:
`!`, `&` and `|` become `not`, `and` and `or`, which bind more loosely than a comparison.
"""

import ast
import re

from formulaic.parser.algos.sanitize_tokens import sanitize_python_code

QUOTED = re.compile(r"""(`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')""")
UNREADABLE = (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError)

_SPELLINGS = [
    (r"\^", "**"),
    (r"&", " and "),
    (r"\|", " or "),
    (r"!(?!=)", " not "),
    (r"%in%", " @ __in__ @ "),
    (r"%/%", " @ __div__ @ "),
    (r"%%", " @ __mod__ @ "),
    (r"(?<![\w.])(\d+)L\b", r"\1"),
    (r"(?<![\w.])(\d+) *: *(\d+)(?![\w.])", r"seq(\1, \2)"),
    (r"(?<![\w.])(\w+)\.(\w+)(?= *=(?!=))", r"\1_\2"),  # an argument such as include.lowest
]
_AS, _IS = "__as__", "__is__"  # `as` and `is` are words of Python's


class BracketsNeeded(ValueError):
    """R would group the operators in another way than they were parsed."""


def parse(text: str, python_rules: bool = False) -> ast.expr:
    """Every name is one `ast.Name`, with dots or not; `Q("name")` stands for backticks."""
    parts = QUOTED.split(text)
    for i, part in enumerate(parts):
        if part.startswith("`") and i % 2:
            parts[i] = f" Q({part[1:-1]!r}) "
        elif not i % 2:
            parts[i] = re.sub(r"(?<![\w.])as(?=\.)", _AS, part)
            parts[i] = re.sub(r"(?<![\w.])is(?=\.)", _IS, parts[i])
            for pattern, spelled in [] if python_rules else _SPELLINGS:
                parts[i] = re.sub(pattern, spelled, parts[i])
    return _Rewriter().visit(ast.parse("".join(parts).strip(), mode="eval").body)


def factor_name(text: str, python_rules: bool = False) -> str:
    """A transform's text, tidied as formulaic does it where that keeps its meaning."""
    if python_rules:
        return sanitize_python_code(text)
    meaning = ast.dump(parse(text))
    try:
        # It would drop the brackets of (a | b) > 0, which R needs.
        if ast.dump(parse(tidied := sanitize_python_code(text))) == meaning:
            return tidied
    except UNREADABLE:
        pass
    return text.strip()


class _Rewriter(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Name({_AS: "as", _IS: "is"}.get(node.id, node.id))

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        owner = self.visit(node.value)
        return ast.Name(f"{owner.id}.{node.attr}") if isinstance(owner, ast.Name) else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        match node:
            case ast.BinOp(
                ast.BinOp(left, ast.MatMult(), ast.Name("__in__" | "__div__" | "__mod__" as name)),
                ast.MatMult(),
                right,
            ):
                is_product = isinstance(getattr(left, "op", None), ast.Mult | ast.Div | ast.Mod)
                if is_product and left.col_offset == node.col_offset:  # so it has no brackets
                    raise BracketsNeeded("%in%, %% and %/% need brackets after * or /")
                left, right = self.visit(left), self.visit(right)
                if name == "__in__":
                    return ast.Call(ast.Name("isin"), [left, right], [])
                return ast.BinOp(left, ast.Mod() if name == "__mod__" else ast.FloorDiv(), right)
        return self.generic_visit(node)

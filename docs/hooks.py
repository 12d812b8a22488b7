"""As the site is built, turns `$…$` and `$$…$$` into MathML, and shows tables as GitHub does."""

import re

from latex2mathml.converter import convert
from markdown import Extension
from markdown.preprocessors import Preprocessor

# Code comes first, so that a dollar sign inside it is passed over.
_MATH = re.compile(r"(`+)[^\n]+?\1|\$\$(.+?)\$\$|(?<![\\\w])\$(?!\s)([^$]+?)(?<!\s)\$(?!\d)", re.S)


class _Math(Preprocessor):
    def run(self, lines: list[str]) -> list[str]:
        return _MATH.sub(self._render, "\n".join(lines)).split("\n")

    def _render(self, found: re.Match) -> str:
        if found[1]:
            return found[0]
        # latex2mathml knows this environment only by its other name.
        source = (found[2] or found[3]).strip().replace("{aligned}", "{align*}")
        return self.md.htmlStash.store(convert(source, display="block" if found[2] else "inline"))


class _MathExtension(Extension):
    def extendMarkdown(self, md: object) -> None:
        md.preprocessors.register(_Math(md), "math", 24)  # just after fenced code is set aside


def on_page_content(html: str, **_: object) -> str:
    """GitHub needs a pipe in a cell escaped even within code, where Markdown here keeps the \\."""
    return re.sub(r"<table>.*?</table>", lambda t: t[0].replace(r"\|", "|"), html, flags=re.S)


def on_config(config: dict) -> None:
    config["markdown_extensions"].append(_MathExtension())

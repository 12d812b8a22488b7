"""As the site is built: sets `$…$` as MathML, shows tables as GitHub does, and mends the search."""

import re
from pathlib import Path

from latex2mathml.converter import convert
from markdown import Extension
from markdown.preprocessors import Preprocessor
from mkdocs.plugins import event_priority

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


@event_priority(-100)  # after the search plugin has written its index
def on_post_build(config: dict) -> None:
    """A page that is opened as a file may load scripts, but no worker and no JSON."""
    folder = Path(config["site_dir"]) / "search"
    index = (folder / "search_index.json").read_text("utf-8")
    (folder / "search_index.js").write_text(f"window.searchIndex = {index};", "utf-8")
    Path(config["site_dir"], "search.js").replace(folder / "main.js")

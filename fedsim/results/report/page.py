"""A self-contained HTML page made of sections. Every report is one, so all share a style."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from fedsim.errors import printable
from fedsim.results.report.figures import render


@dataclass
class Section:
    """Blocks in reading order. The template escapes all their text."""

    title: str
    blocks: list[dict[str, Any]] = field(default_factory=list)

    def text(self, text: str) -> "Section":
        return self._add("text", text=text)

    def bullets(self, items: list[str]) -> "Section":
        return self._add("bullets", lines=items) if items else self

    def table(self, frame: pd.DataFrame, folded: str = "") -> "Section":
        """With `folded`, the table hides behind that caption until it is opened."""
        rows = [[str(cell) for cell in row] for row in frame.to_numpy().tolist()]
        numeric = [
            all(cell[:1] in "0123456789-–<>~" for cell in column)
            for column in zip(*rows, strict=True)
        ]
        return (
            self._add("table", head=list(frame.columns), rows=rows, numeric=numeric, folded=folded)
            if rows
            else self
        )

    def figure(
        self, plot: Figure, description: str, form: str = "svg", folded: str = ""
    ) -> "Section":
        kind = "svg+xml" if form == "svg" else form
        source = f"data:image/{kind};base64,{b64encode(render(plot, form)).decode()}"
        return self._add("figure", source=source, description=description, folded=folded)

    def code(self, text: str, folded: str) -> "Section":
        return self._add("code", text=text, folded=folded)

    def _add(self, kind: str, **content: Any) -> "Section":
        self.blocks.append({"kind": kind, **content})
        return self


@cache
def _templates() -> Environment:
    loader = PackageLoader("fedsim.results.report")
    return Environment(
        loader=loader,
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )


def page(
    title: str,
    lead: list[str],
    sections: list[Section],
    alert: str = "",
    beside: Sequence[str] = (),
    questions: Mapping[str, str] | None = None,
) -> str:
    """`alert` links to the section called Warnings. Those `beside` the lead are shown in full,
    and so are the `questions` with their answers."""
    filled = [section for section in sections if section.blocks]
    return (
        _templates()
        .get_template("page.html")
        .render(
            title=title, lead=lead, sections=filled, alert=alert, beside=beside, questions=questions
        )
    )


def fragment(sections: list[Section]) -> str:
    """Sections without a page or a style, for a notebook."""
    return (
        _templates()
        .get_template("sections.html")
        .render(sections=[s for s in sections if s.blocks])
    )

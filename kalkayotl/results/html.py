"""Notebook display. All text is escaped here."""

import re
from collections.abc import Iterable
from html import escape

_CELL = 'style="text-align: left; vertical-align: top; padding: 0.15em 1em 0.15em 0"'


def panel(title: str, lines: Iterable[tuple[str, str]]) -> str:
    """A bold title above a table of labels and texts."""
    rows = "".join(
        f"<tr><th {_CELL}>{escape(label)}</th><td {_CELL}>{escape(text)}</td></tr>"
        for label, text in lines
    )
    # The class names keep MathJax from reading dollar signs as mathematics.
    return (
        '<div class="kalkayotl tex2jax_ignore mathjax_ignore">'
        f"<p><strong>{escape(title)}</strong></p><table>{rows}</table></div>"
    )


def text_panel(text: str) -> str:
    """The panel of a report: a title, then lines with two spaces or a colon after a label.

    A deeply indented line continues the one before.
    """
    title, _, rest = text.partition("\n")
    lines = re.sub(r"\n {5,}", " ", rest).splitlines()
    parts = [re.match(r"(?:(.{1,20}?)(?::? {2,}|: ))?(.+)", line.strip()) for line in lines]
    return panel(title, [(found[1] or "", found[2]) for found in parts if found])

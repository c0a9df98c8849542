"""A page of panels under a few lines of text."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import text
from ..model_text import Lines
from ..view import FitLike
from . import style

#: In inches: the page's width by its number of columns, and the height of a row of panels.
_WIDTHS, _ROW_HEIGHT = {1: 8.27, 2: 8.27, 3: 11.69}, 3.7
_LINES_PER_INCH, _LETTERS_PER_INCH = 5.6, 12.0


def draw_page(
    fit: FitLike,
    title: str | None,
    lines: Lines,
    panels: Sequence[Callable[..., Axes]],
    figure: Figure | None,
) -> Figure:
    """The first axes hold the text; each of `panels` draws on the ``ax`` that it is given."""
    rows = np.array_split(np.arange(len(panels)), math.ceil(len(panels) / 3))
    width = _WIDTHS[len(rows[0])]
    length = int(_LETTERS_PER_INCH * width)
    lines = [
        ("" if number else label, part)
        for label, content in lines
        for number, part in enumerate(textwrap.wrap(content, length))
    ]
    heights = [(len(lines) + 3 + 2 * bool(title)) / _LINES_PER_INCH, *[_ROW_HEIGHT] * len(rows)]
    figure = style.new_figure(width, sum(heights)) if figure is None else figure
    figure.set_size_inches(width, sum(heights))
    figure.set_layout_engine("constrained", h_pad=0.06, w_pad=0.08)
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    header, *strips = (figure.add_subfigure(grid[n]) for n in range(len(heights)))
    _write_header(header.add_subplot(), fit, title, lines, length)
    for strip, row in zip(strips, rows, strict=True):
        for number, ax in zip(row, strip.subplots(1, len(row), squeeze=False)[0], strict=True):
            panels[number](ax=ax)
    return figure


def _write_header(ax: Axes, fit: FitLike, title: str | None, lines: Lines, length: int) -> None:
    def write(x: float, y: float, content: str, size: float, **options: Any) -> None:
        ax.text(x, y, content, fontsize=size, va="top", in_layout=False, **style.LITERAL | options)

    top, converged = 0.3, fit._posterior.converged
    if title:
        write(0.01, top, textwrap.shorten(title, 200)[:60], 15, fontweight="bold")
        top += 2
    headline = text.headline(fit._view)
    size = 12 * min(1, length / (1.2 * len(headline)))
    write(0.01, top, headline, size, color="black" if converged else style.VERMILION)
    options: dict[str, Any] = {}
    for number, (label, content) in enumerate(lines):
        if label:
            is_alarm = label == "Caution" or (label == "Sampling" and not converged)
            options = {"color": style.VERMILION if is_alarm else "black"}
            options |= {"family": "monospace"} if label == "Group" or label.isdecimal() else {}
        write(0.01, top + 1.8 + number, label, 9, color=style.GREY)
        write(12.5 / length, top + 1.8 + number, content, 9 - ("family" in options), **options)
    ax.set_ylim(top + 2 + len(lines), 0)
    ax.set_axis_off()

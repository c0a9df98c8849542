"""A fit on one page."""

import textwrap
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import text
from ..fit import Fit
from ..predictive import PredictiveCheck
from . import chains, checks, stars, style

_PAGE = (8.27, 11.69)  # A4, in inches
_LINE_LENGTH = 105


def overview(fit: Fit, *, title: str | None = None, figure: Figure | None = None) -> Figure:
    """Draw a fit on one A4 page: the result in words, the posterior, the stars and the checks.

    Parameters
    ----------
    fit : `~kalkayotl.Fit`
    title : str, optional
        A heading, such as the cluster's name.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to draw on, which is resized. With one, pyplot is not used.

    Returns
    -------
    `~matplotlib.figure.Figure`

    Examples
    --------
    >>> from kalkayotl import plots
    >>> plots.overview(fit, title="A simulated cluster").savefig("overview.pdf")
    """
    figure = style.new_figure(*_PAGE) if figure is None else figure
    figure.set_size_inches(_PAGE)
    figure.set_layout_engine("constrained", h_pad=0.06, w_pad=0.08)
    check = fit.predictive_check()
    lines = _lines(fit, check)
    page = figure.add_gridspec(2, 1, height_ratios=[len(lines) + 3 + 2 * bool(title), 58])
    header, body = figure.add_subfigure(page[0]), figure.add_subfigure(page[1])
    _write_header(header.add_subplot(), fit, title, lines)

    (first, second), (third, fourth), (fifth, sixth) = body.subplots(3, 2)
    if any(name in fit._posterior.parameters for name in ("location", "weights")):
        chains.posterior(fit, ax=first)
    elif fit._posterior.parameters:
        chains.posterior(fit, next(iter(fit._posterior.parameters)), ax=first)
    else:
        chains.posterior(fit, row=fit._measurements.row[:3], ax=first)
    stars.profile(fit, ax=second)
    stars.sky(fit, color="membership" if fit._posterior.settings["field"] else "distance", ax=third)
    stars.distances(fit, ax=fourth)
    checks.predictive(check, ax=fifth)
    checks.residuals(check, ax=sixth)
    return figure


def _lines(fit: Fit, check: PredictiveCheck) -> list[tuple[str, str]]:
    entries: list[list[str]] = []
    for label, content in text.details(fit._measurements, fit._posterior):
        # Wrap between parameters, never inside one.
        if not label and len(entries[-1][1] + content) < _LINE_LENGTH - 3:
            entries[-1][1] += f",  {content}"
        else:
            entries.append([label, content])
    entries.append(["Check", check._verdict()])
    return [
        ("" if number else label, line)
        for label, content in entries
        for number, line in enumerate(textwrap.wrap(content, _LINE_LENGTH))
    ]


def _write_header(ax: Axes, fit: Fit, title: str | None, lines: list[tuple[str, str]]) -> None:
    def write(x: float, y: float, content: str, size: float, **options: Any) -> None:
        ax.text(x, y, content, fontsize=size, va="top", in_layout=False, **style.LITERAL | options)

    top = 0.3
    if title:
        write(0.01, top, textwrap.shorten(title, 200)[:60], 15, fontweight="bold")
        top += 2
    headline = text.headline(fit._measurements, fit._posterior)
    write(0.01, top, headline, 11.5, color="black" if fit.converged else style.VERMILION)
    for number, (label, content) in enumerate(lines):
        alarm = label == "Caution" or (label == "Sampling" and not fit.converged)
        write(0.01, top + 1.8 + number, label, 8.5, color=style.GREY)
        write(0.11, top + 1.8 + number, content, 8.5, color=style.VERMILION if alarm else "black")
    ax.set_ylim(top + 2 + len(lines), 0)
    ax.set_axis_off()

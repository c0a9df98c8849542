"""A fit on one page."""

import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import text
from ..kinematics import has_motion
from ..predictive import PredictiveCheck
from ..view import FitLike
from . import chains, checks, diagram, motions, stars, style
from .profile import profile
from .radial import radial_profile
from .selection import likely_members

_PAGE, _LARGE_PAGE = (8.27, 11.69), (11.69, 16.54)  # A4 and A3, in inches
_LINES_PER_INCH = 6.2
#: With this share of members, the sky is more telling coloured by distance.
_NEARLY_ALL = 0.98
#: By whether there are motions, and whether there are colours.
_LAYOUTS = {
    (False, False): (
        "posterior profile",
        "sky radial",
        "distances distances",
        "predictive residuals",
    ),
    (False, True): ("posterior profile", "sky colours", "radial distances", "predictive residuals"),
    (True, False): (
        "posterior profile radial",
        "sky proper_motions distances",
        "field slopes distances",
        "predictive predictive residuals",
    ),
    (True, True): (
        "sky proper_motions colours",
        "field slopes colours",
        "posterior profile radial",
        "distances predictive residuals",
    ),
}
#: For several groups, the panels that show them all, two to a row.
_OF_GROUPS = ("sky", "proper_motions", "posterior", "distances", "colours")


def overview(fit: FitLike, *, title: str | None = None, figure: Figure | None = None) -> Figure:
    """Draw a fit on one page: the result in words, the posterior, the stars and the checks.

    The page is A4, or A3 for a fit with velocities.

    Parameters
    ----------
    fit : `~kalkayotl.Fit`
        The result to draw.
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
    check = fit.predictive_check()
    panels = _panels(fit, check)
    has_motions = "proper_motions" in panels
    size, line_length = (_LARGE_PAGE, 155) if has_motions else (_PAGE, 105)
    figure = style.new_figure(*size) if figure is None else figure
    figure.set_size_inches(size)
    figure.set_layout_engine("constrained", h_pad=0.06, w_pad=0.08)
    lines = _lines(fit, check, line_length)
    top = len(lines) + 3 + 2 * bool(title)
    page = figure.add_gridspec(2, 1, height_ratios=[top, max(_LINES_PER_INCH * size[1] - top, 50)])
    header, body = figure.add_subfigure(page[0]), figure.add_subfigure(page[1])
    _write_header(header.add_subplot(), fit, title, lines, line_length)
    layout: Any = [row.split() for row in _LAYOUTS[has_motions, "colours" in panels]]
    if fit._view.is_overview:
        names = [name for name in _OF_GROUPS if name in panels]
        layout = [(names[n : n + 2] * 2)[:2] for n in range(0, len(names), 2)]
    for name, ax in body.subplot_mosaic(layout).items():
        panels[name](ax=ax)
    return figure


def _panels(fit: FitLike, check: PredictiveCheck) -> dict[Any, Callable[..., Axes]]:
    inferred = fit._posterior.parameters
    if fit._view.is_overview:
        posterior = partial(chains.posterior, fit)
    elif "location" in inferred and inferred["location"].ndim > 2:
        # A mixture's mean distance may be where no star lies.
        posterior = partial(chains.posterior, fit, "location")
    elif any(name in inferred for name in ("location", "weights")):
        posterior = partial(chains.posterior, fit)
    elif inferred:
        posterior = partial(chains.posterior, fit, next(iter(inferred)))
    else:
        posterior = partial(chains.posterior, fit, row=fit._measurements.row[:3])
    color = "distance" if likely_members(fit).mean() > _NEARLY_ALL else "membership"
    panels: dict[Any, Callable[..., Axes]] = {
        "posterior": posterior,
        "profile": partial(profile, fit),
        "sky": partial(stars.sky, fit, color="group" if fit._view.is_overview else color),
        "radial": partial(_radial_or_blank, fit),
        "distances": partial(stars.distances, fit),
        "predictive": partial(checks.predictive, check),
        "residuals": partial(checks.residuals, check),
    }
    if diagram.has_colours(fit):
        panels["colours"] = partial(diagram.color_magnitude, fit)
    if has_motion(fit._posterior):
        panels["proper_motions"] = partial(motions.proper_motions, fit)
        panels["field"] = partial(motions.velocity_field, fit)
        panels["slopes"] = partial(motions.velocity_position, fit)
    return panels


def _radial_or_blank(fit: FitLike, *, ax: Axes) -> Axes:
    if fit._view.sky is None:
        ax.set_axis_off()
        return ax
    return radial_profile(fit, ax=ax)


def _lines(fit: FitLike, check: PredictiveCheck, length: int) -> list[tuple[str, str]]:
    entries: list[list[str]] = []
    view = fit._view
    doubts = view.doubts if view.is_overview else fit._posterior.settings.get("doubts", ())
    for label, content in text.details(view, doubts):
        # Wrap between parameters, never inside one.
        if not label and len(entries[-1][1] + content) < length - 3:
            entries[-1][1] = f"{entries[-1][1].rstrip('.')};  {content}"
        else:
            entries.append([label, content])
    entries += [] if view.is_overview else [["Check", check._verdict()]]
    return [
        ("" if number else label, line)
        for label, content in entries
        for number, line in enumerate(textwrap.wrap(content, length))
    ]


def _write_header(
    ax: Axes, fit: FitLike, title: str | None, lines: list[tuple[str, str]], length: int
) -> None:
    def write(x: float, y: float, content: str, size: float, **options: Any) -> None:
        ax.text(x, y, content, fontsize=size, va="top", in_layout=False, **style.LITERAL | options)

    top = 0.3
    if title:
        write(0.01, top, textwrap.shorten(title, 200)[:60], 15, fontweight="bold")
        top += 2
    headline = text.headline(fit._view)
    size = 11.5 * min(1, length / (1.25 * len(headline)))
    write(0.01, top, headline, size, color="black" if fit._posterior.converged else style.VERMILION)
    for number, (label, content) in enumerate(lines):
        alarm = label == "Caution" or (label == "Sampling" and not fit._posterior.converged)
        write(0.01, top + 1.8 + number, label, 8.5, color=style.GREY)
        font = {"family": "monospace"} if label == "Group" or label.isdecimal() else {}
        write(
            0.11,
            top + 1.8 + number,
            content,
            8.5,
            color=style.VERMILION if alarm else "black",
            **font,
        )
    ax.set_ylim(top + 2 + len(lines), 0)
    ax.set_axis_off()

"""Figures of a fit, drawn with Matplotlib.

Each function draws on the axes it is given, or else on a new figure, and returns the axes. None
changes the backend or the global style, shows a window, or writes a file.
"""

import math
import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from .results import text
from .results.figures import style
from .results.figures.census import mass_function, radial_profile
from .results.figures.checks import (
    comparison,
    corner,
    covariance,
    draw_chains,
    posterior,
    predictive,
    residuals,
    trace,
)
from .results.figures.cluster import profile, velocity_field, velocity_position
from .results.figures.diagram import color_magnitude, diagram_views, draw_diagram, has_colours
from .results.figures.stars import (
    distances,
    has_proper_motions,
    proper_motions,
    sky,
)
from .results.predictive import usual_check
from .results.view import FitLike, GroupView

__all__ = [
    "checks",
    "color_magnitude",
    "comparison",
    "corner",
    "covariance",
    "distances",
    "mass_function",
    "overview",
    "posterior",
    "predictive",
    "profile",
    "proper_motions",
    "radial_profile",
    "residuals",
    "sky",
    "trace",
    "velocity_field",
    "velocity_position",
]

#: With this share of members, the sky is more telling coloured by distance.
_NEARLY_ALL = 0.98
#: In inches: the page's width by its number of columns, and the height of a row of panels.
_WIDTHS, _ROW_HEIGHT = {1: 8.27, 2: 8.27, 3: 11.69}, 3.7
#: The height of the large panel; the most panels beside it, and in any other row.
_MAIN_HEIGHT, _BESIDE_MAIN, _COLUMNS = 6.4, 4, 3
_LINES_PER_INCH, _LETTERS_PER_INCH = 5.6, 12.0


def overview(fit: FitLike, *, title: str | None = None, figure: Figure | None = None) -> Figure:
    """Draw what a fit has measured, under its main results and any cautions.

    The colour–magnitude diagram has the largest panel, beside the sky, the proper motions, the
    radial profile and any mass function. The stars' distances follow only if the parallaxes
    resolve the depth, and the internal motions only if a velocity gradient is measured. Beside a
    diagram, the distance's posterior is drawn only where a row has room for it.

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
    return Page.overview(fit).draw(title, figure)


def checks(fit: FitLike, *, title: str | None = None, figure: Figure | None = None) -> Figure:
    """Draw the checks of a fit, under its model and corrections.

    They are the `predictive` check, the stars' `residuals`, and the chains of the first parameter.

    Parameters
    ----------
    fit : `~kalkayotl.Fit`
        The result to check.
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
    >>> plots.checks(fit).savefig("checks.pdf")
    """
    return Page.checks(fit).draw(title, figure)


class Page(NamedTuple):
    """Panels under a few lines of text. Each panel draws on the ``ax`` that it is given."""

    view: GroupView
    lines: text.Lines
    panels: list[Callable[..., Any]]
    #: A larger panel, beside the first of the others.
    main: Callable[..., Any] | None = None

    @classmethod
    def overview(cls, fit: FitLike) -> "Page":
        view, is_one = fit._view, not fit._view.is_overview
        is_pure = style.likely_members(view).mean() > _NEARLY_ALL or not view.posterior.model.field
        is_deep = any(map(_resolves_depth, [view] if is_one else view.every_group()))
        color = "distance" if is_one and is_deep else "group"
        expands = is_one and view.has_gradient and view.kinematics.age_rate
        drawn = diagram_views(view) if has_colours(view) else []
        diagrams = [partial(_diagram_panel, each) for each in drawn]
        wanted: list[tuple[Callable[..., Axes], Any]] = [
            (partial(sky, color="membership" if is_one and not is_pure else color), True),
            (proper_motions, has_proper_motions(view)),
            *((each, len(diagrams) > 1) for each in diagrams),
            (radial_profile, is_one and view.census),
            (mass_function, is_one and view.has_isochrones and view["mass_slope"].measured),
            (profile, is_one and is_deep),
            (distances, is_deep),
            (velocity_field, expands),
            (velocity_position, expands),
        ]
        lines = text.answers(view, only_headlines=True) + text.cautions(view)
        panels: list[Callable[..., Any]] = [partial(draw, fit) for draw, due in wanted if due]
        main = partial(diagrams[0], fit) if len(diagrams) == 1 else None
        has_room = len(panels) < _BESIDE_MAIN or (len(panels) - _BESIDE_MAIN) % _COLUMNS
        # One cluster's distance is a bell, which says no more than the headline.
        distance = _distance_panel(view)
        if has_room or not (main and is_one and distance is posterior):
            panels.append(partial(distance, fit))
        return cls(view, lines, panels, main)

    @classmethod
    def checks(cls, fit: FitLike) -> "Page":
        view, check = fit._view, usual_check(fit._view)
        verdict = "Of group 0: " * view.is_overview + check._verdict()
        lines = [("Check", verdict), ("Sampling", text.convergence(view.posterior))]
        panels: list[Any] = [partial(predictive, check), partial(residuals, check)]
        if view.parameters:
            panels.append(partial(_first_chains, view))
        return cls(view, lines + text.model_lines(view), panels)

    def draw(
        self, title: str | None, figure: Figure | None, word: Callable[[str], str] = str
    ) -> Figure:
        """The first axes hold the text, after `word` has put each line in an interface's words."""
        beside = self.panels[: _BESIDE_MAIN if self.main else 0]
        below = self.panels[len(beside) :]
        n_rows = math.ceil(len(below) / _COLUMNS)
        columns = _COLUMNS if self.main else math.ceil(len(below) / n_rows)
        rows = [below[start : start + columns] for start in range(0, len(below), columns)]
        width = _WIDTHS[columns]
        length = int(_LETTERS_PER_INCH * width)
        lines = [
            ("" if number else label, part)
            for label, content in self.lines
            for number, part in enumerate(textwrap.wrap(word(content), length))
        ]
        heights = [(len(lines) + 3 + 2 * bool(title)) / _LINES_PER_INCH]
        heights += [_MAIN_HEIGHT] * bool(self.main) + [_ROW_HEIGHT] * len(rows)
        figure = style.new_figure(width, sum(heights)) if figure is None else figure
        figure.set_size_inches(width, sum(heights))
        figure.set_layout_engine("constrained", h_pad=0.06, w_pad=0.08)
        grid = figure.add_gridspec(len(heights), height_ratios=heights)
        header, *strips = (figure.add_subfigure(grid[n]) for n in range(len(heights)))
        _write_header(header.add_subplot(), self.view, title, lines, length)
        if self.main:
            strip = strips.pop(0)
            halves = strip.add_gridspec(1, 2, width_ratios=(1, 1.4))
            left, right = strip.add_subfigure(halves[0]), strip.add_subfigure(halves[1])
            self.main(ax=left.add_subplot())
            _fill(right, beside, 2, math.ceil(len(beside) / 2))
        for strip, row in zip(strips, rows, strict=True):
            _fill(strip, row, 1, columns)
        return figure


def _fill(area: SubFigure, panels: list[Callable[..., Any]], rows: int, columns: int) -> None:
    grid = area.add_gridspec(rows, columns)
    for number, panel in enumerate(panels):
        panel(ax=area.add_subplot(grid[number]))


def _write_header(
    ax: Axes, view: GroupView, title: str | None, lines: text.Lines, length: int
) -> None:
    def write(x: float, y: float, content: str, size: float, **options: Any) -> None:
        ax.text(x, y, content, fontsize=size, va="top", in_layout=False, **style.LITERAL | options)

    top, converged = 0.3, view.posterior.converged
    if title:
        write(0.01, top, textwrap.shorten(title, 200)[:60], 15, fontweight="bold")
        top += 2
    headline = text.headline(view)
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


def _diagram_panel(view: GroupView, _: FitLike, *, ax: Axes) -> Axes:
    return draw_diagram(view, ax=ax)


def _first_chains(view: GroupView, *, ax: Axes) -> None:
    name, first = next(
        part for name, each in view.parameters.items() for part in each.scalars(name)
    )
    if not first.measured and first.unit == "pc":
        draw_chains(ax, view, 1000 / first.draws, style.axis_label(f"1 / {name}", "mas"))
    else:
        draw_chains(ax, view, first.draws, style.axis_label(name, first.unit))


def _resolves_depth(view: GroupView) -> bool:
    """Whether the stars' distances owe more to their parallaxes than to the cluster's profile."""
    is_assumed = view.posterior.findings.depth_is_from_sky
    return not view.has_cluster or (view["depth"].measured and not is_assumed)


def _distance_panel(view: GroupView) -> Callable[..., Axes]:
    """The posterior of the distance, or of what stands for it."""
    if view.posterior.distance_is_unmeasured and not view.is_overview:
        return profile
    if view.is_mixture and "location" in view.parameters and not view.is_overview:
        # A mixture's mean distance may be where no star lies.
        return partial(posterior, parameter="location")
    if view.is_overview or (view.has_cluster and np.ptp(view.draws("distance"))):
        return posterior
    if view.parameters:
        return partial(posterior, parameter=next(iter(view.parameters)))
    return partial(posterior, row=view.measurements.row[:3])

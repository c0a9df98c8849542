"""Figures of the stars."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..._typing import Floats
from ...exceptions import InputError
from ...gaia.sky import unit_vectors
from ..view import FitLike
from . import style
from .selection import draw_background, draw_members, foreground, likely_members, membership
from .sky_axes import sky_axes

_MAX_ERROR_BARS = 1500


def distances(fit: FitLike, *, ax: Axes | None = None) -> Axes:
    """Plot each star's inferred distance against its inverse parallax.

    Precise stars lie on the diagonal, and uncertain ones are drawn towards the cluster. Bars, for
    up to 1500 stars, are 95% intervals. Of a raw field, only the probable members are shown.

    Parameters
    ----------
    fit : `~kalkayotl.Fit`
        The result to draw.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    `~matplotlib.axes.Axes`

    Examples
    --------
    >>> from kalkayotl import plots
    >>> plots.distances(fit).get_xlabel()
    '1 / parallax (pc)'
    """
    ax = style.axes_or_new(ax)
    measurements, summary = fit._measurements, fit._view.stars()
    wanted, (is_unbounded, has_no_limit) = foreground(fit), fit._view.unbounded_stars()
    if fit._posterior.distance_is_unmeasured and not fit._view.is_overview:
        return style.without_distance(ax)
    positive = wanted & ~has_no_limit & (measurements.corrected_parallax > 0)
    x = 1000 / measurements.corrected_parallax[positive]
    y, lower, upper = (summary[name][positive] for name in ("median", "lower", "upper"))
    ax.set(xlabel="1 / parallax (pc)", ylabel="inferred distance (pc)")
    if are_limits := (is_unbounded & positive).any():
        y = upper = lower
        ax.set_ylabel("lower limit of distance (pc)")
    if not positive.any():
        style.note_hidden(ax, int(wanted.sum()))
        return ax
    bars = len(x) <= _MAX_ERROR_BARS
    if bars:
        ax.vlines(x, lower, upper, color=style.GREY, linewidth=0.5, alpha=style.opacity(len(x)) / 3)
    if fit._view.is_overview:
        inverse = 1000 / np.where(positive, measurements.corrected_parallax, np.nan)
        draw_members(
            ax,
            fit,
            inverse,
            summary["lower" if are_limits else "median"],
            positive,
            "",
        )
    else:
        error = measurements.parallax_error[positive]
        order, options = np.argsort(-error), style.markers(len(x))
        points = ax.scatter(x[order], y[order], c=error[order], cmap="viridis", zorder=3, **options)
        points.set_clim(_colour_limits(error))
        _colourbar(ax, points, "parallax error (mas)", error)
    shown = likely_members(fit)[positive]
    shown = shown if shown.any() else ~shown
    x_limits = style.main_range(x[shown], reach=5)
    y_limits = style.main_range(np.concatenate([lower[shown], upper[shown]]), reach=5)
    ax.set(xlim=(max(x_limits[0], 0), x_limits[1]), ylim=(max(y_limits[0], 0), y_limits[1]))
    equal = ax.plot(x_limits, x_limits, color="black", linewidth=0.8, linestyle="--", label="equal")
    ax.locator_params("x", nbins=5)
    ax.legend(handles=equal, loc="lower right", fontsize="small", edgecolor="none")
    inside = (np.clip(x, *x_limits) == x) & (np.clip(y, *y_limits) == y)
    style.note_hidden(ax, int(wanted.sum() - inside.sum()))
    return ax


def sky(fit: FitLike, *, color: str | None = None, ax: Axes | None = None) -> Axes:
    """Plot the stars on the sky, east to the left.

    Close to a pole the axes are offsets from the stars' centre instead of RA and Dec. In a raw
    field, all but the probable members are grey.

    Parameters
    ----------
    fit : `~kalkayotl.Fit`
        The result to draw.
    color : {"distance", "membership", "group"}, optional
        By default the distance, or the group if there are several. Membership is the fit's if it
        has field stars, and otherwise the catalogue's.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    `~matplotlib.axes.Axes`

    Examples
    --------
    >>> from kalkayotl import plots
    >>> plots.sky(fit).get_xlabel()
    'right ascension (deg)'
    """
    summary, members = fit._view.stars(), likely_members(fit)
    directions, shown = unit_vectors(fit._measurements.ra, fit._measurements.dec), foreground(fit)
    color = color or ("group" if fit._view.is_overview else "distance")
    is_unbounded, has_no_limit = fit._view.unbounded_stars()
    if color == "group" or (color == "distance" and has_no_limit.any()):
        x, y = sky_axes(ax := style.axes_or_new(ax), directions)(directions)
        draw_background(ax, x[~members], y[~members], members.sum())
        draw_members(ax, fit, x, y, members, "members")
        style.marker_legend(ax, style.emptiest_corner(ax, x, y, np.where(members, 100.0, 1.0)))
        return ax
    if color == "distance":
        values, label = summary["median"], "distance (pc)"
        if is_unbounded.any():
            values, label = summary["lower"], "lower limit of distance (pc)"
        # Differences far below the stars' uncertainty are noise, and get no contrast.
        low, high = _colour_limits(values[members])
        margin = max(np.median(summary["std"][members]) - (high - low) / 2, 0)
        limits, order = (max(low - margin, 0), high + margin), np.argsort(members, kind="stable")
    elif color == "membership":
        found = membership(fit) if "membership" in summary else fit._measurements.membership
        if found is None:
            raise InputError("This fit has no membership probabilities. Fit with field=True.")
        values, limits, order = found, (0, 1), np.argsort(found)
        label = "membership" if "membership" in summary else "catalogue membership"
    else:
        raise InputError(f"Unknown color {color!r}. Use 'distance', 'membership' or 'group'.")
    ax = style.axes_or_new(ax)
    x, y = sky_axes(ax, directions)(directions)
    draw_background(ax, x[~shown], y[~shown], shown.sum())
    order = order[shown[order]]
    colours = "viridis" if color == "distance" else "viridis_r"
    points = ax.scatter(
        x[order], y[order], c=values[order], cmap=colours, **style.markers(len(order))
    )
    points.set_clim(limits)
    _colourbar(ax, points, label, values[shown])
    return ax


def _colour_limits(values: Floats) -> tuple[float, float]:
    low, high = np.quantile(values, [0.02, 0.98])
    return (low, high) if high - low > 1e-4 * high else (0.99 * low, 1.01 * high)


def _colourbar(ax: Axes, points: Any, label: str, values: Floats) -> None:
    low, high = points.get_clim()
    beyond = int(np.nanmin(values) < low) + 2 * int(np.nanmax(values) > high)
    extend = ("neither", "min", "max", "both")[beyond]
    ax.figure.colorbar(points, ax=ax, label=label, extend=extend, pad=0.02, aspect=25)

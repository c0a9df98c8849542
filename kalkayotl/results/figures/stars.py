"""Figures of the stars: on the sky, in distance and in proper motion."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..._messages import Message
from ..._typing import Floats
from ...exceptions import InputError
from ...gaia.sky import unit_vectors
from ..view import FitLike, GroupView
from . import style

_MAX_ERROR_BARS = 1500
#: More points than this only darken a background, and slow it.
_MOST_IN_BACKGROUND = 20_000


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
    ax, view = style.axes_or_new(ax), fit._view
    if view.posterior.distance_is_unmeasured and not view.is_overview:
        return style.without_distance(ax, view)
    stars, summary, wanted = view.measurements, view.stars(), style.foreground(view)
    is_unbounded, has_no_limit = view.unbounded_stars()
    positive = wanted & ~has_no_limit & (stars.corrected_parallax > 0)
    are_limits = (is_unbounded & positive).any()
    x, lower = 1000 / np.where(positive, stars.corrected_parallax, np.nan), summary["lower"]
    y, upper = (lower, lower) if are_limits else (summary["median"], summary["upper"])
    label = "lower limit of distance (pc)" if are_limits else "inferred distance (pc)"
    ax.set(xlabel="1 / parallax (pc)", ylabel=label)
    if not (count := positive.sum()):
        style.note(ax, n_hidden=wanted.sum())
        return ax
    if count <= _MAX_ERROR_BARS:
        bars = x[positive], lower[positive], upper[positive]
        ax.vlines(*bars, color=style.GREY, linewidth=0.5, alpha=style.opacity(count) / 3)
    if view.is_overview:
        draw_members(ax, view, x, y, positive)
    else:
        order = np.flatnonzero(positive)[np.argsort(-stars.parallax_error[positive])]
        error = stars.parallax_error[order]
        _draw_coloured(ax, x[order], y[order], error, _colour_limits(error), "parallax error (mas)")
    shown = style.likely_members(view) & positive
    shown = shown if shown.any() else positive
    x_limits = style.main_range(x[shown], reach=5)
    y_limits = style.main_range(np.concatenate([lower[shown], upper[shown]]), reach=5)
    ax.set(xlim=np.maximum(x_limits, 0), ylim=np.maximum(y_limits, 0))
    equal = ax.plot(x_limits, x_limits, color="black", linewidth=0.8, linestyle="--", label="equal")
    ax.locator_params("x", nbins=5)
    ax.legend(handles=equal, loc="lower right", fontsize="small", edgecolor="none")
    style.note(ax, n_hidden=np.sum(wanted & ~style.is_inside(ax, x, y)))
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
    view, stars = fit._view, fit._view.measurements
    color = color or ("group" if view.is_overview else "distance")
    chances = style.membership(view) if view.has_membership else stars.membership
    if color not in ("distance", "membership", "group"):
        raise InputError(f"Unknown color {color!r}. Use 'distance', 'membership' or 'group'.")
    if color == "membership" and chances is None:
        message = Message("This fit has no membership probabilities. Fit with {field}.", field=True)
        raise InputError(message)
    ax, directions = style.axes_or_new(ax), unit_vectors(stars.ra, stars.dec)
    x, y = style.sky_axes(ax, directions)(directions)
    members, (is_unbounded, has_no_limit) = style.likely_members(view), view.unbounded_stars()
    is_plain = color == "group" or (color == "distance" and has_no_limit.any())
    shown = members if is_plain else style.foreground(view)
    draw_background(ax, x[~shown], y[~shown], shown.sum())
    if is_plain:
        draw_members(ax, view, x, y, members)
        style.marker_legend(ax, _emptiest_corner(ax, x, y, np.where(members, 100.0, 1.0)))
    elif color == "membership" and chances is not None:
        order = np.flatnonzero(shown)[np.argsort(chances[shown])]
        label = "membership" if view.has_membership else "catalogue membership"
        _draw_coloured(ax, x[order], y[order], chances[order], (0, 1), label, "viridis_r")
    else:
        values = view.stars()["lower" if is_unbounded.any() else "median"]
        label = "lower limit of " * bool(is_unbounded.any()) + "distance (pc)"
        # Differences far below the stars' uncertainty are noise, and get no contrast.
        low, high = _colour_limits(values[members])
        margin = max(np.median(view.stars()["std"][members]) - (high - low) / 2, 0)
        order = np.flatnonzero(shown)[np.argsort(members[shown], kind="stable")]
        limits = max(low - margin, 0), high + margin
        _draw_coloured(ax, x[order], y[order], values[order], limits, label)
    return ax


def proper_motions(fit: FitLike, *, ax: Axes | None = None) -> Axes:
    """Plot the observed proper motions, with the probable members in colour and the rest in grey.

    Parameters
    ----------
    fit : `~kalkayotl.Fit`
        Of a list with proper motions, whether or not they were fitted.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    `~matplotlib.axes.Axes`

    Examples
    --------
    >>> from kalkayotl import ClusterDistance, plots, simulate_cluster
    >>> from kalkayotl.priors import Gaussian3D
    >>> from kalkayotl.velocities import Isotropic
    >>> motion = Isotropic(velocity=[5, 20, -10], dispersion=0.5)
    >>> stars = simulate_cluster(Gaussian3D(150 * u.pc, 3 * u.pc), 50, velocity=motion, seed=1)
    >>> moving = ClusterDistance(stars).fit("gaussian", seed=1, progress=False)
    >>> plots.proper_motions(moving).get_xlabel()
    'pmra (mas/yr)'
    """
    view, motions = fit._view, fit._view.measurements.motions
    if motions is None or not has_proper_motions(view):
        raise InputError("This list has no proper motions to plot.")
    ax, x, y = style.axes_or_new(ax), motions.pmra, motions.pmdec
    members = style.likely_members(view) & np.isfinite(x)
    others = np.isfinite(x) & ~members
    draw_background(ax, x[others], y[others], members.sum())
    draw_members(ax, view, x, y, members)
    shown, reach = members if members.any() else others, 50 if view.is_overview else 5
    limits = np.array([style.main_range(each[shown], reach=reach) for each in (x, y)])
    half = np.ptp(limits, axis=1).max() / 2
    if view.posterior.outsiders is not None and others.any():
        # Far enough out to show how the members lie against the field.
        limits = np.hstack([limits, np.nanquantile([x, y], [0.15, 0.85], axis=1).T])
        half = 0.65 * np.ptp(limits, axis=1).max()
    x_limits, y_limits = np.add.outer((limits.min(axis=1) + limits.max(axis=1)) / 2, [-half, half])
    ax.set(xlim=x_limits, ylim=y_limits, xlabel="pmra (mas/yr)", ylabel="pmdec (mas/yr)")
    ax.locator_params(nbins=5)
    style.note(ax, n_hidden=np.sum(np.isfinite(x) & ~style.is_inside(ax, x, y)))
    if others.any() or view.is_overview:
        style.marker_legend(ax, _emptiest_corner(ax, x, y, np.where(members, 100.0, 1.0)))
    return ax


def has_proper_motions(view: GroupView) -> bool:
    return bool(view.measurements.motions and np.isfinite(view.measurements.motions.pmra).any())


def draw_members(ax: Axes, view: GroupView, x: Floats, y: Floats, shown: np.ndarray) -> None:
    """In one colour, or in that of each star's most probable group."""
    options, groups = style.scatter_options(int(shown.sum())), view.memberships.argmax(axis=1)
    if not view.is_overview:
        label = "members" if view.has_cluster else "stars"
        ax.scatter(x[shown], y[shown], color=style.BLUE, label=label, **options)
        return
    for number in range(len(view.posteriors)):
        own = shown & (groups == number)
        ax.scatter(x[own], y[own], label=str(number), **options, **style.of_group(number))


def draw_background(ax: Axes, x: Floats, y: Floats, n_members: int, name: str = "field") -> None:
    """Field stars in grey, no larger than the members; of very many, an even share."""
    if step := math.ceil(len(x) / _MOST_IN_BACKGROUND):
        label = name + f" (1 in {step})" * (step > 1)
        size = min(12 if len(x) < 300 else 2, style.scatter_options(n_members)["s"])
        options: dict[str, Any] = style.markers(len(x)) | {"s": size, "zorder": 0.9}
        ax.scatter(x[::step], y[::step], color=style.LIGHT_GREY, label=label, **options)


def _draw_coloured(
    ax: Axes, x: Floats, y: Floats, values: Floats, limits: Any, label: str, cmap: str = "viridis"
) -> None:
    """Points coloured by a value, with its bar."""
    points = ax.scatter(x, y, c=values, cmap=cmap, clim=limits, zorder=3, **style.markers(len(x)))
    beyond = int(np.nanmin(values) < limits[0]) + 2 * int(np.nanmax(values) > limits[1])
    extend = ("neither", "min", "max", "both")[beyond]
    ax.figure.colorbar(points, ax=ax, label=label, extend=extend, pad=0.02, aspect=25)


def _colour_limits(values: Floats) -> tuple[float, float]:
    low, high = np.quantile(values, [0.02, 0.98])
    return (low, high) if high - low > 1e-4 * high else (0.99 * low, 1.01 * high)


def _emptiest_corner(ax: Axes, x: Floats, y: Floats, weights: Floats) -> str:
    """Where a small legend would hide the least weight of these points."""
    across, up = (ax.transLimits.transform(np.column_stack([x, y])).T - 0.5) * 2
    hidden = {
        f"{level} {side}": weights[(abs(across - at) < 0.45) & (abs(up - height) < 0.25)].sum()
        for level, height in (("upper", 0.75), ("lower", -0.75))
        for side, at in (("left", -0.55), ("right", 0.55))
    }
    return min(hidden, key=lambda corner: hidden[corner])

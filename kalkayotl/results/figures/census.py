"""Figures of the census: the profile on the sky, and the mass function."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from ..._typing import Floats
from ...exceptions import InputError
from ...isochrones.mass_function import LEAST_MASS
from ..view import FitLike
from . import style

#: The draws that make a band, and the fewest stars that a point is expected to hold.
_CURVES, _FEWEST_IN_POINT = 300, 5.0
_POINTS: dict[str, Any] = {"fmt": "o", "markersize": 4, "color": style.BLUE}


def radial_profile(fit: FitLike, *, ax: Axes | None = None) -> Axes:
    """Plot the listed members' density on the sky, in rings round the densest place.

    Each ring counts only its area within the list's footprint, and shading marks the rings that
    are not whole. The curve is what the fit expects in the list, with its 95% band. A dashed one
    adds any stars lost to crowding or thin coverage. Of several groups, the first is shown.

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
    >>> plots.radial_profile(fit).get_xlabel()
    'radius on the sky (pc)'
    """
    view = fit._view
    if (census := view.census) is None:
        raise InputError(
            "This fit has no profile on the sky: that needs a cluster of at least five stars at "
            "different positions, which does not surround the Sun."
        )
    ax, counts, seen = style.axes_or_new(ax), census.counts, census.seen
    length, unit = view["distance"].value_and_error[0], "pc"
    if not view["distance"].measured:
        length, unit = 60 * 180 / np.pi, "arcmin"
    scale, rings = length * counts.size, np.unique(counts.ring) == counts.ring[:, None]
    area = scale**2 * counts.area @ rings
    radii = scale**3 * counts.area * np.sqrt(counts.moments[0] + counts.moments[1]) @ rings / area
    listed, whole = (
        np.einsum("pk,pkc->pc", seen.density[:_CURVES], each[:_CURVES]) @ rings
        for each in (seen.listed, seen.members)
    )
    joined = _joined(expected := np.median(listed, axis=0))
    found, areas = counts.in_cell.sum(axis=0) @ rings @ joined, area @ joined
    middles = radii * expected @ joined / (expected @ joined)
    ax.errorbar(middles, found / areas, np.sqrt(found) / areas, label="members", **_POINTS)
    _band(ax, radii, listed / area, "profile")
    if np.any((complete := np.median(whole, axis=0)) > 1.2 * expected):
        ax.plot(radii, complete / area, "--", color=style.VERMILION, label="with the stars lost")
    limits = radii[0] / 1.2, min(1.2 * radii[-1], 2.5 * middles[-1])
    if view["half_number_angle"].measured:
        half = length * float(np.median(census.radius))
        ax.axvline(half, color="black", linewidth=0.8, linestyle=":", label="half of the stars")
        limits = limits[0], max(limits[1], 1.2 * half)
    if (edge := length * counts.footprint.clearance(counts.frame[2])) < limits[1]:
        _shade(ax, edge, limits[1], "partly covered")
    style.log_x(ax, xlim=limits, xlabel=f"radius on the sky ({unit})", yscale="log")
    heights = np.min(expected @ joined / areas) / 10, 3 * np.max(complete / area)
    ax.set(ylim=heights, ylabel=f"stars per {unit}²")
    return _finished(ax)


def mass_function(fit: FitLike, *, ax: Axes | None = None) -> Axes:
    """Plot the number of stars for each unit of mass, with the fitted law and its 95% band.

    Open points are the listed members, and filled ones add those that the list lacks. Shading marks
    the masses below its faint limit, where the law is extrapolated. A binary counts as its primary.

    Parameters
    ----------
    fit : `~kalkayotl.Fit`
        A fit with isochrones.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    `~matplotlib.axes.Axes`

    Examples
    --------
    >>> from kalkayotl import ClusterDistance, plots, simulate_cluster
    >>> from kalkayotl.priors import Plummer3D
    >>> stars = simulate_cluster(Plummer3D(400, 2), 200, isochrones="parsec", log_age=8, seed=1)
    >>> aged = ClusterDistance(stars).fit(isochrones="parsec", seed=1, progress=False)
    >>> plots.mass_function(aged).get_ylabel()
    'stars per solar mass'
    """
    view = fit._view
    if (census := view.census) is None or (systems := census.process.systems) is None:
        raise InputError(
            "This fit has no mass function: that needs a profile on the sky, a distance, and "
            "isochrones that describe the diagram."
        )
    ax = style.axes_or_new(ax)
    number, expected, chance = (each[:_CURVES] for each in census.stellar)
    law, joined = number / systems.mass_range, _joined(np.median(expected, axis=0))
    found, due = census.counts.in_bin @ joined, np.median(expected, axis=0) @ joined
    log_mass = systems.mean_log_mass(census.process.shares @ joined)
    # A point lies above or below the law as its count does above or below the expected one.
    log_law = np.interp(log_mass, np.log(systems.mass), np.log(np.median(law, axis=0)))
    masses, per_star = np.exp(log_mass), np.exp(log_law) / due
    listed = found * per_star * due / (np.median(expected / chance, axis=0) @ joined)
    ax.errorbar(masses, listed, fillstyle="none", label="listed", **_POINTS)
    ax.errorbar(masses, found * per_star, np.sqrt(found) * per_star, label="completed", **_POINTS)
    slope = view["mass_slope"]
    _band(ax, systems.mass, law, f"slope {slope}" if slope.measured else "assumed slope")
    _shade(ax, LEAST_MASS, census.process.least_mass, "extrapolated")
    limits = LEAST_MASS, 1.1 * min(systems.mass[-1], 2 * masses.max())
    style.log_x(ax, xlim=limits, xlabel="initial mass (solar masses)", yscale="log")
    ax.set(ylabel="stars per solar mass", ylim=(listed[found > 0].min() / 10, None))
    return _finished(ax)


def _joined(expected: Floats) -> np.ndarray:
    """By bin and point: which neighbouring bins make one point, so that each has stars enough."""
    points, point, held = [], 0, 0.0
    for each, left in zip(expected, np.cumsum(expected[::-1])[::-1], strict=True):
        if min(held, left) >= _FEWEST_IN_POINT:
            point, held = point + 1, 0.0
        points.append(point)
        held += each
    return np.equal.outer(points, range(point + 1))


def _band(ax: Axes, x: Floats, curves: Floats, label: str) -> None:
    low, middle, high = np.quantile(curves, [0.025, 0.5, 0.975], axis=0)
    ax.fill_between(x, low, high, color=style.VERMILION, alpha=0.25, linewidth=0)
    ax.plot(x, middle, color=style.VERMILION, label=label)


def _shade(ax: Axes, start: float, stop: float, label: str) -> None:
    ax.axvspan(start, stop, color=style.LIGHT_GREY, alpha=0.3, linewidth=0, label=label)


def _finished(ax: Axes) -> Axes:
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.legend(loc="lower left", fontsize="small", frameon=False)
    return ax

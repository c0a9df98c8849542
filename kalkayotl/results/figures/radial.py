"""The figure of a group's profile on the sky."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ...exceptions import InputError
from ...gaia.sky import unit_vectors
from ..view import FitLike
from . import style

_CURVES = 200


def radial_profile(fit: FitLike, *, ax: Axes | None = None) -> Axes:
    """Plot the members' density on the sky against their elliptical radius, with its profile.

    Each ring counts only its area within the list's footprint. Shading marks the radii at which
    the footprint no longer holds whole rings. Of several groups, the first is shown.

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
    if (sky := view.sky) is None:
        raise InputError(
            "This fit has no profile on the sky: that needs a cluster of at least five stars at "
            "different positions, which does not surround the Sun."
        )
    ax, ellipse = style.axes_or_new(ax), sky.ellipse
    length, unit = float(np.median(view.draws("distance"))), "pc"
    if view.posterior.is_unbounded:
        length, unit = 60 * 180 / np.pi, "arcmin"
    radii = length * ellipse.radii(unit_vectors(view.measurements.ra, view.measurements.dec).T)
    weights = view.membership_within_footprint
    count = weights.sum()
    inner, outer = np.quantile(
        radii, [min(5 / count, 0.3), 0.998], weights=weights, method="inverted_cdf"
    )
    edges = np.append(
        0, np.geomspace(inner, 1.05 * outer, int(np.clip(np.sqrt(count) / 1.5, 3, 16)))
    )
    places, areas = ellipse.footprint.nodes(ellipse.center, ellipse.radius, 180, n_radii=300)
    area = length**2 * np.histogram(length * ellipse.radii(places), edges, weights=areas)[0]
    counts = np.histogram(radii, edges, weights=weights)[0]
    middles, shown = np.sqrt((edges[1:] ** 2 + edges[:-1] ** 2) / 2), (counts > 0.5) & (area > 0)
    density, error = counts[shown] / area[shown], np.sqrt(counts[shown]) / area[shown]
    ax.errorbar(
        middles[shown], density, error, fmt="o", markersize=4, color=style.BLUE, label="members"
    )

    half, grid = (
        length * float(np.median(sky.radius)),
        np.geomspace(middles[0] / 1.5, 1.3 * edges[-1], 100),
    )
    curves = count * ellipse.density_at(sky.coefficients[:_CURVES], grid / length) / length**2
    low, middle, high = np.quantile(curves, [0.025, 0.5, 0.975], axis=0)
    ax.fill_between(grid, low, high, color=style.VERMILION, alpha=0.25, linewidth=0)
    ax.plot(grid, middle, color=style.VERMILION, label="profile")
    ax.axvline(half, color="black", linewidth=0.8, linestyle="--", label="half of the stars")
    limits = grid[0], max(grid[-1], 1.2 * half)
    if (edge := length * ellipse.footprint.clearance(ellipse.center)) < limits[1]:
        ax.axvspan(
            edge, limits[1], color=style.LIGHT_GREY, alpha=0.3, linewidth=0, label="partly covered"
        )
    ax.set(
        xscale="log",
        yscale="log",
        xlim=limits,
        ylim=(density.min() / 5, 2 * max(high.max(), density.max())),
    )
    ax.set(xlabel=f"radius on the sky ({unit})", ylabel=f"stars per {unit}²")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.legend(loc="lower left", fontsize="small", frameon=False)
    return ax

"""The colour–magnitude diagram, with any isochrone that was fitted."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...exceptions import InputError
from ..ages import age_text
from ..view import FitLike, GroupView
from . import style
from .selection import draw_background, draw_members, likely_members


def color_magnitude(fit: FitLike, *, ax: Axes | None = None) -> Axes:
    """Plot G against BP − RP, with the probable members in colour and the rest in grey.

    Membership does not use the photometry, so a narrow sequence is independent evidence for it.
    Each member is moved to the cluster's distance, which takes out its depth. A fit with
    ``isochrones`` adds the best one, a band of others within the age's error, a cross on each
    member that it rejects, and a ring round each whose colour was too poor to use.

    Parameters
    ----------
    fit : `~kalkayotl.Fit`
        Of a list with G and BP − RP.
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
    >>> plots.color_magnitude(moving).get_xlabel()
    'BP − RP (mag)'
    """
    if not has_colours(fit):
        raise InputError(
            "A colour–magnitude diagram needs phot_g_mean_mag and bp_rp, which this list lacks."
        )
    ax = style.axes_or_new(ax)
    colour, g_mag = np.array([fit._measurements.bp_rp, fit._measurements.g_mag])
    known, members = np.isfinite(colour + g_mag), likely_members(fit)
    is_cluster, label = fit._posterior.distance is not None, "G (mag)"
    is_bounded = not any(each.is_unbounded for each in fit._view.posteriors)
    reference = float(np.median(fit._view.draws("distance"))) if is_cluster else 10.0
    if is_bounded:
        g_mag[members] -= 5 * np.log10(fit._view.stars()["median"][members] / reference)
        label = f"G at {reference:.0f} pc (mag)"
    draw_background(ax, colour[known & ~members], g_mag[known & ~members], members.sum())
    shown = known & members
    views = list(fit._view.every_group()) if fit._view.is_overview else [fit._view]
    rejected, unused = _rejected_and_unused(views) & shown
    plain = shown & ~rejected & ~unused
    draw_members(ax, fit, colour, g_mag, plain, "members" if is_cluster else "stars")
    if unused.any():
        hollow = {"facecolors": "none", "edgecolors": style.GREY, "linewidths": 0.4}
        options: dict[str, Any] = style.scatter_options(int(shown.sum())) | hollow
        ax.scatter(colour[unused], g_mag[unused], label="poor colours", **options)
    if rejected.any():
        options = {
            "s": 12,
            "marker": "x",
            "linewidths": 0.7,
            "label": "off the isochrone",
        }
        ax.scatter(colour[rejected], g_mag[rejected], color=style.VERMILION, **options)
    for number, view in enumerate(views if is_cluster else ()):
        shift = 5 * np.log10(reference / np.median(view.draws("distance"))) if is_bounded else 0.0
        band = style.of_group(number)["color"] if fit._view.is_overview else style.ORANGE
        _draw_isochrone(ax, view, shift, band)
    shown = shown if shown.any() else known
    ax.set_xlim(colour[shown].min() - 0.3, colour[shown].max() + 0.3)
    ax.set_ylim(g_mag[shown].max() + 0.7, g_mag[shown].min() - 0.7)
    ax.set(xlabel="BP − RP (mag)", ylabel=label)
    if fit._posterior.diagram:
        # The few bright stars tell the age, so the legend avoids them above all.
        weights = 10 ** (-0.4 * g_mag[shown])
        corner = style.emptiest_corner(ax, colour[shown], g_mag[shown], weights)
        style.marker_legend(ax, corner, size="x-small")
    elif (known & ~members).any() or fit._view.is_overview:
        style.marker_legend(ax, "upper right")
    return ax


def has_colours(fit: FitLike) -> bool:
    colour, g_mag = fit._measurements.bp_rp, fit._measurements.g_mag
    return colour is not None and g_mag is not None and bool(np.isfinite(colour + g_mag).any())


def _draw_isochrone(ax: Axes, view: GroupView, shift: float, band_colour: str) -> None:
    if (diagram := view.posterior.diagram) is None:
        return
    best, *band = diagram.curves + np.array([shift, 0])
    for curve in band:
        ax.plot(*curve.T[::-1], color=band_colour, alpha=0.12, linewidth=1.2, zorder=0.95)
    label = f"{view.posterior.settings['isochrones']['models']}, age {age_text(view.posterior)}"
    label = label if len(view.posteriors) == 1 else "_nolegend_"
    ax.plot(*best.T[::-1], color="black", linewidth=0.8, zorder=4, label=label)


def _rejected_and_unused(views: list[GroupView]) -> np.ndarray:
    """The members that lie off their isochrone, and those that its fit left out."""
    found = np.zeros((2, views[0].measurements.n_stars), bool)
    for view in views:
        if diagram := view.posterior.diagram:
            used = view.posterior.fitted_index[diagram.index]
            found[0, used[diagram.on_isochrone < 0.5]] = True
            found[1, np.setdiff1d(np.flatnonzero(view.membership > 0.5), used)] = True
    return found

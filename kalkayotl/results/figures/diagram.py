"""The colour–magnitude diagram, with any isochrone that was fitted to it."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy

from ..._typing import Floats
from ...diagram.masses import KINDS
from ...exceptions import InputError
from ...isochrones.stages import TURN_OFF
from ..quantities import age_in_years
from ..view import FitLike, GroupView
from . import style
from .stars import draw_background, draw_members

#: In inches: one panel, which fills a journal's column and a half.
_WIDTH, _HEIGHT = 5.4, 7.2
#: By kind of star: the label and the marker of those that stand apart from the members.
_MARKED: dict[str, tuple[str, dict[str, Any]]] = {
    "bad_colour": (
        "poor colours",
        {"facecolors": "none", "edgecolors": style.GREY, "linewidths": 0.4},
    ),
    "other": (
        "off the isochrone",
        {"s": 12, "marker": "x", "linewidths": 0.7, "color": style.VERMILION},
    ),
    "blue_straggler": (
        "blue stragglers",
        {"s": 22, "marker": "^", "color": style.PURPLE, "alpha": 1},
    ),
    "white_dwarf": ("white dwarfs", {"s": 16, "marker": "s", "color": style.GREEN, "alpha": 1}),
}


def color_magnitude(fit: FitLike, *, ax: Axes | None = None) -> Axes:
    """Plot G against BP − RP, with the probable members in colour and the rest in grey.

    Membership does not use the photometry, so a narrow sequence is independent evidence for it.
    Each member is moved to the cluster's distance, which takes out its depth. A fit with
    ``isochrones`` adds the best one, with a band of draws from the posterior; its sequence of
    equal-mass binaries; and the same isochrone without the fitted offset in colour. Blue
    stragglers, white dwarfs, rejected members and poor colours each have a marker.

    Parameters
    ----------
    fit : `~kalkayotl.Fit`
        Of a list with G and BP − RP.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw. By default on a new figure, which has a panel for each group if isochrones
        were fitted to several; the first is returned.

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
    if not has_colours(fit._view):
        raise InputError(
            "A colour–magnitude diagram needs phot_g_mean_mag and bp_rp, which this list lacks."
        )
    if ax is not None:
        return draw_diagram(fit._view, ax=ax)
    views = diagram_views(fit._view)
    columns = math.ceil(len(views) / (rows := math.ceil(len(views) / 4)))
    figure = style.new_figure(_WIDTH * columns**0.8, _HEIGHT * rows**0.8)
    panels = [figure.add_subplot(rows, columns, number + 1) for number in range(len(views))]
    for view, panel in zip(views, panels, strict=True):
        draw_diagram(view, ax=panel)
    return panels[0]


def diagram_views(view: GroupView) -> list[GroupView]:
    """One for each panel."""
    return view.every_group() if view.is_overview and view.has_isochrones else [view]


def has_colours(view: GroupView) -> bool:
    colour, g_mag = view.measurements.bp_rp, view.measurements.g_mag
    return colour is not None and g_mag is not None and bool(np.isfinite(colour + g_mag).any())


def draw_diagram(view: GroupView, *, ax: Axes) -> Axes:
    colour, g_mag = np.array([view.measurements.bp_rp, view.measurements.g_mag])
    known, members, label = np.isfinite(colour + g_mag), style.likely_members(view), "G (mag)"
    shown, others = known & members, known & ~members
    groups = view.every_group() if view.is_overview else [view]
    reference = float(np.median(view.draws("distance"))) if view.has_cluster else 10.0
    if is_bounded := not any(each.posterior.is_unbounded for each in groups):
        # At even odds, a star's median distance may be that of the field.
        trust = np.clip(10 * (view.memberships.sum(axis=1) - 0.5), 0, 1)
        g_mag[members] -= (trust * 5 * np.log10(view.stars()["median"] / reference))[members]
        label = f"G at {reference:.0f} pc (mag)"
    name = "field" if len(groups) == len(view.posteriors) else "other stars"
    draw_background(ax, colour[others], g_mag[others], members.sum(), name)
    kinds = _kinds(groups)
    draw_members(ax, view, colour, g_mag, shown & ~np.isin(kinds, list(_MARKED)))
    for kind, (name, marker) in _MARKED.items():
        if (own := shown & (kinds == kind)).any():
            options = style.scatter_options(int(shown.sum())) | marker
            ax.scatter(colour[own], g_mag[own], label=name, **options)
    fitted = g_mag[shown & (kinds != "bad_colour")]
    for number, group in enumerate(groups):
        if group.posterior.diagram and len(fitted):
            shift = (
                5 * np.log10(reference / np.median(group.draws("distance"))) if is_bounded else 0
            )
            band = style.colour(number) if view.is_overview else style.ORANGE
            _draw_isochrone(ax, group, shift, fitted, band, is_labelled=not view.is_overview)
    shown = shown if shown.any() else known
    ax.set(
        xlim=(colour[shown].min() - 0.3, colour[shown].max() + 0.3),
        ylim=(g_mag[shown].max() + 0.7, g_mag[shown].min() - 0.7),
        xlabel="BP − RP (mag)",
        ylabel=label,
    )
    if view.has_isochrones and not view.is_overview:
        group_name = f"group {view.chosen}: " * (len(view.posteriors) > 1)
        style.note(ax, f"{group_name}age {age_in_years(view['log_age'])}")
    if len(ax.get_legend_handles_labels()[0]) > 1:
        # Below the axis's label, since stars may lie in any corner.
        below = offset_copy(ax.transAxes, ax.get_figure(root=True), y=-30, units="points")
        place = {"bbox_to_anchor": (0.5, 0), "bbox_transform": below, "frameon": False}
        style.marker_legend(ax, "upper center", rows=3, **place)
    return ax


def _kinds(views: list[GroupView]) -> np.ndarray:
    """By star; empty without isochrones. A fit saved in format 3 knows only what it left out."""
    found = np.full(views[0].measurements.n_stars, "", object)
    for view in views:
        if diagram := view.posterior.diagram:
            if diagram.kind is None:
                own = np.full(len(view.posterior.fitted_index), "bad_colour", object)
                own[diagram.index] = np.where(diagram.on_isochrone < 0.5, "other", "")
            else:
                own = np.array(KINDS, object)[diagram.kind]
            is_member = view.posterior.membership > 0.5
            found[view.posterior.fitted_index[is_member]] = own[is_member]
    return found


def _draw_isochrone(
    ax: Axes, view: GroupView, shift: float, fitted: Floats, band: str, *, is_labelled: bool
) -> None:
    """The curves end with the `fitted` magnitudes, beyond which no star holds them."""
    diagram, said = view.posterior.diagram, view.posterior.findings.isochrones
    assert diagram is not None
    assert said is not None

    def draw(
        curves: Floats, label: str = "", color: str = "black", zorder: float = 4, **options: Any
    ) -> None:
        g_mag, colour = (curves + np.array([shift, 0])).T
        g_mag[(g_mag > fitted.max() + 0.4) | (g_mag < fitted.min() - 1.5)] = np.nan
        ax.plot(colour, g_mag, label=label * is_labelled, color=color, zorder=zorder, **options)

    draw(diagram.curves[1:], color=band, alpha=0.12, lw=1.2, zorder=0.95)
    if diagram.plain_curve is not None:
        draw(diagram.plain_curve, "without offset", lw=0.8, linestyle=":")
    twins = diagram.curves[0, :TURN_OFF] - [2.5 * math.log10(2), 0]
    draw(twins, "equal binaries", lw=0.6, linestyle="--")
    draw(diagram.curves[0], said.models, lw=0.9)

"""Figures of the stars' motions."""

import numpy as np
from matplotlib.axes import Axes

from ..._typing import Floats
from ...exceptions import InputError
from ...gaia.sky import unit_vectors
from ...inference.terms.motion_kernel import A
from ..kinematics import Kinematics
from ..rounding import estimate
from ..view import FitLike
from . import style
from .selection import draw_background, draw_members, first_group, likely_members
from .sky_axes import sky_axes

_MOST_ARROWS = 250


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
    motions = fit._measurements.motions
    if motions is None or not np.isfinite(motions.pmra).any():
        raise InputError("This list has no proper motions to plot.")
    ax = style.axes_or_new(ax)
    x, y, known = motions.pmra, motions.pmdec, np.isfinite(motions.pmra)
    members = likely_members(fit) & known
    draw_background(ax, x[known & ~members], y[known & ~members], members.sum())
    draw_members(ax, fit, x, y, members, "members")
    shown = members if members.any() else known
    reach = 50 if fit._view.is_overview else 5
    limits = np.array([style.main_range(each[shown], reach=reach) for each in (x, y)])
    half = np.ptp(limits, axis=1).max() / 2
    if fit._posterior.outsiders is not None and (known & ~members).any():
        # Far enough out to show how the members lie against the field.
        field = np.array([np.quantile(each[known], [0.15, 0.85]) for each in (x, y)])
        both = np.hstack([limits, field])
        limits = np.column_stack([both.min(axis=1), both.max(axis=1)])
        half = 0.65 * np.ptp(limits, axis=1).max()
    x_limits, y_limits = limits.mean(axis=1, keepdims=True) + np.array([-half, half])
    ax.set(xlim=x_limits, ylim=y_limits, xlabel="pmra (mas/yr)", ylabel="pmdec (mas/yr)")
    ax.locator_params(nbins=5)
    inside = (np.clip(x, *x_limits) == x) & (np.clip(y, *y_limits) == y)
    style.note_hidden(ax, int((known & ~inside).sum()))
    if (known & ~members).any() or fit._view.is_overview:
        style.marker_legend(ax, style.emptiest_corner(ax, x, y, np.where(members, 100.0, 1.0)))
    return ax


def velocity_field(fit: FitLike, *, ax: Axes | None = None) -> Axes:
    """Plot the members' velocities on the sky, relative to the cluster's, as arrows.

    They are the observed proper motions at the inferred distances, for up to 250 members with the
    smallest errors. Perspective is removed if the cluster's radial velocity is measured.

    Parameters
    ----------
    fit : `~kalkayotl.Fit`
        A fit with velocities.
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
    >>> moving = ClusterDistance(stars).fit(velocity="isotropic", seed=1, progress=False)
    >>> plots.velocity_field(moving).get_xlabel()
    'right ascension (deg)'
    """
    stars = _Relative(fit)
    ax = style.axes_or_new(ax)
    project = sky_axes(ax, stars.outward if len(stars.outward) else stars.frame[2:])
    speed = np.linalg.norm(stars.tangential, axis=1)
    chosen = np.argsort(stars.error)[:_MOST_ARROWS]
    typical = float(np.median(speed[chosen])) if len(chosen) else 1.0
    # A few wild arrows would cover the rest.
    is_wild = speed[chosen] > 5 * typical
    chosen = chosen[~is_wild]
    start = np.array(project(stars.outward[chosen]))
    nudged = stars.outward[chosen] + 1e-7 * stars.tangential[chosen] / typical
    step = np.array(project(nudged / np.linalg.norm(nudged, axis=1, keepdims=True))) - start
    step *= speed[chosen] / np.maximum(np.hypot(*step), 1e-300)
    arrows = ax.quiver(
        *start,
        *step,
        angles="xy",
        pivot="mid",
        scale=18 * typical,
        width=0.0035,
        color=style.BLUE,
        alpha=0.8,
    )
    ax.margins(0.12)
    key = f"{float(f'{2 * typical:.1g}'):g}"
    label = {"labelpos": "E", "fontproperties": {"size": "small"}, "color": "black"}
    scale = ax.quiverkey(arrows, 0.17, 0.04, float(key), f"{key} {stars.speed_unit}", **label)
    scale.text.set_bbox({"facecolor": "white", "edgecolor": "none", "pad": 1})
    notes = [stars.caveat, f"{is_wild.sum()} too fast to draw" * bool(is_wild.any())]
    style.note(ax, "\n".join(filter(None, notes)))
    return ax


def velocity_position(fit: FitLike, *, frame: str | None = None, ax: Axes | None = None) -> Axes:
    """Plot each component of the members' velocities against their position along the same axis.

    Both are relative to the centre's, so an expanding group rises to the right. The velocities are
    the observed ones at the inferred distances. Lines show the fitted gradient, where measured.

    Parameters
    ----------
    fit : `~kalkayotl.Fit`
        A fit with velocities.
    frame : {"sky", "galactic", "icrs"}, optional
        By default east and north on the sky, or Galactic axes for a group round the Sun. The
        Cartesian frames show only the stars with radial velocities.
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
    >>> moving = ClusterDistance(stars).fit(velocity="isotropic", seed=1, progress=False)
    >>> plots.velocity_position(moving).get_xlabel()
    'offset from the centre (pc)'
    """
    stars = _Relative(fit)
    kinematics, has_radial = stars.kinematics, np.isfinite(stars.radial)
    if frame is None:
        frame = "galactic" if kinematics.is_wide and has_radial.sum() >= 5 else "sky"
    axes, position, velocity = kinematics.axes(frame), stars.position, stars.tangential
    names = ["east", "north"]
    if frame.lower() != "sky":
        if kinematics.is_unbounded:
            raise InputError("Without a distance, only frame='sky' can be drawn.")
        if not has_radial.any():
            raise InputError("No member has a radial velocity. Use frame='sky'.")
        velocity = (velocity + stars.radial[:, None] * stars.outward)[has_radial]
        position, names = position[has_radial], [f"{frame.title()} {axis}" for axis in "XYZ"]
    ax = style.axes_or_new(ax)
    ax.set_xlabel(f"offset from the centre ({stars.length_unit})")
    ax.set_ylabel(f"relative velocity ({stars.speed_unit})")
    if not len(position):
        return ax
    x, y = (axes[: len(names)] @ each.T for each in (position, velocity))
    gradient = kinematics.estimates(frame).get("gradient")
    for n, (name, colour) in enumerate(zip(names, style.PALETTE, strict=False)):
        label = name.replace("Icrs", "ICRS")
        if gradient is not None and gradient.measured[n, n]:
            slopes, ends = gradient.draws[:, n, n], np.linspace(x[n].min(), x[n].max(), 50)
            band = np.quantile(slopes, [0.025, 0.975])[:, None] * ends * stars.per_rate
            ax.fill_between(ends, *band, color=colour, alpha=0.2, linewidth=0)
            ax.plot(ends, np.median(slopes) * ends * stars.per_rate, color=colour, linewidth=1.2)
            label += f": {estimate(1000 * slopes, 'm/s/pc')}"
        style.scatter(ax, x[n], y[n], colour, label)
    x_limits, (low, high) = style.main_range(x.ravel()), style.main_range(y.ravel(), reach=3)
    high += 0.13 * len(names) * (high - low)
    ax.set(xlim=x_limits, ylim=(low, high))
    inside = (np.clip(x, *x_limits) == x) & (np.clip(y, low, high) == y)
    style.note_hidden(ax, int((~inside.all(axis=0)).sum()), stars.caveat)
    style.marker_legend(ax)
    return ax


class _Relative:
    """The members' positions and observed velocities about the centre's, in ICRS."""

    def __init__(self, fit: FitLike) -> None:
        fit = first_group(fit)
        self.kinematics = kinematics = Kinematics(fit._posterior)
        measurements, motions = fit._measurements, fit._measurements.motions
        assert motions is not None
        chosen = likely_members(fit) & np.isfinite(motions.pmra)
        distance = fit._view.stars()["median"][chosen, None]
        self.outward = unit_vectors(measurements.ra[chosen], measurements.dec[chosen])
        east = unit_vectors(measurements.ra[chosen] + 90, np.zeros(chosen.sum()))
        north = np.cross(self.outward, east)

        self.frame = kinematics.axes("sky")
        local = np.median(kinematics.flow.velocity @ self.frame.T, axis=0)
        self.caveat = "" if kinematics.radial_source else "perspective not removed"
        local[2] *= not self.caveat
        centre = np.median(kinematics.flow.centre, axis=0)
        length = speed = 1.0
        self.length_unit, self.speed_unit = "pc", "km/s"
        if kinematics.is_unbounded:
            # Any one distance serves, since it cancels in the angles.
            assumed = float(np.linalg.norm(centre))
            distance, length = np.full_like(distance, assumed), 60 * np.degrees(1 / assumed)
            speed, self.length_unit, self.speed_unit = 1000 / (A * assumed), "arcmin", "mas/yr"
            local[:2] = [
                np.median(each.draws) / speed for each in kinematics.center_motion().values()
            ][:2]
        #: From km/s/pc to the units that are drawn.
        self.per_rate = speed / length
        bulk: Floats = local @ self.frame
        motion = motions.pmra[chosen, None] * east + motions.pmdec[chosen, None] * north
        along = self.outward @ bulk
        self.tangential = A * distance / 1000 * motion - (bulk - along[:, None] * self.outward)
        self.tangential *= speed
        self.radial = motions.radial_velocity[chosen] - along
        self.position = length * (distance * self.outward - centre)
        self.error = np.hypot(motions.pmra_error, motions.pmdec_error)[chosen]

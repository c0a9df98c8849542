"""Figures of the cluster itself: its profile in depth, and its internal motions."""

import math
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from ..._typing import Floats
from ...exceptions import InputError
from ...gaia.sky import unit_vectors
from ...inference.terms.motion import A
from ..kinematics import center_position
from ..stars import star_draws
from ..view import FitLike, GroupView
from . import style

#: The most draws that make a profile's band, and the most stars that are drawn for its histogram.
_CURVES, _PROFILE_STARS = 200, 3000
_PROFILE_RUN = 100
_LINES_OF_SIGHT = 50
_MOST_ARROWS = 250


def profile(fit: FitLike, *, ax: Axes | None = None) -> Axes:
    """Plot the fitted depth profile against the stars.

    The curve is the family, with its 95% band. The filled histogram pools the stars' posterior
    draws. The outline counts inverse parallaxes, which the errors make wider than the cluster.
    Each draw is moved to the cluster's median distance, whose uncertainty would blur its shape.
    Of a raw field only the probable members are shown, and of several groups the first.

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
    >>> plots.profile(fit).get_ylabel()
    'stars per pc'
    """
    ax, view = style.axes_or_new(ax), _first_group(fit)
    if view.posterior.is_unbounded:
        return _parallaxes(view, ax)
    n_draws, shown = view.posterior.stars.n_draws, style.foreground(view)
    draws = np.linspace(0, n_draws - 1, min(n_draws, _CURVES)).astype(int)
    shifts = _shifts(view)[draws]
    distances, weights, limits = _pooled_star_draws(view, draws, shifts)
    edges, step = np.linspace(
        *limits, style.n_bins(style.likely_members(view).sum()) + 1, retstep=True
    )
    inferred = np.histogram(distances, edges, weights=weights)[0]
    ax.stairs(inferred / step, edges, label="stars", **style.FILLED)
    parallax = view.measurements.corrected_parallax[shown]
    counts = np.histogram(1000 / parallax[parallax > 0], edges)[0]
    ax.stairs(counts / step, edges, color=style.GREY, label="1 / parallax")

    grid, chances = np.linspace(*limits, 300), view.membership * shown
    curves = chances.sum() * _densities(
        view, np.maximum(grid + shifts[:, None], 1e-6), draws, chances
    )
    mean, (lower, upper) = curves.mean(axis=0), np.quantile(curves, [0.025, 0.975], axis=0)
    ax.fill_between(grid, lower, upper, color=style.VERMILION, alpha=0.25, linewidth=0)
    ax.plot(grid, mean, color=style.VERMILION, label="model")
    top = max(min(upper.max(), 2 * mean.max()), max(counts.max(), inferred.max(), 1) / step)
    ax.set(xlabel="distance (pc)", ylabel="stars per pc", xlim=limits, ylim=(0, top))
    style.legend(ax, headroom=0.38)
    return ax


def _first_group(fit: FitLike) -> GroupView:
    """The fit's own group, or of several the first."""
    return replace(fit._view, chosen=fit._view.chosen or 0)


def _parallaxes(view: GroupView, ax: Axes) -> Axes:
    """With no distance there is no profile, so show the parallaxes that give the limit."""
    parallax = view.measurements.corrected_parallax[style.likely_members(view)]
    histogram = np.histogram(parallax, style.n_bins(len(parallax)), style.main_range(parallax))
    ax.stairs(*histogram, label="members", **style.FILLED)
    (mean, error), label = view["parallax"].value_and_error, str(view["parallax"])
    ax.axvspan(mean - error, mean + error, color=style.VERMILION, linewidth=0, label=label)
    ax.axvline(0, color="black", linewidth=0.8, linestyle="--")
    ax.set(xlabel="parallax (mas)", ylabel="stars")
    style.legend(ax, headroom=0.3)
    return ax


def _densities(view: GroupView, grids: Floats, draws: np.ndarray, chances: Floats) -> Floats:
    """The members' density per pc, with a row of `grids` for each draw."""
    posterior, stars = view.posterior, view.measurements
    if not getattr(posterior.population, "is_conditional", False):
        each = ({name: values[draw] for name, values in posterior.values.items()} for draw in draws)
        return np.array(list(map(posterior.population.density, grids, each)))
    # Such a family is a Plummer sphere on each line of sight, and does not say where those lie.
    cosine = unit_vectors(stars.ra, stars.dec) @ unit_vectors(*center_position(posterior))
    levels = (np.arange(_LINES_OF_SIGHT) + 0.5) / _LINES_OF_SIGHT
    cosine = np.quantile(cosine, levels, weights=chances, method="inverted_cdf")[:, None, None]
    location, scale = (posterior.values[name][draws, None] for name in ("location", "scale"))
    middle, width = location * cosine, np.sqrt(scale**2 + location**2 * (1 - cosine**2))
    total = width * (np.hypot(middle, width) + middle) ** 2 / 3
    return np.mean(grids**2 * (1 + ((grids - middle) / width) ** 2) ** -2.5 / total, axis=0)


def _shifts(view: GroupView) -> Floats:
    """How far each draw puts the cluster beyond its median place, in pc."""
    if not view.has_cluster:
        return view.every_draw(0.0)
    # Constant weights: trading stars between a mixture's components moves neither of them.
    distances, weights = view.components
    location = distances @ weights.mean(axis=0)
    return location - np.median(location)


def _pooled_star_draws(
    view: GroupView, draws: np.ndarray, shifts: Floats
) -> tuple[Floats, Floats, tuple[float, float]]:
    """Draws of the stars, the number of stars that each stands for, and the cluster's extent."""
    members, values, weights = style.likely_members(view), [], []
    for group in (np.flatnonzero(members), np.flatnonzero(style.foreground(view) & ~members)):
        if len(group):
            # Neighbours in the table are drawn together, so runs of them are the cheap sample.
            runs = np.array_split(group, math.ceil(len(group) / _PROFILE_RUN))
            runs = runs[:: math.ceil(len(group) / _PROFILE_STARS)]
            parts = [star_draws(view.posterior, run).value[:, draws] for run in runs]
            values.append((np.concatenate(parts) - shifts).ravel())
            weights.append(np.full(values[-1].size, len(group) / values[-1].size))
    low, high = style.main_range(values[0], reach=3)
    return np.concatenate(values), np.concatenate(weights), (max(low, 1e-3 * high), high)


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
    stars = _Relative(_first_group(fit))
    ax = style.axes_or_new(ax)
    project = style.sky_axes(ax, stars.outward if len(stars.outward) else stars.frame[2:])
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
    style.note(ax, stars.caveat, f"{is_wild.sum()} too fast to draw" if is_wild.any() else "")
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
    stars = _Relative(_first_group(fit))
    kinematics, has_radial = stars.kinematics, np.isfinite(stars.radial)
    frame = frame or ("galactic" if kinematics.is_wide and has_radial.sum() >= 5 else "sky")
    axes, position, velocity = kinematics.axes(frame), stars.position, stars.tangential
    names = ["east", "north"]
    if frame.lower() != "sky":
        if fit._view.posterior.is_unbounded or not has_radial.any():
            raise InputError("That frame needs a distance and radial velocities. Use frame='sky'.")
        velocity = (velocity + stars.radial[:, None] * stars.outward)[has_radial]
        title = "ICRS" if frame.lower() == "icrs" else "Galactic"
        position, names = position[has_radial], [f"{title} {axis}" for axis in "XYZ"]
    ax = style.axes_or_new(ax)
    ax.set(
        xlabel=f"offset from the centre ({stars.length_unit})",
        ylabel=f"relative velocity ({stars.speed_unit})",
    )
    if not len(position):
        return ax
    x, y = (axes[: len(names)] @ each.T for each in (position, velocity))
    slopes = dict(kinematics.gradient(frame).scalars())
    for n, (label, colour) in enumerate(zip(names, style.PALETTE, strict=False)):
        if kinematics.has_gradient and (slope := slopes[f"[{n}, {n}]"]).measured:
            ends, label = np.array([x[n].min(), 0, x[n].max()]), f"{label}: {slope}"
            rates = np.quantile(slope.draws, [0.5, 0.025, 0.975]) * stars.per_rate
            line, *band = np.outer(rates, ends)
            ax.fill_between(ends, *band, color=colour, alpha=0.2, linewidth=0)
            ax.plot(ends, line, color=colour, linewidth=1.2)
        ax.scatter(x[n], y[n], color=colour, label=label, **style.scatter_options(len(position)))
    low, high = style.main_range(y.ravel(), reach=3)
    ax.set(xlim=style.main_range(x.ravel()), ylim=(low, high + 0.13 * len(names) * (high - low)))
    style.note(ax, stars.caveat, n_hidden=np.sum(~style.is_inside(ax, x, y).all(axis=0)))
    style.marker_legend(ax)
    return ax


class _Relative:
    """The members' positions and observed velocities about the centre's, in ICRS."""

    def __init__(self, view: GroupView) -> None:
        self.kinematics = kinematics = view.kinematics
        measurements, motions = view.measurements, view.measurements.motions
        assert motions is not None
        chosen = style.likely_members(view) & np.isfinite(motions.pmra)
        distance = view.stars()["median"][chosen, None]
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
        if not view["distance"].measured:
            # Any one distance serves, since it cancels in the angles.
            assumed = float(np.linalg.norm(centre))
            distance, length = np.full_like(distance, assumed), 60 * np.degrees(1 / assumed)
            speed, self.length_unit, self.speed_unit = 1000 / (A * assumed), "arcmin", "mas/yr"
            local[:2] = np.median(kinematics.center_motion[:, :2], axis=0) / speed
        #: From km/s/pc to the units that are drawn.
        self.per_rate = speed / length
        bulk: Floats = local @ self.frame
        motion = motions.pmra[chosen, None] * east + motions.pmdec[chosen, None] * north
        along = self.outward @ bulk
        across = bulk - along[:, None] * self.outward
        self.tangential = speed * (A * distance / 1000 * motion - across)
        self.radial = motions.radial_velocity[chosen] - along
        self.position = length * (distance * self.outward - centre)
        self.error = np.hypot(motions.pmra_error, motions.pmdec_error)[chosen]

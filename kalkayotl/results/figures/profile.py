"""The figure of the cluster's depth."""

import math

import numpy as np
from matplotlib.axes import Axes

from ..._typing import Floats
from ...gaia.sky import unit_vectors
from ..kinematics import center_position
from ..parameters import pooled
from ..rounding import with_error
from ..stars import star_draws
from ..view import FitLike
from . import style
from .selection import first_group, foreground, likely_members, membership

_PROFILE_STARS = 3000
_PROFILE_RUN = 100
_PROFILE_DRAWS = 200
_LINES_OF_SIGHT = 50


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
    ax, fit = style.axes_or_new(ax), first_group(fit)
    if fit._posterior.is_unbounded:
        return _parallaxes(fit, ax)
    posterior = fit._posterior
    n_draws = posterior.stars.n_draws
    draws = np.linspace(0, n_draws - 1, min(n_draws, _PROFILE_DRAWS)).astype(int)
    shifts = _shifts(fit)[draws]
    distances, weights, limits = _pooled_star_draws(fit, draws, shifts)
    edges = np.linspace(*limits, style.n_bins(likely_members(fit).sum()) + 1)
    step = edges[1] - edges[0]
    inferred = np.histogram(distances, edges, weights=weights)[0]
    ax.stairs(inferred / step, edges, fill=True, color=style.SKY_BLUE, alpha=0.5, label="stars")
    parallax = fit._measurements.corrected_parallax[foreground(fit)]
    counts = np.histogram(1000 / parallax[parallax > 0], edges)[0]
    ax.stairs(counts / step, edges, color=style.GREY, label="1 / parallax")

    grid = np.linspace(*limits, 300)
    fraction = (posterior.fixed | posterior.parameters).get("field_fraction", np.zeros(()))
    n_members = fit._measurements.n_stars * (
        1 - (pooled(fraction)[draws, None] if fraction.ndim else fraction)
    )
    if posterior.outsiders is not None:
        n_members = foreground(fit).sum()
    curves = n_members * _densities(fit, np.maximum(grid + shifts[:, None], 1e-6), draws)
    mean, (lower, upper) = curves.mean(axis=0), np.quantile(curves, [0.025, 0.975], axis=0)
    ax.fill_between(grid, lower, upper, color=style.VERMILION, alpha=0.25, linewidth=0)
    ax.plot(grid, mean, color=style.VERMILION, label="model")
    top = max(min(upper.max(), 2 * mean.max()), max(counts.max(), inferred.max(), 1) / step)
    ax.set(xlabel="distance (pc)", ylabel="stars per pc", xlim=limits, ylim=(0, top))
    style.legend(ax, headroom=0.38)
    return ax


def _parallaxes(fit: FitLike, ax: Axes) -> Axes:
    """With no distance there is no profile, so show the parallaxes that give the limit."""
    members, (mean, error) = likely_members(fit), fit._posterior.parallax
    parallax = fit._measurements.corrected_parallax[members]
    edges = np.linspace(*style.main_range(parallax), style.n_bins(members.sum()) + 1)
    counts = np.histogram(parallax, edges)[0]
    ax.stairs(counts, edges, fill=True, color=style.SKY_BLUE, alpha=0.5, label="members")
    label = with_error(mean, error, "mas")
    ax.axvspan(mean - error, mean + error, color=style.VERMILION, linewidth=0, label=label)
    ax.axvline(0, color="black", linewidth=0.8, linestyle="--")
    ax.set(xlabel="parallax (mas)", ylabel="stars")
    style.legend(ax, headroom=0.3)
    return ax


def _densities(fit: FitLike, grids: Floats, draws: np.ndarray) -> Floats:
    """The members' density per pc, with a row of `grids` for each draw."""
    posterior = fit._posterior
    if posterior.settings["prior"] != "robust":
        each = ({name: values[draw] for name, values in posterior.values.items()} for draw in draws)
        return np.array(list(map(posterior.population.density, grids, each)))
    # This family describes the distances on each line of sight, and not where those lie.
    directions = unit_vectors(fit._measurements.ra, fit._measurements.dec)
    cosine = directions @ unit_vectors(*center_position(posterior))
    order = np.argsort(cosine)
    counted = np.cumsum((membership(fit) * foreground(fit))[order])
    levels = counted[-1] * (np.arange(_LINES_OF_SIGHT) + 0.5) / _LINES_OF_SIGHT
    cosine = cosine[order][np.searchsorted(counted, levels), None]
    location, scale = (posterior.values[name][draws] for name in ("location", "scale"))
    each_draw = zip(grids, location, scale, strict=True)
    return np.array([_plummer_on_lines(*draw, cosine).mean(axis=0) for draw in each_draw])


def _plummer_on_lines(distance: Floats, location: Floats, scale: Floats, cosine: Floats) -> Floats:
    middle, width = location * cosine, np.sqrt(scale**2 + location**2 * (1 - cosine**2))
    reach = np.hypot(middle, width)
    total = width * (reach + middle) ** 2 / 3
    return distance**2 * (1 + ((distance - middle) / width) ** 2) ** -2.5 / total


def _shifts(fit: FitLike) -> Floats:
    """How far each draw puts the cluster beyond its median place, in pc."""
    posterior = fit._posterior
    if "location" not in posterior.parameters:
        return np.zeros(posterior.stars.n_draws)
    location = pooled(posterior.parameters["location"])
    if posterior.units["location"] == "mas":
        location = 1000 / location
    if location.ndim > 1:
        # Constant weights: trading stars between a mixture's components moves neither of them.
        weights = (posterior.fixed | posterior.parameters).get("weights", np.ones(1))
        location = location @ weights.reshape(-1, location.shape[1]).mean(axis=0)
    return location - np.median(location)


def _pooled_star_draws(
    fit: FitLike, draws: np.ndarray, shifts: Floats
) -> tuple[Floats, Floats, tuple[float, float]]:
    """Draws of the stars, the number of stars that each stands for, and the cluster's extent."""
    members = likely_members(fit)
    values, weights = [], []
    for group in (np.flatnonzero(members), np.flatnonzero(foreground(fit) & ~members)):
        if len(group):
            # Neighbours in the table are drawn together, so runs of them are the cheap sample.
            runs = np.array_split(group, math.ceil(len(group) / _PROFILE_RUN))
            runs = runs[:: math.ceil(len(group) / _PROFILE_STARS)]
            parts = [star_draws(fit._posterior, run).value[:, draws] for run in runs]
            values.append((np.concatenate(parts) - shifts).ravel())
            weights.append(np.full(values[-1].size, len(group) / values[-1].size))
    low, high = style.main_range(values[0], reach=3)
    return np.concatenate(values), np.concatenate(weights), (max(low, 1e-3 * high), high)

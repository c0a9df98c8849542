"""Figures of the stars."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from ..._typing import Floats
from ...exceptions import InputError
from ...gaia.sky import separation, sky_position, tangent_frame, unit_vectors
from ..fit import Fit
from ..parameters import pooled
from ..stars import star_draws
from . import style

_PROFILE_STARS = 3000
_PROFILE_RUN = 100
_PROFILE_DRAWS = 200
_MAX_ERROR_BARS = 1500


def profile(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot the fitted depth profile against the stars.

    The curve is the family, with its 95% band. The filled histogram pools the stars' posterior
    draws. The outline counts inverse parallaxes, which the errors make wider than the cluster.
    Each draw is moved to the cluster's median distance, whose uncertainty would blur its shape.

    Parameters
    ----------
    fit : `~kalkayotl.Fit`
    ax : `~matplotlib.axes.Axes`, optional

    Returns
    -------
    `~matplotlib.axes.Axes`

    Examples
    --------
    >>> from kalkayotl import plots
    >>> plots.profile(fit).get_ylabel()
    'stars per pc'
    """
    ax = style.axes_or_new(ax)
    posterior = fit._posterior
    n_draws = posterior.stars.n_draws
    draws = np.linspace(0, n_draws - 1, min(n_draws, _PROFILE_DRAWS)).astype(int)
    shifts = _shifts(fit)[draws]
    distances, weights, limits = _pooled_star_draws(fit, draws, shifts)
    edges = np.linspace(*limits, style.n_bins(_likely_members(fit).sum()) + 1)
    step = edges[1] - edges[0]
    inferred = np.histogram(distances, edges, weights=weights)[0]
    ax.stairs(inferred / step, edges, fill=True, color=style.SKY_BLUE, alpha=0.5, label="stars")
    parallax = fit._measurements.corrected_parallax
    counts = np.histogram(1000 / parallax[parallax > 0], edges)[0]
    ax.stairs(counts / step, edges, color=style.GREY, label="1 / parallax")

    grid = np.linspace(*limits, 300)
    fraction = (posterior.fixed | posterior.parameters).get("field_fraction", np.zeros(()))
    n_members = fit.n_stars * (1 - (pooled(fraction)[draws, None] if fraction.ndim else fraction))
    densities = [
        posterior.stars.profile(np.maximum(grid + shift, 1e-6), np.array([draw]))
        for draw, shift in zip(draws, shifts, strict=True)
    ]
    curves = n_members * np.concatenate(densities)
    mean, (lower, upper) = curves.mean(axis=0), np.quantile(curves, [0.025, 0.975], axis=0)
    ax.fill_between(grid, lower, upper, color=style.VERMILION, alpha=0.25, linewidth=0)
    ax.plot(grid, mean, color=style.VERMILION, label="model")
    top = max(min(upper.max(), 2 * mean.max()), max(counts.max(), inferred.max(), 1) / step)
    ax.set(xlabel="distance (pc)", ylabel="stars per pc", xlim=limits, ylim=(0, top))
    style.legend(ax, headroom=0.3)
    return ax


def distances(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot each star's inferred distance against its inverse parallax.

    Precise stars lie on the diagonal, and uncertain ones are drawn towards the cluster. Bars, for
    up to 1500 stars, are 95% intervals.

    Parameters
    ----------
    fit : `~kalkayotl.Fit`
    ax : `~matplotlib.axes.Axes`, optional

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
    measurements, summary = fit._measurements, fit._star_summaries.get()
    positive = measurements.corrected_parallax > 0
    x = 1000 / measurements.corrected_parallax[positive]
    y, lower, upper = (summary[name][positive] for name in ("median", "lower", "upper"))
    ax.set(xlabel="1 / parallax (pc)", ylabel="inferred distance (pc)")
    if not positive.any():
        style.note_hidden(ax, fit.n_stars)
        return ax
    bars = len(x) <= _MAX_ERROR_BARS
    if bars:
        ax.vlines(x, lower, upper, color=style.GREY, linewidth=0.5, alpha=style.opacity(len(x)) / 3)
    error = measurements.parallax_error[positive]
    order = np.argsort(-error)
    limits = _colour_limits(error)
    points = ax.scatter(
        x[order], y[order], c=error[order], cmap="viridis", zorder=3, **style.markers(len(x))
    )
    points.set_clim(limits)
    _colourbar(ax, points, "parallax error (mas)", error)
    shown = _likely_members(fit)[positive]
    shown = shown if shown.any() else ~shown
    x_limits = style.main_range(x[shown], reach=5)
    y_limits = style.main_range(np.concatenate([lower[shown], upper[shown]]), reach=5)
    ax.set(xlim=(max(x_limits[0], 0), x_limits[1]), ylim=(max(y_limits[0], 0), y_limits[1]))
    ax.plot(x_limits, x_limits, color="black", linewidth=0.8, linestyle="--", label="equal")
    ax.legend(loc="lower right", fontsize="small", edgecolor="none")
    inside = (np.clip(x, *x_limits) == x) & (np.clip(y, *y_limits) == y)
    style.note_hidden(ax, fit.n_stars - int(inside.sum()))
    return ax


def sky(fit: Fit, *, color: str = "distance", ax: Axes | None = None) -> Axes:
    """Plot the stars on the sky, east to the left.

    Close to a pole the axes are offsets from the stars' centre instead of RA and Dec.

    Parameters
    ----------
    fit : `~kalkayotl.Fit`
    color : {"distance", "membership"}
        Membership is the fit's if it has field stars, and otherwise the catalogue's.
    ax : `~matplotlib.axes.Axes`, optional

    Returns
    -------
    `~matplotlib.axes.Axes`

    Examples
    --------
    >>> from kalkayotl import plots
    >>> plots.sky(fit).get_xlabel()
    'right ascension (deg)'
    """
    summary, members = fit._star_summaries.get(), _likely_members(fit)
    if color == "distance":
        values, label = summary["median"], "distance (pc)"
        # Differences far below the stars' uncertainty are noise, and get no contrast.
        low, high = _colour_limits(values[members])
        margin = max(np.median(summary["std"][members]) - (high - low) / 2, 0)
        limits, order = (max(low - margin, 0), high + margin), np.argsort(members, kind="stable")
    elif color == "membership":
        found = summary.get("membership", fit._measurements.membership)
        if found is None:
            raise InputError("This fit has no membership probabilities. Fit with field=True.")
        values, limits, order = found, (0, 1), np.argsort(found)
        label = "membership" if "membership" in summary else "catalogue membership"
    else:
        raise InputError(f"Unknown color {color!r}. Use 'distance' or 'membership'.")
    ax = style.axes_or_new(ax)
    x, y = _sky_axes(ax, fit._measurements.ra, fit._measurements.dec)
    colours = "viridis" if color == "distance" else "viridis_r"
    points = ax.scatter(x[order], y[order], c=values[order], cmap=colours, **style.markers(len(x)))
    points.set_clim(limits)
    _colourbar(ax, points, label, values)
    return ax


def _likely_members(fit: Fit) -> np.ndarray:
    """The stars that set a figure's limits: with a field the probable members, else all."""
    membership = fit._star_summaries.get().get("membership", np.ones(fit.n_stars))
    return membership >= 0.5 * membership.max()


def _shifts(fit: Fit) -> Floats:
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
    fit: Fit, draws: np.ndarray, shifts: Floats
) -> tuple[Floats, Floats, tuple[float, float]]:
    """Draws of the stars, the number of stars that each stands for, and the cluster's extent."""
    members = _likely_members(fit)
    values, weights = [], []
    for group in (np.flatnonzero(members), np.flatnonzero(~members)):
        if len(group):
            # Neighbours in the table are drawn together, so runs of them are the cheap sample.
            runs = np.array_split(group, math.ceil(len(group) / _PROFILE_RUN))
            runs = runs[:: math.ceil(len(group) / _PROFILE_STARS)]
            parts = [star_draws(fit._posterior, run).value[:, draws] for run in runs]
            values.append((np.concatenate(parts) - shifts).ravel())
            weights.append(np.full(values[-1].size, len(group) / values[-1].size))
    low, high = style.main_range(values[0], reach=3)
    return np.concatenate(values), np.concatenate(weights), (max(low, 1e-3 * high), high)


def _colour_limits(values: Floats) -> tuple[float, float]:
    low, high = np.quantile(values, [0.02, 0.98])
    return (low, high) if high > low else (0.99 * low, 1.01 * high)


def _colourbar(ax: Axes, points: Any, label: str, values: Floats) -> None:
    low, high = points.get_clim()
    beyond = int(np.nanmin(values) < low) + 2 * int(np.nanmax(values) > high)
    extend = ("neither", "min", "max", "both")[beyond]
    ax.figure.colorbar(points, ax=ax, label=label, extend=extend, pad=0.02, aspect=25)


def _sky_axes(ax: Axes, ra: Floats, dec: Floats) -> tuple[Floats, Floats]:
    """Label and scale the axes, and return the stars' coordinates on them."""
    directions = unit_vectors(ra, dec)
    frame = tangent_frame(directions.mean(axis=0))
    ra_centre, dec_centre = sky_position(frame[2])
    radius = separation(directions, frame[2])
    ax.xaxis.set_inverted(True)
    if abs(dec_centre) > 60 and abs(dec_centre) + 4 * radius.max() > 90:
        angle = np.arctan2(directions @ frame[0], directions @ frame[1])
        ax.set_xlabel(f"east of RA {ra_centre:.2f} (deg)")
        ax.set_ylabel(f"north of Dec {dec_centre:+.2f} (deg)")
        ax.set_aspect(1, adjustable="datalim")
        return radius * np.sin(angle), radius * np.cos(angle)
    ax.set(xlabel="right ascension (deg)", ylabel="declination (deg)")
    ax.set_aspect(1 / math.cos(math.radians(dec_centre)), adjustable="datalim")
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{round(x, 6) % 360:.8g}"))
    ax.locator_params("x", nbins=5)
    ax.ticklabel_format(axis="y", useOffset=False)
    return ra_centre + (ra - ra_centre + 180) % 360 - 180, dec

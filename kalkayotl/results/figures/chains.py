"""Figures of the draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from ..._typing import Floats
from ...exceptions import InputError
from ..limits import limit_text, lower_limit
from ..parameters import scalar_parameters, unmeasured_labels
from ..rounding import estimate
from ..stars import find_stars, star_draws
from ..view import FitLike
from . import style

MAX_PANELS = 20

#: Draws of shape (chain, draw) and their unit, by label.
Series = dict[str, tuple[Floats, str]]


def trace(
    fit: FitLike,
    parameters: str | Sequence[str] | None = None,
    *,
    source_id: Any = None,
    row: Any = None,
    axes: Any = None,
) -> np.ndarray:
    """Plot each chain's draws and their density, with divergences marked.

    Parameters
    ----------
    fit : `~kalkayotl.Fit`
        The result to draw.
    parameters : str or list of str, optional
        Columns of ``fit.samples``, components such as ``"location[0]"``, ``"distance"`` or
        ``"depth"``. By default the inferred parameters, up to 20, unless stars are chosen.
    source_id, row : int, str or array-like, optional
        Stars whose distances to show, as in `~kalkayotl.Fit.star_samples_for`.
    axes : array of `~matplotlib.axes.Axes`, optional
        A row of two for each quantity.

    Returns
    -------
    array of `~matplotlib.axes.Axes`

    Examples
    --------
    >>> from kalkayotl import plots
    >>> plots.trace(fit, "location", row=[0, 1]).shape
    (3, 2)
    """
    series = _choose(fit, parameters, source_id, row)
    grid = style.grid_or_new(axes, (len(series), 2), (9, 0.5 + 1.8 * len(series)))
    for (left, right), (name, (draws, unit)) in zip(grid, series.items(), strict=True):
        draw_chains(left, fit, draws, style.axis_label(name, unit))
        limits = style.main_range(draws.ravel())
        for index, chain in enumerate(draws):
            right.plot(*_density(chain, limits), color=_chain_colour(index), linewidth=1.2)
        right.set_xlabel(style.axis_label(name, unit), **style.LITERAL)
        right.locator_params("x", nbins=5)
        right.set(ylabel="density", yticks=[], ylim=(0, None))
    return grid


def posterior(
    fit: FitLike,
    parameter: str | None = None,
    *,
    source_id: Any = None,
    row: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a posterior density with its median and 95% interval.

    Parameters
    ----------
    fit : `~kalkayotl.Fit`
        The result to draw.
    parameter : str, optional
        As in `trace`; a mixture's components share the axes. By default the cluster's distance,
        or each group's, unless stars are chosen.
    source_id, row : int, str or array-like, optional
        Stars whose distances to show.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    `~matplotlib.axes.Axes`

    Examples
    --------
    >>> from kalkayotl import plots
    >>> plots.posterior(fit, "scale").get_xlabel()
    'scale (pc)'
    """
    if source_id is None and row is None:
        if parameter in (None, "distance") and fit._view.is_overview:
            return _draw_groups(style.axes_or_new(ax), fit)
        if parameter in (None, "distance", "location") and fit._posterior.is_unbounded:
            return _draw_limit(style.axes_or_new(ax), fit)
        parameter = parameter or "distance"
    series = _choose(fit, parameter, source_id, row)
    units = {unit for _, unit in series.values()}
    if len(units) > 1:
        raise InputError(f"{parameter} and the stars' distances cannot share an axis; use trace.")
    ax = style.axes_or_new(ax)
    for index, (name, (draws, unit)) in enumerate(series.items()):
        label = f"{name}: " * (len(series) > 1) + _caption(fit, name, draws, unit)
        _draw_density(ax, draws.ravel(), _chain_colour(index), label)
    ax.set_xlabel(style.axis_label(parameter or "distance", units.pop()), **style.LITERAL)
    ax.set(ylabel="posterior density", yticks=[], ylim=(0, None))
    ax.locator_params("x", nbins=4)
    ax.ticklabel_format(axis="x", useOffset=False)
    style.legend(ax, headroom=0.05 + 0.1 * len(series))
    for text in ax.get_legend().get_texts():  # type: ignore[union-attr]
        text.set(**style.LITERAL)
    return ax


def corner(
    fit: FitLike,
    parameters: str | Sequence[str] | None = None,
    *,
    source_id: Any = None,
    row: Any = None,
    axes: Any = None,
) -> np.ndarray:
    """Plot the joint posterior of each pair of parameters; contours hold 68% and 95%.

    Parameters
    ----------
    fit : `~kalkayotl.Fit`
        The result to draw.
    parameters, source_id, row : optional
        What to show, as in `trace`.
    axes : array of `~matplotlib.axes.Axes`, optional
        A square grid, with a row and a column for each quantity.

    Returns
    -------
    array of `~matplotlib.axes.Axes`

    Examples
    --------
    >>> from kalkayotl import plots
    >>> plots.corner(fit).shape
    (2, 2)
    """
    series = _choose(fit, parameters, source_id, row)
    n = len(series)
    grid = style.grid_or_new(axes, (n, n), (1.5 + 1.7 * n, 1.5 + 1.7 * n))
    draws = [values.ravel() for values, _ in series.values()]
    limits = [style.main_range(values) for values in draws]
    labels = [style.axis_label(name, unit) for name, (_, unit) in series.items()]
    for (i, j), ax in np.ndenumerate(grid):
        if j > i:
            ax.set_visible(False)
            continue
        if i == j:
            _draw_density(ax, draws[i], style.BLUE)
            name = list(series)[i]
            ax.set_title(_caption(fit, name, *series[name]), fontsize="medium")
            ax.set(yticks=[], ylim=(0, None))
        else:
            _draw_pair(ax, draws[j], draws[i], (limits[j], limits[i]))
            ax.set_ylim(limits[i])
            ax.yaxis.set_major_locator(MaxNLocator(4))
        ax.set_xlim(limits[j])
        ax.xaxis.set_major_locator(MaxNLocator(4))
        ax.ticklabel_format(useOffset=False)
        ax.tick_params(labelbottom=i == n - 1, labelleft=j == 0)
        ax.tick_params("x", labelrotation=45)
        ax.set_xlabel(labels[j] * (i == n - 1), **style.LITERAL)
        ax.set_ylabel(labels[i] * (j == 0 < i), **style.LITERAL)
    return grid


def draw_chains(ax: Axes, fit: FitLike, draws: Floats, label: str) -> None:
    for index, chain in enumerate(draws):
        ax.plot(chain, color=_chain_colour(index), linewidth=0.5, alpha=0.7)
    diverging = fit._posterior.sample_stats["diverging"].astype(bool)
    if diverging.any():
        ax.plot(np.nonzero(diverging)[1], draws[diverging], "kx", label="divergence")
        style.legend(ax, headroom=0.15)
    ax.set_ylabel(label, **style.LITERAL)
    ax.set(xlabel="draw", xlim=(0, draws.shape[1]))
    ax.ticklabel_format(useOffset=False)


def _choose(fit: FitLike, names: str | Sequence[str] | None, source_id: Any, row: Any) -> Series:
    inferred = scalar_parameters(fit._posterior)
    chose_stars = source_id is not None or row is not None
    shape = fit._posterior.sample_stats["diverging"].shape
    series = {}
    if names is None and not chose_stars:
        series = dict(list(inferred.items())[:MAX_PANELS])
    for name in [names] if isinstance(names, str) else names or []:
        if name in ("distance", "depth"):
            series[name] = fit._view.draws(name).reshape(shape), "pc"
            continue
        found = {key: inferred[key] for key in inferred if name in (key, key.partition("[")[0])}
        if not found:
            known = ", ".join(["distance", "depth", *inferred])
            raise InputError(f"This fit has no draws of {name!r}. Use one of {known}.")
        series |= found
    if chose_stars:
        index = find_stars(fit._measurements, source_id=source_id, row=row).ravel()
        keys = np.ravel(row if source_id is None else source_id)
        # One past the limit is enough to be refused below.
        chosen = star_draws(fit._posterior, index[: MAX_PANELS + 1]).value
        for key, draws in zip(keys, chosen, strict=False):
            series[f"row {key}" if source_id is None else str(key)] = draws.reshape(shape), "pc"
    if not 0 < len(series) <= MAX_PANELS:
        raise InputError(
            f"Choose from 1 to {MAX_PANELS} inferred parameters or stars to plot; "
            "row= or source_id= chooses stars."
        )
    return series


def _caption(fit: FitLike, name: str, draws: Floats, unit: str) -> str:
    if name in unmeasured_labels(fit._posterior):
        return "not measured"
    if name not in scalar_parameters(fit._posterior):
        is_star = name not in ("distance", "depth")
        groups = fit._view.posteriors if is_star else [fit._posterior]
        if any(each.is_unbounded for each in groups):
            has_limit = name != "depth" and not any(e.distance_is_unmeasured for e in groups)
            return limit_text(np.quantile(draws, 0.05) if has_limit else np.nan)
    return estimate(draws, unit)


def _draw_groups(ax: Axes, fit: FitLike) -> Axes:
    """Each group's distance with its 95% interval, or its lower limit."""
    for number, view in enumerate(fit._view.every_group()):
        low, middle, high = np.quantile(view.draws("distance"), [0.025, 0.5, 0.975])
        options = style.of_group(number)
        if view.posterior.is_unbounded:
            ax.plot(lower_limit(view.posterior), number, marker=">", color=options["color"])
        else:
            ax.errorbar(
                middle, number, xerr=[[middle - low], [high - middle]], capsize=3, **options
            )
    count = len(fit._view.posteriors)
    ax.set(xlabel="distance (pc)", ylabel="group", yticks=range(count), ylim=(count - 0.5, -0.5))
    ax.ticklabel_format(axis="x", useOffset=False)
    return ax


def _draw_limit(ax: Axes, fit: FitLike) -> Axes:
    """The cumulative posterior: a density would have a peak, which only the hyper-prior sets."""
    if fit._posterior.distance_is_unmeasured:
        return style.without_distance(ax)
    distance, limit = np.sort(fit._view.draws("distance")), lower_limit(fit._posterior)
    ax.plot(distance, np.linspace(0, 1, len(distance)), color=style.BLUE)
    ax.axvspan(limit, 4 * limit, color=style.BLUE, alpha=0.15, linewidth=0, label=limit_text(limit))
    ax.set(xlabel="distance (pc)", xlim=(0, 4 * limit), ylabel="probability nearer", ylim=(0, 1))
    ax.locator_params("x", nbins=4)
    style.legend(ax, headroom=0.15)
    return ax


def _chain_colour(index: int) -> str:
    return style.PALETTE[index % len(style.PALETTE)]


def _density(draws: Floats, limits: tuple[float, float]) -> tuple[Floats, Floats]:
    """A kernel estimate that stops at the draws' extremes, so it never crosses a bound."""
    if np.ptp(draws) > 0:
        limits = max(limits[0], draws.min()), min(limits[1], draws.max())
    counts, edges = np.histogram(draws, 200, (min(limits), max(limits)))
    step = edges[1] - edges[0]
    spread = np.ptp(np.quantile(draws, [0.25, 0.75])) / 1.35
    smooth = gaussian_filter(counts.astype(float), max(spread * len(draws) ** -0.2 / step, 1))
    return edges[1:] - step / 2, smooth / (len(draws) * step)


def _draw_density(ax: Axes, draws: Floats, colour: str, label: str | None = None) -> None:
    lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975])
    low, high = style.main_range(draws)
    x, density = _density(draws, (min(low, lower), max(high, upper)))
    ax.plot(x, density, color=colour, label=label)
    inside = (x >= lower) & (x <= upper)
    ax.fill_between(x[inside], density[inside], color=colour, alpha=0.25, linewidth=0)
    ax.vlines(median, 0, np.interp(median, x, density), color=colour, linewidth=1)


def _draw_pair(ax: Axes, x: Floats, y: Floats, limits: Any) -> None:
    ax.scatter(x, y, s=2, color=style.GREY, alpha=0.3, linewidths=0, rasterized=True)
    counts, x_edges, y_edges = np.histogram2d(x, y, 60, limits)
    density = gaussian_filter(counts, 2.2)
    # Levels from the density at the draws themselves, so that smoothing cannot widen a contour.
    order = np.argsort(density, axis=None)[::-1]
    enclosed = np.cumsum(counts.ravel()[order]) / len(x)
    last = np.minimum(np.searchsorted(enclosed, [0.95, 0.68]), order.size - 1)
    levels = [*density.ravel()[order[last]], 1.01 * density.max()]
    if (np.diff(levels) > 0).all():
        centres = [(edges[1:] + edges[:-1]) / 2 for edges in (x_edges, y_edges)]
        colours = [to_rgba(style.SKY_BLUE, 0.6), to_rgba(style.BLUE, 0.8)]
        ax.contourf(*centres, density.T, levels, colors=colours)

"""Figures that help to judge a fit: its draws, its predictive check, its rivals and its errors."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.ticker import LogLocator, MaxNLocator
from scipy.ndimage import gaussian_filter

from ..._typing import Floats
from ...exceptions import InputError
from ...gaia.covariance import PUBLISHED, resolve_covariance
from ..estimates import Estimate
from ..predictive import PredictiveCheck, predictive_check
from ..stars import find_stars, star_draws
from ..summaries import JEFFREYS_SCALE
from ..view import FitLike, GroupView
from . import style

MAX_PANELS = 20
_MAX_RESIDUAL = 8
_LINE_STYLES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))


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
    series = _choose(fit._view, parameters, source_id, row)
    grid = style.grid_or_new(axes, (len(series), 2), (9, 0.5 + 1.8 * len(series)))
    for (left, right), (name, each) in zip(grid, series.items(), strict=True):
        label, limits = style.axis_label(name, each.unit), style.main_range(each.draws)
        for index, chain in enumerate(draw_chains(left, fit._view, each.draws, label)):
            right.plot(*_density(chain, limits), color=style.colour(index), linewidth=1.2)
        _label_density(right, label, "density", 5)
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
    view = fit._view
    if source_id is None and row is None:
        parameter = parameter or "distance"
        if parameter == "distance" and view.is_overview:
            return _draw_groups(style.axes_or_new(ax), view)
        if parameter in ("distance", "location") and view.posterior.is_unbounded:
            return _draw_limit(style.axes_or_new(ax), view)
    series = _choose(view, parameter, source_id, row)
    unit, *others = {each.unit for each in series.values()}
    if others:
        raise InputError(f"{parameter} and the stars' distances cannot share an axis; use trace.")
    ax = style.axes_or_new(ax)
    for index, (name, each) in enumerate(series.items()):
        label = f"{name}: " * (len(series) > 1) + str(each)
        _draw_density(ax, each.draws, style.colour(index), label)
    _label_density(ax, style.axis_label(parameter or "distance", unit), "posterior density", 4)
    style.legend(ax, headroom=0.05 + 0.1 * len(series))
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
    series = _choose(fit._view, parameters, source_id, row)
    n, estimates = len(series), list(series.values())
    grid = style.grid_or_new(axes, (n, n), (1.5 + 1.7 * n, 1.5 + 1.7 * n))
    limits = [style.main_range(each.draws) for each in estimates]
    labels = [style.axis_label(name, each.unit) for name, each in series.items()]
    for (i, j), ax in np.ndenumerate(grid):
        if j > i:
            ax.set_visible(False)
            continue
        ax.xaxis.set_major_locator(MaxNLocator(4))
        if i == j:
            _draw_density(ax, estimates[i].draws, style.BLUE)
            ax.set_title(str(estimates[i]), fontsize="medium")
            ax.set(xlim=limits[j], ylim=(0, None), yticks=[])
        else:
            _draw_pair(ax, estimates[j].draws, estimates[i].draws, (limits[j], limits[i]))
            ax.set(xlim=limits[j], ylim=limits[i])
            ax.yaxis.set_major_locator(MaxNLocator(4))
        ax.ticklabel_format(useOffset=False)
        ax.tick_params(labelbottom=i == n - 1, labelleft=j == 0)
        ax.tick_params("x", labelrotation=45)
        ax.set_xlabel(labels[j] * (i == n - 1), **style.LITERAL)
        ax.set_ylabel(labels[i] * (j == 0 < i), **style.LITERAL)
    return grid


def draw_chains(ax: Axes, view: GroupView, draws: Floats, label: str) -> Floats:
    """Draw each chain, and return them as rows."""
    diverging = view.posterior.sample_stats["diverging"].astype(bool)
    chains = draws.reshape(diverging.shape)
    for index, chain in enumerate(chains):
        ax.plot(chain, color=style.colour(index), linewidth=0.5, alpha=0.7)
    if diverging.any():
        ax.plot(np.nonzero(diverging)[1], chains[diverging], "kx", label="divergence")
        style.legend(ax, headroom=0.15)
    ax.set_ylabel(label, **style.LITERAL)
    ax.set(xlabel="draw", xlim=(0, len(chains.T)))
    ax.ticklabel_format(useOffset=False)
    return chains


def _choose(
    view: GroupView, names: str | Sequence[str] | None, source_id: Any, row: Any
) -> dict[str, Estimate]:
    """The scalars to draw, by label."""
    inferred = {k: v for name, each in view.parameters.items() for k, v in each.scalars(name)}
    chose_stars = source_id is not None or row is not None
    series = dict(list(inferred.items())[:MAX_PANELS]) if names is None and not chose_stars else {}
    for name in [names] if isinstance(names, str) else names or []:
        found = {key: inferred[key] for key in inferred if name in (key, key.partition("[")[0])}
        if name in ("distance", "depth"):
            found = {name: replace(view[name], with_interval=False)}
        if not found:
            known = ", ".join(["distance", "depth", *inferred])
            raise InputError(f"This fit has no draws of {name!r}. Use one of {known}.")
        series |= found
    if chose_stars:
        # One past the limit is enough to be refused below.
        index = find_stars(view.measurements, source_id=source_id, row=row).flat[: MAX_PANELS + 1]
        labels = [f"row {n}" for n in np.ravel(row)] if source_id is None else np.ravel(source_id)
        is_unbounded, has_no_limit = view.unbounded_stars()
        series |= {
            str(label): Estimate(
                own, "pc", not is_unbounded[at], "" if has_no_limit[at] else "lower"
            )
            for label, at, own in zip(
                labels, index, star_draws(view.posterior, index).value, strict=False
            )
        }
    if not 0 < len(series) <= MAX_PANELS:
        raise InputError(
            f"Choose from 1 to {MAX_PANELS} inferred parameters or stars to plot; "
            "row= or source_id= chooses stars."
        )
    return series


def _draw_groups(ax: Axes, view: GroupView) -> Axes:
    """Each group's distance with its 95% interval, or its lower limit."""
    for number, group in enumerate(view.every_group()):
        distance, options = group["distance"], style.of_group(number)
        low, middle, high = np.quantile(distance.draws, [0.025, 0.5, 0.975])
        if distance.measured:
            ax.errorbar(
                middle, number, xerr=[[middle - low], [high - middle]], capsize=3, **options
            )
        else:
            ax.plot(distance.limit(), number, marker=">", color=options["color"])
    count = len(view.posteriors)
    ax.set(xlabel="distance (pc)", ylabel="group", yticks=range(count), ylim=(count - 0.5, -0.5))
    ax.ticklabel_format(axis="x", useOffset=False)
    return ax


def _draw_limit(ax: Axes, view: GroupView) -> Axes:
    """The cumulative posterior: a density would have a peak, which only the hyper-prior sets."""
    distance, limit = view["distance"], view["distance"].limit()
    if not distance.bound:
        return style.without_distance(ax, view)
    ax.ecdf(distance.draws, color=style.BLUE)
    ax.axvspan(limit, 4 * limit, color=style.BLUE, alpha=0.15, linewidth=0, label=str(distance))
    ax.set(xlabel="distance (pc)", xlim=(0, 4 * limit), ylabel="probability nearer", ylim=(0, 1))
    ax.locator_params("x", nbins=4)
    style.legend(ax, headroom=0.15)
    return ax


def _label_density(ax: Axes, label: str, title: str, n_ticks: int) -> None:
    ax.set_xlabel(label, **style.LITERAL)
    ax.set(ylabel=title, yticks=[], ylim=(0, None))
    ax.locator_params("x", nbins=n_ticks)
    ax.ticklabel_format(axis="x", useOffset=False)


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


def predictive(check: FitLike | PredictiveCheck, *, ax: Axes | None = None) -> Axes:
    """Plot the observed parallaxes against those replicated from the fit.

    Parameters
    ----------
    check : `~kalkayotl.Fit` or `~kalkayotl.results.PredictiveCheck`
        A check, or the fit for which to make one.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    `~matplotlib.axes.Axes`

    Examples
    --------
    >>> from kalkayotl import plots
    >>> plots.predictive(fit).get_xlabel()
    'corrected parallax (mas)'
    """
    check = check if isinstance(check, PredictiveCheck) else predictive_check(check._view, 0)
    ax = style.axes_or_new(ax)
    observed, replicated = check.residuals["parallax"].value, check.replicated.value
    some_replicas = replicated[:, : max(1, 200 // len(observed))].ravel()
    limits = style.main_range(np.concatenate([observed, some_replicas]))
    bins = style.n_bins(len(observed))
    counts, edges = np.histogram(observed, bins, limits)
    replicas = [np.histogram(replica, bins, limits)[0] for replica in replicated.T]
    lower, median, upper = np.quantile(replicas, [0.025, 0.5, 0.975], axis=0)
    ax.stairs(upper, edges, baseline=lower, label="replicas (95%)", **style.FILLED)
    ax.stairs(median, edges, color=style.BLUE, linewidth=0.8)
    ax.stairs(counts, edges, color="black", linewidth=1.3, label="observed")
    ax.set(xlabel="corrected parallax (mas)", ylabel="stars", xlim=limits, ylim=(0, None))
    ax.locator_params("x", nbins=5)
    style.legend(ax, headroom=0.2)
    style.note(ax, n_hidden=len(observed) - counts.sum())
    return ax


def residuals(check: FitLike | PredictiveCheck, *, ax: Axes | None = None) -> Axes:
    """Plot each star's standardised residual against its parallax error.

    About 95% of the stars should lie in the band at every error. Scatter that grows to the right
    points to understated errors.

    Parameters
    ----------
    check : `~kalkayotl.Fit` or `~kalkayotl.results.PredictiveCheck`
        A check, or the fit for which to make one.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    `~matplotlib.axes.Axes`

    Examples
    --------
    >>> from kalkayotl import plots
    >>> plots.residuals(fit.predictive_check()).get_ylabel()
    'standardised residual'
    """
    check = check if isinstance(check, PredictiveCheck) else predictive_check(check._view, 0)
    ax = style.axes_or_new(ax)
    error, residual = check.residuals["parallax_error"].value, check.residuals["residual"].value
    limit = np.clip(1.05 * np.abs(residual).max(), 4, _MAX_RESIDUAL)
    ax.axhspan(-2, 2, color=style.SKY_BLUE, alpha=0.25, linewidth=0)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    options: dict[str, Any] = style.markers(len(error)) | {"alpha": style.opacity(len(error))}
    ax.scatter(error, residual, color=style.BLUE, **options)
    style.log_x(ax, xlim=(error.min() / 1.3, error.max() * 1.3), xlabel="parallax error (mas)")
    ax.set(ylim=(-limit, limit), ylabel="standardised residual")
    # A short range would hold no logarithmic tick, and a long one too many.
    ticks = LogLocator(subs=(1,) if error.max() > 100 * error.min() else (1, 3))
    ax.xaxis.set_major_locator(MaxNLocator(4) if error.max() < 4 * error.min() else ticks)
    style.note(ax, n_hidden=np.sum(np.abs(residual) > limit))
    return ax


def comparison(table: Table, *, ax: Axes | None = None) -> Axes:
    """Plot each family's log Bayes factor against the best, on Jeffreys's scale.

    Parameters
    ----------
    table : `~astropy.table.QTable`
        From `kalkayotl.ClusterDistance.compare`.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    `~matplotlib.axes.Axes`

    Examples
    --------
    >>> from kalkayotl import plots
    >>> table = cluster.compare(["gaussian", "uniform"], seed=1, progress=False)
    >>> ax = plots.comparison(table)
    """
    needed = {"prior", "log_bayes_factor", "log_evidence_error", "status"}
    if not isinstance(table, Table) or not needed <= set(table.colnames):
        raise InputError("Give the table that ClusterDistance.compare returns.")
    ax = style.axes_or_new(ax)
    factor, error = (
        np.ma.filled(table[name], np.nan) for name in ("log_bayes_factor", "log_evidence_error")
    )
    rows = np.arange(len(table))
    left = 1.25 * min(np.nan_to_num(factor - error).min(), -6)
    # Linear through Jeffreys's scale, logarithmic for a family that loses by hundreds.
    if left < -20:
        ax.set_xscale("symlog", linthresh=5, linscale=2)
        ax.xaxis.set_major_formatter(lambda x, _: f"{x:g}".replace("-", "−"))
    bounds = [0.0, *(-np.log(list(JEFFREYS_SCALE.values()))), left]
    for shade, word in enumerate(["inconclusive", *JEFFREYS_SCALE]):
        span = bounds[shade + 1], bounds[shade]
        ax.axvspan(*span, color=style.ORANGE, alpha=0.05 + 0.14 * shade, linewidth=0, label=word)
    ax.errorbar(factor, rows, xerr=error, fmt="o", color=style.BLUE, capsize=3)
    labels = [
        f"{prior}{'' if status == 'ok' else ' (unreliable)' if np.isfinite(value) else ' (failed)'}"
        for prior, status, value in zip(table["prior"], table["status"], factor, strict=True)
    ]
    ax.set_yticks(rows, labels, **style.LITERAL)
    ax.set(
        xlabel="ln Bayes factor against the best family",
        xlim=(left, max(0.5, 1.2 * np.nan_to_num(factor + error).max())),
        ylim=(len(table) - 0.5, -0.5),
    )
    ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, fontsize="small", reverse=True
    ).set_frame_on(False)
    return ax


def covariance(*covariances: str | Callable[..., Any] | FitLike, ax: Axes | None = None) -> Axes:
    """Plot the covariance of parallax errors against angular separation.

    Parameters
    ----------
    *covariances : str, callable or `~kalkayotl.Fit`
        Names or functions as `~kalkayotl.ClusterDistance` takes them, or fits, for the covariance
        they used. By default all the published functions.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    `~matplotlib.axes.Axes`

    Examples
    --------
    >>> from kalkayotl import plots
    >>> ax = plots.covariance(fit, "lindegren2021")
    """
    choices: Any = covariances or PUBLISHED
    functions = [
        each._view.measurements.covariance if hasattr(each, "_view") else resolve_covariance(each)
        for each in choices
    ]
    if not all(functions):
        raise InputError("The stars were taken as independent, so there is no covariance to plot.")
    ax = style.axes_or_new(ax)
    separation = np.geomspace(0.01, 180, 2000)
    for index, function in enumerate(filter(None, functions)):
        ax.plot(
            separation,
            1e6 * function.variance(separation),
            label=function.name,
            color=style.colour(index),
            linestyle=_LINE_STYLES[index % len(_LINE_STYLES)],
            linewidth=1.3,
        )
    ax.axhline(0, color=style.GREY, linewidth=0.5)
    style.log_x(ax, xlim=(0.01, 180), xlabel="separation (deg)", ylabel="covariance (µas²)")
    ax.legend(loc="upper right", fontsize="small", frameon=False)
    return ax

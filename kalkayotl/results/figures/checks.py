"""Figures that help to judge a model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ...exceptions import InputError
from ...gaia.covariance import PUBLISHED, AngularCovariance, resolve_covariance
from ..comparison import JEFFREYS_SCALE
from ..predictive import PredictiveCheck
from ..view import FitLike
from . import style

_MAX_RESIDUAL = 8
_LINE_STYLES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))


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
    check = check if isinstance(check, PredictiveCheck) else check.predictive_check()
    ax = style.axes_or_new(ax)
    observed, replicated = check.residuals["parallax"].value, check.replicated.value
    some_replicas = replicated[:, : max(1, 200 // len(observed))].ravel()
    limits = style.main_range(np.concatenate([observed, some_replicas]))
    bins = style.n_bins(len(observed))
    counts, edges = np.histogram(observed, bins, limits)
    replicas = [np.histogram(replica, bins, limits)[0] for replica in replicated.T]
    lower, median, upper = np.quantile(replicas, [0.025, 0.5, 0.975], axis=0)
    band: dict[str, Any] = {"color": style.SKY_BLUE, "alpha": 0.5, "fill": True}
    ax.stairs(upper, edges, baseline=lower, label="replicas (95%)", **band)
    ax.stairs(median, edges, color=style.BLUE, linewidth=0.8)
    ax.stairs(counts, edges, color="black", linewidth=1.3, label="observed")
    ax.set(xlabel="corrected parallax (mas)", ylabel="stars", xlim=limits, ylim=(0, None))
    ax.locator_params("x", nbins=5)
    style.legend(ax, headroom=0.2)
    style.note_hidden(ax, len(observed) - int(counts.sum()))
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
    check = check if isinstance(check, PredictiveCheck) else check.predictive_check()
    ax = style.axes_or_new(ax)
    error, residual = check.residuals["parallax_error"].value, check.residuals["residual"].value
    limit = np.clip(1.05 * np.abs(residual).max(), 4, _MAX_RESIDUAL)
    ax.axhspan(-2, 2, color=style.SKY_BLUE, alpha=0.25, linewidth=0)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    n_stars = len(error)
    ax.scatter(
        error, residual, color=style.BLUE, alpha=style.opacity(n_stars), **style.markers(n_stars)
    )
    ax.set(xscale="log", xlim=(error.min() / 1.3, error.max() * 1.3), ylim=(-limit, limit))
    ax.set(xlabel="parallax error (mas)", ylabel="standardised residual")
    wide = error.max() > 100 * error.min()
    ax.xaxis.set_major_locator(LogLocator(subs=(1,) if wide else (1, 3)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    if error.max() < 4 * error.min():  # Too short a range to hold such ticks.
        ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.xaxis.set_minor_formatter(NullFormatter())
    style.note_hidden(ax, int((np.abs(residual) > limit).sum()))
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
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}".replace("-", "−")))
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
    ax.set(xlim=(left, max(0.5, 1.2 * np.nan_to_num(factor + error).max())))
    ax.set(xlabel="ln Bayes factor against the best family", ylim=(len(table) - 0.5, -0.5))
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
    functions = [_covariance_of(choice) for choice in covariances or PUBLISHED]
    ax = style.axes_or_new(ax)
    separation = np.geomspace(0.01, 180, 2000)
    for index, function in enumerate(functions):
        ax.plot(
            separation,
            1e6 * function.variance(separation),
            label=function.name,
            color=style.PALETTE[index % len(style.PALETTE)],
            linestyle=_LINE_STYLES[index % len(_LINE_STYLES)],
            linewidth=1.3,
        )
    ax.axhline(0, color=style.GREY, linewidth=0.5)
    ax.set(xscale="log", xlim=(0.01, 180), xlabel="separation (deg)", ylabel="covariance (µas²)")
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    ax.legend(loc="upper right", fontsize="small", frameon=False)
    return ax


def _covariance_of(choice: Any) -> AngularCovariance:
    fitted = getattr(choice, "_measurements", None)
    found = resolve_covariance(choice) if fitted is None else fitted.covariance
    if found is None:
        raise InputError("The stars were taken as independent, so there is no covariance to plot.")
    return found

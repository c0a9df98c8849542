"""A fit on two pages: what it has measured, and the checks of it."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...inference.posterior.record import Posterior, is_resolved
from .. import text
from ..kinematics import Kinematics, has_motion
from ..model_text import convergence, model_lines
from ..parameters import scalar_parameters
from ..view import FitLike
from . import chains, diagram, motions, stars, style
from .checks import predictive, residuals
from .page import draw_page
from .profile import profile
from .radial import radial_profile
from .selection import likely_members

#: With this share of members, the sky is more telling coloured by distance.
_NEARLY_ALL = 0.98
#: The lines of the printout whose first parts head the overview.
_HEADING = ("Members", "Parallax", "Radius", "Motion", "Age")

Panels = list[Callable[..., Axes]]


def overview(fit: FitLike, *, title: str | None = None, figure: Figure | None = None) -> Figure:
    """Draw what a fit has measured, under its main results and any cautions.

    The sky, the proper motions and the colour–magnitude diagram come first, then the distance and
    the radial profile. The stars' distances follow only if the parallaxes resolve the depth, and
    the internal motions only if a velocity gradient is measured.

    Parameters
    ----------
    fit : `~kalkayotl.Fit`
        The result to draw.
    title : str, optional
        A heading, such as the cluster's name.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to draw on, which is resized. With one, pyplot is not used.

    Returns
    -------
    `~matplotlib.figure.Figure`

    Examples
    --------
    >>> from kalkayotl import plots
    >>> plots.overview(fit, title="A simulated cluster").savefig("overview.pdf")
    """
    view = fit._view
    lines = [line for line in text.answers(view) if view.is_overview or line[0] in _HEADING]
    panels = _of_data(fit) + _of_results(fit)
    return draw_page(fit, title, lines + text.cautions(view), panels, figure)


def checks(fit: FitLike, *, title: str | None = None, figure: Figure | None = None) -> Figure:
    """Draw the checks of a fit, under its model and corrections.

    They are the `predictive` check, the stars' `residuals`, and the chains of the first parameter.

    Parameters
    ----------
    fit : `~kalkayotl.Fit`
        The result to check.
    title : str, optional
        A heading, such as the cluster's name.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to draw on, which is resized. With one, pyplot is not used.

    Returns
    -------
    `~matplotlib.figure.Figure`

    Examples
    --------
    >>> from kalkayotl import plots
    >>> plots.checks(fit).savefig("checks.pdf")
    """
    check, view = fit.predictive_check(), fit._view
    of_first = "Of group 0: " * view.is_overview
    lines = [("Check", of_first + check._verdict()), ("Sampling", convergence(view.posterior))]
    panels: Panels = [partial(predictive, check), partial(residuals, check)]
    if fit._posterior.parameters:
        panels.append(partial(_first_chains, fit))
    return draw_page(fit, title, lines + model_lines(view), panels, figure)


def _first_chains(fit: FitLike, *, ax: Axes) -> Axes:
    name, (draws, unit) = next(iter(scalar_parameters(fit._posterior).items()))
    if fit._posterior.is_unbounded and unit == "pc":
        name, draws, unit = f"1 / {name}", 1000 / draws, "mas"
    chains.draw_chains(ax, fit, draws, style.axis_label(name, unit))
    return ax


def _of_data(fit: FitLike) -> Panels:
    color = "group" if fit._view.is_overview else "membership"
    is_pure = likely_members(fit).mean() > _NEARLY_ALL or not fit._posterior.settings["field"]
    if color == "membership" and is_pure:
        color = "distance" if _resolves_depth(fit._posterior) else "group"
    panels: Panels = [partial(stars.sky, fit, color=color)]
    observed = fit._measurements.motions
    if observed is not None and np.isfinite(observed.pmra).any():
        panels.append(partial(motions.proper_motions, fit))
    if diagram.has_colours(fit):
        panels.append(partial(diagram.color_magnitude, fit))
    return panels


def _of_results(fit: FitLike) -> Panels:
    view, posterior = fit._view, fit._posterior
    panels: Panels = [_posterior_panel(fit)]
    if view.is_overview:
        return panels + [partial(stars.distances, fit)] * any(map(_resolves_depth, view.posteriors))
    if view.sky:
        panels.append(partial(radial_profile, fit))
    if _resolves_depth(posterior):
        panels += [partial(profile, fit), partial(stars.distances, fit)]
    if has_motion(posterior) and Kinematics(posterior).age_rate:
        panels += [partial(motions.velocity_field, fit), partial(motions.velocity_position, fit)]
    return panels


def _resolves_depth(posterior: Posterior) -> bool:
    """Whether the stars' distances owe more to their parallaxes than to the cluster's profile."""
    if posterior.depth is None:
        return True
    is_assumed = posterior.is_unbounded or posterior.settings.get("depth_is_from_sky")
    return is_resolved(posterior.depth) and not is_assumed


def _posterior_panel(fit: FitLike) -> Callable[..., Axes]:
    inferred = fit._posterior.parameters
    if fit._view.is_overview:
        return partial(chains.posterior, fit)
    if fit._posterior.distance_is_unmeasured:
        return partial(profile, fit)
    if "location" in inferred and inferred["location"].ndim > 2:
        # A mixture's mean distance may be where no star lies.
        return partial(chains.posterior, fit, "location")
    if any(name in inferred for name in ("location", "weights")):
        return partial(chains.posterior, fit)
    if inferred:
        return partial(chains.posterior, fit, next(iter(inferred)))
    return partial(chains.posterior, fit, row=fit._measurements.row[:3])

"""Which stars a figure shows, and how a raw field's members stand out from the rest."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..._typing import Floats
from ..view import FitLike
from . import style

#: More points than this only darken a background, and slow it.
_MOST_IN_BACKGROUND = 20_000


def membership(fit: FitLike) -> Floats:
    """Of the fit's group; or, where it stands for several, of any."""
    view = fit._view
    return view.memberships.sum(axis=1) if view.is_overview else view.membership


def likely_members(fit: FitLike) -> np.ndarray:
    """The stars that set a figure's limits: with a field the probable members, else all."""
    chances = membership(fit)
    return chances >= 0.5 * chances.max()


def first_group(fit: FitLike) -> FitLike:
    """For the figures that show one group."""
    return fit.group(0) if fit._view.is_overview else fit


def draw_members(
    ax: Axes, fit: FitLike, x: Floats, y: Floats, shown: np.ndarray, label: str
) -> None:
    """In one colour, or in that of each star's most probable group."""
    if not fit._view.is_overview:
        style.scatter(ax, x[shown], y[shown], style.BLUE, label)
        return
    memberships, options = fit._view.memberships, style.scatter_options(int(shown.sum()))
    options["alpha"] = 0.9
    for number in range(memberships.shape[1]):
        own = shown & (memberships.argmax(axis=1) == number)
        ax.scatter(x[own], y[own], label=str(number), **style.of_group(number), **options)


def foreground(fit: FitLike) -> np.ndarray:
    """The stars that are drawn in full: in a raw field only the probable members."""
    is_raw = fit._posterior.outsiders is not None
    return likely_members(fit) if is_raw else np.ones(fit._measurements.n_stars, bool)


def draw_background(ax: Axes, x: Floats, y: Floats, n_members: int) -> None:
    """Field stars in grey, no larger than the members; of very many, an even share."""
    if not len(x):
        return
    step = math.ceil(len(x) / _MOST_IN_BACKGROUND)
    label = "field" + f" (1 in {step})" * (step > 1)
    size = min(12 if len(x) < 300 else 2, style.scatter_options(n_members)["s"])
    options: dict[str, Any] = style.markers(len(x)) | {"s": size, "zorder": 0.9}
    ax.scatter(x[::step], y[::step], color=style.LIGHT_GREY, label=label, **options)

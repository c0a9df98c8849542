"""What the figures share. Nothing here touches Matplotlib's global settings."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator, NullFormatter, NullLocator

from ..._typing import Floats
from ...exceptions import InputError
from ...gaia.sky import separation, sky_position, tangent_frame
from ..estimates import counted
from ..view import GroupView

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY_BLUE, GREY, LIGHT_GREY = "#CC79A7", "#56B4E9", "#666666", "#BBBBBB"
PALETTE = (BLUE, ORANGE, GREEN, PURPLE, VERMILION, SKY_BLUE)

#: For users' text, which must be read neither as mathematics nor as TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
#: For a histogram.
FILLED: dict[str, Any] = {"color": SKY_BLUE, "alpha": 0.5, "fill": True}
#: Stars spread over more degrees than this from their centre are shown on the whole sky.
_WHOLE_SKY = 50.0
#: Stars spread over more than this, with room for long axes, could take those past a pole.
_WIDE = 15.0


def new_figure(width: float, height: float) -> Figure:
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes_or_new(ax: Axes | None) -> Axes:
    return new_figure(6.4, 4.4).add_subplot() if ax is None else ax


def grid_or_new(axes: Any, shape: tuple[int, int], size: tuple[float, float]) -> np.ndarray:
    if axes is None:
        return new_figure(*size).subplots(*shape, squeeze=False)
    if np.size(axes) != shape[0] * shape[1]:
        raise InputError(f"This plot needs {shape[0]} by {shape[1]} axes, not {np.shape(axes)}.")
    return np.reshape(axes, shape)


def axis_label(name: str, unit: str) -> str:
    """On two lines if one would be longer than a small panel."""
    gap = "\n" if len(name + unit) > 22 else " "
    return f"{name}{gap}({unit})" if unit else name


def markers(n_stars: int) -> dict[str, Any]:
    """Scatter options that suit the number of stars, and keep a PDF of many stars small."""
    size = float(np.clip(400 / np.sqrt(n_stars), 2, 36))
    return {"s": size, "linewidths": 0, "rasterized": n_stars > 2000}


def opacity(n_stars: int) -> float:
    return float(np.clip(30 / np.sqrt(n_stars), 0.2, 0.9))


def main_range(values: Floats, *, reach: float = 4.0) -> tuple[float, float]:
    """Limits that hold every value but the far outliers, with a margin."""
    low, high = np.quantile(values, [0.1, 0.9])
    fence = (reach - 1) * (high - low) / 2
    inside = values[(values >= low - fence) & (values <= high + fence)]
    inside = inside if inside.size else values
    margin = 0.05 * np.ptp(inside) or 0.01 * abs(inside[0]) or 1.0
    return float(inside.min() - margin), float(inside.max() + margin)


def n_bins(n_values: int) -> int:
    return int(np.clip(1.5 * np.sqrt(n_values), 8, 60))


def legend(ax: Axes, *, headroom: float = 0.0) -> None:
    """A legend in the upper left; ``headroom`` extends the y axis to clear it."""
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + headroom * (high - low))
    for text in ax.legend(loc="upper left", fontsize="small", frameon=False).get_texts():
        text.set(**LITERAL)


def scatter_options(n_stars: int) -> dict[str, Any]:
    return markers(4 * max(n_stars, 1)) | {"alpha": opacity(max(n_stars, 1))}


def colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def of_group(number: int) -> dict[str, Any]:
    """A colour and a marker; the colours return with each new marker."""
    return {"color": colour(number), "marker": "o^sD"[number // len(PALETTE) % 4]}


def marker_legend(ax: Axes, place: Any = "upper left", rows: int = 5, **options: Any) -> None:
    """A legend whose markers can be seen, however small the points, and are not taken for stars."""
    columns = max(math.ceil(len(ax.get_legend_handles_labels()[0]) / rows), 1)
    spacing = {"handlelength": 1.2, "handletextpad": 0.4, "columnspacing": 0.6, "ncols": columns}
    box = ax.legend(loc=place, fontsize="small", edgecolor=LIGHT_GREY, **spacing, **options)
    for handle in box.legend_handles:
        if isinstance(handle, PathCollection):
            handle.set(sizes=[20], alpha=1)


def note(ax: Axes, *remarks: str, n_hidden: Any = 0) -> None:
    """Small print above the axes, with the number of stars that their limits leave out."""
    hidden = f"{counted(int(n_hidden), 'star')} beyond the axes" if n_hidden else ""
    if text := "\n".join(filter(None, [*remarks, hidden])):
        ax.set_title(text, loc="right", fontsize="small", color=GREY)


def is_inside(ax: Axes, x: Floats, y: Floats) -> np.ndarray:
    return (np.clip(x, *ax.get_xlim()) == x) & (np.clip(y, *ax.get_ylim()) == y)


def log_x(ax: Axes, **settings: Any) -> None:
    """A logarithmic x axis, with plain numbers for ticks, and no minor ticks in y."""
    ax.set(xscale="log", **settings)
    ax.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    if ax.get_yscale() == "log":
        ax.yaxis.set_major_formatter("{x:.9g}")
    # Over several decades they would be a hundred, and each is slow to lay out.
    ax.yaxis.set_minor_locator(NullLocator())


def without_distance(ax: Axes, view: GroupView) -> Axes:
    """In place of a panel of distances."""
    words = f"distance {view['distance']}:\n{view['distance'].reason}"
    ax.text(0.5, 0.5, words, ha="center", va="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax


def membership(view: GroupView) -> Floats:
    """Of the view's group; or, where it stands for several, of any."""
    return view.memberships.sum(axis=1) if view.is_overview else view.membership


def likely_members(view: GroupView) -> np.ndarray:
    """The stars that set a figure's limits: with a field the probable members, else all."""
    return membership(view) >= 0.5 * membership(view).max()


def foreground(view: GroupView) -> np.ndarray:
    """The stars that are drawn in full: in a raw field only the probable members."""
    return likely_members(view) | (view.posterior.outsiders is None)


def sky_axes(ax: Axes, directions: Floats) -> Callable[[Floats], tuple[Floats, Floats]]:
    """Label and scale the axes for these stars, east to the left; return the map onto them."""
    frame = tangent_frame(directions.mean(axis=0))
    ra_centre, dec_centre = map(float, sky_position(frame[2]))
    radius = float(separation(directions, frame[2]).max())

    def offsets(vectors: Floats) -> tuple[Floats, Floats]:
        angle = np.arctan2(vectors @ frame[0], vectors @ frame[1])
        length = separation(vectors, frame[2])
        return length * np.sin(angle), length * np.cos(angle)

    def coordinates(vectors: Floats) -> tuple[Floats, Floats]:
        ra, dec = sky_position(vectors)
        return ra_centre + (ra - ra_centre + 180) % 360 - 180, dec

    ax.xaxis.set_inverted(True)
    reaches_pole = abs(dec_centre) + 4 * radius > 90
    if radius < _WHOLE_SKY and abs(dec_centre) > 60 and reaches_pole:
        east, north = f"east of RA {ra_centre:.2f} (deg)", f"north of Dec {dec_centre:+.2f} (deg)"
        ax.set(xlabel=east, ylabel=north, aspect=1, adjustable="datalim")
        return offsets
    ax.set(xlabel="right ascension (deg)", ylabel="declination (deg)")
    ax.xaxis.set_major_formatter(lambda x, _: f"{round(x, 6) % 360:.8g}")
    ax.locator_params("x", nbins=4)
    ax.ticklabel_format(axis="y", useOffset=False)
    aspect = 1 / math.cos(math.radians(dec_centre))
    if radius >= _WHOLE_SKY:
        ax.set(xlim=(ra_centre + 180, ra_centre - 180), ylim=(-90, 90))
        ax.xaxis.set_major_locator(MultipleLocator(90))
        ax.yaxis.set_major_locator(MultipleLocator(30))
    elif radius > _WIDE or reaches_pole:
        ax.set_ylim(max(dec_centre - 1.05 * radius, -90), min(dec_centre + 1.05 * radius, 90))
        half = 1.05 * max(radius * aspect, np.abs(coordinates(directions)[0] - ra_centre).max())
        ax.set(xlim=(ra_centre + half, ra_centre - half), aspect=aspect, adjustable="box")
    else:
        ax.set_aspect(aspect, adjustable="datalim")
    return coordinates

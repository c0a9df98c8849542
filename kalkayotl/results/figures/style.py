"""What the figures share. Nothing here touches Matplotlib's global settings."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure

from ..._typing import Floats
from ...exceptions import InputError

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY_BLUE, GREY = "#CC79A7", "#56B4E9", "#666666"
LIGHT_GREY = "#BBBBBB"
PALETTE = (BLUE, ORANGE, GREEN, PURPLE, VERMILION, SKY_BLUE)

#: For users' text, which must be read neither as mathematics nor as TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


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
    if not inside.size:
        inside = values
    margin = 0.05 * np.ptp(inside) or 0.01 * abs(inside[0]) or 1.0
    return float(inside.min() - margin), float(inside.max() + margin)


def n_bins(n_values: int) -> int:
    return int(np.clip(1.5 * np.sqrt(n_values), 8, 60))


def legend(ax: Axes, *, headroom: float = 0.0) -> None:
    """A legend in the upper left; ``headroom`` extends the y axis to clear it."""
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + headroom * (high - low))
    ax.legend(loc="upper left", fontsize="small", frameon=False)


def scatter_options(n_stars: int) -> dict[str, Any]:
    count = max(n_stars, 1)
    return markers(4 * count) | {"alpha": opacity(count)}


def scatter(ax: Axes, x: Floats, y: Floats, colour: str, label: str) -> None:
    ax.scatter(x, y, color=colour, label=label, **scatter_options(len(x)))


def of_group(number: int) -> dict[str, Any]:
    """A colour and a marker; the colours return with each new marker."""
    turn, place = divmod(number, len(PALETTE))
    return {"color": PALETTE[place], "marker": "o^sD"[turn % 4]}


def marker_legend(ax: Axes, place: Any = "upper left", size: str = "small") -> None:
    """A legend whose markers can be seen, however small the points, and are not taken for stars."""
    columns = max(math.ceil(len(ax.get_legend_handles_labels()[0]) / 5), 1)
    spacing = {"handlelength": 1.2, "handletextpad": 0.4, "columnspacing": 0.6, "ncols": columns}
    box = ax.legend(loc=place, fontsize=size, edgecolor=LIGHT_GREY, **spacing)
    for handle in box.legend_handles:
        if isinstance(handle, PathCollection):
            handle.set(sizes=[20], alpha=1)


def emptiest_corner(ax: Axes, x: Floats, y: Floats, weights: Floats) -> str:
    """Where a small legend would hide the least weight of these points."""
    across, up = (ax.transLimits.transform(np.column_stack([x, y])).T - 0.5) * 2
    hidden = {
        f"{level} {side}": weights[(abs(across - at) < 0.45) & (abs(up - height) < 0.25)].sum()
        for level, height in (("upper", 0.75), ("lower", -0.75))
        for side, at in (("left", -0.55), ("right", 0.55))
    }
    return min(hidden, key=lambda corner: hidden[corner])


def note(ax: Axes, text: str) -> None:
    if text:
        ax.set_title(text, loc="right", fontsize="small", color=GREY)


def note_hidden(ax: Axes, count: int, remark: str = "") -> None:
    """Say how many stars the axes' limits leave out."""
    hidden = f"{count:,} star{'s' * (count != 1)} beyond the axes" * bool(count)
    note(ax, "\n".join(filter(None, [remark, hidden])))


def without_distance(ax: Axes) -> Axes:
    """In place of a panel of distances."""
    words = "distance not measured:\nthe mean parallax is clearly negative"
    ax.text(0.5, 0.5, words, ha="center", va="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax

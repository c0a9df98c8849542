"""Figures as points and lines in JSON, which a browser draws.

Matplotlib lays a figure's data out in a small part of the time that it would take to render it.
A position is two bytes, counted from the lower left corner.
"""

import base64
import math
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from ..._typing import Floats
from ..view import FitLike
from .diagram import color_magnitude, has_colours
from .stars import has_proper_motions, proper_motions, sky

_SIDE = 255
#: Of each kind of star. More would only darken a small picture.
_MOST_POINTS = 1000
#: A marker with more vertices is a circle.
_MOST_VERTICES = 8


def sketches(fit: FitLike) -> dict[str, Any]:
    """Those of the sky, the motions and the diagram for which the fit has the data."""
    panels: dict[str, tuple[Any, bool]] = {
        "sky": (partial(sky, color="group"), True),
        "motions": (proper_motions, has_proper_motions(fit._view)),
        "diagram": (color_magnitude, has_colours(fit._view)),
    }
    figure = Figure((1, 1), _SIDE)
    return {
        name: _sketch(draw(fit, ax=figure.add_axes((0, 0, 1, 1))))
        for name, (draw, has_data) in panels.items()
        if has_data
    }


def _sketch(ax: Axes) -> dict[str, Any]:
    ax.apply_aspect()
    x, y = ax.transData.inverted().transform([(0, 0), (_SIDE, _SIDE)]).T.tolist()
    # The faint lines are the posterior's draws, which would fill most of the space.
    lines = [line for line in ax.lines if line.get_alpha() is None]
    return {
        "x": {"label": ax.get_xlabel(), "ends": x, "wraps": "ascension" in ax.get_xlabel()},
        "y": {"label": ax.get_ylabel(), "ends": y},
        "layers": [*map(_points, ax.collections), *map(_line, lines)],
    }


def _points(collection: Any) -> dict[str, Any]:
    places = collection.axes.transData.transform(np.ma.getdata(collection.get_offsets()))
    places = places[np.all((places >= 0) & (places <= _SIDE), axis=1)]
    step = max(math.ceil(len(places) / _MOST_POINTS), 1)
    marker, is_filled = collection.get_paths()[0], len(collection.get_facecolor()) > 0
    colour = (collection.get_facecolor() if is_filled else collection.get_edgecolor())[0]
    outline = marker.to_polygons(closed_only=False) if len(marker) <= _MOST_VERTICES else []
    label = collection.get_label()
    return {
        "label": label if step == 1 else f"{label.partition(' (')[0]} (some)",
        "colour": to_hex(colour, keep_alpha=True),
        "size": round(math.sqrt(collection.get_sizes()[0]), 1),
        "filled": is_filled and not collection.get_linewidth()[0],
        "marker": [each.round(2).tolist() for each in outline],
        "points": _packed(places[::step]),
    }


def _line(line: Any) -> dict[str, Any]:
    path = line.get_path().transformed(line.get_transform())
    return {
        "label": line.get_label(),
        "colour": to_hex(line.get_color()),
        "style": line.get_linestyle(),
        "lines": list(map(_packed, path.to_polygons(None, _SIDE, _SIDE, closed_only=False))),
    }


def _packed(places: Floats) -> str:
    return base64.b64encode(places.clip(0, _SIDE).round().astype(np.uint8).tobytes()).decode()

"""Fits saved in format 1, whose ``star_model`` held the parameters as one vector."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

#: Where each parameter lay in that vector.
_POSITIONS: dict[str, Any] = {
    "center": slice(1, 3),
    "log_axes": slice(3, 8),
    "field_fraction": 8,
    "field_location": 9,
    "field_width": 10,
    "error_scale": 11,
    "location": slice(12, None, 3),
    "scale": slice(13, None, 3),
    "weights": slice(14, None, 3),
}


def upgrade_format_1(old: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """The same arrays as format 2 names them."""
    values, has_field = old["values"], bool(old["has_field"])
    new = {name: old[name] for name in ("profile", "geometry", "seed", "cone", "amplitudes")}
    new |= {f"values.{name}": values[:, at] for name, at in _POSITIONS.items()}
    new["values.shape"] = np.pad(values[:, :1], [(0, 0), (0, 3)], constant_values=1.0)
    new |= {f"stars.{name}": old[name] for name in ("parallax", "variance", "residual_variance")}
    if old["limits"].size:
        new["stars.low"], new["stars.high"] = old["limits"]
    if old["direction"].size:
        new["stars.direction"] = old["direction"]
    if has_field:
        new["stars.membership"] = old["membership"]
        new["stars.field_log_factor"] = np.full(len(old["parallax"]), -old["log_field_area"])
    options = {"has_field": has_field, "n_tails": 1, "sky_variance": old["sky_variance"]}
    new |= {f"options.{name}": np.asarray(value) for name, value in options.items()}
    new |= {"parallax_errors.vectors": old["modes"], "parallax_errors.cell": old["cell"]}
    kept = {"distances": "distances", "posterior_membership": "chances.membership"}
    return new | {name: old[former] for former, name in kept.items() if former in old}

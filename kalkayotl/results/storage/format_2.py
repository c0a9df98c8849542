"""Fits saved in format 2, which had one cluster and one field, and a flag for each part."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._typing import Floats
from ...gaia.sky import unit_vectors
from ...members.measurements import Measurements
from .arrays import Arrays, prefixed, under

_RENAMED = {
    "center": "center_offset",
    "log_axes": "log_shape",
    "dispersion_log_axes": "dispersion_log_shape",
}
_OF_MOTION = {"anchor": "expected_parallax", "depth2": "expected_variance", "trust": "own_weight"}


def upgrade_format_2(old: Arrays, fitted: Measurements, named: Arrays) -> Arrays:
    """Its ``star_model`` as format 3's ``model``. `named` are the fit's parameters."""
    options, stars, motions = (under(name, old) for name in ("options", "stars", "motions"))
    draws = {_RENAMED.get(name, name): each for name, each in under("values", old).items()}
    zeros, geometry = np.zeros(fitted.n_stars), str(old["geometry"])
    cut = ["parallax_cut"] * ("low" in stars)
    terms = [
        "noise",
        *["error_tails"] * int(options["n_tails"] > 1),
        *cut,
        *["motion"] * bool(motions),
    ]
    group: dict[str, Any] = {
        name: old[name] for name in old if name.startswith(("profile", "probe"))
    }
    group |= {"terms": " ".join(terms), "log_factor": stars.get("member_log_factor", zeros)}
    if geometry == "solid":
        frame = (
            options["sky_frame"] if motions else _frame(stars["direction"], fitted, draws, named)
        )
        group |= {"kind": "solid", "sky_frame": frame, "is_triaxial": "axes" in named}
        group["is_conditional"] = options.get("is_conditional", False)
        if old["cone"].size:
            group["footprint_directions"] = frame.T @ old["cone"][:3]
            group["footprint_weights"] = np.exp(old["cone"][3])
    else:
        space = "log_distance" if geometry == "logarithmic" else geometry
        group |= {"kind": "line_of_sight", "space": space, "components": draws["location"].shape[1]}

    new = {name: old[name] for name in old if name.startswith(("parallax_errors", "motion_errors"))}
    new |= {name: old[name] for name in ("seed", "amplitudes", "distances") if name in old}
    new |= {
        f"chances.{k}": v[:, None] if k == "membership" else v
        for k, v in under("chances", old).items()
    }
    new |= {
        "order": np.zeros(1, int),
        "parallax_errors.residual_variance": stars["residual_variance"],
    }
    if motions:
        new["motion_errors.residual_variance"] = motions["residual_variance"]
        motion: dict[str, Any] = {name: motions[former] for former, name in _OF_MOTION.items()}
        motion |= {"sky_frame": options["sky_frame"], "center_parallax": options["anchor_parallax"]}
        motion |= {"has_wide": options["n_dispersions"] > 1, "has_gradient": "gradient" in named}
        group |= prefixed("motion", motion | {"is_anisotropic": "dispersion_correlation" in named})
    if options["has_field"]:
        new |= prefixed("field", _field(options, stars, motions, cut))
    return new | prefixed("group0", group | prefixed("draws", draws))


def _field(options: Arrays, stars: Arrays, motions: Arrays, cut: list[str]) -> dict[str, Any]:
    field: dict[str, Any] = {"profile": "normal", "correlated_variance": options["sky_variance"]}
    field["log_factor"] = stars.get("field_log_factor", 0 * stars["parallax"])
    if options.get("field_is_tabulated"):
        field |= {
            "kind": "tabulated_field",
            "terms": "noise",
            "n_outsiders": options["n_outsiders"],
        }
    else:
        field |= {"kind": "field", "terms": " ".join(["noise", *cut])}
    if motions:
        field["motion_log_density"] = motions["field_log_factor"]
    if (stars["membership"] >= 0).any():
        field["prior_membership"] = np.where(stars["membership"] < 0, np.nan, stars["membership"])
    return field


def _frame(local: Floats, fitted: Measurements, draws: Arrays, named: Arrays) -> NDArray[Any]:
    """The rotation that took the stars' directions, and the centre's, to the cluster's axes."""
    offset = np.append(np.radians(draws["center_offset"][0]), 1.0)
    centre = unit_vectors(*(named[f"center_{each}"].flat[0] for each in ("ra", "dec")))
    local = np.column_stack([offset / np.linalg.norm(offset), local])
    left, _, right = np.linalg.svd(local @ np.vstack([centre, unit_vectors(fitted.ra, fitted.dec)]))
    return left * [1, 1, np.linalg.det(left @ right)] @ right

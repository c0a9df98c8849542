"""Fits that were saved in earlier formats, as today's format holds them."""

import json
from typing import Any

import numpy as np
from xarray import Dataset

from .._typing import Floats
from ..gaia.sky import unit_vectors
from ..inference.posterior.findings import below_zero_doubt, is_below_zero
from ..isochrones.mass_function import number_below
from ..isochrones.stages import MASS_RATIOS
from ..members.measurements import Measurements

Arrays = dict[str, Any]

#: Where each parameter lay in format 1's one vector of values.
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
#: Format 3's names for format 2's values, and for the fields of its motions.
_RENAMED = {
    "center": "center_offset",
    "log_axes": "log_shape",
    "dispersion_log_axes": "dispersion_log_shape",
}
_OF_MOTION = {"anchor": "expected_parallax", "depth2": "expected_variance", "trust": "own_weight"}
_FORMER, _PRESENT = "binary_fraction", "rv_tail_fraction"


def prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def under(prefix: str, arrays: Arrays) -> Arrays:
    return {
        k.removeprefix(f"{prefix}."): v for k, v in arrays.items() if k.startswith(f"{prefix}.")
    }


def upgrade_format_1(old: Arrays) -> Arrays:
    """Its ``star_model``, which held the parameters as one vector, as format 2's."""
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


def upgrade_format_2(old: Arrays, fitted: Measurements, named: Arrays) -> Arrays:
    """Its ``star_model``, with a flag for each part, as format 3's ``model``.

    `named` are the fit's parameters.
    """
    options, stars, motions = (under(name, old) for name in ("options", "stars", "motions"))
    draws = {_RENAMED.get(name, name): each for name, each in under("values", old).items()}
    zeros, geometry = np.zeros(fitted.n_stars), str(old["geometry"])
    cut = ["parallax_cut"] if "low" in stars else []
    terms = [
        "noise",
        *["error_tails"] * int(options["n_tails"] > 1),
        *cut,
        *["motion"] * bool(motions),
    ]
    group: Arrays = {name: old[name] for name in old if name.startswith(("profile", "probe"))}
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
        motion: Arrays = {name: motions[former] for former, name in _OF_MOTION.items()}
        motion |= {"sky_frame": options["sky_frame"], "center_parallax": options["anchor_parallax"]}
        motion |= {"has_wide": options["n_dispersions"] > 1, "has_gradient": "gradient" in named}
        group |= prefixed("motion", motion | {"is_anisotropic": "dispersion_correlation" in named})
    if options["has_field"]:
        new |= prefixed("field", _field(options, stars, motions, cut))
    return new | prefixed("group0", group | prefixed("draws", draws))


def _field(options: Arrays, stars: Arrays, motions: Arrays, cut: list[str]) -> Arrays:
    field: Arrays = {"profile": "normal", "correlated_variance": options["sky_variance"]}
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


def _frame(local: np.ndarray, fitted: Measurements, draws: Arrays, named: Arrays) -> np.ndarray:
    """The rotation that took the stars' directions, and the centre's, to the cluster's axes."""
    offset = np.append(np.radians(draws["center_offset"][0]), 1.0)
    centre = unit_vectors(*(named[f"center_{each}"].flat[0] for each in ("ra", "dec")))
    local = np.column_stack([offset / np.linalg.norm(offset), local])
    left, _, right = np.linalg.svd(local @ np.vstack([centre, unit_vectors(fitted.ra, fitted.dec)]))
    return left * [1, 1, np.linalg.det(left @ right)] @ right


def upgrade_format_3(
    groups: dict[str, Dataset], header: dict[str, Any]
) -> tuple[dict[str, Dataset], dict[str, Any]]:
    """The groups and the header of format 3 or earlier, under today's names."""
    groups = {
        key: group.rename({name: str(name).replace(_FORMER, _PRESENT) for name in group.data_vars})
        for key, group in groups.items()
    }
    labels = [each.replace(_FORMER, _PRESENT) for each in groups["diagnostics"]["parameter"].values]
    groups["diagnostics"] = groups["diagnostics"].assign_coords(parameter=labels)
    outside: Any = groups["outsiders"]["index"].values if "outsiders" in groups else []
    for key in [key for key in groups if key.startswith("diagram")]:
        groups[key] = _with_sequence(
            groups[key], np.delete(groups["members"]["g_mag"].values, outside)
        )
    settings = {key: _settings(text) for key, text in header.items() if key.startswith("settings")}
    return groups, header | settings


def _with_sequence(diagram: Dataset, g_mag: Floats) -> Dataset:
    """The isochrone's masses were not kept, so the stars' own stand for them, rank by rank."""
    is_on = diagram["on_isochrone"].values > 0.5 * diagram["on_isochrone"].values.max()
    levels = np.linspace(0, 1, 60) ** 0.5
    mass = np.quantile(np.median(diagram["mass_quantiles"], axis=1)[is_on], levels)
    magnitudes = np.quantile(g_mag[diagram["index"].values[is_on]], 1 - levels)
    number = np.append(np.diff(number_below(mass)), 0.0)
    sequence = np.column_stack([mass, number, *[magnitudes] * len(MASS_RATIOS)])
    return diagram.drop_vars("footprint_mass").assign(sequence=(("point", "value"), sequence))


def _settings(text: str) -> str:
    settings = json.loads(text.replace(_FORMER, _PRESENT))
    if _PRESENT in settings.get("isochrones", ()):
        settings["isochrones"]["binary_share"] = settings["isochrones"].pop(_PRESENT)
    # A clearly negative parallax was once saved as a limit, though it bounds nothing.
    if settings.get("distance_is_lower_limit"):
        parallax, error = settings["parallax"]
        if is_below_zero(parallax, error, settings.get("systematics", {})):
            doubts = [each for each in settings["doubts"] if "is clearly below zero" not in each]
            settings |= {
                "distance_is_lower_limit": False,
                "distance_is_unmeasured": True,
                "location_prior_matters": False,
                "doubts": [*doubts, below_zero_doubt(parallax)],
            }
    return json.dumps(settings)

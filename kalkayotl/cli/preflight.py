"""What a fit would refuse whatever its stars, found before any is downloaded."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..exceptions import InputError
from ..gaia.releases import Release
from ..inference.choice.request import MAX_STARS, MODEL_OPTIONS, Request
from ..inference.errors.systematics import sky_covariance
from ..inference.model.posing import pose_list
from ..inference.parts.specification import ErrorModel, Specification
from ..inference.sampling.runs import Run, resolve_seed
from ..members import prepare_measurements
from ..members.selection import checked_limits
from ..query import adql

if TYPE_CHECKING:
    from ..priors import Prior

_N_STARS = 100
#: The usual range of each of the archive's columns.
_RANGES = {
    "ra": (56, 57), "dec": (24, 25), "parallax": (2, 3), "parallax_error": (0.02, 0.03),
    "pmra": (19, 21), "pmra_error": (0.02, 0.03), "pmdec": (-46, -44), "pmdec_error": (0.02, 0.03),
    "phot_g_mean_mag": (13, 16), "bp_rp": (0.5, 2), "ruwe": (0.9, 1.2), "ecl_lat": (4, 5),
    "nu_eff_used_in_astrometry": (1.4, 1.6), "tentative_parallax_bias": (-0.02, -0.01),
    "radial_velocity": (4, 7), "radial_velocity_error": (0.5, 2),
}  # fmt: skip
_SAMPLING = {"draws": 1000, "tune": 1000, "chains": 2, "cores": 1, "target_accept": 0.85}


def check_fit(
    release: Release,
    prior: "Prior | str",
    data: dict[str, Any],
    run: dict[str, Any],
    hint: Sequence[Any],
) -> Specification:
    """Try the options on invented stars with the archive's columns, and return the model."""
    if hint and prior != "auto" and "groups" not in run:
        raise InputError(
            "--hint-* guides the search of a raw field, which only the default fit and one "
            "with --groups make. Leave out --prior and the model's other flags, or give --groups 1."
        )
    resolve_seed(run["seed"])
    Run.plan(
        _SAMPLING, {name: run.get(name) for name in _SAMPLING}, seed=0, progress=False, options={}
    )
    error_scale, errors = ErrorModel.split(data["error_scale"], data.get("error_tails"))
    # A search is followed by a robust fit.
    family = "robust" if prior == "auto" else prior
    request = Request(*map(run.get, MODEL_OPTIONS))
    model = Specification.resolve(family, errors, request.field, request.space, request.velocity)
    corrections = {name: data[name] for name in ("columns", "release", "zero_point", "covariance")}
    with warnings.catch_warnings():
        # The real stars will raise those that matter.
        warnings.simplefilter("ignore")
        stars = prepare_measurements(_invented(release), error_scale=error_scale, **corrections)
        if "isochrones" in run:
            run["isochrones"]._grid(stars.release)
        if model.field and model.field._use_membership and stars.membership is None:
            raise InputError("The archive lists no members: leave out --use-membership.")
        if _is_dense(run):
            from ..inference.graph.dense import check_dense

            cut = checked_limits(data.get("parallax_range"), u.mas, "parallax_range")
            stars = replace(stars, parallax_range=cut)
            check_dense(pose_list(stars, sky_covariance(stars), model), run["parametrization"])
    return model


def _is_dense(run: dict[str, Any]) -> bool:
    return run.get("parametrization", "marginal") != "marginal"


def most_stars(run: dict[str, Any]) -> int:
    """The length of the longest list that the fit takes."""
    if not _is_dense(run):
        return MAX_STARS
    from ..inference.graph.dense import MAX_DENSE_STARS

    return MAX_DENSE_STARS


def _invented(release: Release) -> Table:
    rng = np.random.default_rng(0)
    stars = Table({"source_id": 2**56 + 2**20 * np.arange(_N_STARS)})
    for name in dict.fromkeys((*adql.COLUMNS[release.name][1:], "ruwe")):
        stars[name] = rng.uniform(*_RANGES[name], _N_STARS) if name in _RANGES else np.nan
    return adql.labelled(stars, release)

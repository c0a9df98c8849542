"""Draws as xarray datasets, and as the object that the installed ArviZ works on."""

from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._libraries import import_quietly
from ..exceptions import InputError
from ..inference.posterior.record import Posterior
from ..inference.posterior.replicas import replicate
from ..members.measurements import Measurements
from .stars import MAX_STAR_DRAWS, star_draws

if TYPE_CHECKING:
    from xarray import Dataset

#: The names of a parameter's own dimensions. A user's variable gets ArviZ's usual ones.
_DIMENSIONS = {
    **dict.fromkeys(("location", "scale", "weights"), ("component",)),
    **dict.fromkeys(("axes", "halo_axes", "velocity", "dispersion"), ("axis",)),
    "dispersion_correlation": ("axis_pair",),
    "gradient": ("axis", "along"),
}


def draws_dataset(arrays: dict[str, NDArray[Any]], units: dict[str, str]) -> "Dataset":
    """A dataset of arrays whose shape is (chain, draw, ...)."""
    from xarray import Dataset

    def dimensions(name: str, count: int) -> tuple[str, ...]:
        known = _DIMENSIONS.get(name, ())
        return known if len(known) == count else tuple(f"{name}_dim_{n}" for n in range(count))

    dataset = Dataset(
        {
            name: (
                ("chain", "draw", *dimensions(name, values.ndim - 2)),
                values.copy(),
                {"units": units[name]} if units.get(name) else {},
            )
            for name, values in arrays.items()
        }
    )
    return dataset.assign_coords({name: np.arange(size) for name, size in dataset.sizes.items()})


def arviz_groups(measurements: Measurements, posterior: Posterior) -> dict[str, "Dataset"]:
    from xarray import Dataset

    observed = ("row", measurements.corrected_parallax, {"units": "mas"})
    return {
        "posterior": draws_dataset(posterior.parameters, posterior.units),
        "sample_stats": draws_dataset(posterior.sample_stats, {}),
        "observed_data": Dataset({"parallax": observed}, {"row": measurements.row}),
    }


def to_arviz(
    measurements: Measurements, posterior: Posterior, *, by_star: bool = False, seed: Any = 0
) -> Any:
    """A `xarray.DataTree` under ArviZ 1, an ``InferenceData`` under ArviZ 0."""
    groups, stars = arviz_groups(measurements, posterior), posterior.stars

    def by_row(name: str, values: NDArray[Any], rows: NDArray[Any], unit: str) -> "Dataset":
        by_chain = values.reshape(*posterior.sample_stats["diverging"].shape, -1)
        dataset = draws_dataset({name: by_chain}, {name: unit})
        return dataset.rename({f"{name}_dim_0": "row"}).assign_coords(row=rows)

    if not posterior.parameters and measurements.n_stars * stars.n_draws <= MAX_STAR_DRAWS:
        draws = star_draws(posterior, np.arange(measurements.n_stars)).value.T
        groups["posterior"] = by_row("star_distance", draws, measurements.row, "pc")
    if by_star:
        if stars.n_stars * stars.n_draws > MAX_STAR_DRAWS:
            raise InputError(
                f"{stars.n_stars:,} stars by {stars.n_draws:,} draws are over the limit of "
                f"{MAX_STAR_DRAWS:,} values. Use `idata`, or fit a `subsample` of the stars."
            )
        # In a raw field only the members have a model from which to draw replicas.
        members = posterior.probable_members()
        chosen = slice(None) if members is None else members
        rows = measurements.row[posterior.fitted_index][chosen]
        replicas = replicate(stars, np.arange(stars.n_draws), seed, members, posterior.group).T
        groups["observed_data"] = groups["observed_data"].sel(row=rows)
        groups["log_likelihood"] = by_row("parallax", stars.log_likelihood()[:, chosen], rows, "")
        groups["posterior_predictive"] = by_row("parallax", replicas, rows, "mas")
    if version("arviz").startswith("0."):
        return import_quietly("arviz").InferenceData(**groups)
    return import_quietly("xarray").DataTree.from_dict(groups)

"""Draws as xarray datasets, and as the object that the installed ArviZ works on."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..inference.compat import arviz_object
from ..inference.posterior import Posterior
from ..members.measurements import Measurements
from .stars import MAX_STAR_DRAWS, star_draws

if TYPE_CHECKING:
    from xarray import Dataset


def draws_dataset(arrays: dict[str, NDArray[Any]], units: dict[str, str]) -> "Dataset":
    """A dataset of arrays whose shape is (chain, draw) or (chain, draw, k)."""
    from xarray import Dataset

    dataset = Dataset(
        {
            name: (
                ("chain", "draw", "axis" if name == "axes" else "component")[: values.ndim],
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


def to_arviz(measurements: Measurements, posterior: Posterior) -> Any:
    """A `xarray.DataTree` under ArviZ 1, an ``InferenceData`` under ArviZ 0."""
    groups = arviz_groups(measurements, posterior)
    n_values = measurements.n_stars * posterior.stars.n_draws
    if not posterior.parameters and n_values <= MAX_STAR_DRAWS:
        groups["posterior"] = _stars_dataset(measurements, posterior)
    return arviz_object(groups)


def _stars_dataset(measurements: Measurements, posterior: Posterior) -> "Dataset":
    draws = star_draws(posterior, np.arange(measurements.n_stars)).value
    by_chain = draws.T.reshape(*posterior.sample_stats["diverging"].shape, -1)
    dataset = draws_dataset({"star_distance": by_chain}, {"star_distance": "pc"})
    return dataset.rename(component="row").assign_coords(row=measurements.row)

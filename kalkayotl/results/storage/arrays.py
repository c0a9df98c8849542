"""Plain arrays as the datasets of a saved fit, and back."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from xarray import Dataset

Arrays = dict[str, NDArray[Any]]


def prefixed(prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def under(prefix: str, arrays: Arrays) -> Arrays:
    prefix += "."
    return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}


def with_unit(dimensions: Any, values: Any, unit: str = "") -> tuple[Any, Any, dict[str, str]]:
    return dimensions, values, {"units": unit} if unit else {}


def arrays_of(group: Dataset) -> dict[str, NDArray[Any]]:
    return {str(name): _plain(variable.values) for name, variable in group.data_vars.items()}


def _plain(values: NDArray[Any]) -> NDArray[Any]:
    return values.astype(str) if values.dtype.kind in "OT" else values


def free_dataset(arrays: dict[str, Any], units: dict[str, str]) -> Dataset:
    """Arrays of unrelated shapes, each with dimensions of its own."""
    return Dataset(
        {
            name: with_unit(
                [f"{name}_dim_{axis}" for axis in range(np.ndim(values))],
                values,
                units.get(name, ""),
            )
            for name, values in arrays.items()
        }
    )

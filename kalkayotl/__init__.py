"""Distances to star clusters and their members from Gaia parallaxes.

An independent implementation of Olivares et al. 2020, A&A 644, A7.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from .catalog import fit_catalog
    from .estimator import ClusterDistance
    from .isochrones import Isochrones
    from .members import read_members
    from .results import Fit
    from .simulation import simulate_cluster

__all__ = [
    "ClusterDistance",
    "Fit",
    "Isochrones",
    "__version__",
    "fit_catalog",
    "read_members",
    "simulate_cluster",
]

# Loaded on first use, so that importing the package and `--help` stay instant.
_HOME_MODULES = {
    "ClusterDistance": "estimator",
    "Fit": "results",
    "Isochrones": "isochrones",
    "fit_catalog": "catalog",
    "read_members": "members",
    "simulate_cluster": "simulation",
}
_SUBMODULES = ("exceptions", "hyperpriors", "plots", "priors", "query", "velocities")


def __getattr__(name: str) -> Any:
    if name in _HOME_MODULES:
        return getattr(import_module(f".{_HOME_MODULES[name]}", __name__), name)
    if name in _SUBMODULES:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBMODULES])

"""Fits saved in format 3 or earlier: their former names, and limits that bound nothing."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

from ...inference.posterior.checks import below_zero_doubt
from ...inference.posterior.parallax import is_below_zero
from ...inference.posterior.record import Posterior
from .arrays import Arrays

_FORMER, _PRESENT = "binary_fraction", "rv_tail_fraction"


def upgrade_format_3(arrays: Arrays) -> Arrays:
    """Its ``model`` as format 4's."""
    return {
        name.replace(f"draws.{_FORMER}", f"draws.{_PRESENT}"): each for name, each in arrays.items()
    }


def upgrade_posterior(old: Posterior) -> Posterior:
    settings = _with_present_names(old.settings)
    if old.distance_is_lower_limit and is_below_zero(
        *old.parallax, settings.get("systematics", {})
    ):
        doubts = [each for each in settings["doubts"] if "is clearly below zero" not in each]
        settings |= {
            "distance_is_lower_limit": False,
            "distance_is_unmeasured": True,
            "location_prior_matters": False,
            "doubts": [*doubts, below_zero_doubt(old.parallax[0])],
        }
    names = ("parameters", "fixed", "units", "diagnostics")
    return replace(old, settings=settings, **{n: _renamed(getattr(old, n)) for n in names})


def _renamed(named: dict[str, Any]) -> Any:
    return {_PRESENT if name == _FORMER else name: each for name, each in named.items()}


def _with_present_names(old: dict[str, Any]) -> dict[str, Any]:
    settings = deepcopy(old)
    settings["hyperpriors"] = _renamed(settings["hyperpriors"])
    if text := settings.get("velocity_description"):
        settings["velocity_description"] = text.replace(_FORMER, _PRESENT)
    if _FORMER in settings.get("isochrones", ()):
        settings["isochrones"]["binary_share"] = settings["isochrones"].pop(_FORMER)
    return settings

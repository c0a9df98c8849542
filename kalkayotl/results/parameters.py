"""The cluster's parameters as quantities and tables."""

import astropy.units as u
import numpy as np
from astropy.coordinates import Distance

from .._typing import Floats
from ..inference.posterior import Posterior
from .statistics import SUMMARY_ROWS, summarize
from .tables import ResultTable


def pooled(draws: Floats) -> Floats:
    """Draws of shape (chain, draw, ...) laid end to end, chain by chain."""
    return draws.reshape(-1, *draws.shape[2:])


def with_unit(values: Floats, unit: str) -> u.Quantity | Floats:
    """A copy that is a `Distance` for lengths, and a plain array for pure numbers."""
    if unit == "pc":
        return Distance(values, u.pc, allow_negative=True)
    return u.Quantity(values, unit) if unit else np.array(values)


def scalar_parameters(posterior: Posterior) -> dict[str, tuple[Floats, str]]:
    """Draws (chain, draw) and unit by label, with components apart as ``location[0]``."""
    scalars = {}
    for name, draws in posterior.parameters.items():
        unit = posterior.units[name]
        if draws.ndim == 2:
            scalars[name] = draws, unit
        else:
            scalars |= {f"{name}[{k}]": (draws[..., k], unit) for k in range(draws.shape[2])}
    return scalars


def samples_table(posterior: Posterior) -> ResultTable:
    return ResultTable(
        {
            name: with_unit(pooled(draws), posterior.units[name])
            for name, draws in posterior.parameters.items()
        }
    )


def summary_table(posterior: Posterior, interval: float) -> ResultTable:
    table = ResultTable({"statistic": SUMMARY_ROWS}, meta={"interval": interval})
    for name, draws in posterior.parameters.items():
        summary = summarize(np.atleast_2d(pooled(draws).T), interval)
        values = np.array([summary[row] for row in SUMMARY_ROWS]).reshape(-1, *draws.shape[2:])
        unit = posterior.units[name]
        table[name] = values * u.Unit(unit) if unit else values
    return table


def diagnostics_table(posterior: Posterior) -> ResultTable:
    values = np.array(list(posterior.diagnostics.values()), dtype=float).reshape(-1, 3)
    return ResultTable(
        [np.array(list(posterior.diagnostics), dtype=str), *values.T],
        names=("parameter", "rhat", "ess_bulk", "ess_tail"),
    )

"""From a cluster's name to its distance modulus, with only kalkayotl's public interface."""

from pathlib import Path

import astropy.units as u
import numpy as np

from kalkayotl import ClusterDistance, Fit, query


def fit_and_save(name: str, url: str, path: Path) -> None:
    members = query.by_name(name, url=url)
    cluster = ClusterDistance(members, min_membership=0.5)
    cluster.fit("gaussian", seed=1, progress=False).write(path)


def distance_modulus(path: Path) -> tuple[float, float]:
    """The mean and the standard deviation, in magnitudes, from a saved fit."""
    draws = 5 * np.log10(Fit.read(path).samples["location"].to_value(u.pc) / 10)
    return float(draws.mean()), float(draws.std())

"""DR2's global zero point is the quasars', and the default fit allows for a cluster's own."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table

from kalkayotl import ClusterDistance, priors, simulate_cluster


@pytest.fixture(scope="module")
def simulated():
    return simulate_cluster(priors.Gaussian3D(500, 3), 60, release="dr2", seed=4)


def parallax_variance(members, prior, **options):
    cluster = ClusterDistance(members, release="dr2", **options)
    fit = cluster.fit(prior, seed=1, progress=False)
    assert fit.settings["prior"] == "gaussian"
    return np.var(1000 / fit.samples["location"].to_value(u.pc))


def test_the_default_fit_adds_the_doubt_to_the_shared_error(simulated):
    real = Table({name: simulated[name] for name in ("ra", "dec", "parallax", "parallax_error")})
    real["parallax_over_error"] = real["parallax"] / real["parallax_error"]
    exact = parallax_variance(real, "gaussian")
    assert parallax_variance(real, "auto") == pytest.approx(exact + 0.025**2, rel=0.2)
    stated = parallax_variance(real, "auto", zero_point=-0.029 * u.mas)
    assert stated == pytest.approx(exact, rel=0.01)
    assert parallax_variance(simulated, "auto") == pytest.approx(exact, rel=0.01)

"""A small simulation-based calibration, by the study's own code."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from scipy import stats

from kalkayotl import priors
from kalkayotl.hyperpriors import Gamma, LogNormal
from validation.calibration import calibration_case
from validation.paper import without_correlations

# So far away that the correlated error dominates the distance.
FAMILY = priors.Gaussian(LogNormal(1500, 0.2), Gamma(mean=20))


def cases(count):
    options = {"parallax_error": 0.015 * u.mas, "angular_size": 0.2 * u.deg}
    return [replace(calibration_case(FAMILY, index), simulate=options) for index in range(count)]


def assert_calibrated(records):
    assert all(record["converged"] for record in records)
    scores = {name: [r["parameters"][name] for r in records] for name in ("location", "scale")}
    scores["star"] = [record["stars"]["first"] for record in records]
    for name, each in scores.items():
        # Uniform ranks are normal deviates, whose squares show intervals too narrow or too wide.
        deviates = stats.norm.ppf(np.clip([score["rank"] for score in each], 2e-4, 1 - 2e-4))
        low, high = stats.chi2(len(deviates)).interval(0.998)
        assert low < np.sum(deviates**2) < high, f"the width of {name}"
        assert abs(deviates.mean()) < 3.1 / np.sqrt(len(deviates)), f"the centre of {name}"


def test_the_truth_ranks_uniformly_among_the_draws():
    assert_calibrated([case.run() for case in cases(20)])


def test_the_calibration_fails_if_the_covariance_is_left_out():
    with pytest.raises(AssertionError, match="the width of location"):
        assert_calibrated([without_correlations(case).run() for case in cases(8)])

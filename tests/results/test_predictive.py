from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest

from kalkayotl.results.predictive import compare_with_replicas


def test_the_true_family_passes_with_unit_residuals(gaussian_fit):
    check = gaussian_fit.predictive_check(seed=2)
    assert check.passed
    assert str(check).startswith("The model fits")
    assert check.replicated.shape == (120, 1000)
    # By hand: the error, and the depth turned into parallax.
    members, parallax = gaussian_fit.members, gaussian_fit.distance.parallax
    depth = parallax * gaussian_fit.depth / gaussian_fit.distance
    offset = members["parallax"] - members["zero_point"] - parallax
    expected = (offset / np.hypot(members["parallax_error"], depth)).to_value(u.one)
    assert np.std(check.residuals["residual"] - expected) < 0.12
    assert (gaussian_fit.predictive_check(seed=2).replicated == check.replicated).all()


def test_two_groups_need_the_mixture(unconverged_fit, mixture_fit):
    check = unconverged_fit.predictive_check()
    assert not check.passed
    assert str(check).startswith("The model does not fit")
    assert "lean more to the far side" in str(check)
    assert mixture_fit.predictive_check().passed


def test_field_stars_are_replicated(solid_fit):
    assert solid_fit.predictive_check().passed


@pytest.fixture
def check_against_normal(gaussian_fit):
    """Checks 120 values against standard normal replicas."""
    rng = np.random.default_rng(3)

    def check(observed):
        measurements = replace(
            gaussian_fit._measurements, parallax=observed, zero_point=np.zeros(120)
        )
        return compare_with_replicas(measurements, rng.normal(size=(120, 250)))

    return check


def test_false_alarms_are_as_rare_as_documented(check_against_normal):
    rng = np.random.default_rng(4)
    checks = [check_against_normal(rng.normal(size=120)) for _ in range(150)]
    assert np.mean([not check.passed for check in checks]) <= 0.08
    p_values = np.array([check.tests["p_value"] for check in checks])
    np.testing.assert_allclose(p_values.mean(axis=0), 0.5, atol=0.08)


@pytest.mark.parametrize(
    ("distort", "finding"),
    [
        (lambda x: x + 1, "larger than predicted"),
        (lambda x: 1.6 * x, "scatter more"),
        (lambda x: np.append(x[1:], 15), "outliers"),
        (lambda x: np.exp(0.8 * x) - 1, "near side"),
        (lambda x: np.sign(x) + 0.2 * x, "another shape"),
    ],
)
def test_each_kind_of_misfit_is_named(check_against_normal, distort, finding):
    check = check_against_normal(distort(np.random.default_rng(5).normal(size=120)))
    assert finding in str(check)


def test_understated_errors_are_named(gaussian_fit, check_against_normal):
    errors = gaussian_fit.members["parallax_error"]
    observed = np.random.default_rng(6).normal(0, np.where(errors > np.median(errors), 1.5, 0.7))
    assert "too much where errors are large" in str(check_against_normal(observed))

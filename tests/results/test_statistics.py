import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from kalkayotl.results.estimates import estimate, summarize


@settings(derandomize=True, max_examples=100, deadline=None)
@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=30), elements=st.floats(1, 1e5)),
    st.floats(0.01, 0.999),
)
def test_summaries_agree_with_numpy(draws, interval):
    summary = summarize(draws, interval)
    expected = np.quantile(draws, [(1 - interval) / 2, 0.5, (1 + interval) / 2], axis=1)
    np.testing.assert_allclose([summary[key] for key in ("lower", "median", "upper")], expected)
    np.testing.assert_allclose(summary["mean"], draws.mean(axis=1))
    if draws.shape[1] > 1:
        np.testing.assert_allclose(summary["std"], draws.std(axis=1, ddof=1), atol=1e-9)
    assert (draws.min(axis=1) <= summary["mode"]).all()
    assert (summary["mode"] <= draws.max(axis=1)).all()


def test_the_mode_of_a_skewed_distribution():
    # Shape 3: the mode is 2, the median 2.67, the standard deviation 1.73.
    modes = summarize(np.random.default_rng(1).gamma(3, size=(200, 2000)), 0.95)["mode"]
    assert modes.mean() == pytest.approx(2, abs=0.1)
    assert modes.std() < 0.2


def test_the_mode_finds_a_narrow_peak_beside_a_broad_majority():
    rng = np.random.default_rng(2)
    draws = np.hstack([rng.normal(135, 3, (50, 600)), rng.normal(600, 150, (50, 1400))])
    np.testing.assert_allclose(summarize(draws, 0.95)["mode"], 135, atol=1)


@pytest.mark.parametrize(
    ("centre", "spread", "text"),
    [
        (305.07, 1.73, "305.1 ± 1.7 pc"),
        (47.234, 0.213, "47.23 ± 0.21 pc"),
        (2735.4, 123.0, "2740 ± 120 pc"),
        (500.0, 9.97, "500 ± 10 pc"),
        (305.0, 0.0, "305 pc (fixed)"),
    ],
)
def test_estimates_are_rounded_to_their_error(centre, spread, text):
    assert estimate(centre + spread * np.array([-1.0, 1.0]), "pc") == text

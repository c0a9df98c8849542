import astropy.units as u
import numpy as np
import pytest

from kalkayotl.results.summaries import comparison_table


def row(prior, log_evidence, error=0.02, status="ok", distance=None):
    return {
        "prior": prior,
        "log_evidence": log_evidence,
        "log_evidence_error": error,
        "method": "importance",
        "status": status,
        "distance": distance,
    }


def test_best_first_and_failed_last():
    table = comparison_table(
        [
            row("broken", np.nan, np.nan, "no mode found"),
            row("uniform", 5000.0),
            row("gaussian", 5000 + np.log(4), distance=np.linspace(300, 310, 1001)),
        ]
    )
    assert list(table["prior"]) == ["gaussian", "uniform", "broken"]
    assert list(table["strength"]) == ["best", "weak", "failed"]
    assert table["status"][2] == "no mode found"
    np.testing.assert_allclose(table["probability"], [0.8, 0.2, np.nan])
    np.testing.assert_allclose(table["log_bayes_factor"], [0, -np.log(4), np.nan])
    distances = u.Quantity(list(table["distance_lower", "distance", "distance_upper"][0]))
    assert u.allclose(distances, [300.25, 305, 309.75] * u.pc)
    assert np.isnan(table["distance"][1])


@pytest.mark.parametrize(
    ("factor", "error", "strength"),
    [
        (2.9, 0.02, "inconclusive"),
        (3.1, 0.02, "weak"),
        (11.9, 0.02, "weak"),
        (12.1, 0.02, "moderate"),
        (149, 0.02, "moderate"),
        (151, 0.02, "strong"),
        (20, 2.2, "inconclusive"),
        (20, 2.0, "moderate"),
    ],
)
def test_jeffreys_scale(factor, error, strength):
    table = comparison_table([row("a", np.log(factor), error), row("b", 0.0, error)])
    assert table["strength"][1] == strength


def test_every_family_may_fail():
    table = comparison_table([row("a", np.nan, np.nan, "why")])
    assert table["strength"][0] == "failed"
    assert np.isnan(table["probability"][0])

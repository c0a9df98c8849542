"""The study's plan, bookkeeping and report."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from kalkayotl.catalog.store import Store
from kalkayotl.priors.registry import PRIOR_NAMES
from validation import calibration, claims, figures, paper, study, tables
from validation.cases import Case


def record(rank):
    """A fit whose posterior is uniform from 0 to 1."""
    score = {"truth": rank, "mean": 0.5, "std": 0.29, "lower": 0.025, "upper": 0.975, "rank": rank}
    parameters = dict.fromkeys(("location", "distance"), score)
    stars = {"first": score, "covered": 1.0}
    return {"converged": True, "seconds": 6.0, "parameters": parameters, "stars": stars}


def test_the_full_grid_is_the_papers_and_every_family_is_calibrated():
    cases = [case for case in paper.grid(full=True) if case.labels["release"] == "dr2"]
    assert Counter(case.variant for case in cases) == {"default": 2100, "independent": 2100}
    assert sum(case.n_stars for case in cases) == 2 * 1_120_000
    assert len({case.name for case in cases}) == len(cases)
    assert set(calibration.HYPER_PRIORS) == set(PRIOR_NAMES)


def test_a_fit_that_raises_is_saved_and_counts_against_the_coverage(tmp_path):
    cases = list(calibration.calibration({"gaussian": 4}))
    records = {case.name: record(0.5) for case in cases}
    records[cases[0].name] = replace(cases[0], prior="no such family").run()
    tables.write_all(study.Results(cases, records), tmp_path)
    assert "Unknown prior" in pd.read_csv(tmp_path / "failures.csv")["reason"].item()
    assert pd.read_csv(tmp_path / "overview.csv")["converged"].tolist() == ["75.00%"] * 2
    assert "location 75.0%, star 75.0%" in (tmp_path / "calibration.csv").read_text()


def test_a_family_that_strays_gets_more_fits_and_keeps_its_first(tmp_path, monkeypatch):
    run = Counter()

    def fit(case):
        run[case.labels["family"]] += 1
        misses = 3 if case.labels["family"] == "king" else 1
        return record(0.99 if case.replicate < misses else 0.5)

    def plan(counts, **options):
        return list(calibration.calibration({name: counts[name] for name in ("king", "eff")}))

    monkeypatch.setattr(Case, "run", fit)
    monkeypatch.setattr(study, "plan", plan)
    monkeypatch.setattr(calibration, "FITS", 20)
    options = {"full": False, "data": tmp_path, "workers": 1, "progress": False}
    for only in (study.EXPERIMENTS, study.EXPERIMENTS, ()):
        assert len(study.run(Store(tmp_path), only=only, **options).fits) == 60
        assert run == {"king": 40, "eff": 20}


def test_a_tilted_ellipsoid_keeps_its_axes():
    upright = paper.true_cluster("ellipsoid", 100)
    tilted = calibration.TiltedEllipsoid.at_random(upright, np.random.default_rng(1))
    scatter = np.cov(tilted.sample_offsets(20_000, seed=1).value.T)
    axes = 10 * np.array([0.6, 0.8, 1]) / np.cbrt(0.48)
    np.testing.assert_allclose(np.sqrt(np.linalg.eigvalsh(scatter)), axes, rtol=0.02)
    assert np.abs(np.triu(scatter, 1)).max() > 10


@pytest.mark.slow
def test_one_fit_of_each_kind_makes_the_whole_report(tmp_path):
    cases = study.plan({"gaussian": 2, "ellipsoid": 2}, full=False, data=tmp_path / "absent")
    cases = [
        replace(case, n_stars=min(case.n_stars, 60))
        for case in cases
        if case.replicate == 0
        and case.labels.get("distance", 500) == 500
        and case.labels.get("n_stars", 100) == 100
    ]
    results = study.Results(cases, {case.name: case.run() for case in cases})
    assert results.fits["error"].dropna().tolist() == []
    tables.write_all(results, tmp_path)
    claims.write(results, tmp_path)
    figures.write_all(results, tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 4
    assert [len(pd.read_csv(path)) > 0 for path in tmp_path.glob("*.csv")] == [True] * 15

"""The study's plan, bookkeeping and report."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from kalkayotl.priors.registry import PRIOR_NAMES
from validation import calibration, paper, report, robust, study
from validation.cases import Case


def record(rank):
    """A fit whose posterior is uniform from 0 to 1."""
    score = {"truth": rank, "mean": 0.5, "std": 0.29, "lower": 0.025, "upper": 0.975, "rank": rank}
    parameters = dict.fromkeys(("location", "distance"), score)
    stars = {"first": score, "covered": 1.0, "members_covered": 1.0}
    facts = {"model": "robust", "converged": True, "seconds": 6.0}
    return facts | {"parameters": parameters, "stars": stars}


def test_the_full_grid_is_the_papers_and_every_family_is_calibrated():
    cases = [case for case in paper.grid(full=True) if case.labels["release"] == "dr2"]
    assert Counter(case.variant for case in cases) == {"default": 2100, "independent": 2100}
    assert sum(case.n_stars for case in cases) == 2 * 1_120_000
    assert len({case.name for case in cases}) == len(cases)
    assert {*calibration.HYPER_PRIORS, next(robust.robust()).prior.name} == set(PRIOR_NAMES)


def test_a_fit_that_raises_is_saved_and_counts_against_the_coverage(tmp_path):
    cases = [case for case in calibration.calibration(4) if case.labels["family"] == "gaussian"]
    records = {case.name: record(0.5) for case in cases}
    records[cases[0].name] = replace(cases[0], prior="no such family").run()
    report.write(study.Results(cases, records), tmp_path)
    assert "Unknown prior" in pd.read_csv(tmp_path / "failures.csv")["reason"].item()
    assert pd.read_csv(tmp_path / "overview.csv")["converged"].tolist() == ["75.00%"]
    assert "location 75.0%, star 75.0%" in (tmp_path / "calibration.csv").read_text()


def test_a_poor_coverage_does_not_change_the_number_of_fits(tmp_path, monkeypatch):
    run = Counter()

    def fit(case):
        run[case.labels["family"]] += 1
        return record(0.99 if case.labels["family"] == "king" else 0.5)

    monkeypatch.setattr(Case, "run", fit)
    families = {name: calibration.HYPER_PRIORS[name] for name in ("king", "eff")}
    monkeypatch.setattr(calibration, "HYPER_PRIORS", families)
    study.run(tmp_path, only=["calibration"], data=tmp_path, workers=1, progress=False)
    assert run == dict.fromkeys(families, calibration.FITS)


def test_an_experiment_run_alone_resumes_and_leaves_the_others_tables(tmp_path, monkeypatch):
    run = []

    def fit(case):
        run.append(case.name)
        if case.experiment == "robust" and case.replicate == 1:
            return {"converged": False, "error": "broke", "seconds": 0.0}
        return record(0.5)

    monkeypatch.setattr(Case, "run", fit)
    folder, options = tmp_path / "report", {"data": tmp_path, "workers": 1, "progress": False}
    folder.mkdir()
    (folder / "claims.csv").write_text("as it was")
    for only, count in (("robust", 2), ("robust", 4), ("auto", 1)):
        report.write(study.run(tmp_path / "fits", only=[only], count=count, **options), folder)
    assert len(run) == len(set(run)) == 4 + 6
    overview = pd.read_csv(folder / "overview.csv")
    assert dict(zip(overview["experiment"], overview["run"], strict=True)) == {
        "robust": 4,
        "auto": 6,
    }
    assert pd.read_csv(folder / "failures.csv")["reason"].tolist() == ["broke"]
    assert set(pd.read_csv(folder / "calibration_robust.csv")["coverage"]) == {"75.0%"}
    assert (folder / "claims.csv").read_text() == "as it was"


def test_robust_truths_follow_a_plummer_sphere_along_each_line_of_sight():
    offsets = robust.GivenDirections.within(20, 30, 6).sample_offsets(400, seed=1).value
    places = offsets + np.array([0, 0, 30])

    def rank(place):
        distance = np.linalg.norm(place)

        def density(d):
            return d**2 * (1 + np.sum((d * place / distance - [0, 0, 30]) ** 2) / 6**2) ** -2.5

        nearer, farther = (
            integrate.quad(density, *ends)[0] for ends in ((0, distance), (distance, np.inf))
        )
        return nearer / (nearer + farther)

    assert stats.kstest([rank(place) for place in places], "uniform").pvalue > 0.01


def test_a_tilted_ellipsoid_keeps_its_axes():
    upright = paper.true_cluster("ellipsoid", 100)
    tilted = calibration.TiltedEllipsoid.at_random(upright, np.random.default_rng(1))
    scatter = np.cov(tilted.sample_offsets(20_000, seed=1).value.T)
    axes = 10 * np.array([0.6, 0.8, 1]) / np.cbrt(0.48)
    np.testing.assert_allclose(np.sqrt(np.linalg.eigvalsh(scatter)), axes, rtol=0.02)
    assert np.abs(np.triu(scatter, 1)).max() > 10


@pytest.mark.slow
def test_one_fit_of_each_kind_makes_the_whole_report(tmp_path):
    cases = study.plan(study.SYNTHETIC, count=1, data=tmp_path, store=tmp_path)
    cases = [
        replace(case, n_stars=min(case.n_stars, 60))
        if isinstance(case, Case) and "setting" not in case.labels
        else case
        for case in cases
        if case.labels.get("distance", 500) == 500 and case.labels.get("n_stars", 100) == 100
    ]
    results = study.Results(cases, {case.name: case.run() for case in cases})
    assert results.fits["error"].dropna().tolist() == []
    report.write(results, tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 4
    written = {path.stem for path in tmp_path.glob("*.csv") if len(pd.read_csv(path))}
    manual = Path(__file__).parents[2] / "docs" / "validation"
    of_real_lists = {
        table.__name__ for name in study.REAL for table in report._TABLES.get(name, ())
    }
    assert written == {path.stem for path in manual.glob("*.csv")} - of_real_lists

"""Every combination of populations and terms, against the plain likelihood."""

import functools
import itertools
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from plain_likelihood import log_likelihoods

from kalkayotl import ClusterDistance, priors, simulate_cluster
from kalkayotl.hyperpriors import Normal
from kalkayotl.inference.errors import CorrelatedErrors, Modes
from kalkayotl.inference.model.likelihood import Likelihood
from kalkayotl.inference.model.posing import PARTS, FoundGroup, pose, with_motions
from kalkayotl.inference.parts.specification import ErrorModel, Specification
from kalkayotl.inference.populations.field import TabulatedField
from kalkayotl.inference.sampling.pilot import _placement, find_peaks, first_guesses, motion_guesses
from kalkayotl.structure.footprint import Footprint
from kalkayotl.velocities import Isotropic, Linear

CENTER, N_STARS = SkyCoord(65, 20, unit="deg"), 7
LINES = ["gaussian", "king", "gmm", "gaussian in parallax"]
SOLIDS = ["robust", "king3d", "student3d", "concentric"]
#: One cluster alone, or with a member list's field; two groups alone, or with a searched field.
COMPANY = ["alone", "field", "two groups", "two groups and a field"]
COMBINATIONS = [
    (family, company, tails, cut, motion)
    for family, company, tails, cut, motion in itertools.product(
        LINES + SOLIDS, COMPANY, *[(0, 1)] * 3
    )
    if family in SOLIDS or not motion
]
#: As `motion`: with a cut in proper motion, and a radial velocity from elsewhere.
CUT_AND_GIVEN = 2
COMBINATIONS += itertools.product(["robust"], COMPANY, (0, 1), (0, 1), [CUT_AND_GIVEN])
#: As `cut`: a soft window in its place.
WINDOW = 2
COMBINATIONS += itertools.product(["robust"], COMPANY[:2], (0, 1), [WINDOW], (0, 1, CUT_AND_GIVEN))


@functools.cache
def stars(is_cut, has_cone, n_stars=N_STARS):
    motion = Isotropic([-6, 30, -12], 0.5, rv_tail_fraction=0.2)
    options = {"magnitude_limit": 18, "radial_velocity_limit": 16.5, "seed": 4}
    table = simulate_cluster(
        priors.Gaussian3D(200, 3, center=CENTER), n_stars, velocity=motion, **options
    )
    table["ruwe"] = np.resize([1.0, 2.0, 1.3], n_stars)
    table["membership"] = np.resize([np.nan, 0.9, np.nan, 0.4], n_stars)
    table["pmra"][1] = table["pmdec"][1] = np.nan
    limits = (table["parallax"].min() - 0.03 * u.mas, table["parallax"].max() + 0.1 * u.mas)
    cone = CENTER, 3.5 * u.deg
    cluster = ClusterDistance(
        table, parallax_range=limits if is_cut else None, cone=cone if has_cone else None
    )
    return cluster._measurements, cluster._chooser.sky


def posed(family, company, tails, cut, motion, n_stars=N_STARS):
    """A model, and values and amplitudes that are near its peak but nowhere special."""
    rng, (measurements, sky) = np.random.default_rng(1), stars(cut == 1, bool(tails), n_stars)
    errors = ErrorModel.split("infer", bool(tails))[1]
    field = company.endswith("field") and priors.Field(use_membership=company == "field" and cut)
    space = "parallax" if family.endswith("parallax") else None
    velocity = [None, Isotropic(), Isotropic()._with_radial_velocity(Normal(20, 0.3))][motion]
    specification = Specification.resolve(family.split()[0], errors, field, space, velocity)
    specification = replace(specification, has_window=cut == WINDOW)
    if company.startswith("two"):
        found = []
        for left_out, own_errors in ((0, {}), (3, {"crowding": 0.02})):
            log_factor = np.where(
                np.arange(n_stars) % 5 == left_out, -np.inf, rng.normal(size=n_stars)
            )
            found.append(FoundGroup(0.7 * np.isfinite(log_factor), log_factor, own_errors))
        known = {"log_factor": rng.normal(size=n_stars), "correlated_variance": 1e-4}
        in_field = TabulatedField.measured(field, 500.0, 1.0, **known) if field else None
        footprint = Footprint.of_cone(*measurements.cone) if measurements.cone and field else None
        problem = pose(measurements, sky, specification, found, footprint, in_field)
    else:
        problem = pose(measurements, sky, specification)
    values = first_guesses(problem)[0]
    if motion:
        weights = np.ones(n_stars)
        placements = [_placement(problem, values, n, weights) for n in range(len(problem.groups))]
        moving = with_motions(problem, placements)
        problem, values = moving, motion_guesses(moving, problem, values)[0]
    free = np.flatnonzero([entry.is_free for entry in problem.entries])
    for places in problem.layout.places:
        values[places["scale"]] *= 1.5
        # The kernels evaluate these whatever the velocity model, which would need more stars.
        for name, width in (
            {"gradient": 0.05, "dispersion_log_shape": 0.2}.items() if motion else ()
        ):
            values[places[name]], free = (
                rng.normal(0, width, places[name].shape),
                np.append(free, places[name]),
            )
    values[free] += np.where(values[free] == 0, 0.1, 0.002 * values[free]) * rng.normal(
        size=len(free)
    )
    for places in problem.layout.places:
        if "weights" in places:
            values[places["weights"]] /= values[places["weights"]].sum()
    modes = Modes(rng.normal(0, 0.01, (2, n_stars)).astype(np.float32), np.arange(n_stars))
    model = problem.star_model(
        (CorrelatedErrors(modes, np.full(n_stars, 1e-4), np.ones(2)),) * (1 + bool(motion))
    )
    if motion:
        moving = model.stars.motions.motion[:, model.stars.motions.has_motion]
        box = np.array([moving.min(axis=1) - 0.05, [moving[0].max() + 0.1, np.inf]])
        changes = {"is_anisotropic": True, "limits": box if motion == CUT_AND_GIVEN else None}
        changes["expected_motion"] = rng.normal(np.median(moving, axis=1), 0.1, (n_stars, 2)).T
        changes |= {"depth_scatter": rng.uniform(0, 0.05, (2, n_stars)), "cut_offset": None}
        changes["log_listed"] = np.linspace(-1, 0, n_stars) if motion == CUT_AND_GIVEN else None
        groups = (
            replace(g, terms=(*g.terms[:-1], replace(g.terms[-1], **changes))) for g in model.groups
        )
        model = replace(model, groups=tuple(groups))
    return model, values, rng.normal(size=model.rank), free


def test_the_combinations_hold_every_kind_of_part():
    models = [
        posed("robust", "two groups and a field", 1, 1, 1)[0],
        posed("king", "field", 0, WINDOW, 0)[0],
    ]
    populations = [each for model in models for each in model.populations]
    assert {part.kind for each in populations for part in (each, *each.terms)} == set(PARTS)


@pytest.mark.parametrize(("family", "company", "tails", "cut", "motion"), COMBINATIONS)
def test_the_likelihood_and_its_gradient(family, company, tails, cut, motion):
    model, values, amplitudes, free = posed(family, company, tails, cut, motion)
    likelihood = Likelihood(model)
    found, (expected, chances) = (
        likelihood.details(values, amplitudes),
        log_likelihoods(model, values, amplitudes),
    )
    np.testing.assert_allclose(found.log_likelihood, expected, atol=1e-3)
    np.testing.assert_allclose(found.membership, chances[: len(model.groups)], atol=5e-4)

    # Along a direction in which every value changes the likelihood by about as much.
    _, by_values, by_amplitudes = likelihood(values, amplitudes)
    signs, step = np.random.default_rng(2).choice([-1, 1], len(values)), np.zeros(len(values))
    step[free] = (signs * np.minimum(1e-3 / (np.abs(by_values) + 1e-9), 5e-4 * np.abs(values)))[
        free
    ]
    above, below = (
        likelihood(values + side * step, amplitudes + side * 0.003)[0] for side in (1, -1)
    )
    assert (above - below) / 2 == pytest.approx(
        by_values @ step + 0.003 * by_amplitudes.sum(), abs=5e-5
    )


def test_tiles_that_hold_different_groups_give_each_star_its_own_likelihood():
    model, values, amplitudes, _ = posed("robust", "two groups and a field", 1, 0, 1, n_stars=600)
    found, some = Likelihood(model).details(values, amplitudes), np.arange(0, 600, 41)
    expected, chances = log_likelihoods(model.select(some), values, amplitudes)
    np.testing.assert_allclose(found.log_likelihood[some], expected, atol=1e-3)
    np.testing.assert_allclose(found.membership[:, some], chances[:2], atol=5e-4)
    assert found.value == pytest.approx(found.log_likelihood.sum())


@pytest.mark.parametrize("cut", [0, 1, WINDOW])
def test_the_curvature_is_that_of_the_plain_likelihood(cut):
    model, values, _, _ = posed("gaussian", "two groups and a field", 1, cut, 0)
    model = replace(model, modes=(Modes(np.ones((1, N_STARS), np.float32), np.arange(N_STARS)),))
    below, middle, above = (
        log_likelihoods(model, values, np.array([shift]))[0] for shift in (-2e-3, 0, 2e-3)
    )
    found = Likelihood(model).details(values, np.zeros(1)).curvature[0]
    np.testing.assert_allclose(found, (2 * middle - below - above) / 4e-6, rtol=0.01, atol=0.3)


def test_a_fit_leaves_its_problem_as_it_was():
    measurements, sky = stars(0, False, 40)
    problem = pose(
        measurements, sky, Specification.resolve("robust", ErrorModel(), velocity=Linear())
    )
    entries = problem.entries
    assert len(find_peaks(problem).problem.entries) > len(entries)
    assert replace(problem).entries == entries
    with pytest.raises(AttributeError):
        problem.groups = ()

"""Several groups in one fit."""

import astropy.units as u
import numpy as np
import pymc as pm
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import vstack
from model_helpers import QUIET, assert_covers, two_moving_groups
from numba.core import event
from scipy import special

from kalkayotl import ClusterDistance, fit_catalog, priors, read_members, simulate_cluster
from kalkayotl.exceptions import InputError, ModelWarning
from kalkayotl.hyperpriors import Gamma, Normal
from kalkayotl.search import find_cluster
from kalkayotl.velocities import Isotropic

MEMBERS = two_moving_groups()
TRUTHS = (400, 430)


@pytest.fixture(scope="module")
def cluster():
    return ClusterDistance(MEMBERS)


@pytest.fixture(scope="module")
def fit(cluster):
    return cluster.fit(groups="auto", **QUIET)


def distances(fit, number):
    return fit.group(number).distribution("distance").distribution.value


def n_found(members):
    survey = find_cluster(ClusterDistance(members)._measurements, groups="auto")
    return len(survey.chosen)


def test_each_group_gets_its_distance_motion_and_stars(fit):
    table, stars = fit.groups(), fit.stars()
    assert fit.converged
    assert table["n_members"].tolist() == pytest.approx([70, 40], abs=2)
    assert np.mean(stars["group"] == MEMBERS["true_group"]) > 0.97
    for number, truth in enumerate(TRUTHS):
        assert_covers(distances(fit, number), truth)
        motion = MEMBERS["true_pmdec"][MEMBERS["true_group"] == number].mean()
        assert u.isclose(table["pmdec"][number], motion, atol=0.1 * motion.unit)
    chances = np.array([fit.group(number).stars()["membership"] for number in (0, 1)])
    np.testing.assert_allclose(stars["group_probability"], chances.max(axis=0), atol=1e-6)
    assert fit.distance == fit.group(0).distance == table["distance"][0]
    assert str(fit).startswith("2 groups among 110 stars")
    with pytest.raises(InputError, match="0 to 1"):
        fit.group(2)


def test_the_groups_share_the_correlated_error_as_least_squares_says():
    """With known sizes and clear members, the two mean parallaxes have a normal posterior."""
    options = {"parallax_error": 0.02 * u.mas, "center": SkyCoord(60, 20, unit="deg")}
    motions = [Isotropic([10, -5, speed], 0.4) for speed in (3, 25)]
    shapes = [priors.Gaussian3D(distance, 1) for distance in (2000, 2050)]
    members = simulate_cluster(shapes, [90, 60], velocity=motions, seed=2, **options)
    members.remove_column("phot_g_mean_mag")
    cluster = ClusterDistance(members)
    fit = cluster.fit(priors.Gaussian(scale=1), groups=2, field=False, **QUIET)
    design = np.equal.outer(members["true_group"], [0, 1]).astype(float)
    weighted = np.linalg.solve(cluster.covariance_matrix().value, design)
    expected = np.linalg.inv(design.T @ weighted)
    first, second = (1000 / distances(fit, number) for number in (0, 1))
    difference = np.array([1, -1])
    assert np.std(first - second) == pytest.approx(
        (difference @ expected @ difference) ** 0.5, rel=0.15
    )
    assert np.std(first) == pytest.approx(expected[0, 0] ** 0.5, rel=0.15)
    assert np.std(first - second) < 0.6 * min(first.std(), second.std())


@pytest.mark.parametrize(
    ("prior", "velocity"),
    [("king", None), ("plummer3d", None), pytest.param("robust", "linear", marks=pytest.mark.slow)],
)
def test_groups_take_any_family_and_velocity_model(cluster, prior, velocity):
    fit = cluster.fit(prior, groups=2, velocity=velocity, **QUIET)
    for number, truth in enumerate(TRUTHS):
        assert_covers(distances(fit, number), truth)
    assert ("gradient" in fit.group(1).samples.colnames) == bool(velocity)


def test_another_number_of_groups_compiles_nothing(fit):
    motions = [Isotropic([10, -5, speed], 0.4) for speed in (0, 10, 20)]
    members = simulate_cluster([priors.Plummer3D(400, 2)] * 3, 120, velocity=motions, seed=1)
    with event.install_recorder("numba:compile") as compiled:
        three = ClusterDistance(members).fit(groups=3, **QUIET)
    assert (len(three.groups()), compiled.buffer) == (3, [])


def test_groups_that_differ_only_in_position_keep_their_stars_and_centres():
    centers = [SkyCoord(60, 20, unit="deg"), SkyCoord(63, 20, unit="deg")]
    shapes = [priors.Plummer3D(400, radius) for radius in (1, 2)]
    members = simulate_cluster(shapes, [120, 60], center=centers, seed=1)
    survey = find_cluster(ClusterDistance(members)._measurements, groups="auto")
    found = [each.candidate for each in survey.chosen]
    assert [each.n_members for each in found] == pytest.approx([120, 60], abs=4)
    assert [each.ra for each in found] == pytest.approx([60, 63], abs=0.15)


def test_more_groups_than_there_are_get_a_warning(cluster):
    survey = find_cluster(cluster._measurements, groups=3)
    assert len(survey.chosen) == 3
    assert "finds 2 groups" in survey.doubt


def test_the_printout_has_each_groups_failed_predictive_check():
    members = MEMBERS.copy()
    second = np.flatnonzero(members["true_group"] == 1)
    # Parallaxes that agree far better than their errors allow cannot come from the model.
    members["parallax"][second] = members["parallax"][second].mean()
    members["parallax"][second] += np.linspace(-1e-3, 1e-3, len(second)) * u.mas
    fit = ClusterDistance(members, error_scale=1).fit(groups=2, **QUIET)
    assert [fit.group(number).predictive_check().passed for number in (0, 1)] == [True, False]
    assert fit.groups()["status"][1].startswith("doubtful: The model does not fit")
    assert "Group 1: The model does not fit" in str(fit)
    assert "Group 0:" not in str(fit)


@pytest.mark.slow
def test_a_measurement_of_one_group_moves_the_other_too(cluster, fit):
    with cluster.model("auto", groups=2) as model:
        pm.Normal("outside", model["group1_location"], 0.2, observed=426.0)
    added, before = cluster.fit(model, **QUIET), [distances(fit, number) for number in (0, 1)]
    weights = special.softmax(-0.5 * ((before[1] - 426) / 0.2) ** 2)
    assert np.mean(distances(added, 1)) == pytest.approx(426, abs=0.15)
    assert np.mean(distances(added, 0)) == pytest.approx(weights @ before[0], abs=0.5)


def test_the_bayes_factor_of_independent_groups_is_the_product_of_theirs():
    members = two_moving_groups(covariance=None, speed=40)
    cluster = ClusterDistance(members, covariance=None)
    near, wide = (priors.Gaussian(Normal(415, 30), Gamma(mean=mean)) for mean in (3, 30))

    def log_bayes_factor(cluster, **options):
        first, second = (cluster.evidence(each, **options, **QUIET) for each in (near, wide))
        return first.log_evidence - second.log_evidence

    parts = [
        ClusterDistance(each, covariance=None) for each in members.group_by("true_group").groups
    ]
    together = log_bayes_factor(cluster, groups=2, field=False)
    assert together == pytest.approx(sum(map(log_bayes_factor, parts)), abs=0.3)
    with pytest.warns(ModelWarning, match="do not compare"):
        cluster.evidence("gaussian", groups=1, **QUIET)


def test_a_list_of_several_gets_no_blended_headline(cluster):
    with pytest.warns(ModelWarning, match='groups="auto"'):
        default = cluster.fit(**QUIET)
    assert default.converged
    assert_covers(distances(default, 0), 400)
    with pytest.warns(ModelWarning, match=r'that move at .*groups="auto"'):
        named = cluster.fit("gaussian", **QUIET)
    assert "groups" in str(named).splitlines()[0]


def test_a_catalogue_has_a_row_for_each_group_and_resumes(tmp_path):
    single = simulate_cluster(
        priors.Plummer3D(300, 2), 40, velocity=Isotropic([5, 5, 5], 0.4), seed=3
    )
    single.meta, single["source_id"] = MEMBERS.meta, single["source_id"] + 1000
    table = vstack([MEMBERS, single])
    table["name"] = ["pair"] * len(MEMBERS) + ["single"] * len(single)
    options = {"by": "name", "groups": "auto", "output": tmp_path, "workers": 1, **QUIET}
    first, again = (fit_catalog(table, **options) for _ in range(2))
    assert list(zip(first["name"], first["group"], strict=True)) == [
        ("pair", 0),
        ("pair", 1),
        ("single", 0),
    ]
    assert first["distance"].value.tolist() == pytest.approx([400, 430, 300], abs=6)
    assert first.pformat() == again.pformat()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": 21}, "at most 20 groups"),
        ({"groups": 0}, "whole number from 1"),
        ({"groups": True}, "whole number from 1"),
        ({"groups": 2.5}, "whole number from 1"),
        ({"groups": 2, "prior": "edsd"}, "edsd|Galactic"),
        ({"groups": 2, "parametrization": "central"}, "no groups"),
        (
            {"groups": 2, "prior": priors.Robust(center=SkyCoord(60, 20, unit="deg"))},
            "One `center`",
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused(cluster, options, message):
    with pytest.raises(InputError, match=message):
        cluster.fit(**options, **QUIET)


@pytest.mark.parametrize("seed", [3, 4])
def test_parallaxes_alone_part_two_groups_in_one_direction(seed):
    members = two_moving_groups(seed=seed)
    assert n_found(members["ra", "dec", "parallax", "parallax_error"]) == 2


@pytest.mark.parametrize("seed", range(3))
def test_a_halo_and_binaries_make_no_second_group(seed):
    shape = priors.Concentric(300, 2, 0.35, 4, axis_ratios=(1, 0.6, 0.5))
    motion = Isotropic([10, -5, 3], 0.5, wide_fraction=0.15, rv_tail_fraction=0.3)
    assert n_found(simulate_cluster(shape, 400, velocity=motion, error_tails=True, seed=seed)) == 1


def test_the_outer_stars_of_many_groups_make_no_further_one():
    rng = np.random.default_rng(12)
    members = simulate_cluster(
        [priors.Plummer3D(each, 2) for each in rng.normal(400, 10, 12)],
        1000,
        center=list(SkyCoord(*rng.normal([60, 20], 1.5, (12, 2)).T, unit="deg")),
        velocity=[
            Isotropic(list(each), 0.5, rv_tail_fraction=0.1)
            for each in rng.normal([-6, 25, 5], 4, (12, 3))
        ],
        seed=1,
    )
    assert n_found(members) == 12


@pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.DataWarning")
@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("inputs/two_groups_one_place.csv", 2),
        pytest.param("fields/ruprecht152.dat.gz", 2, marks=pytest.mark.slow),
        # Its seven clusters, and the two dozen stars that move apart from NGC 2547.
        pytest.param("data/multi7_dr2_godoyrivera_vizier.fits", 8, marks=pytest.mark.slow),
        # The bad solutions in this crowded core form clumps.
        ("fields/box_M2.parquet", 1),
    ],
)
def test_the_number_of_real_groups(shared, name, count):
    assert n_found(shared / name) == count


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.DataWarning")
@pytest.mark.parametrize("zero_point", ["auto", 0])
def test_taurus_parts_as_luhman_has_it(shared, zero_point):
    path = shared / "data/taurus_dr3_luhman_mrt.txt"
    fit = ClusterDistance(path, zero_point=zero_point).fit(groups="auto", **QUIET)
    stars = fit.stars()
    names, theirs = np.unique(
        read_members(path)["group"].filled("")[stars["row"]], return_inverse=True
    )
    counts = np.zeros((len(names), len(fit.groups()) + 1))
    np.add.at(counts, (theirs, stars["group"].filled(-1)), 1)
    both, rows, columns = (
        special.comb(each, 2).sum() for each in (counts, counts.sum(1), counts.sum(0))
    )
    by_chance = rows * columns / special.comb(len(stars), 2)
    assert fit.converged
    assert (both - by_chance) / ((rows + columns) / 2 - by_chance) > 0.75
    published = {"L1495/B209": 130.3, "L1524/L1529/B215": 128.6, "L1517": 157.2}
    for name, distance in (published | {"L1551": 145.3, "L1536": 161.0}).items():
        group = fit.group(counts[names == name].argmax())
        assert group.distance.pc == pytest.approx(distance, abs=2)

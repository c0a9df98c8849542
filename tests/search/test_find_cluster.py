from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import vstack
from member_lists import make_stars, prepare_noting
from raw_fields import inject, make_field, measure

from kalkayotl import read_members, simulate_cluster
from kalkayotl._messages import Option, message_of
from kalkayotl.exceptions import InputError, NoClusterError
from kalkayotl.priors import Field, Gaussian, Gaussian3D
from kalkayotl.search import find_cluster
from kalkayotl.search.groups import separate_clumps
from kalkayotl.velocities import Isotropic

MAS_YR = u.mas / u.yr


def without_motions(table):
    return table[[name for name in table.colnames if "pm" not in name]]


@pytest.fixture(scope="module")
def pair():
    """Two clusters in one field, the mask of the lesser, and the search."""
    lesser = inject(make_field(2000), 2000, 60, seed=1)
    greater = inject(make_field(2000), 600, 150, n_stars=150, tail_fraction=0.1, seed=2)
    table = vstack([lesser, greater], metadata_conflicts="silent")
    is_lesser = table["true_member"].data & (np.arange(len(table)) < len(lesser))
    return table, is_lesser, find_cluster(measure(table))


def test_the_strongest_cluster_is_described(pair):
    table, is_lesser, survey = pair
    cluster, truth, member = survey.cluster, table.meta, table["true_member"] & ~is_lesser
    assert 1000 / cluster.parallax == pytest.approx(600, rel=0.01)
    motion = truth["true_pmra"], truth["true_pmdec"]
    assert (cluster.pmra, cluster.pmdec) == pytest.approx(motion, abs=0.06)
    assert cluster.motion_spread == pytest.approx(0.5 / 0.6 / 4.74, rel=0.2)
    assert (cluster.ra, cluster.dec) == pytest.approx(
        (truth["true_ra"], truth["true_dec"]), abs=0.05
    )
    assert cluster.n_members == pytest.approx(150, abs=8)
    assert survey.chosen[0].possible[member].all()
    assert survey.chosen[0].possible.sum() < 4 * 150


def test_another_cluster_counts_as_field_until_its_selector_is_given(pair):
    table, is_lesser, survey = pair
    (other,) = survey.others
    assert survey.membership[is_lesser].sum() < 1
    ordinary = np.median(survey.field_log_density[~table["true_member"]])
    assert np.median(survey.field_log_density[is_lesser]) > ordinary + 3
    hint = eval(other.selector.removeprefix("hint="), {"u": u})
    selected = find_cluster(measure(table), hint)
    assert (selected.cluster, selected.others) == (other, (survey.cluster,))
    assert 1000 / other.parallax == pytest.approx(2000, rel=0.05)
    assert selected.membership[is_lesser].mean() > 0.7


def test_a_hint_that_nothing_agrees_with_lists_what_there_is(pair):
    table, _, survey = pair
    with pytest.raises(NoClusterError, match=r"agrees with the hint \(150 pc\)") as caught:
        find_cluster(measure(table), 150 * u.pc)
    assert survey.cluster.selector in str(caught.value)
    options = [each for each in message_of(caught.value).pieces if isinstance(each, Option)]
    assert {600, 2000} == {round(each.value["distance"], -2) for each in options[:2]}


def test_the_arrays_and_the_true_member_model_give_calibrated_memberships():
    table = inject(make_field(5000), 3000, 300, core_radius=12, brightness=1, seed=3)
    for name in ("pmra", "pmdec"):
        table[name][::5] = np.nan
    survey = find_cluster(measure(table))
    true = {"parallax": 1 / 3, "pmra": table.meta["true_pmra"], "pmdec": table.meta["true_pmdec"]}
    log_odds = np.log(300 / 5000) + survey.chosen[0].log_factor - survey.field_log_density
    for name, spread in (("parallax", 0.002), ("pmra", 0.035), ("pmdec", 0.035)):
        variance = table[f"{name}_error"].data ** 2 + spread**2
        square = (table[name].data - true[name]) ** 2 / variance
        log_odds -= np.nan_to_num(square + np.log(2 * np.pi * variance)) / 2
    member = table["true_member"].data
    for membership in (np.exp(-np.logaddexp(0, -log_odds)), survey.membership):
        assert membership.sum() == pytest.approx(300, rel=0.07)
        assert membership[::5].sum() == pytest.approx(member[::5].sum(), rel=0.25)
        doubtful = (membership > 0.1) & (membership < 0.9)
        assert member[doubtful].mean() == pytest.approx(membership[doubtful].mean(), abs=0.1)
    assert survey.chosen[0].possible[member].all()


def test_perspective_is_no_part_of_a_near_clusters_spread():
    survey = find_cluster(measure(inject(make_field(1500, radius=20), 47, 200, seed=1)))
    assert survey.cluster.n_members == pytest.approx(200, abs=4)
    assert survey.cluster.motion_spread == pytest.approx(0.5 / 0.047 / 4.74, rel=0.15)


def test_a_field_without_motions_is_searched_in_parallax_and_position():
    measurements = measure(without_motions(inject(make_field(1500), 500, 150, seed=1)))
    survey = find_cluster(measurements)
    assert not survey.uses_motions
    assert np.isnan(survey.cluster.pmra)
    assert 1000 / survey.cluster.parallax == pytest.approx(500, rel=0.02)
    with pytest.raises(InputError, match="Give a distance or a centre"):
        find_cluster(measurements, (1, 2) * MAS_YR)


def test_a_hint_finds_a_cluster_too_poor_for_a_blind_search():
    table = inject(make_field(1500), 1000, 8, brightness=1, seed=0)
    with pytest.raises(NoClusterError):
        find_cluster(measure(table))
    survey = find_cluster(measure(table), 1.1 * u.kpc)
    assert survey.membership[table["true_member"]].mean() > 0.7


def _with_a_clump_on_the_sky(field):
    clump = make_field(400, seed=1, radius=0.1)
    return without_motions(vstack([field, clump]))


def _with_a_blurred_cut(field):
    field = without_motions(field[(field["parallax"] > 0.6) & (field["parallax_error"] < 0.1)])
    field["parallax"] += np.random.default_rng(1).uniform(0, 0.04, len(field))
    return field


def _with_quasars(field):
    rng = np.random.default_rng(0)
    for name in ("parallax", "pmra", "pmdec"):
        field[name][:200] = rng.normal(0, field[f"{name}_error"][:200])
    return field


def _with_wide_binaries(field):
    near = np.argsort(field["parallax"])[-30:]
    return vstack([field, field[near]])


@pytest.mark.parametrize(
    "change",
    [
        lambda field: field,
        lambda field: field[field["parallax"] > 0.5],
        _with_a_clump_on_the_sky,
        lambda field: without_motions(field[np.abs(field["parallax"] - 0.7) < 0.15]),
        _with_a_blurred_cut,
        _with_quasars,
        _with_wide_binaries,
    ],
)
def test_a_field_alone_has_no_cluster(change):
    with pytest.raises(NoClusterError, match=r"mostly field.*`hint`.*name a prior"):
        find_cluster(measure(change(make_field(2000))))


@pytest.mark.parametrize("distance", [60, 400, 3000])
@pytest.mark.parametrize("in_cone", [False, True])
def test_simulated_members_with_a_little_field_are_a_member_list(distance, in_cone):
    cone = (SkyCoord(10, 20, unit="deg"), 15 / distance * u.rad) if in_cone else None
    prior = Gaussian(location=distance * u.pc, scale=5 * u.pc)
    table = simulate_cluster(
        prior, 500, field=Field(fraction=0.05), cone=cone, covariance=None, seed=1
    )
    assert find_cluster(measure(table)) is None


@pytest.mark.parametrize(("spread", "error"), [(0, 0.1), (30, 30)])
def test_members_with_useless_motions_are_a_member_list(spread, error):
    table = make_stars(400)
    table["pmra"], table["pmdec"] = np.random.default_rng(0).normal(0, spread, (2, 400))
    table["pmra_error"] = table["pmdec_error"] = error
    assert find_cluster(measure(table)) is None


@pytest.mark.parametrize("n_stars", [10, 30, 100])
@pytest.mark.parametrize(("distance", "size"), [(15, 20), (50, 15), (140, 15)])
def test_a_loose_moving_group_is_not_refused(distance, size, n_stars):
    motion = Isotropic([-11, -16, -9], 1.5)
    table = simulate_cluster(Gaussian3D(distance, size), n_stars, velocity=motion, seed=n_stars)
    survey = find_cluster(measure(table))
    assert survey is None or survey.cluster.n_members > 0.8 * n_stars


def test_a_cluster_that_outnumbers_its_field_is_parted_from_it():
    table = inject(make_field(150), 1500, 600, seed=1)
    survey, member = find_cluster(measure(table)), table["true_member"].data
    assert survey.membership[member].mean() > 0.97
    assert survey.membership[~member].sum() < 8


def test_a_ragged_footprint_neither_hides_a_cluster_nor_makes_one():
    def ragged(table):
        return table[(np.sin(25 * table["ra"]) > -0.3) & (np.sin(17 * table["dec"]) > -0.6)]

    table = ragged(inject(make_field(4000), 800, 150, core_radius=3, seed=1))
    survey = find_cluster(measure(table))
    assert survey.cluster.n_members == pytest.approx(table["true_member"].sum(), rel=0.1)
    with pytest.raises(NoClusterError):
        find_cluster(measure(without_motions(ragged(make_field(4000)))))


def test_gaps_in_the_footprint_make_no_groups():
    table = inject(make_field(3000), 800, 2000, core_radius=4, seed=1)
    table = table[np.abs(table["ra"] - table.meta["true_ra"]) > 0.15]
    (group,) = find_cluster(measure(table), groups="auto").chosen
    assert group.candidate.n_members == pytest.approx(table["true_member"].sum(), rel=0.1)


def crowded_core(n_stars, factor, seed):
    """The middle of a globular at 2 kpc, whose errors are `factor` times those stated."""
    table, rng = make_field(n_stars, seed=seed, radius=0.01), np.random.default_rng(seed)
    for name, truth in {"parallax": (0.5, 0), "pmra": (-12, 0.5), "pmdec": (-19, 0.5)}.items():
        # Only bright stars are measured there.
        table[f"{name}_error"] = np.sqrt(0.05 * table[f"{name}_error"])
        table[name] = rng.normal(rng.normal(*truth, n_stars), factor * table[f"{name}_error"])
    return table


@pytest.mark.parametrize(("n_stars", "factor"), [(300, 3), (1000, 4)])
def test_a_globulars_core_with_understated_errors_is_a_member_list(n_stars, factor):
    table = crowded_core(n_stars, factor, seed=1)
    assert find_cluster(measure(table)) is None
    assert find_cluster(measure(without_motions(table))) is None
    cluster = find_cluster(measure(table), groups=1).cluster
    assert cluster.n_members > 0.98 * n_stars
    assert cluster.parallax == pytest.approx(0.5, abs=0.03)


def test_a_tiny_list_is_not_searched():
    measurements = measure(make_stars(5))
    assert find_cluster(measurements) is None
    with pytest.raises(InputError, match="at least 8 stars"):
        find_cluster(measurements, 135 * u.pc)


@pytest.mark.slow
def test_no_real_member_list_is_refused_or_loses_its_members(shared):
    for path in sorted((shared / "data").iterdir()):
        # NGC 6819's list is mostly field, as its own probabilities say.
        if any(word in path.name for word in ("raw", "noerr", "ngc6819")):
            continue
        table = read_members(path)
        column = {"catalog": "Name", "multi7": "Cluster"}.get(path.name.split("_")[0])
        for members in table.group_by(column).groups if column else [table]:
            stars = prepare_noting(members, zero_point=0)[0]
            for each in [stars] + [replace(stars, motions=None)] * ("betapic" not in path.name):
                survey = find_cluster(each)
                found = [survey.cluster, *survey.others] if survey else []
                kept = sum(group.n_members for group in found) if survey else stars.n_stars
                assert kept > 0.5 * stars.n_stars, path.name


def test_a_cold_far_disc_is_no_cluster():
    table, rng = make_field(4000), np.random.default_rng(1)
    for name, truth in {"parallax": (0.13, 0.03), "pmra": (-1.3, 0.25), "pmdec": (2, 0.25)}.items():
        table[name][:2000] = rng.normal(rng.normal(*truth, 2000), table[f"{name}_error"][:2000])
    with pytest.raises(NoClusterError):
        find_cluster(measure(table))


@pytest.mark.slow
def test_the_cold_far_disc_is_not_taken_for_the_cluster_in_it(shared):
    """Ruprecht 152 moves with 5000 field stars that fill the list."""
    found = find_cluster(prepare_noting(shared / "fields/ruprecht152.dat.gz")[0]).cluster
    assert [found.ra, found.dec] == pytest.approx([118.617, -38.237], abs=0.01)
    assert found.radius < 0.05
    assert found.n_members < 500


@pytest.mark.slow
def test_real_fields_and_hints(shared):
    def search(name, hint=None):
        return find_cluster(prepare_noting(shared / name)[0], hint)

    for name in ("blank_healpix.csv.gz", "blank_two_patches.csv.gz"):
        with pytest.raises(NoClusterError):
            search(f"fields/{name}")
    with pytest.raises(NoClusterError):
        search("inputs/field_with_gap_no_motions.csv")
    with pytest.raises(NoClusterError, match=r"agrees with the hint.*\(-5.3, 5.1\)"):
        search("fields/ngc2659_cut.csv.gz", (-4.39, 3.02) * MAS_YR)
    assert search("data/praesepe_dr3_floatids.csv").others == ()
    blend = search("fields/box_NGC1980.parquet").cluster
    assert (blend.pmra, blend.pmdec) == pytest.approx((1.265, 0.472), abs=0.1)
    globular = search("fields/fsr1758_first_2000.csv.gz").cluster
    assert (globular.pmra, globular.pmdec) == pytest.approx((-2.88, 2.52), abs=0.15)
    assert search("fields/ruprecht152.dat.gz").cluster.parallax == pytest.approx(0.127, abs=0.03)


@pytest.mark.parametrize(
    ("name", "distance", "motion"),
    [
        ("ngc2447_edr3_rawfield.dat", (971, 25), (-3.56, 5.09, 0.05)),
        pytest.param(
            "pleiades_dr3_rawcone.fits", (134.8, 1), (19.96, -45.46, 0.2), marks=pytest.mark.slow
        ),
    ],
)
def test_real_raw_fields_give_the_published_cluster(shared, name, distance, motion):
    cluster = find_cluster(prepare_noting(shared / "data" / name)[0]).cluster
    assert 1000 / cluster.parallax == pytest.approx(distance[0], abs=distance[1])
    assert (cluster.pmra, cluster.pmdec) == pytest.approx(motion[:2], abs=motion[2])


def test_a_lists_field_stars_are_no_second_group():
    field, motion = Field(fraction=0.3, location=1500, width=0.2), Isotropic([10, -5, 3], 0.5)
    one = simulate_cluster(Gaussian3D(150, 2), 300, field=field, velocity=motion, seed=1)
    assert not separate_clumps(measure(one))
    two = simulate_cluster([Gaussian3D(150, 2), Gaussian3D(400, 2)], 300, velocity=motion, seed=1)
    assert [round(each.distance, -1) for each in separate_clumps(measure(two))] in (
        [150, 400],
        [400, 150],
    )


@pytest.mark.parametrize("distance", [150, 800])
def test_without_motions_a_far_field_is_no_second_group(distance):
    field = Field(fraction=0.15, location=10 * distance, width=0.2)
    one = simulate_cluster(Gaussian3D(distance, 2), 300, field=field, seed=1)
    assert not separate_clumps(measure(one))
    two = [Gaussian3D(distance, 2), Gaussian3D(10 * distance, 2)]
    assert len(separate_clumps(measure(simulate_cluster(two, [250, 50], seed=1)))) == 2

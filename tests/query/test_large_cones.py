"""``fit --name`` in cones that hold far more stars than a cluster's fit needs."""

import re
import shlex

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from raw_fields import make_field

from kalkayotl import Fit, read_members, simulate_cluster
from kalkayotl.cli import main
from kalkayotl.exceptions import InputError
from kalkayotl.members import prepare_measurements
from kalkayotl.priors import Gaussian
from kalkayotl.query import member_limits
from kalkayotl.velocities import Isotropic

MAS_YR = u.mas / u.yr
# The position, the cone's radius, the distance, the proper motion and the radial velocity.
CLUSTERS = {
    "Hyades": (67.4, 16.9, 5.0, 47.0, (104.9, -28.0), 39.0),
    "M 7": (268.4, -34.8, 1.3, 280.0, (3.1, -5.4), -15.0),
}


def sky_of(name, n_field, n_members):
    """A cluster in its field, and an entry of SIMBAD's whose parallax and motion are 10% off."""
    ra, dec, radius, distance, (pmra, pmdec), radial = CLUSTERS[name]
    center = SkyCoord(ra, dec, unit="deg")
    moving = SkyCoord(
        center.ra, center.dec, distance * u.pc, pm_ra_cosdec=pmra * MAS_YR, pm_dec=pmdec * MAS_YR,
        radial_velocity=radial * u.km / u.s,
    )  # fmt: skip
    members = simulate_cluster(
        Gaussian(distance, 2.5),
        n_members,
        center=center,
        cone=(center, 0.999 * radius * u.deg),
        velocity=Isotropic(moving.velocity.d_xyz, 0.4),
        zero_point=0 * u.mas,
        seed=1,
    )
    field = make_field(n_field, ra=ra, dec=dec, radius=0.999 * radius)
    # Gaia's faintest stars scatter far, and a few stars in any direction are near and fast.
    rng, faint, near = np.random.default_rng(2), slice(n_field // 4), slice(-n_field // 300, None)
    field["parallax"][near] = 3 / rng.random(len(field[near])) ** (1 / 3)
    for column in ("pmra", "pmdec"):
        field[column][near] = rng.normal(0, 7 * field["parallax"][near])
    for column in ("parallax", "pmra", "pmdec"):
        field[column][faint] += rng.normal(0, 0.8, n_field // 4)
        field[f"{column}_error"][faint] = np.hypot(field[f"{column}_error"][faint], 0.8)
    stars = vstack([Table({key: np.asarray(members[key]) for key in field.colnames}), field])
    stars["source_id"], stars["ref_epoch"] = 2**56 + np.arange(len(stars)), 2016.0
    places = SkyCoord(members["ra"], members["dec"], members["true_distance"]).cartesian
    stars.meta["centroid"] = places.mean().norm().to_value(u.pc)
    entry = {"ids": [f"NAME {name}", name], "otype": "OpC", "ra": ra, "dec": dec}
    entry |= {"galdim_majaxis": 60 * radius, "plx_value": 1100 / distance}
    return stars, entry | {"pmra": 0.9 * pmra, "pmdec": 0.9 * pmdec}


@pytest.fixture
def fit(tmp_path, capsys):
    def run(server, flags):
        words = ["fit", "--archive-url", server.url, "-o", str(tmp_path), "-q", "--seed", "1"]
        words += ["--simbad-url", server.url]
        status = main([*words, "--plot-format", "none", *shlex.split(flags)])
        return status, capsys.readouterr().err

    return run


@pytest.fixture
def declared(monkeypatch):
    """Refuses every fit, and lists the options that the stars were read with."""
    seen = []

    def refuse(_, **options):
        seen.append(options)
        raise InputError("No fit.")

    monkeypatch.setattr("kalkayotl.cli.commands.ClusterDistance", refuse)
    return seen


def of_gaia(server):
    return [each for each in server.queries if "gaia_source" in each]


@pytest.mark.parametrize(
    ("name", "n_field", "n_members"),
    [
        ("M 7", 12_000, 80),
        pytest.param("Hyades", 1_000_000, 250, marks=pytest.mark.slow),
        pytest.param("M 7", 1_000_000, 900, marks=pytest.mark.slow),
    ],
)
def test_a_near_cluster_in_a_large_cone(serve, fit, tmp_path, name, n_field, n_members):
    stars, entry = sky_of(name, n_field, n_members)
    with serve(stars, objects=[entry]) as server:
        status, err = fit(server, f"--name {name} --zero-point 0")
        assert server.jobs_left == []
    assert status == 0, err
    assert len(of_gaia(server)) <= 10
    kept = read_members(tmp_path / "gaia.fits")
    assert np.isin(stars["source_id"][:n_members], kept["source_id"]).mean() > 0.99
    assert 2 * n_members < len(kept) < n_field / 5
    result = Fit.read(tmp_path / "fit.nc")
    draws = result.samples["location"].to_value(u.pc)
    assert draws.mean() == pytest.approx(stars.meta["centroid"], abs=3 * draws.std())
    assert draws.std() < 0.01 * draws.mean()
    assert "Going by SIMBAD, members have parallax above" in err
    assert "parallax above" in result.methods()


@pytest.fixture
def m7(serve, monkeypatch):
    """A cone of 3000 stars, in a world where a download of more than 100 is large."""
    monkeypatch.setattr(member_limits, "_SMALL_DOWNLOAD", 100)
    stars, entry = sky_of("M 7", 3000, 30)
    unmeasured = {"ids": ["Bare 1"], **{key: entry[key] for key in ("otype", "ra", "dec")}}
    with serve(stars, objects=[entry, unmeasured]) as server:
        yield server, stars


def cuts_in(options):
    return {name: ends for name, ends in options.items() if name.endswith("_range")}


def test_the_query_the_fit_the_file_and_the_advice_have_one_cut(m7, fit, declared, tmp_path):
    server, stars = m7
    _, err = fit(server, "--name M7")
    cuts = cuts_in(declared[0])
    assert len(cuts) == 3
    inside = [(stars[k[:-6]] >= low) & (stars[k[:-6]] <= high) for k, (low, high) in cuts.items()]
    kept = read_members(tmp_path / "gaia.fits")
    assert kept["source_id"].tolist() == stars["source_id"][np.all(inside, axis=0)].tolist()
    recorded = prepare_measurements(tmp_path / "gaia.fits")
    assert {name: getattr(recorded, name) for name in cuts} == cuts

    advice = re.search("give that file with (.*)", err)[1]
    assert "--hint-distance 254.5" in advice
    main(["fit", str(tmp_path / "gaia.fits"), *advice.split()])
    for name, ends in cuts_in(declared[1]).items():
        assert tuple(np.inf if end is None else end.value for end in ends) == cuts.pop(name)
    assert cuts == {}


@pytest.mark.parametrize(
    ("flags", "columns"),
    [
        ("--name Bare 1 --radius 1.3", []),
        ("--query-cone 268.4 -34.8 1.3 --hint-distance 280", ["parallax"]),
        ("--name M7 --hint-motion 40 -40", ["pmra", "pmdec"]),
        # This motion is much like the field's, so a cut in it alone would save little.
        ("--name M7 --parallax-range none none", []),
        ("--name M7 --prior king3d --field", ["parallax"]),
        ("--name M7 --prior gaussian", []),
    ],
)
def test_what_is_cut_follows_the_hint_the_flags_and_the_model(m7, fit, declared, flags, columns):
    server, _ = m7
    _, err = fit(server, flags)
    assert len(declared) == 1, err
    assert re.findall(r"g\.(parallax|pmra|pmdec) >=", server.queries[-1]) == columns


def test_a_range_of_the_users_replaces_ours(m7, fit, declared):
    server, _ = m7
    fit(server, "--name M7 --pmra-range -1 none")
    assert re.findall(r"g\.pmra [<>]= \S+", server.queries[-1]) == ["g.pmra >= -1.0"]
    assert declared[0]["pmra_range"] == (-1 * MAS_YR, None)


def test_simbad_completes_a_hint_that_leaves_too_many_stars(m7, fit, declared, monkeypatch):
    monkeypatch.setattr("kalkayotl.cli.download.MAX_STARS", 1000)
    _, err = fit(m7[0], "--name M7 --hint-center 268.4 -34.8")
    assert "Going by the hint and SIMBAD" in err
    assert len(cuts_in(declared[0])) == 3


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ("--query-cone 268.4 -34.8 1.3", "3,030 stars.* Give --hint-distance and --hint-motion"),
        ("--name Bare 1 --radius 1.3", "Give --hint-distance and --hint-motion"),
        ("--name M7", "with parallax above.* Give a smaller --radius"),
        ("--name M7 --prior king", "Leave out --prior"),
        ("--name M7 --parametrization central", "takes at most 3,000"),
    ],
)
def test_too_many_stars_are_refused_before_any_is_fetched(
    m7, fit, monkeypatch, tmp_path, flags, remedy
):
    monkeypatch.setattr("kalkayotl.cli.download.MAX_STARS", 20)
    status, err = fit(m7[0], flags)
    assert (status, err.count("\n")) == (2, 1)
    assert re.search(remedy, err), err
    assert {"COUNT(*)" in each for each in of_gaia(m7[0])} == {True}
    assert list(tmp_path.iterdir()) == []


def test_the_faintest_stars_make_room_and_the_fit_knows(serve, fit, monkeypatch, tmp_path):
    monkeypatch.setattr("kalkayotl.cli.download.MAX_STARS", 1500)
    stars, entry = sky_of("M 7", 6000, 300)
    # Members are spread evenly in G, and the field's counts rise towards the limit.
    rng = np.random.default_rng(3)
    g_mag = np.r_[rng.uniform(8, 21, 300), 21 - np.sort(rng.exponential(1.7, 6000))]
    stars["phot_g_mean_mag"] = g_mag
    with serve(stars, objects=[entry | {"plx_value": None, "pmra": None, "pmdec": None}]) as server:
        status, err = fit(server, "--name M7 --zero-point 0")
    assert status == 0, err
    limit = float(re.search(r"fainter than G = ([\d.]+) are left out", err)[1])
    kept, result = read_members(tmp_path / "gaia.fits"), Fit.read(tmp_path / "fit.nc")
    assert 750 < len(kept) == np.sum(g_mag <= limit) <= 1500
    assert result._view.census.counts.magnitudes[-1] == pytest.approx(limit)
    assert f"the limit of G = {limit:g} mag" in result.methods()
    assert f"G up to {limit:g} mag" in str(result)
    assert result.distance.pc == pytest.approx(stars.meta["centroid"], rel=0.01)
    cut_again = prepare_measurements(kept[kept["phot_g_mean_mag"].value < limit - 2])
    assert "faint_limit" not in cut_again.provenance


@pytest.mark.slow
def test_a_million_stars_without_magnitudes_are_refused_in_two_jobs(serve, fit):
    with serve(sky_of("M 7", 1_000_000, 100)[0]) as server:
        status, err = fit(server, "--query-cone 268.4 -34.8 1.3")
    assert status == 2
    assert re.search("1,000,100 stars.*at most 300,000.*--hint-distance", err)
    assert ["COUNT(*)" in each for each in server.queries] == [True, True]

"""Names as people type them, in SIMBAD and in the catalogue of members."""

import astropy.units as u
import pytest
from archive_samples import CENTRE
from hypothesis import given
from hypothesis import strategies as st

from kalkayotl import query
from kalkayotl.exceptions import ArchiveError, DataWarning, InputError
from kalkayotl.query import clusters


@pytest.mark.parametrize(
    ("name", "n_stars"),
    [
        ("NGC_2682", 50),
        (" ngc2682 ", 50),
        ("M67", 50),
        ("the pleiades", 5),
        ("mel 22", 5),
        ("O'Neil 1", 2),
        ("fof2383", 1),
    ],
)
def test_spellings_in_the_catalogue(server, name, n_stars):
    assert len(query.by_name(name, url=server.url)) == n_stars


def test_a_name_that_the_catalogue_lacks_is_asked_of_simbad(server):
    addresses = {"url": server.url, "simbad_url": server.url}
    assert query.by_name("m35", **addresses)["Name"].tolist() == ["NGC_2168"] * 2
    with pytest.raises(InputError, match=r"no cluster 'NGC 2862'\. Did you mean NGC_2682"):
        query.by_name("NGC 2862", **addresses)


@pytest.mark.parametrize(
    ("typed", "known"),
    [
        *((name, "NGC 2682") for name in ("M67", "M 67", "Messier 67", "NGC 2682", "ngc2682")),
        *((name, "Cl Melotte 22") for name in ("Pleiades", "m45", "Melotte_22", "Cl Melotte 22")),
        ("m35", "NGC 2168"),
        ("jewel  box", "Jewel Box"),
    ],
)
def test_spellings_in_simbad(server, typed, known):
    assert query.resolve_name(typed, url=server.url).name == known


def test_what_simbad_knows_is_returned(server):
    m67 = query.resolve_name("M67", url=server.url)
    assert (m67.center.ra.deg, m67.center.dec.deg, m67.kind) == (132.85, 11.81, "OpC")
    assert (m67.diameter, m67.parallax) == (24 * u.arcmin, 1.13 * u.mas)
    assert (m67.pm_ra_cosdec, m67.pm_dec) == (-11 * u.mas / u.yr, -2.9 * u.mas / u.yr)
    assert m67.radial_velocity == 34 * u.km / u.s
    assert u.isclose(m67.distance, 1000 / 1.13 * u.pc)
    m35 = query.resolve_name("M35", url=server.url)
    assert [m35.diameter, m35.parallax, m35.distance, m35.pm_dec] == [None] * 4


@pytest.mark.parametrize(
    ("diameter", "parallax", "radius"),
    [(24, 1.13, 0.4), (78, 7.36, 2.11), (330, 21, 5), (1, 0.1, 0.1), (0, -0.1, 0.5), (30, -1, 0.5)],
)
def test_the_cone_follows_the_size_and_the_distance(diameter, parallax, radius):
    target = query.Target("Ours", "OpC", CENTRE, diameter * u.arcmin, parallax * u.mas)
    assert target.radius == radius * u.deg


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        ("Pleaides", r"Did you mean Pleiades\?"),
        ("Jewl Box", r"Did you mean Jewel Box\?"),
        ("NGC 26822", "Did you mean NGC 2682"),
        ("xyzzy", "does not know 'xyzzy'. You can"),
        ("Lost Group", "no position"),
        ("x' OR '1'='1", "does not know"),
        ("\0", "`name`"),
    ],
)
def test_an_unknown_name_gets_near_matches(server, typed, words):
    with pytest.raises(InputError, match=words):
        query.resolve_name(typed, url=server.url)


def test_what_is_no_cluster_is_warned_about(server):
    with pytest.warns(DataWarning, match="M 31, whose type is 'AGN'"):
        query.resolve_name("M31", url=server.url)


def test_simbad_is_retried_like_the_archives(server):
    server.faults = [503, 503]
    assert query.resolve_name("M67", url=server.url).name == "NGC 2682"
    server.faults = ["html"]
    with pytest.raises(ArchiveError, match="maintenance"):
        query.resolve_name("M67", url=server.url)


def test_different_numbers_are_different_names():
    assert (
        clusters.name_key("Cl Melotte   22")
        == clusters.name_key("melotte_22")
        == clusters.name_key("Melotte22")
    )
    assert (
        clusters.name_key("ESO 92 18")
        == clusters.name_key("ESO_92_18")
        != clusters.name_key("ESO 921 8")
    )


def test_names_stay_data(server):
    pieces = ["'", '"', " OR ", "1", "=", "--", ")", ";", "%", "_", "x"]

    @given(st.lists(st.sampled_from(pieces), min_size=1, max_size=8).map("".join))
    def check(name):
        for spelling in clusters.vizier_spellings(name) + clusters.simbad_spellings(name):
            assert server.tables.execute(f"SELECT {clusters.literal(spelling)}")[1] == [(spelling,)]

    check()
    with pytest.raises(InputError, match="has no cluster"):
        query.by_name("x')OR('1'='1", url=server.url)


def test_a_failure_of_simbad_names_its_mirrors(server):
    lost = server.url + "/lost"
    with pytest.raises(ArchiveError, match=r"mirrors as `url`: \S*harvard\S* or \S*idia"):
        query.resolve_name("M67", url=lost)
    with pytest.raises(ArchiveError, match="mirrors as `simbad_url`"):
        query.by_name("m35", url=server.url, simbad_url=lost)

"""What the queries return, from a TAP server on loopback."""

import os

import astropy.units as u
import numpy as np
import pytest
from archive_samples import CENTRE, IDS, REQUESTS, STARS, each_request
from astropy.coordinates import SkyCoord
from member_lists import PLAIN, assert_same_stars, make_stars, prepare_noting
from tap_dachs import SWITCH
from tap_server import TapServer

from kalkayotl import query, read_members
from kalkayotl.exceptions import ArchiveError, DataWarning, InputError
from kalkayotl.members import prepare_measurements


def assert_served(measurements, stars):
    """The real server keeps errors in single precision, as the Gaia archive does."""
    if SWITCH in os.environ:
        stars = stars.copy()
        stars["parallax_error"] = stars["parallax_error"].astype(np.float32)
    assert_same_stars(measurements, stars)


@each_request
def test_a_result_needs_no_arguments_and_can_be_saved(server, ask, tmp_path):
    table = ask(url=server.url)
    table.write(tmp_path / "members.ecsv")
    for members in (table, tmp_path / "members.ecsv"):
        found = prepare_measurements(members)
        assert_served(found, STARS[: len(table)])
        assert found.zero_point == pytest.approx(-0.042135)


@each_request
def test_compressed_results(server, ask):
    server.compress = True
    assert prepare_measurements(ask(url=server.url)).parallax[0] == STARS["parallax"][0]


def test_thousands_of_identifiers_come_in_batches_and_in_order(serve):
    stars = make_stars(2001)
    with serve(stars) as server:
        table = query.by_source_id(stars["source_id"], url=server.url)
    assert len(server.queries) == 3
    assert_served(prepare_measurements(table), stars)


@pytest.mark.parametrize("release", ["dr2", "edr3", "dr3"])
def test_identifiers_that_are_not_found_are_reported(server, release):
    asked = [f"Gaia {release.upper()} {IDS[5]}", 2**40, IDS[2], IDS[2], None]
    with pytest.warns(DataWarning, match=f"1 of 3 identifiers were not found.*{2**40}"):
        table = query.by_source_id(asked, release=release, url=server.url)
    assert table["source_id"].tolist() == [IDS[5], IDS[2]]
    assert table["ruwe"].tolist() == pytest.approx(STARS["ruwe"][[5, 2]].tolist())
    assert (table.meta["not_found"], table.meta["release"]) == ([2**40], release)


def test_no_identifier_found(server):
    with pytest.warns(DataWarning, match="1 of 1"):
        assert len(query.by_source_id(2**40, url=server.url)) == 0


@pytest.mark.parametrize("release", ["dr2", "dr3"])
def test_cone_with_every_cut(server, release):
    table = query.by_cone(
        CENTRE.galactic,
        30 * u.arcmin,
        parallax_range=(7300 * u.uas, None),
        pmra_range=(12, 28),
        pmdec_range=[-47, 0] * u.mas / u.yr,
        max_ruwe=1.4,
        release=release,
        url=server.url,
    )
    cuts = [
        SkyCoord(STARS["ra"], STARS["dec"], unit="deg").separation(CENTRE).deg < 0.5,
        STARS["parallax"] >= 7.3,
        abs(STARS["pmra"] - 20) <= 8,
        STARS["pmdec"] >= -47,
        STARS["ruwe"] <= 1.4,
    ]
    assert not any(cut.all() for cut in cuts)
    assert table["source_id"].tolist() == STARS["source_id"][np.all(cuts, axis=0)].tolist() != []


@pytest.mark.parametrize(
    ("release", "radial"),
    [
        ("dr2", ["radial_velocity", "radial_velocity_error", "rv_template_teff"]),
        ("edr3", ["dr2_radial_velocity", "dr2_radial_velocity_error", "dr2_rv_template_teff"]),
        ("dr3", ["radial_velocity", "radial_velocity_error", "rv_template_teff", "grvs_mag"]),
    ],
)
@pytest.mark.parametrize("kind", ["ids", "cone"])
def test_what_velocities_and_diagrams_need_is_fetched(serve, kind, release, radial):
    names = ["pmra", "pmra_error", "pmdec", "pmdec_error", "parallax_pmra_corr", "ruwe", "bp_rp"]
    names += ["parallax_pmdec_corr", "pmra_pmdec_corr", "phot_g_mean_mag", *radial]
    names += ["phot_bp_rp_excess_factor"]
    stars = STARS.copy()
    for value, name in enumerate(names):
        stars[name.removeprefix("dr2_")] = value / 100
    with serve(stars) as server:
        table = REQUESTS[kind](url=server.url, release=release)
    assert [table[name][0] for name in names] == pytest.approx(np.arange(len(names)) / 100)


@pytest.mark.parametrize("kind", ["ids", "cone"])
def test_dr4_follows_the_draft_and_says_so(serve, kind, tmp_path):
    stars = STARS.copy()
    stars["tentative_parallax_bias"], stars["ref_epoch"] = -0.011, 2017.5
    stars["astrometry_origin"] = origins = ["all_source_astrometry", "crowded_field_source"] * 30
    stars["unreliable_astrometry"] = np.ma.array(np.arange(60) < 3, mask=np.arange(60) > 56)
    with serve(stars) as server, pytest.warns(DataWarning, match=r"draft.*documentation\.$"):
        REQUESTS[kind](url=server.url, release="dr4").write(tmp_path / "stars.fits")
    table = read_members(tmp_path / "stars.fits")
    assert table["unreliable_astrometry"].tolist() == [True] * 3 + [False] * 57
    assert table["astrometry_origin"].tolist() == origins
    assert "unreliable_g_photometry" in table.colnames
    assert table["astrometric_params"][0] == 31
    found = prepare_noting(table[3:], covariance=None)[0]
    assert (found.release, found.n_stars) == ("dr4", 57)
    assert found.zero_point == pytest.approx(-0.011)


@pytest.mark.parametrize("kind", ["ids", "cone"])
def test_a_dr4_that_departs_from_the_draft(kind):
    with TapServer(STARS) as server:
        server.tables.publish("dr4", without=["grvs_mag", "ruwe"])
        with pytest.warns(DataWarning, match="draft data model.*has no ruwe, grvs_mag"):
            assert len(REQUESTS[kind](url=server.url, release="dr4")) == 60
        server.tables.publish("dr4", without=["parallax_error"])
        with pytest.raises(ArchiveError, match=r"draft data model.*has no parallax_error"):
            REQUESTS[kind](url=server.url, release="dr4")
        server.tables.execute("DROP VIEW gaiadr4_gaia_source")
        with pytest.raises(ArchiveError, match="may not be there yet"):
            REQUESTS[kind](url=server.url, release="dr4")


def test_an_empty_cone_has_the_columns(server):
    with pytest.warns(DataWarning, match="No star matches"):
        table = query.by_cone(SkyCoord(0, 0, unit="deg"), 1 * u.deg, url=server.url)
    assert (len(table), table["parallax"].unit) == (0, u.mas)


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda url: query.by_source_id(["1) OR (1=1"], url=url), "not a Gaia identifier"),
        (lambda url: query.by_source_id([*IDS, "Alcyone"], url=url), "'Alcyone' is not"),
        (lambda url: query.by_source_id([IDS[0], float(IDS[1])], url=url), "lost digits"),
        (lambda url: query.by_source_id([], url=url), "no identifier"),
        (lambda url: query.by_source_id(["Gaia DR2 4295806720"], url=url), "release='dr2'"),
        (lambda url: query.by_source_id(IDS, release="dr9", url=url), "Unknown release"),
        (lambda url: query.by_source_id(IDS, client=url), "`client` must be"),
        (lambda url: query.by_source_id(IDS, client=object(), url=url), "not both"),
        (lambda url: query.by_source_id(IDS, url=url.removeprefix("http://")), "`url`"),
        (lambda url: query.by_source_id(IDS, url=url, timeout=0), "`timeout`"),
        (lambda url: query.by_cone(CENTRE, 2, url=url), "positive angle"),
        (lambda url: query.by_cone(CENTRE, 2 * u.deg, max_ruwe="1 OR 1", url=url), "`max_ruwe`"),
        (lambda url: query.by_cone(CENTRE, 2 * u.deg, pmra_range=(2, 1), url=url), "`pmra_range`"),
        (lambda url: query.by_name("", url=url), "`name`"),
    ],
)
def test_bad_arguments_never_reach_the_server(server, ask, cause):
    with pytest.raises(InputError, match=cause):
        ask(server.url)
    assert server.queries == []


# Astroquery does not close a connection that the server keeps alive.
@pytest.mark.filterwarnings("ignore:unclosed <socket:ResourceWarning")
def test_astroquerys_own_results_go_straight_in(server):
    from astroquery.utils import TableList
    from astroquery.utils.tap import TapPlus

    job = TapPlus(url=server.url).launch_job("SELECT * FROM gaiadr3.gaia_source")
    tables = TableList({"summary": STARS[:1]["ra", "dec"], "members": job.get_results()})
    for members in (job, job.get_results(), tables):
        assert_served(prepare_measurements(members, **PLAIN), STARS)


def test_astroquerys_silent_limit_is_warned_about():
    from astroquery.utils.tap import TapPlus

    with TapServer(make_stars(2001)) as server:
        columns = "source_id, ra, dec, parallax, parallax_error"
        job = TapPlus(url=server.url).launch_job(f"SELECT {columns} FROM gaiadr3.gaia_source")
    (warning,) = prepare_noting(job.get_results(), **PLAIN)[1]
    assert "exactly 2000 rows" in warning


def test_pyvos_own_results_go_straight_in(server):
    import pyvo

    result = pyvo.dal.TAPService(server.url).run_sync("SELECT * FROM gaiadr3.gaia_source")
    assert_served(prepare_measurements(result, **PLAIN), STARS)

"""Fits with isochrones, as users make them."""

import warnings

import astropy.units as u
import numpy as np
import pytest
import toy_isochrones as toy
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from model_helpers import QUIET, assert_covers
from scipy import integrate

from kalkayotl import ClusterDistance, Fit, fit_catalog, plots, priors, simulate_cluster
from kalkayotl.cli import main
from kalkayotl.diagram.fitting import modulus_of
from kalkayotl.exceptions import InputError, ModelWarning
from kalkayotl.gaia.photometry import redden
from kalkayotl.hyperpriors import Normal, Uniform
from kalkayotl.inference.sampling import fitting
from kalkayotl.isochrones import mass_function
from kalkayotl.velocities import Isotropic

GRID = toy.grid()
TRUTH = {"log_age": 9.1, "extinction": 0.8, "metallicity": -0.1}


def members(distance=900, n_stars=250, seed=1, **changes):
    options = TRUTH | {"isochrones": GRID, "extinction_spread": 0.05} | changes
    return simulate_cluster(priors.Gaussian(distance, 3), n_stars, seed=seed, **options)


def fitted(table, prior="gaussian", **options):
    return ClusterDistance(table).fit(prior, **{"isochrones": GRID} | QUIET | options)


def doubted(table, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        fit = fitted(table, **options)
    return fit, " ".join(fit.settings["doubts"])


MEMBERS = members(magnitude_limit=18)
# Blue stragglers.
MEMBERS["bp_rp"][:3], MEMBERS["phot_g_mean_mag"][:3] = 0.1 * u.mag, [12, 12.5, 13] * u.mag


@pytest.fixture(scope="module")
def fit():
    return fitted(MEMBERS)


def test_the_simulator_draws_from_the_isochrone_with_kroupas_masses():
    table = members(100, 4000, binary_fraction=0.25, extinction_spread=0.1)
    mass, dust = table["true_mass"].value, table["true_extinction"].value
    assert np.mean(table["true_mass_ratio"] > 0) == pytest.approx(0.25, abs=0.025)
    assert [dust.mean(), dust.std()] == pytest.approx([0.8, 0.1], abs=0.01)
    counts = np.diff(mass_function.number_below(np.array([0.25, 0.5, 1.0])))
    found = np.histogram(mass, [0.25, 0.5, 1.0])[0]
    assert found[1] / found[0] == pytest.approx(counts[1] / counts[0], rel=0.1)
    single = (table["true_mass_ratio"] == 0) & (mass < 1)
    g_mag, colour = redden(*toy.dwarf(mass[single], -0.1), dust[single])
    g_mag += modulus_of(table["true_distance"].value[single])
    assert table["phot_g_mean_mag"].value[single] == pytest.approx(g_mag, abs=0.03)
    assert np.std(table["bp_rp"].value[single] - colour) < 0.02


def test_the_truth_is_recovered_with_the_models_errors(fit):
    assert fit.converged
    for name, truth in TRUTH.items():
        assert np.median(np.asarray(fit.samples[name])) == pytest.approx(truth, abs=0.12)
    assert fit.samples["extinction"].unit == u.mag
    floor = fit.settings["isochrones"]["model_errors"]["log_age"]
    _, own = fit.settings["isochrones"]["preferred"]["log_age"]
    low, high = np.quantile(fit.samples["log_age"], [0.1587, 0.8413])
    assert (high - low) / 2 == pytest.approx(np.hypot(floor, own), rel=0.1)
    assert fit.to_table()["log_age"][0] == pytest.approx(np.median(fit.samples["log_age"]))
    assert fit.to_table()["log_age_error_statistical"][0] == pytest.approx(own, abs=0.015)
    assert f"{floor:.2f} dex in age" in fit.details()
    assert "Bressan et al. 2012; Chen et al. 2014; Tang et al. 2014" in fit.methods()
    assert "flat in log age, -0.03 ± 0.15 in [M/H]" in fit.methods()
    assert "2001MNRAS.322..231K" in fit.citations()["bibcode"]


def test_stars_get_masses_unless_they_are_off_the_isochrone(fit):
    stars, truth = fit.stars(), MEMBERS[3:]
    assert stars["mass"].mask[:3].all()
    stars = stars[3:]
    is_covered = (stars["mass_lower"] < truth["true_mass"]) & (
        truth["true_mass"] < stars["mass_upper"]
    )
    assert is_covered.filled(False).mean() > 0.93
    assert np.nanmedian((stars["mass_upper"] / stars["mass_lower"]).unmasked) < 1.35
    chance, ratio = stars["binary_probability"], truth["true_mass_ratio"]
    assert chance[ratio > 0.8].mean() > 0.6 > 0.25 > chance[ratio == 0].mean()


def test_each_member_has_a_kind_and_a_mass_ratio(fit):
    stars, truth = fit.stars()[3:], MEMBERS[3:]
    kind, ratio = stars["kind"], truth["true_mass_ratio"]
    is_giant = truth["true_mass"].value > 1.03 * toy.turn_off_mass(9.1)
    assert set(fit.stars()["kind"][:3]) == {"blue_straggler"}
    assert set(kind[is_giant]) == {"giant"}
    assert stars["mass_ratio"].mask[is_giant].all()
    assert np.mean(kind[~is_giant & (ratio == 0)] == "dwarf") > 0.9
    assert np.mean(kind[~is_giant & (ratio > 0.7)] == "binary") > 0.75
    errors = (stars["mass_ratio"] - ratio)[(kind == "binary") & (ratio > 0)]
    assert np.median(np.abs(np.asarray(errors))) < 0.07
    assert_covers(fit.samples["unresolved_binary_fraction"], 0.3 * 0.4 / 0.55)
    assert fit.to_table()["unresolved_binary_fraction_error"][0] < 0.05


def test_white_dwarfs_are_told_from_other_strays():
    table = members(150, 120)
    table["phot_g_mean_mag"][:2], table["bp_rp"][:2] = [18.5, 10] * u.mag, [0.4, 3.5] * u.mag
    assert list(fitted(table).stars()["kind"][:2]) == ["white_dwarf", "other"]


def test_cool_dwarfs_that_are_redder_than_the_models_buy_no_dust():
    table = members(200, 300, extinction=0.1, extinction_spread=0)
    table["bp_rp"] += 0.35 * np.maximum(table["bp_rp"] - 1.4 * u.mag, 0)
    row = fitted(table).to_table()[0]
    assert row["log_age"] == pytest.approx(9.1, abs=0.06)
    assert row["extinction"].value == pytest.approx(0.1, abs=0.1)


@pytest.mark.parametrize("log_age", [9.3, 9.6])
def test_a_tenth_of_blue_stragglers_leaves_the_age(log_age):
    # The invented models have no hook at the turn-off, by which to tell it from younger ones.
    table = members(log_age=log_age, isochrones="parsec", magnitude_limit=17.5)
    young = members(900, 3000, seed=2, log_age=8.0, isochrones="parsec")
    ratio = young["true_mass"] / table["true_mass"].max()
    for name in ("phot_g_mean_mag", "bp_rp"):
        table[name][:25] = young[name][(ratio > 1.15) & (ratio < 1.9)][:25]
    fit = fitted(table, isochrones="parsec")
    assert fit.to_table()["log_age"][0] == pytest.approx(log_age, abs=0.1)
    assert np.sum(fit.stars()["kind"][:25] == "blue_straggler") >= 22


def test_a_turn_off_without_giants_tells_the_age():
    table = members(n_stars=600, magnitude_limit=17)
    dwarfs = table[table["true_mass"].value < toy.turn_off_mass(9.1)]
    assert len(table) - len(dwarfs) > 10
    assert fitted(dwarfs).to_table()["log_age"][0] == pytest.approx(9.1, abs=0.08)


def test_a_blue_bias_of_the_faintest_colours_does_not_enter():
    table = members(2000, 400, magnitude_limit=21)
    blue = table["phot_g_mean_mag"].value + 0.36 * table["bp_rp"].value ** 1.3
    table["bp_rp"] -= 0.4 * np.maximum(blue - 20.3, 0) * u.mag
    fit = fitted(table)
    assert set(fit.stars()["kind"][blue > 20.6]) == {"bad_colour"}
    assert "bad_colour" not in fit.stars()["kind"][blue < 20]


def test_a_value_that_is_mostly_the_default_prior_is_not_measured():
    table = members(3000, log_age=10.07, metallicity=-0.9, magnitude_limit=19)
    fit, _ = doubted(table)
    assert fit.to_table()["log_age"].mask.all()
    assert "Age         not measured: the diagram adds little to the default prior" in str(fit)
    assert "10.07 ± 0.05 in log age" in fit.methods()
    row = doubted(table, log_age=Normal(10.05, 0.02))[0].to_table()[0]
    assert row["log_age_error"] == pytest.approx(0.02, rel=0.15)


def test_a_wide_gap_in_age_widens_the_error_and_is_named(fit):
    sparse, doubts = doubted(MEMBERS, isochrones=toy.grid((8.2, 8.4, 9.8, 10.0)))
    assert "gap in age from 250 Myr to 6.3 Gyr" in doubts
    assert sparse.samples["log_age"].std() > fit.samples["log_age"].std() + 0.1
    assert_covers(sparse.samples["log_age"], 9.1)


def test_the_total_mass_counts_the_stars_below_the_limit():
    # The stars follow Kroupa's law, which the census expects only of a young cluster.
    whole = members(500, 1500, magnitude_limit=30, log_age=8.3)
    masses = (whole["true_mass"] * (1 + whole["true_mass_ratio"])).value
    listed = whole["phot_g_mean_mag"] < 17 * u.mag
    table = fitted(whole[listed]).structure()
    assert table["observed_mass"][1].value == pytest.approx(masses[listed].sum(), rel=0.05)
    # These models start at 0.2 solar masses.
    ends = [
        integrate.quad(lambda m: m**-0.3 * min(1, 0.5 / m), 0.08, end)[0]
        for end in (0.21, toy.turn_off_mass(8.3))
    ]
    assert table["total_mass"][1].value == pytest.approx(
        masses.sum() / (1 - ends[0] / ends[1]), rel=0.12
    )


def test_a_good_parallax_is_not_spoilt(fit):
    plain = ClusterDistance(MEMBERS).fit("gaussian", **QUIET).samples["location"]
    assert abs(fit.distance - np.median(plain)) < 0.3 * plain.std()
    assert fit.samples["location"].std() < 1.07 * plain.std()


def test_the_diagram_does_not_place_the_centre_among_stars_whose_distances_are_known():
    """Its error is the stars' scatter over the root of their number, with or without colours."""
    options = TRUTH | {"isochrones": GRID, "magnitude_limit": 11}
    table = simulate_cluster(priors.Gaussian3D(40, 20), 20, seed=1, **options)
    fit, doubts = doubted(table, prior="gaussian3d")
    plain = ClusterDistance(table).fit("gaussian3d", **QUIET).samples["location"]
    assert u.isclose(fit.samples["location"].std(), plain.std(), rtol=0.08)
    assert abs(fit.distance - np.median(plain)) < 0.15 * plain.std()
    assert "disagree" not in doubts


@pytest.mark.parametrize(("prior", "space"), [("auto", None), ("gaussian", "parallax")])
def test_a_lower_limit_becomes_a_distance(prior, space):
    table = members(40_000, log_age=9.4, extinction=0.1, magnitude_limit=21)
    plain = ClusterDistance(table).fit(prior, space=space, **QUIET)
    fit, _ = doubted(table, prior=prior, space=space, metallicity=Normal(-0.1, 0.1))
    assert plain.distance_is_lower_limit
    assert fit.converged
    assert not fit.distance_is_lower_limit
    assert fit.distance.value == pytest.approx(40_000, rel=0.08)
    assert np.median(fit.stars()["distance"].value) == pytest.approx(40_000, rel=0.08)
    assert u.isclose(fit.parallax, plain.parallax, atol=0.002 * u.mas)


def test_a_value_fixes_a_parameter_and_a_hyperprior_narrows_it():
    fit = fitted(MEMBERS, extinction=0.8 * u.mag, metallicity=Normal(-0.1, 0.02))
    assert "extinction" not in fit.samples.colnames
    assert "A_V = 0.8 mag (fixed)" in str(fit)
    assert fit.samples["metallicity"].std() == pytest.approx(0.02, rel=0.15)


@pytest.mark.parametrize(
    ("given", "caution"),
    [
        ({"metallicity": Normal(-0.9, 0.03)}, "disagrees with the hyper-prior of `metallicity`"),
        ({"extinction": 2.0}, "fits only with its colours moved by"),
    ],
)
def test_a_value_that_the_diagram_contradicts_gets_a_caution(given, caution):
    table = members(300, 400, isochrones="parsec", metallicity=0.1)
    assert caution in doubted(table, isochrones="parsec", **given)[1]


@pytest.mark.parametrize("given", [None, Uniform(8, 10)])
def test_a_list_without_its_turn_off_gets_no_age(given):
    table = members(300, 400)
    fit, doubts = doubted(table[table["true_mass"] < 0.9 * u.solMass], log_age=given)
    assert "turn-off" in doubts
    assert "Age         under " in str(fit)
    assert fit.to_table()["log_age_upper_limit"][0] > 9.1
    assert_covers(fit.samples["extinction"], 0.8)
    assert fit.to_table()["log_age"].mask.all()
    assert fit.summary()["log_age"].mask.all()
    assert np.isfinite(fit.summary()["extinction"]).all()
    assert_covers(fit.samples["log_age"], 9.1)


@pytest.mark.parametrize("share", [0.25, 0.5])
def test_a_cut_in_colour_is_not_taken_for_an_older_turn_off(share):
    known = {"isochrones": "parsec", "log_age": 8.9, "extinction": 0.3}
    table = members(1200, 600, magnitude_limit=18, **known)
    red = table[table["bp_rp"] > np.quantile(table["bp_rp"], share)]
    assert doubted(red, isochrones="parsec")[0].to_table()["log_age"][0] == pytest.approx(
        8.9, abs=0.15
    )


def test_a_blue_horizontal_branch_holds_no_blue_stragglers():
    known = {"isochrones": "parsec", "log_age": 10.08, "metallicity": -1.0, "extinction": 0.0}
    table = members(3000, 500, magnitude_limit=17.5, extinction_spread=0, **known)
    absolute, colour = [1.0, 1.4, 1.9, 2.4, 2.3, 2.8], [0.1, 0.0, -0.1, -0.2, 0.35, 0.4]
    table["phot_g_mean_mag"][:6] = np.add(absolute, 5 * np.log10(300)) * u.mag
    table["bp_rp"][:6] = colour * u.mag
    kinds = doubted(table, isochrones="parsec")[0].stars()["kind"][:6]
    assert list(kinds) == ["other"] * 4 + ["blue_straggler"] * 2


def test_a_dozen_stars_get_no_age():
    fit, doubts = doubted(MEMBERS[np.argsort(MEMBERS["phot_g_mean_mag"])[:48:4]])
    assert "12 stars are too few" in doubts
    assert not fit.settings["isochrones"]["age_is_measured"]


def test_two_ages_that_fit_are_both_named(monkeypatch):
    from kalkayotl.diagram import fitting as diagram

    def two_peaks(*arguments):
        points, heights = sample(*arguments)
        points[:200, 0], points[200:, 0] = 8.5, 9.1
        return points, heights

    sample = diagram.temper
    monkeypatch.setattr(diagram, "temper", two_peaks)
    assert "Two ages fit the diagram, 320 Myr (33%) and 1.3 Gyr" in doubted(MEMBERS)[1]


def test_the_limits_of_a_grid_are_told():
    _, doubts = doubted(MEMBERS, isochrones=toy.grid((8.6, 8.8, 9.0), (0.0,)))
    assert "log age is at the edge of the isochrones' grid, 9" in doubts
    assert "one metallicity, 0" in doubts


def test_a_diagram_that_contradicts_the_parallax_does_not_move_it():
    table = members(isochrones="parsec", magnitude_limit=18)
    table["parallax"] += 0.55 * u.mas
    fit, doubts = doubted(table, isochrones="parsec", **TRUTH)
    plain = ClusterDistance(table).fit("gaussian", **QUIET).samples["location"]
    assert "The diagram and the parallax disagree" in doubts
    assert abs(fit.distance - np.median(plain)) < 0.4 * plain.std()


def test_a_diagram_of_no_one_age_gives_nothing():
    table = MEMBERS.copy()
    table["bp_rp"] = np.random.default_rng(1).uniform(0, 3, len(table)) * u.mag
    fit, doubts = doubted(table)
    assert "describes only" in doubts
    assert fit.stars()["mass"].mask.all()
    assert fit.to_table()["extinction"].mask.all()
    assert "we took nothing from it" in fit.methods()
    assert "rests on the isochrone" not in str(fit)


def test_members_with_bad_colours_are_counted_and_marked():
    table = MEMBERS[3:]
    usual = np.polyval([-0.005879, 0.049255, 0.011464, 1.162004], table["bp_rp"].value)
    table["phot_bp_rp_excess_factor"] = usual + 0.5 * (np.arange(len(table)) < 10)
    fit = fitted(table)
    assert "10 more have no good colour" in fit.details()
    assert fit.stars()["mass"].mask[:10].all()
    drawn = {each.get_label(): each for each in plots.color_magnitude(fit).collections}
    assert np.array_equal(drawn["poor colours"].get_offsets()[:, 0], table["bp_rp"].value[:10])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (MEMBERS[[name for name in MEMBERS.colnames if name != "bp_rp"]], {}, "has no bp_rp"),
        (MEMBERS[:4], {}, "at least 5 stars"),
        (
            simulate_cluster(
                priors.Gaussian(300, 3), 30, release="dr2", velocity=Isotropic([1, 2, 3], 1), seed=1
            ),
            {},
            "stars are of DR2",
        ),
        (MEMBERS, {"log_age": 7.0}, "reach only from 8 to 10.2"),
        (MEMBERS, {"log_age": 1e9}, "below 10.14"),
        (MEMBERS, {"isochrones": None, "log_age": 9.0}, "needs isochrones"),
        (MEMBERS, {"prior": "gmm"}, "describes one cluster"),
    ],
    ids=range(7),
)
def test_what_cannot_be_fitted_is_refused_before_sampling(monkeypatch, table, options, message):
    monkeypatch.delattr(fitting, "Run")
    with pytest.raises(InputError, match=message):
        fitted(table, **options)


def test_each_group_gets_its_age_and_is_saved_whole(tmp_path):
    table = simulate_cluster(
        [priors.Plummer3D(400, 2), priors.Plummer3D(450, 2)],
        [150, 100],
        center=SkyCoord(60, 20, unit="deg"),
        velocity=[Isotropic([10, -5, 3], 0.4), Isotropic([10, -5, 12], 0.4)],
        isochrones=GRID,
        log_age=[9.6, 9.0],
        extinction=[0.2, 1.0],
        magnitude_limit=15,
        seed=1,
    )
    fit = fitted(table, "auto", groups=2)
    assert fit.groups()["log_age"].tolist() == pytest.approx([9.6, 9.0], abs=0.15)
    ratios = np.asarray(fit.stars()["mass"] / table["true_mass"])
    assert np.nanmedian(ratios) == pytest.approx(1, abs=0.05)
    fit.write(tmp_path / "fit.nc")
    again = Fit.read(tmp_path / "fit.nc")
    assert str(again) == str(fit)
    for tables in zip(*((x.groups(), x.stars(interval=0.5)) for x in (fit, again)), strict=True):
        assert tables[0].pformat() == tables[1].pformat()
    panels = plots.color_magnitude(again).figure.axes
    assert [each.get_title("right")[:7] for each in panels] == ["group 0", "group 1"]
    # The models' error is shared, so it drops out of the difference.
    rows, ages = fit.groups(), [fit.group(number).samples["log_age"] for number in (0, 1)]
    expected = np.hypot(*rows["log_age_error_statistical"])
    assert np.std(ages[0] - ages[1]) == pytest.approx(expected, abs=0.015)
    assert expected < 0.5 * np.hypot(*rows["log_age_error"])


def test_the_diagram_shows_the_isochrone_and_the_stars_it_rejects(fit):
    ax = plots.color_magnitude(fit)
    crosses = next(each for each in ax.collections if each.get_label() == "blue stragglers")
    assert np.sum(crosses.get_offsets()[:, 0] == 0.1) == 3
    colour, g_mag = ax.lines[-1].get_data()
    true_g, true_colour = redden(*toy.dwarf(np.array(1.0), -0.1), 0.8)
    found = np.interp(true_g + modulus_of(900), g_mag[50::-1], colour[50::-1])
    assert found == pytest.approx(true_colour, abs=0.03)
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert 0 <= box.y0 < box.y1 < ax.xaxis.label.get_window_extent().y0


def test_a_catalogue_has_ages_and_refits_only_for_other_photometry(tmp_path, monkeypatch):
    parts = {"a": MEMBERS.copy(), "b": members(500, 40, seed=2)}
    parts["b"]["bp_rp"][:] = np.nan
    for number, (name, part) in enumerate(parts.items()):
        part["cluster"], part["source_id"], part.meta = (
            name,
            part["source_id"] + 1000 * number,
            MEMBERS.meta,
        )
    table = vstack(list(parts.values()))
    options = {"isochrones": GRID, "prior": "gaussian", "output": tmp_path, "workers": 1}

    def run():
        with pytest.warns(Warning, match="1 of 2 clusters failed"):
            return fit_catalog(table, stars=True, progress=False, **options)

    rows, stars = run()
    assert rows["log_age_lower"][0] < 9.1 < rows["log_age_upper"][0]
    assert rows["total_mass"][0] > rows["observed_mass"][0] > 200 * u.solMass
    assert "good G and BP - RP" in rows["status"][1]
    assert np.isfinite(stars["mass"]).sum() > 230
    assert stars["kind"][0] == "blue_straggler"
    assert stars["kind"].mask[-1]
    with monkeypatch.context() as patch:
        patch.delattr(fitting, "Run")
        assert run()[0]["log_age"][0] == rows["log_age"][0]
    table["bp_rp"] += 0.1 * u.mag
    assert run()[0]["extinction"][0] > rows["extinction"][0] + 0.1 * u.mag


def test_the_command_takes_a_downloaded_grid(tmp_path, capsys):
    (tmp_path / "grid.dat").write_text(toy.parsec_text())
    MEMBERS.write(tmp_path / "members.ecsv")
    arguments = [
        "fit",
        str(tmp_path / "members.ecsv"),
        "--seed",
        "1",
        "-q",
        "--metallicity",
        "-0.1",
    ]
    assert main(arguments) != 0
    assert "--metallicity needs isochrones: add --isochrones parsec" in capsys.readouterr().err
    assert (
        main([*arguments, "--isochrones", str(tmp_path / "grid.dat"), "-o", str(tmp_path / "out")])
        == 0
    )
    assert "[M/H] = -0.1 (fixed)" in capsys.readouterr().out
    assert_covers(Fit.read(tmp_path / "out" / "fit.nc").samples["log_age"], 9.1)
    assert "binary_probability" in Table.read(tmp_path / "out" / "stars.ecsv").colnames

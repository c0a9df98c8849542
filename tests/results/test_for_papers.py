"""What goes into a paper: the row, its LaTeX, machine-readable tables, and the centre's draws."""

import io
import re
import shutil
import subprocess

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import ConvertError, Distance, Galactocentric, SkyCoord
from astropy.table import MaskedColumn, Table, vstack
from hypothesis import given
from hypothesis import strategies as st

from kalkayotl import ClusterDistance, fit_catalog
from kalkayotl.exceptions import InputError
from kalkayotl.results import ResultTable
from kalkayotl.results.estimates import rounded_lower_limit, rounded_upper_limit, with_error

GREEK = "αβγδεζηθικλμνξοπρσςτυφχψω"
NAMES = ["α Per", "M_67 & 50% #1", r"\input{/etc/passwd}", "[x]*~^"]


def written(table, format_name, **options):
    text = io.StringIO()
    table.write(text, format=format_name, **options)
    return text.getvalue()


def through_mrt(table, **options):
    return Table.read(written(table, "mrt", **options).splitlines(), format="ascii.mrt")


def filled(column):
    return np.ma.filled(Table([column], names=["x"])["x"].astype(float), np.nan)


@pytest.fixture(scope="module")
def rows(expanding_fit, cold_fit, unconverged_fit, raw_fit):
    fits = expanding_fit, cold_fit, unconverged_fit, raw_fit
    table = vstack([fit.to_table() for fit in fits], metadata_conflicts="silent")
    table.add_column(NAMES, name="name", index=0)
    return table


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (134.9712, 0.1934, "134.97 ± 0.19"),
        (7874.6, 912.3, "7870 ± 910"),
        (0.32951, 0.00996, "0.330 ± 0.010"),
        (-0.04, 15.2, "0 ± 15"),
    ],
)
def test_a_value_is_rounded_to_two_digits_of_its_error(value, error, text):
    assert with_error(value, error) == text


@pytest.mark.parametrize(
    ("limit", "upper", "lower"),
    [
        (11.49, "12", "11.4"),
        (0.11, "0.11", "0.11"),
        (99.96, "100", "99.9"),
        (1e5, "100000", "100000"),
    ],
)
def test_a_limit_is_rounded_outwards(limit, upper, lower):
    assert rounded_upper_limit(np.float64(limit)) == upper
    assert rounded_lower_limit(limit) == lower


def test_the_row_the_latex_and_the_printout_give_the_same_numbers(expanding_fit):
    row, printout = expanding_fit.to_table(), str(expanding_fit)
    draws = expanding_fit.samples["location"].value
    assert row["distance_error"].value == pytest.approx(draws.std())
    latex = written(row, "latex")
    for label in ("Distance", "Radial velocity", "Half-number radius", "Velocity dispersion"):
        cell = re.search(rf"^{label}.* & \$(.*)\$ \\\\", latex, re.MULTILINE)[1]
        assert cell.replace(r"\pm", "±") in printout
    assert r"Proper motion in Dec & $\mu_\delta$ & $\mathrm{mas\,yr^{-1}}$" in latex
    assert r"distance\_error" in written(row, "latex", journal=False)


def test_a_limit_is_printed_as_a_limit_and_never_as_a_value(cold_fit):
    row = cold_fit.to_table()
    limit = cold_fit.kinematics("sky")["dispersion_upper_limit"][0, 0].unmasked.value
    assert row["dispersion_east_upper_limit"].value == pytest.approx(limit)
    assert all(row[name].mask.all() for name in ("dispersion_east", "radial_velocity"))
    latex = written(row, "latex")
    assert f" & $<{rounded_upper_limit(limit)}$" in latex
    assert "Radial velocity" not in latex
    far = ResultTable({"distance": [np.nan], "distance_error": [np.nan]})
    far["distance_lower_limit"] = [24_567.0]
    assert "$>24500$" in written(far, "latex", journal=True)


def test_a_journals_table_marks_an_unconverged_row_and_refuses_what_it_cannot_show(rows):
    latex = written(rows, "latex")
    assert "passwd\\}$^c$" in latex
    assert "did not converge" in latex
    with pytest.raises(InputError, match="journal=False"):
        written(rows["name", "status"], "latex")
    with pytest.raises(InputError, match="latexdict"):
        written(rows, "latex", latexdict={})


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_and_fits_the_page(rows, expanding_fit, groups_fit, tmp_path):
    tables = [rows[:1], rows[np.arange(400) % 4], groups_fit.groups(), expanding_fit.to_table()]
    tables.append(rows["name", "distance", "distance_error"][:2].copy())
    tables[-1]["name"] = [GREEK.upper(), GREEK]
    body = "\\clearpage\n".join(written(table, "latex") for table in tables)
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\textwidth=16cm\textheight=23cm"
        rf"\begin{{document}}{body}\end{{document}}",
        "utf-8",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert run.returncode == 0, run.stdout[-1000:]
    assert not re.search(rb"Overfull|too large", run.stdout)


def test_astropy_reads_the_stars_back_from_a_machine_readable_table(expanding_fit, gaussian_fit):
    for stars in (expanding_fit.stars(), gaussian_fit.stars()):
        back = through_mrt(stars)
        assert {"RAdeg", "DEdeg", "plx", "e_plx", "e_distance", "B_distance"} < set(back.colnames)
        assert back["source_id"].tolist() == stars["source_id"].tolist()
        for name, label in zip(stars.colnames[1:], back.colnames[1:], strict=True):
            errors = {f"{name}_error", f"{name}_std"} & set(stars.colnames)
            tolerance = np.nanmedian(filled(stars[errors.pop()])) / 20 if errors else 0.0501
            np.testing.assert_allclose(filled(back[label]), filled(stars[name]), atol=tolerance)
            assert back[label].unit == stars[name].unit
        np.testing.assert_allclose(back["RAdeg"], stars["ra"].value, atol=1e-8)
        assert back["e_plx"].description == "Standard error of plx, as used"
        assert back["e_plx"].min() > 0
    assert back["source_id"].mask.sum() == 1


def test_a_machine_readable_table_follows_the_journals_rules():
    table = ResultTable({"name": MaskedColumn(["a", "b"], mask=[False, True])})
    table["distance"] = [970.43219, 12345.678] * u.pc
    table["distance_error"] = [86.123, 912.3] * u.pc
    table["log_age"], table["log_age_error"] = [8.79321, np.nan], [0.07321, np.nan]
    table["ra"], table["RAdeg"], table["own"] = [1.0, 2.0] * u.deg, [1, 2], [2.345678, 1.234567]
    lines = written(table, "mrt").splitlines()
    assert lines[-2].split() == ["a", "970.", "86.", "8.793", "0.073", "1.00000000", "1", "2.34568"]
    header = {line[9:].split()[2]: line[9:].split() for line in lines[8:-3]}
    assert list(header)[2:7] == ["e_distance", "log_age", "e_log_age", "ra", "RAdeg"]
    assert header["log_age"][1:4:2] == header["e_log_age"][1:4:2] == ["[yr]", "?"]
    assert "?" not in header["name"] + header["distance"]
    assert through_mrt(table)["distance"].tolist() == [970, 12346]


def test_greek_letters_become_latex(rows):
    table = rows[:1].copy()
    table["name"] = ["Ω Α " + GREEK + GREEK.upper()]
    assert r"$\Omega$ A $\alpha$" in written(table, "latex")
    assert written(table, "latex").isascii()


def test_every_latex_table_has_its_own_label(rows):
    assert r"\label{tab:cluster}" in written(rows[:1], "latex")
    latex = written(rows[np.arange(80) % 4], "latex", label="tab:ours")
    labels = re.findall(r"\\label{(.*)}", latex)
    assert labels[:2] == ["tab:ours", "tab:ours-2"]
    assert len(set(labels)) == latex.count(r"\begin{table*}")


def test_the_place_in_the_galaxy_is_astropys(expanding_fit, solid_fit):
    for fit in (expanding_fit, solid_fit):
        row = fit.to_table()[0]
        center = SkyCoord(row["ra"], row["dec"], Distance(row["distance"]))
        expected = dict(zip("xyz", center.galactic.cartesian.xyz, strict=True))
        expected = {f"galactic_{axis}": value for axis, value in expected.items()} | {
            "l": center.galactic.l,
            "b": center.galactic.b,
            "galactocentric_radius": center.transform_to(Galactocentric()).cartesian.norm(),
            "distance_modulus": center.distance.distmod,
        }
        for name, value in expected.items():
            assert abs(row[name] - value) < 0.15 * row[f"{name}_error"]
        relative = float(row["distance_error"] / row["distance"])
        assert row["distance_modulus_error"].value == pytest.approx(2.1715 * relative, rel=0.01)


def test_a_machine_readable_table_holds_flags_vectors_names_and_no_rows(rows, mixture_fit):
    back = through_mrt(rows, title="Four\nclusters")
    assert back["converged"].tolist() == [1, 1, 0, 1]
    assert back["name"].tolist() == [r"\u03b1 Per", *NAMES[1:]]
    assert through_mrt(mixture_fit.summary())["location_1"].description.endswith("entry 1")
    assert written(mixture_fit.rejected, "mrt").splitlines()[-1] == "-" * 80


@given(
    st.lists(
        st.tuples(st.text("-=# aé\n", min_size=1, max_size=8), st.floats(), st.booleans()),
        min_size=1,
    )
)
def test_any_text_and_number_keep_their_rows_and_columns(cells):
    texts, numbers, missing = zip(*cells, strict=True)
    table = ResultTable({"text": texts, "x": MaskedColumn(numbers, mask=missing)})
    table["n"] = np.arange(len(table))
    back = through_mrt(table)
    assert back["n"].tolist() == table["n"].tolist()
    assert np.ma.getmaskarray(back["x"]).tolist() == (missing | ~np.isfinite(numbers)).tolist()


def test_the_stars_carry_their_data(expanding_fit, expanding_members):
    stars = expanding_fit.stars()
    for name in ("ra", "dec", "parallax", "pmdec_error", "phot_g_mean_mag", "radial_velocity"):
        np.testing.assert_allclose(filled(stars[name]), filled(expanding_members[name]))
    assert 0 < stars["radial_velocity"].mask.sum() < len(stars)
    # The descriptions must not mislead the reader of member lists.
    again = ClusterDistance(stars, release="dr3", motion_corrections=False)._measurements
    assert np.median(again.zero_point) < -0.01
    np.testing.assert_allclose(again.motions.pmra, stars["pmra"].value)


def undescribed(table):
    said = {name: column.info.description or "" for name, column in table.columns.items()}
    return [name for name, text in said.items() if not text or "Your parameter" in text]


def test_every_column_has_a_description(
    any_fit, expanding_fit, cold_fit, groups_fit, solid_members
):
    check = any_fit.predictive_check()
    tables = [any_fit.summary(), any_fit.samples, any_fit.stars(), any_fit.members, solid_members]
    tables += [any_fit.rejected, any_fit.diagnostics, any_fit.citations()]
    for fit in (expanding_fit, cold_fit, groups_fit):
        tables += [fit.summary(), fit.kinematics(), fit.structure(), fit.groups(), fit.stars()]
    assert [
        name for each in (*tables, check.tests, check.residuals) for name in undescribed(each)
    ] == []
    assert "68% interval" in any_fit.stars(interval=0.68)["distance_lower"].info.description


def test_so_have_those_of_catalogues_and_comparisons(expanding_members):
    members = expanding_members[:40].copy()
    members["name"] = "one"
    options = {"seed": 1, "progress": False}
    clusters, stars = fit_catalog(
        members, "name", prior="ellipsoid", velocity="isotropic", stars=True, workers=1, **options
    )
    compared = ClusterDistance(members).compare(["gaussian"], **options)
    assert [*undescribed(clusters), *undescribed(stars), *undescribed(compared)] == []
    assert u.allclose(stars["ra"], members["ra"])


def test_the_centres_draws_carry_its_velocity_into_the_galaxy(expanding_fit):
    draws, samples = expanding_fit.center_samples, expanding_fit.samples
    assert u.allclose(draws.distance, samples["location"])
    assert u.allclose(draws.velocity.d_xyz.T, samples["velocity"], atol=1e-6 * u.km / u.s)
    assert np.median(draws.separation(expanding_fit.center)) < 1 * u.deg
    assert 0 < draws.transform_to(Galactocentric()).v_z.std().value < 0.2


def test_an_unmeasured_radial_velocity_gives_no_orbit(cold_fit, gaussian_fit, galactic_fit):
    draws = cold_fit.center_samples
    assert u.isclose(np.median(draws.pm_dec), cold_fit.center.pm_dec)
    with pytest.raises(ConvertError, match="3D velocity"):
        draws.transform_to(Galactocentric())
    assert gaussian_fit.center_samples.shape == (len(gaussian_fit.samples),)
    with pytest.raises(InputError, match="no cluster"):
        _ = galactic_fit.center_samples


def test_the_printout_gives_answers_then_cautions_then_details(expanding_fit, unconverged_fit):
    labels = [line[2:14].strip() for line in str(unconverged_fit).splitlines()[1:]]
    assert labels.index("Sampling") < labels.index("Caution") < labels.index("Model")
    printout = str(expanding_fit)
    order = [printout.index(f"\n  {label}") for label in ("Members", "Radius", "Motion", "Model")]
    assert order == sorted(order)
    assert expanding_fit.details().count("motion_corrections=False") == 1


def test_the_counts_agree_everywhere(raw_fit, expanding_fit):
    for fit in (raw_fit, expanding_fit):
        count = round(fit.stars()["membership"].sum())
        assert fit.to_table()["n_members"] == count
        assert f"{count} members" in fit.methods()
        assert re.search(rf"from {count} members|Members +{count}\b", str(fit))
    stars = expanding_fit.stars()
    count = round(stars["membership"][~stars["radial_velocity"].mask].sum())
    assert f"from {count} stars" in str(expanding_fit)
    assert f"{count} radial velocities" in expanding_fit.methods()

import io
import pickle
import re
from dataclasses import replace
from itertools import product

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import Distance, SkyCoord
from astropy.table import QTable

from kalkayotl import ClusterDistance, Fit, simulate_cluster
from kalkayotl.exceptions import DataWarning, InputError
from kalkayotl.priors import Gaussian
from kalkayotl.results import ResultTable, methods
from kalkayotl.results import stars as stars_module
from kalkayotl.results.html import text_panel


def test_the_summary_is_that_of_the_samples(gaussian_fit):
    samples, summary = gaussian_fit.samples, gaussian_fit.summary(0.8)
    assert samples.colnames == ["location", "scale"]
    assert isinstance(samples["scale"], Distance)
    assert list(summary["statistic"]) == ["mean", "median", "mode", "std", "lower", "upper"]
    draws = samples["location"].value
    expected = [draws.mean(), np.median(draws), draws.std(ddof=1), *np.quantile(draws, [0.1, 0.9])]
    assert u.allclose(summary["location"][[0, 1, 3, 4, 5]], expected * u.pc)
    assert isinstance(gaussian_fit.distance, Distance)
    assert gaussian_fit.distance.value == np.median(draws)
    assert u.isclose(gaussian_fit.depth, summary["scale"][1], rtol=0.01)


def test_a_mixture_has_vector_columns_and_a_weighted_distance(mixture_fit):
    samples, summary = mixture_fit.samples, mixture_fit.summary()
    assert u.allclose(summary["location"][1], [130, 160] * u.pc, atol=1.5 * u.pc)
    np.testing.assert_allclose(summary["weights"][1], [0.73, 0.27], atol=0.02)
    weighted = (samples["location"].value * np.asarray(samples["weights"])).sum(axis=1)
    assert mixture_fit.distance.value == pytest.approx(np.median(weighted))
    assert mixture_fit.distribution("location").shape == (2,)


def test_stars_summarise_their_draws(any_fit):
    draws = any_fit.star_samples.to_value(u.pc)
    stars = any_fit.stars("mean", 0.5)
    np.testing.assert_allclose(stars["distance"].value, draws.mean(axis=1))
    np.testing.assert_allclose(stars["distance_std"].value, draws.std(axis=1, ddof=1))
    np.testing.assert_allclose(stars["distance_lower"].value, np.quantile(draws, 0.25, axis=1))
    np.testing.assert_allclose(stars["distance_upper"].value, np.quantile(draws, 0.75, axis=1))
    np.testing.assert_allclose(any_fit.stars()["distance"].value, np.median(draws, axis=1))


def test_stars_line_up_with_the_input(gaussian_fit, gaussian_members):
    stars = gaussian_fit.stars("mode")
    given = gaussian_members[stars["row"]]
    assert stars.colnames[:3] == ["source_id", "row", "distance"]
    assert list(gaussian_fit.rejected["row"]) == [2]
    assert stars["source_id"].tolist() == given["source_id"].tolist()
    pull = (stars["distance"] - given["true_distance"]) / stars["distance_std"]
    assert 0.75 < pull.std() < 1.25


def test_changing_a_table_leaves_the_fit_alone(gaussian_fit):
    before = str(gaussian_fit), gaussian_fit.stars()["distance"][0]
    gaussian_fit.samples["location"][:] = 1 * u.pc
    gaussian_fit.stars()["distance"][:] = 1 * u.pc
    gaussian_fit.stars()["row"][:] = 7
    gaussian_fit.distribution().distribution[:] = 1 * u.pc
    gaussian_fit.settings["prior"] = "other"
    assert (str(gaussian_fit), gaussian_fit.stars()["distance"][0]) == before
    assert gaussian_fit.stars()["row"][0] == 0


def test_chosen_stars(gaussian_fit, gaussian_members):
    everything = gaussian_fit.star_samples
    identifier = gaussian_members["source_id"][7]
    assert (gaussian_fit.star_samples_for(row=[7, 0]) == everything[[6, 0]]).all()
    assert (gaussian_fit.star_samples_for(source_id=identifier) == everything[6]).all()
    assert (gaussian_fit.star_samples_for(source_id=[str(identifier)]) == everything[6:7]).all()


def test_an_identifier_that_two_stars_share_is_refused(gaussian_members):
    members = gaussian_members[10:20].copy()
    members["source_id"] = [*range(1, 10), 1]
    with pytest.warns(DataWarning, match="`source_id` of an earlier row"):
        fit = ClusterDistance(members).fit("edsd", seed=1, progress=False)
    assert (fit.star_samples_for(source_id=2) == fit.star_samples[1]).all()
    with pytest.raises(InputError, match="Several stars have source_id 1"):
        fit.star_samples_for(source_id=[2, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.star_samples_for(row=2), "fit.rejected"),
        (lambda fit: fit.star_samples_for(source_id=4.087e18), "must be integers"),
        (lambda fit: fit.star_samples_for(source_id=fit.members["source_id"]), "masked"),
        (lambda fit: fit.star_samples_for(), "either"),
        (lambda fit: fit.summary(95), "such as 0.95"),
        (lambda fit: fit.stars(interval=np.nan), "such as 0.95"),
        (lambda fit: fit.stars("average"), "mean, median, mode"),
        (lambda fit: fit.distribution("gamma"), "location, scale"),
        (lambda fit: fit.center, "gaussian3d"),
        (lambda fit: fit.kinematics(), "velocity='isotropic'"),
        (lambda fit: fit.bibtex("nested"), "ClusterDistance.evidence"),
    ],
)
def test_bad_requests_are_explained(gaussian_fit, call, message):
    with pytest.raises(InputError, match=message):
        call(gaussian_fit)


def test_too_many_star_draws_are_refused(gaussian_fit, monkeypatch):
    n_draws = len(gaussian_fit.samples)
    monkeypatch.setattr(stars_module, "MAX_STAR_DRAWS", 10 * n_draws)
    with pytest.raises(InputError, match=r"star_samples_for.*up to 10 "):
        _ = gaussian_fit.star_samples
    assert gaussian_fit.star_samples_for(row=range(10, 20)).shape == (10, n_draws)
    assert len(gaussian_fit.stars(interval=0.9)) == 120


def test_a_galactic_prior_has_stars_but_no_cluster(galactic_fit):
    with pytest.raises(InputError, match=r"fit\.stars\(\)"):
        _ = galactic_fit.distance
    assert "no cluster distance" in str(galactic_fit)
    assert galactic_fit.idata.posterior["star_distance"].sizes["row"] == 120


def test_three_dimensions_and_membership(solid_fit, solid_members):
    centre = SkyCoord(0 * u.deg, 20 * u.deg, 150 * u.pc)
    assert solid_fit.center.separation_3d(centre) < 1.5 * u.pc
    stars = solid_fit.stars()
    expected = SkyCoord(solid_members["ra"], solid_members["dec"], stars["distance"]).cartesian
    assert u.allclose(u.Quantity([stars[axis] for axis in "xyz"]), expected.xyz)
    assert u.allclose(solid_fit.star_coordinates().cartesian.xyz, expected.xyz)
    assert np.mean((stars["membership"] > 0.5) == solid_members["true_member"]) > 0.95


def test_uncertainty_flows_into_moduli_and_frames(gaussian_fit):
    draws = gaussian_fit.samples["location"].value
    modulus = gaussian_fit.distribution().distmod
    assert modulus.pdf_std().value == pytest.approx(np.std(5 * np.log10(draws)))
    height = gaussian_fit.star_coordinates("distribution")[:3].galactic.cartesian.z
    latitude = gaussian_fit.star_coordinates()[:3].galactic.b
    expected = gaussian_fit.star_samples[:3].value * np.sin(latitude).value[:, None]
    np.testing.assert_allclose(height.distribution.value, expected)


def test_printing_reads_like_a_paper(gaussian_fit):
    text = str(gaussian_fit)
    line = r"Distance (\S+) ± (\S+) pc \(95% interval (\S+) to (\S+) pc\) from 120 stars\n"
    printed = [float(number) for number in re.match(line, text).groups()]
    summary = gaussian_fit.summary()["location"].value
    np.testing.assert_allclose(printed, summary[[1, 3, 4, 5]], atol=0.051)
    for fact in ("Depth", "-0.017 mas", "vasiliev2021", "1 row left out", "converged"):
        assert fact in text
    for fact in ("1 row of", "converged: R-hat 1.00"):
        assert fact in gaussian_fit.details()
        assert fact not in text


def test_a_mixtures_printout_leads_with_its_groups(mixture_fit):
    group = r"(\S+) ± \S+ pc \((\d+)%\)"
    numbers = re.match(rf"Groups at {group} and {group} from 120", str(mixture_fit)).groups()
    assert list(map(float, numbers)) == pytest.approx([130, 75, 160, 25], abs=2)


def test_the_details_give_the_choice_and_its_reason(gaussian_fit, raw_fit):
    assert re.search(r"Model +robust .* chosen because the list holds a field\n", raw_fit.details())
    assert re.search(r"Model +gaussian prior\n", gaussian_fit.details())


def test_a_depth_says_where_it_comes_from(expanding_fit, cold_fit):
    assert "mostly from the spread on the sky" in str(cold_fit)
    assert "spread on the sky" not in str(expanding_fit)
    assert "upper limit" not in str(expanding_fit)


def test_an_uncertain_zero_point_is_told(gaussian_fit):
    model = replace(gaussian_fit._posterior.model, zero_point_doubt=0.025)
    fit = Fit(gaussian_fit._measurements, replace(gaussian_fit._posterior, model=model))
    assert re.search(r"Zero point .* ± 0.025 mas\n", fit.details())
    assert "an error of 25 µas" in fit.methods()
    assert "an error of" not in gaussian_fit.methods()


def test_saved_tables_name_the_model_and_an_upper_limit(gaussian_fit, tmp_path):
    members = simulate_cluster(Gaussian(3000 * u.pc, 2 * u.pc), 30, seed=1)
    distant = ClusterDistance(members).fit("gaussian", seed=1, progress=False)
    assert "quote only the upper limit" in str(distant)
    for fit, is_limit in ((gaussian_fit, False), (distant, True)):
        for table, suffix in product((fit.summary(), fit.stars()), ("ecsv", "fits", "vot")):
            table.write(tmp_path / f"t.{suffix}", overwrite=True)
            meta = ResultTable.read(tmp_path / f"t.{suffix}").meta
            assert (meta["model"], meta["depth_is_upper_limit"]) == ("gaussian", is_limit)


def test_magnitudes_follow_from_the_distances(gaussian_fit, gaussian_members):
    stars = gaussian_fit.stars(interval=0.8)
    g_mag = gaussian_members["phot_g_mean_mag"][stars["row"]]
    assert u.allclose(stars["distance_modulus"], stars["distance"].distmod)
    for end, other in (("", ""), ("_lower", "_upper"), ("_upper", "_lower")):
        expected = g_mag - stars[f"distance{other}"].distmod
        assert u.allclose(stars[f"absolute_magnitude{end}"], expected)


def test_a_raw_fields_printout_selects_the_other_cluster(raw_fit, raw_field):
    text, count = str(raw_fit), np.sum(raw_fit.stars()["membership"] >= 0.5)
    assert count == pytest.approx(raw_field["true_member"].sum(), abs=5)
    assert (
        f"from {round(raw_fit.stars()['membership'].sum())} members of {len(raw_field):,} stars\n"
        in text
    )
    stars, distance = re.search(r"Also found +(\d+) stars .*hint=\[(\d+) \* u.pc", text).groups()
    assert (int(stars), int(distance)) == pytest.approx((50, 1500), rel=0.2)


def test_an_unconverged_fit_says_so_everywhere(unconverged_fit):
    assert unconverged_fit.converged is False
    for text in (str(unconverged_fit), repr(unconverged_fit), unconverged_fit._repr_html_()):
        assert "NOT CONVERGED" in text


def test_a_doubt_about_the_model_stays_with_the_fit(unconverged_fit, gaussian_fit):
    assert re.search(r"Caution +The list holds several groups", str(unconverged_fit))
    assert "Caution" not in str(gaussian_fit)


def test_notebook_panels_keep_text_as_text():
    panel = text_panel("3 stars in <b>.csv\n  columns    ra=<i>,\n             dec: x\nA & B")
    assert "<b>" not in panel
    assert re.search(r">columns</th><td[^>]*>ra=&lt;i&gt;, dec: x</td>", panel)
    assert "A &amp; B" in panel


@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")
def test_arviz_agrees_with_the_diagnostics(mixture_fit):
    import arviz

    rows = {row["parameter"]: row for row in mixture_fit.diagnostics}
    ess = arviz.ess(mixture_fit.idata, var_names=["location"])["location"].values
    assert ess[1] == pytest.approx(rows["location[1]"]["ess_bulk"], rel=0.02)
    assert int(mixture_fit.idata.sample_stats["diverging"].sum()) == mixture_fit.divergences


def test_citations_follow_what_was_used(gaussian_fit, galactic_fit, mixture_fit):
    assert gaussian_fit.citations()["reference"][0].startswith("Olivares et al. 2020")
    assert "2021MNRAS.505.5978V" in gaussian_fit.citations()["bibcode"]
    assert "2021MNRAS.505.5978V" not in mixture_fit.citations()["bibcode"]
    extra = set(galactic_fit.citations()["reference"]) - set(gaussian_fit.citations()["reference"])
    assert extra == {"Bailer-Jones 2015, PASP 127, 994"}


def test_the_methods_and_bibtex_name_only_what_was_used(gaussian_fit, unresolved_fit, raw_fit):
    plain, moving = gaussian_fit.methods(), unresolved_fit.methods()
    for fact in (
        "120 stars",
        "zero point of -17 µas",
        "a Gaussian distribution",
        "nutpie",
        "ArviZ",
    ):
        assert fact in plain
    assert not re.search("velocit|dynesty|field|automatically|Plummer", plain)
    for fact in ("Plummer", "80 radial velocities", "line of sight at zero"):
        assert fact in moving
    assert "overdensity in position, parallax and proper motion" in raw_fit.methods()
    assert "independent." in raw_fit.methods()

    nested = QTable({"method": ["importance", "nested"]})
    before, after = (
        re.findall(r"^@\w+\{(.+),$", gaussian_fit.bibtex(given), re.MULTILINE)
        for given in (None, nested)
    )
    assert {"2020A&A...644A...7O", "pymc", "nutpie", "arviz"} < set(before)
    assert len(before) == len(gaussian_fit.citations())
    assert set(after) - set(before) == {"2020MNRAS.493.3132S", "dynesty_code"}
    assert re.search(r"Speagle 2020; Koposov", gaussian_fit.methods(nested))


def test_every_bibtex_entry_is_well_formed():
    for entry in map(methods._entry, methods.WORKS):
        assert entry.isascii()
        assert entry.count("{") == entry.count("}")
        assert not re.search(r"(author|journal) = .*(?<!\\)&", entry)
        assert re.search(r"author = \{\{(.*Collaboration\}|ESA\}|.*?\}, [A-Z]\.)", entry)
    assert r"{Ma{\'i}z Apell{\'a}niz}, J. and" in methods._entry("maizapellaniz2021")


def test_fits_pickle(gaussian_fit):
    copy = pickle.loads(pickle.dumps(gaussian_fit))
    assert (copy.star_samples_for(row=1) == gaussian_fit.star_samples_for(row=1)).all()


@pytest.mark.parametrize("format_name", ["ascii.ecsv", "fits", "votable"])
def test_every_table_writes_and_reads_back(any_fit, tmp_path, format_name):
    tables = [any_fit.summary(), any_fit.stars(), any_fit.diagnostics, any_fit.citations()]
    tables += [any_fit.members, any_fit.rejected]
    tables += [any_fit.samples[:20]] if any_fit.samples.colnames else []
    for number, table in enumerate(tables):
        table.write(tmp_path / str(number), format=format_name)
        back = QTable.read(tmp_path / str(number), format=format_name)
        assert back.colnames == table.colnames
        for name, column in table.columns.items():
            if column.dtype.kind in "fi":
                assert back[name].unit == column.unit
                assert np.ma.allequal(back[name].value, column.value)
        latex = io.StringIO()
        table.write(latex, format="latex")
        assert not re.search(r"(?<!\\)_", latex.getvalue())

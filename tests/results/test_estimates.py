"""A result is declared once, and every output follows from its estimate."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from matplotlib.figure import Figure

from kalkayotl import ClusterDistance, Fit, plots, priors, simulate_cluster
from kalkayotl._glossary import OF_CLUSTERS
from kalkayotl._messages import Message, reworded
from kalkayotl.results.estimates import FINDERS, QUANTITIES, Estimate, Quantity
from kalkayotl.results.summaries import catalog_row

DESCRIPTION = "Five times the logarithm of the distance over 10 pc"


@pytest.fixture
def declared():
    """The one edit that a new quantity needs."""

    @Quantity(DESCRIPTION, "Distance modulus", "m-M", line="Modulus", is_headline=True)
    def trial_modulus(view):
        distance = view["distance"]
        found = distance.derived(5 * np.log10(distance.draws / 10), "mag")
        return replace(found, method="We took the modulus from the distance {king:()}.")

    yield
    for registry in (QUANTITIES, FINDERS, OF_CLUSTERS):
        del registry["trial_modulus"]


def written(table, format_name):
    text = io.StringIO()
    table.write(text, format=format_name)
    return text.getvalue()


def with_findings(fit, **changes):
    """A copy, which has worked out nothing yet."""
    posterior = fit._posterior
    findings = replace(posterior.findings, **changes)
    return Fit(fit._measurements, replace(posterior, findings=findings))


@pytest.mark.usefixtures("declared")
def test_a_new_quantity_reaches_every_output(gaussian_fit):
    fit = with_findings(gaussian_fit)
    draws = 5 * np.log10(fit.samples["location"].value / 10)
    assert 0.001 <= draws.std() < 0.01
    value, error = f"{np.median(draws):.4f}", f"{draws.std():.4f}"
    assert f"\n  Modulus     {value} ± {error} mag\n" in str(fit)
    assert f">{value} ± {error} mag<" in fit._repr_html_()
    header = [each.get_text() for each in plots.overview(fit, figure=Figure()).axes[0].texts]
    assert header[header.index("Modulus") + 1] == f"{value} ± {error} mag"
    for table in (fit.to_table(), fit.groups()):
        assert table["trial_modulus"].to_value("mag") == pytest.approx(np.median(draws))
        assert table["trial_modulus_error"].to_value("mag") == pytest.approx(draws.std())
    assert rf"Distance modulus & $m-M$ & $\mathrm{{mag}}$ & ${value} \pm {error}$" in written(
        fit.to_table(), "latex"
    )
    back = Table.read(written(fit.to_table(), "mrt").splitlines(), format="ascii.mrt")
    assert back["trial_modulus"].description == DESCRIPTION
    values = catalog_row(fit._view, 0.95)["values"]
    assert values["trial_modulus"] == [pytest.approx(np.median(draws)), "mag"]
    assert "We took the modulus from the distance (King 1962)." in fit.methods()
    assert "1962AJ.....67..471K" in fit.citations()["bibcode"]


@pytest.mark.usefixtures("declared")
def test_a_new_quantity_is_a_limit_or_nothing_where_the_distance_is(gaussian_fit):
    fit = with_findings(gaussian_fit, distance_is_lower_limit=True)
    limit = 5 * np.log10(np.quantile(fit.samples["location"].value, 0.05) / 10)
    row, shown = fit.to_table(), f"{np.floor(100 * limit) / 100:g}"
    assert row["trial_modulus"].mask.all()
    assert row["trial_modulus_lower_limit"].value == pytest.approx(limit)
    assert f"Modulus     over {shown} mag (95% lower limit)" in str(fit)
    assert f"$>{shown}$" in written(row, "latex")
    assert "We took the modulus" in fit.methods()

    fit = Fit.read(Path(__file__).parent / "data" / "format_3_negative.nc")
    assert "Modulus     not measured: the mean parallax is clearly negative" in str(fit)
    values = catalog_row(fit._view, 0.95)["values"]
    assert np.isnan(values["trial_modulus"][0])
    assert "trial_modulus_lower_limit" not in values


def test_the_statistical_error_leaves_out_the_systematic_one():
    draws = np.array([-0.5, 0.5])
    assert Estimate(draws, systematic_error=0.3).statistical_error == pytest.approx(0.4)


def in_flags(text):
    return reworded(text, lambda option: f"--{option.name}")


def test_the_printout_and_the_figures_keep_the_options_that_they_name(gaussian_fit, cold_fit):
    assert "give one with --radial_velocity" in in_flags(str(cold_fit))
    doubt = Message("The value of {location} is 1.5 times too large. Raise {draws}.")
    fit = with_findings(gaussian_fit, doubts=[doubt])
    caution = "The value of --location is 1.5 times too large"
    assert f"Caution     {caution}\n" in in_flags(str(fit))
    figure = plots.Page.overview(fit).draw(None, Figure(), in_flags)
    assert caution in [each.get_text() for each in figure.axes[0].texts]


def test_a_catalogue_has_a_king_spheres_tidal_radius_and_its_error_in_pc():
    members = simulate_cluster(priors.King3D(200, 1.5, 8), 60, seed=1)
    fit = ClusterDistance(members).fit(priors.King3D(tidal_radius=8), seed=1, progress=False)
    values, radius = catalog_row(fit._view, 0.95)["values"], 8 * fit.samples["scale"].value
    for end, level in {"": 0.5, "_lower": 0.025, "_upper": 0.975}.items():
        assert values["tidal_radius" + end] == [pytest.approx(np.quantile(radius, level)), "pc"]
    assert values["tidal_radius_error"] == [pytest.approx(radius.std(), rel=0.1), "pc"]


def test_a_catalogue_gives_a_blend_no_distance(gaussian_fit):
    fit = with_findings(gaussian_fit, blend_of=[[30, 280.0], [30, 320.0]])
    values = catalog_row(fit._view, 0.95)["values"]
    assert np.isnan([values[name][0] for name in ("distance", "distance_lower", "parallax")]).all()

"""Fits that give only a limit, or not even that, show no distance as measured."""

import inspect
import io
import re
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from astropy.uncertainty import Distribution
from matplotlib import pyplot
from matplotlib.text import Text
from model_helpers import QUIET, uncorrected

from kalkayotl import Fit, fit_catalog, plots, simulate_cluster
from kalkayotl.exceptions import KalkayotlWarning
from kalkayotl.priors import Gaussian3D
from kalkayotl.results import ResultTable
from kalkayotl.results.estimates import rounded_lower_limit
from kalkayotl.velocities import Isotropic

RAW_DRAWS = {"samples", "idata", "to_arviz", "star_samples", "star_samples_for"}
LIMITS = {"distance_lower_limit", "distance_lower", "absolute_magnitude_upper"}
#: Besides the lengths: what follows from a distance.
FROM_A_DISTANCE = re.compile(
    r"distance_modulus|absolute_magnitude.*|v[xyz].*|velocity|dispersion.*"
)


def members(kind):
    truth = Gaussian3D(90_000 if kind == "limit" else 9000, 15)
    motion = Isotropic([120, -80, 60], 2)
    table = simulate_cluster(truth, 60, velocity=motion, zero_point=0 * u.mas, seed=1)
    table["parallax"] -= (kind == "negative") * 0.25 * u.mas
    return table


@pytest.fixture(scope="module", params=["limit", "negative"])
def fit(request):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KalkayotlWarning)
        found = uncorrected(members(request.param)).fit(**QUIET)
    assert found.distance_is_lower_limit == (request.param == "limit")
    return found


def public_values(fit):
    """Every attribute, and what every method returns when it needs no argument."""
    for name in sorted(set(dir(fit)) - RAW_DRAWS - {"plot", "group", "read", "write"}):
        if not name.startswith("_"):
            value = getattr(fit, name)
            yield name, value() if inspect.ismethod(value) else value
    for name in ("depth", "stars", "location", "scale", "velocity", "dispersion"):
        yield name, fit.distribution(name)
    yield "coordinates", fit.star_coordinates("distribution")


def lengths_in(name, value):
    """The names of the finite numbers in it that need a distance."""
    if isinstance(value, Table):
        for label, column in value.columns.items():
            is_limit = label == "location" and "statistic" in value.colnames
            if is_limit:
                yield from lengths_in("distance_lower", column[value["statistic"] == "lower"])
            yield from lengths_in(
                label, column[value["statistic"] != "lower"] if is_limit else column
            )
    elif isinstance(value, SkyCoord):
        yield from lengths_in(name, getattr(value.data, "distance", None))
    elif isinstance(value, Distribution):
        yield from lengths_in(name, value.distribution)
    elif isinstance(value, u.Quantity):
        known = np.isfinite(value.filled(np.nan) if hasattr(value, "filled") else value).any()
        if known and (value.unit.is_equivalent(u.pc) or FROM_A_DISTANCE.fullmatch(name)):
            yield name


def shown_as_measured(fit, values):
    found = {each for name, value in values for each in lengths_in(name, value)}
    return found - (LIMITS if fit.distance_is_lower_limit else set())


def assert_names_no_distance(fit, text):
    limit = fit.distance_lower_limit.value
    text = re.sub(r"LogNormal\(.*?\) in pc", "", text)
    lengths = re.findall(r"(over )?([\d.,e+]+) k?pc", text)
    assert all(over for over, _ in lengths), text
    assert np.isfinite(limit) or not lengths, text


def test_no_attribute_or_table_has_a_distance(fit):
    values = list(public_values(fit))
    assert {"distance", "center", "stars", "summary", "to_table"} <= {name for name, _ in values}
    assert shown_as_measured(fit, values) == set()
    assert "distance" in set(lengths_in("distance", fit.samples["location"]))
    for text in (str(fit), repr(fit), fit._repr_html_(), fit.methods()):
        assert_names_no_distance(fit, text)


def test_the_limit_the_members_and_the_motion_remain(fit):
    limit = np.quantile(fit.samples["location"], 0.05) if fit.distance_is_lower_limit else np.nan
    np.testing.assert_allclose(fit.distance_lower_limit.value, u.Quantity(limit).value)
    assert fit.to_table()["n_members"][0] > 55
    observed = fit.stars()
    mean = np.average(observed["pmdec"], weights=observed["pmdec_error"] ** -2)
    assert u.isclose(fit.center.pm_dec, mean, atol=0.03 * u.mas / u.yr)
    assert ("do not bound the distance" in str(fit)) != fit.distance_is_lower_limit


@pytest.mark.parametrize(
    "name", sorted(set(plots.__all__) - {"comparison", "covariance", "mass_function"})
)
def test_no_figure_has_a_distance(fit, name):
    if name == "color_magnitude":
        fit._measurements.__dict__["bp_rp"] = np.linspace(0, 2, fit.n_stars)
    subject = fit.predictive_check() if name in ("predictive", "residuals") else fit
    more = [["location", "scale", "dispersion"]] if name in ("trace", "corner") else []
    getattr(plots, name)(subject, *more)
    texts = [each.get_text() for each in pyplot.gcf().findobj(Text)]
    pyplot.close("all")
    assert any(texts)
    assert_names_no_distance(fit, "\n".join(texts))
    # Only the raw draws' own figures, and those of the limits, have an axis of length.
    axes = {text for text in texts if re.search(r"\(pc\)|pc²|\(km/s\)", text)}
    if name not in ("trace", "corner"):
        of_limits = {"distance (pc)", "lower limit of distance (pc)", "1 / parallax (pc)"}
        assert axes <= (of_limits if fit.distance_is_lower_limit else set())
        assert "distance (pc)" not in axes or "probability nearer" in texts


def latex(table, **options):
    with io.StringIO() as text:
        table.write(text, format="latex", journal=True, **options)
        return text.getvalue()


def test_chosen_columns_keep_their_limits_and_doubts_in_latex(fit):
    whole = fit.to_table()
    chosen, kept = whole["distance", "distance_error", "pmra", "pmra_error"], whole.copy()
    kept.keep_columns(["distance", "distance_error"])
    both = ResultTable(vstack([chosen, chosen]))[::-1]
    for text in (latex(chosen), latex(kept), latex(both, caption="Ours.")):
        if fit.distance_is_lower_limit:
            assert f"$>{rounded_lower_limit(fit.distance_lower_limit.value)}$" in text
            assert "Lower limits are at" in text
        else:
            assert text.count("$^b$") >= 2
    assert whole["ra", "dec"].colnames == ["ra", "dec"]


@pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.KalkayotlWarning")
def test_a_catalogue_and_a_comparison_give_a_negative_parallax_no_limit():
    table = members("negative")
    compared = uncorrected(table).compare(["gaussian"], **QUIET)
    table["cluster"] = "A"
    found = fit_catalog(table, zero_point=0, stars=True, workers=1, progress=False)
    assert [name for each in (compared, *found) for name in lengths_in("", each)] == []
    assert found[0]["status"][0].startswith("doubtful: The mean parallax")
    assert np.isfinite(found[0]["pmra"][0])


def test_a_negative_parallax_that_was_saved_as_a_limit_opens_without_one():
    """Never remake this file: release 0.3.0 printed it as "over 3650 pc"."""
    fit = Fit.read(Path(__file__).parent / "data" / "format_3_negative.nc")
    assert fit.settings["distance_is_lower_limit"] is fit.distance_is_lower_limit is False
    assert shown_as_measured(fit, public_values(fit)) == set()
    assert "rv_tail_fraction" in fit.samples.colnames
    assert "binary_fraction" not in str([fit.settings, fit.diagnostics["parameter"].tolist()])

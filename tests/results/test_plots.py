import io
from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from kalkayotl import Fit, plots
from kalkayotl.exceptions import InputError
from kalkayotl.results.comparison import comparison_table

BROKEN_MATHEMATICS = r"$\nothing^$ & 5%"


@pytest.fixture(autouse=True)
def leaves_matplotlib_alone():
    pyplot.close(pyplot.figure())
    before = dict(mpl.rcParams)
    yield
    pyplot.close("all")
    assert dict(mpl.rcParams) == before


@pytest.fixture
def ax():
    return Figure().add_subplot()


def render(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)


def test_the_overview_of_every_kind_of_fit(any_fit):
    figure = plots.overview(any_fit, title=BROKEN_MATHEMATICS, figure=Figure())
    render(figure)
    assert not pyplot.get_fignums()
    texts = [text.get_text() for text in figure.axes[0].texts]
    assert texts[:2] == [BROKEN_MATHEMATICS, str(any_fit).splitlines()[0]]
    assert all(ax.get_xlabel().endswith(("(pc)", "(mas)", "(deg)")) for ax in figure.axes[1:7])


def test_fit_plot_warns_of_a_bad_fit(unconverged_fit):
    words = " ".join(text.get_text() for text in unconverged_fit.plot().axes[0].texts)
    assert "NOT CONVERGED" in words
    assert "does not fit" in words


def test_traces_show_the_chains_of_parameters_and_stars(mixture_fit):
    name = mixture_fit.members["source_id"][3]
    axes = plots.trace(mixture_fit, "location", source_id=name)
    render(axes[0, 0].figure)
    labels = [ax.get_ylabel() for ax in axes[:, 0]]
    assert labels == ["location[0] (pc)", "location[1] (pc)", f"{name} (pc)"]
    drawn = [np.concatenate([line.get_ydata() for line in ax.lines]) for ax in axes[:, 0]]
    assert (drawn[1] == mixture_fit.samples["location"][:, 1].value).all()
    assert (drawn[2] == mixture_fit.star_samples_for(row=3).value).all()


def test_a_posterior_is_a_density_about_the_mean(gaussian_fit, ax):
    assert plots.posterior(gaussian_fit, ax=ax) is ax
    x, density = ax.lines[0].get_data()
    assert np.trapezoid(density, x) == pytest.approx(1, abs=0.01)
    mean = gaussian_fit.samples["location"].value.mean()
    assert np.average(x, weights=density) == pytest.approx(mean, abs=0.02)


def test_corner_contours_hold_their_share_of_the_draws(gaussian_fit):
    axes = plots.corner(gaussian_fit, axes=Figure().subplots(2, 2))
    assert (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()) == ("location (pc)", "scale (pc)")
    points, contours = axes[1, 0].collections
    inner = contours.get_paths()[1].contains_points(points.get_offsets())
    assert inner.mean() == pytest.approx(0.68, abs=0.03)


@pytest.mark.parametrize("name", ["gaussian_fit", "mixture_fit", "solid_fit"])
def test_the_profile_counts_the_members(request, name, ax):
    fit = request.getfixturevalue(name)
    plots.profile(fit, ax=ax)
    x, per_parsec = ax.lines[0].get_data()
    stars = fit.stars()
    n_members = stars["membership"].sum() if "membership" in stars.colnames else len(stars)
    assert np.trapezoid(per_parsec, x) == pytest.approx(n_members, rel=0.05)
    histogram = ax.patches[0].get_data()
    assert histogram.values @ np.diff(histogram.edges) == pytest.approx(n_members, rel=0.07)


def test_distances_own_up_to_the_stars_left_out(solid_fit, ax):
    plots.distances(solid_fit, ax=ax)
    x, y = np.array(ax.collections[-1].get_offsets()).T
    assert sorted(y) == sorted(solid_fit.stars()["distance"].value)
    hidden = np.sum((x != np.clip(x, *ax.get_xlim())) | (y != np.clip(y, *ax.get_ylim())))
    assert ax.get_title("right") == f"{hidden} stars beyond the axes"


def test_the_sky_is_whole_across_ra_zero(gaussian_fit, ax):
    assert np.ptp(gaussian_fit.members["ra"].value) > 350
    plots.sky(gaussian_fit, ax=ax)
    render(ax.figure)
    east, west = ax.get_xlim()
    assert 0 < east - west < 20
    ticks = [float(label.get_text()) for label in ax.get_xticklabels()]
    assert 0 <= min(ticks) < 10 < 350 < max(ticks) < 360


def test_the_sky_keeps_separations_at_a_pole(gaussian_fit, ax):
    ring = replace(gaussian_fit._measurements, ra=np.arange(120) * 3.0, dec=np.full(120, 89.0))
    plots.sky(Fit(ring, gaussian_fit._posterior), ax=ax)
    np.testing.assert_allclose(np.hypot(*ax.collections[0].get_offsets().T), 1)


def test_the_sky_by_membership(solid_fit, ax):
    plots.sky(solid_fit, color="membership", ax=ax)
    assert list(ax.collections[0].get_array()) == sorted(solid_fit.stars()["membership"])


def test_the_predictive_plots_show_every_star(gaussian_fit):
    check = gaussian_fit.predictive_check()
    ax = plots.predictive(check)
    hidden = int((ax.get_title("right") or "0").split()[0])
    assert ax.patches[-1].get_data().values.sum() + hidden == 120
    drawn = plots.residuals(gaussian_fit).collections[0].get_offsets()[:, 1]
    assert (drawn == check.residuals["residual"]).all()


def test_a_comparison_shows_failures_and_labels_as_text(ax):
    rest = {"log_evidence_error": 0.1, "method": "nested", "distance": None}
    table = comparison_table(
        [
            {"prior": BROKEN_MATHEMATICS, "log_evidence": 3.0, "status": "ok", **rest},
            {"prior": "uniform", "log_evidence": -400.0, "status": "few weights", **rest},
            {"prior": "king", "log_evidence": np.nan, "status": "no mode", **rest},
        ]
    )
    render(plots.comparison(table, ax=ax).figure)
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels == [BROKEN_MATHEMATICS, "uniform (unreliable)", "king (failed)"]
    assert ax.get_xlim()[0] < -403


def test_covariances_are_in_square_microarcseconds(mixture_fit, ax):
    plots.covariance(mixture_fit, "lindegren2018", ax=ax)
    values = [np.interp(10, *line.get_data()) for line in ax.lines[:2]]
    np.testing.assert_allclose(values, [100 * np.exp(-2), 139.5], atol=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: plots.trace(fit, "gamma"), "location, scale"),
        (lambda fit: plots.trace(fit, row=range(10, 60)), "from 1 to 20"),
        (lambda fit: plots.corner(fit, axes=Figure().subplots(1, 3)), "2 by 2"),
        (lambda fit: plots.sky(fit, color="membership"), "field=True"),
        (lambda fit: plots.sky(fit, color="red"), "'distance' or 'membership'"),
        (lambda fit: plots.comparison(fit), "compare"),
    ],
)
def test_bad_requests_are_explained_before_a_figure_opens(gaussian_fit, call, message):
    with pytest.raises(InputError, match=message):
        call(gaussian_fit)
    assert not pyplot.get_fignums()

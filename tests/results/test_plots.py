import io
import itertools
from dataclasses import replace

import astropy.units as u
import matplotlib as mpl
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from kalkayotl import ClusterDistance, Fit, plots, simulate_cluster
from kalkayotl.exceptions import InputError
from kalkayotl.priors import Gaussian3D
from kalkayotl.results.summaries import comparison_table

BROKEN_MATHEMATICS = r"$\nothing^$ & 5%"


@pytest.fixture(autouse=True)
def leaves_matplotlib_alone():
    # The first figure settles the backend, and other modules' tests may have left figures open.
    pyplot.figure()
    pyplot.close("all")
    before = dict(mpl.rcParams)
    yield
    pyplot.close("all")
    assert dict(mpl.rcParams) == before


@pytest.fixture
def ax():
    return Figure().add_subplot()


def render(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)


def overlapping_labels(figure):
    """Pairs of texts that cover each other, and texts that leave the page."""
    FigureCanvasAgg(figure).draw()
    texts = []
    for ax in figure.axes:
        texts += [*ax.texts, *(ax.get_legend().get_texts() if ax.get_legend() else [])]
        for axis in (ax.xaxis, ax.yaxis) if ax.axison else ():
            low, high = sorted(axis.get_view_interval())
            ticks = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=False)
            texts += [axis.label, *(label for place, label in ticks if low <= place <= high)]
    boxes = [(t.get_text(), t.get_window_extent().padded(-1)) for t in texts if t.get_text()]
    pairs = [(a, b) for (a, p), (b, q) in itertools.combinations(boxes, 2) if p.overlaps(q)]
    return pairs + [text for text, box in boxes if box.x0 < 0 or box.x1 > figure.bbox.x1]


def test_the_figures_of_several_groups_give_each_its_colour(groups_fit, ax):
    assert overlapping_labels(plots.overview(groups_fit, figure=Figure())) == []
    assert overlapping_labels(plots.overview(groups_fit.group(1), figure=Figure())) == []
    shown = {each.get_label(): each for each in plots.sky(groups_fit, ax=ax).collections}
    counts = np.bincount(groups_fit.stars()["group"].compressed())
    assert [len(shown[number].get_offsets()) for number in "01"] == counts.tolist()
    assert (shown["0"].get_facecolor() != shown["1"].get_facecolor()).any()


def test_the_overview_of_every_kind_of_fit(any_fit):
    figure = plots.overview(any_fit, title=BROKEN_MATHEMATICS, figure=Figure())
    assert overlapping_labels(figure) == []
    assert not pyplot.get_fignums()
    texts = [text.get_text() for text in figure.axes[0].texts]
    assert texts[:2] == [BROKEN_MATHEMATICS, str(any_fit).splitlines()[0]]
    labels = [ax.get_xlabel() for ax in figure.axes[1:] if ax.get_label() != "<colorbar>"]
    assert labels[0] == "right ascension (deg)"
    assert all(label.endswith("(pc)") for label in labels[1:])


@pytest.mark.parametrize("name", ["expanding_fit", "cold_fit", "raw_fit"])
def test_the_overview_leads_with_the_data_and_draws_only_what_is_measured(request, name):
    figure = plots.overview(request.getfixturevalue(name), figure=Figure())
    assert overlapping_labels(figure) == []
    labels = list(filter(None, (ax.get_xlabel() for ax in figure.axes)))
    assert labels[:3] == ["BP − RP (mag)", "right ascension (deg)", "pmra (mas/yr)"]
    areas = [ax.get_window_extent().size.prod() for ax in figure.axes[1:]]
    assert areas[0] > 1.5 * max(areas[1:])
    assert ("offset from the centre (pc)" in labels) == (name == "expanding_fit")
    assert ("1 / parallax (pc)" in labels) == (name == "expanding_fit")
    assert len(figure.axes[0].texts) <= 11


def test_the_checks_have_a_figure_of_their_own(any_fit):
    figure = plots.checks(any_fit, title=BROKEN_MATHEMATICS, figure=Figure())
    assert overlapping_labels(figure) == []
    assert [ax.get_ylabel() for ax in figure.axes[1:3]] == ["stars", "standardised residual"]
    verdict = "The model fits" if any_fit.predictive_check().passed else "The model does not fit"
    assert figure.axes[0].texts[3].get_text().startswith(verdict)


def test_the_overview_of_a_group_round_the_sun_with_equal_errors():
    members = simulate_cluster(Gaussian3D(14, 20), 60, parallax_error=0.1 * u.mas, seed=2)
    fit = ClusterDistance(members).fit("gaussian3d", seed=1, progress=False)
    figure = plots.overview(fit, figure=Figure())
    assert overlapping_labels(figure) == []
    (sky,) = (ax for ax in figure.axes if ax.get_ylabel() == "declination (deg)")
    assert sky.get_ylim() == (-90, 90)


def test_the_overview_of_a_mixture_shows_its_groups_and_not_their_mean(mixture_fit):
    figure = plots.overview(mixture_fit, figure=Figure())
    (ax,) = (ax for ax in figure.axes if ax.get_ylabel() == "posterior density")
    peaks = [line.get_xdata()[line.get_ydata().argmax()] for line in ax.lines]
    assert peaks == pytest.approx([130, 160], abs=1.5)


@pytest.mark.parametrize(("dec", "radius"), [(0, 40), (30, 14), (50, 9), (-58, 31), (-75, 3.5)])
def test_the_sky_stops_at_the_poles(gaussian_fit, dec, radius):
    ring = SkyCoord(10, dec, unit="deg").directional_offset_by(
        np.arange(120) * 3 * u.deg, radius * u.deg
    )
    stars = replace(gaussian_fit._measurements, ra=ring.ra.deg, dec=ring.dec.deg)
    ax = plots.sky(Fit(stars, gaussian_fit._posterior), ax=Figure((4, 6)).add_subplot())
    render(ax.figure)
    low, high = ax.get_ylim()
    assert -90 <= low <= ring.dec.deg.min() < ring.dec.deg.max() <= high <= 90


def test_a_raw_fields_members_stand_out_in_each_plot(raw_fit, raw_field):
    is_member = raw_fit.stars()["membership"] >= 0.5
    for plot in (plots.proper_motions, plots.sky, plots.color_magnitude):
        field, members = (each.get_offsets() for each in plot(raw_fit).collections)
        assert (len(field), len(members)) == (np.sum(~is_member), is_member.sum())
    assert np.mean(members[:, 0] == 2) > 0.95
    assert np.abs(members[:, 1] - raw_field["phot_g_mean_mag"][is_member]).max() < 0.1


def test_the_colour_magnitude_diagram_takes_out_the_depth(expanding_fit, expanding_members, ax):
    plots.color_magnitude(expanding_fit, ax=ax)
    moved = 5 * np.log10(expanding_members["true_distance"] / expanding_fit.distance).value
    expected = expanding_members["phot_g_mean_mag"].value - moved
    assert moved.std() > 0.15
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], expected, atol=0.03)
    assert ax.yaxis_inverted()


def test_the_arrows_of_an_expanding_group_point_outwards(expanding_fit, ax):
    (arrows,) = plots.velocity_field(expanding_fit, ax=ax).collections
    x, y = arrows.X - np.median(arrows.X), arrows.Y - np.median(arrows.Y)
    # Perspective alone, if left in, would be a contraction of 0.14 km/s/pc.
    rate = np.sum(x * arrows.U + y * arrows.V) / np.sum(x**2 + y**2) / np.radians(60)
    assert rate == pytest.approx(0.1, abs=0.025)


@pytest.mark.parametrize(("frame", "n_axes"), [(None, 2), ("galactic", 3)])
def test_velocity_rises_with_position_as_it_truly_does(expanding_fit, frame, n_axes, ax):
    plots.velocity_position(expanding_fit, frame=frame, ax=ax)
    clouds = [each.get_offsets() for each in ax.collections if len(each.get_offsets()) > 1]
    assert len(clouds) == len(ax.lines) == n_axes
    for (x, y), line in zip((cloud.T for cloud in clouds), ax.lines, strict=True):
        far = np.abs(x) > 3
        assert np.median(np.asarray(y[far] / x[far])) == pytest.approx(0.1, abs=0.05)
        assert np.polyfit(*line.get_data(), 1)[0] == pytest.approx(0.1, abs=0.04)


def test_plots_put_no_number_on_what_is_not_measured(cold_fit):
    ax = plots.velocity_position(cold_fit)
    assert not ax.lines
    assert "perspective not removed" in ax.get_title("right")
    legend = plots.posterior(cold_fit, "velocity[0]").get_legend()
    assert legend.get_texts()[0].get_text() == "not measured"
    with pytest.raises(InputError, match="frame='sky'"):
        plots.velocity_position(cold_fit, frame="galactic")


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


def test_long_names_do_not_overlap_in_a_trace(expanding_fit):
    axes = plots.trace(expanding_fit, ["gradient[0, 0]", "gradient[0, 1]", "location"])
    assert overlapping_labels(axes[0, 0].figure) == []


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
        (lambda fit: plots.sky(fit, color="red"), "'membership' or 'group'"),
        (lambda fit: plots.comparison(fit), "compare"),
        (lambda fit: plots.proper_motions(fit), "no proper motions"),
        (lambda fit: plots.velocity_field(fit), "velocity='isotropic'"),
        (lambda fit: plots.color_magnitude(fit), "bp_rp"),
    ],
)
def test_bad_requests_are_explained_before_a_figure_opens(gaussian_fit, call, message):
    with pytest.raises(InputError, match=message):
        call(gaussian_fit)
    assert not pyplot.get_fignums()

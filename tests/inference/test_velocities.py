"""Fits of motions against the exact model, integrated over each star's distance on a grid."""

import functools
import sys
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from model_helpers import (
    QUIET,
    STATED_ERRORS,
    assert_covers,
    assert_gradient,
    prepared,
    star_log_likelihoods,
)
from scipy import special

from kalkayotl import ClusterDistance, Fit, priors, simulate_cluster
from kalkayotl.exceptions import DataWarning, InputError
from kalkayotl.hyperpriors import Gamma, Normal
from kalkayotl.inference.sampling import backends
from kalkayotl.velocities import Anisotropic, Isotropic, Linear

A = (1 * u.au / u.yr).to_value(u.km / u.s)
CENTER = SkyCoord(65, 20, unit="deg")
VELOCITY, RADIUS = np.array([-6.0, 30.0, -12.0]), 3.0
GRADIENT = np.array([[0.1, -0.08, 0.02], [0.06, 0.12, -0.03], [0.0, 0.05, 0.07]])
PLAIN = {"wide_fraction": 0, "rv_tail_fraction": 0}
OUTLIERS = {"wide_fraction": 0.1, "wide_scale": 3, "rv_tail_fraction": 0.15, "binary_scale": 4}
MODELS = {
    "isotropic": Isotropic(VELOCITY, 0.4, **PLAIN),
    "anisotropic": Anisotropic(VELOCITY, [0.2, 0.7, 0.4], **PLAIN),
    "linear": Linear(VELOCITY, 0.4, GRADIENT, **PLAIN),
    "everything": Linear(VELOCITY, [0.2, 0.7, 0.4], GRADIENT, anisotropic=True, **OUTLIERS),
}
EXACT = {"zero_point": 0 * u.mas, "covariance": None}
UNCORRECTED = {**EXACT, "motion_corrections": False}
TAILS = priors.ErrorTails(fraction=0.1, scale=3)


def moving(distance, model, n_stars=40, family=priors.Plummer3D, seed=1, **options):
    options = {"magnitude_limit": 18, "radial_velocity_limit": 16, **EXACT, **options}
    prior = family(distance, RADIUS, center=CENTER)
    return simulate_cluster(prior, n_stars, velocity=model, seed=seed, **options)


def plain_columns(members):
    return {
        name: np.ma.filled(np.ma.array(column, dtype=float), np.nan).view(np.ndarray)
        for name, column in Table(members).columns.items()
    }


def exact_star(star, distance, model, has_tails):
    """A grid of distances, and the joint density of each with the star's data, times its step."""
    given = {name: np.array(value) for name, value in model.parameters.items()}
    ra, dec = np.radians([star["ra"], star["dec"]])
    outward = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    east = np.array([-np.sin(ra), np.cos(ra), 0])
    axes = np.array([0 * east, east, np.cross(outward, east), outward])
    centre = distance * CENTER.cartesian.xyz.value

    along = outward @ centre
    width = np.sqrt(RADIUS**2 + distance**2 - along**2)
    wide_grid = along + width * np.sinh(np.linspace(-8, 8, 400))
    near = star["parallax"] + star["parallax_error"] * np.linspace(-15, 15, 150)
    d = np.unique([*wide_grid[wide_grid > 0], *(1000 / near[near > 0.01])])
    prior = d * d * (1 + ((d - along) / width) ** 2) ** -2.5 * np.gradient(d)
    prior /= prior.sum()

    flow = VELOCITY + (d[:, None] * outward - centre) @ given.get("gradient", np.zeros((3, 3))).T
    per_speed = np.array([0 * d, 1000 / d / A, 1000 / d / A, 1 + 0 * d]).T[..., None] * axes
    mean = np.einsum("dij,dj->di", per_speed, flow)
    mean[:, 0] = 1000 / d
    scatter = (per_speed * given["dispersion"] ** 2) @ per_speed.transpose(0, 2, 1)

    names = ["parallax", "pmra", "pmdec", "radial_velocity"]
    errors, correlation = np.array([star[f"{name}_error"] for name in names]), np.eye(4)
    for i, j in ((0, 1), (0, 2), (1, 2)):
        correlation[i, j] = correlation[j, i] = star[f"{names[i]}_{names[j]}_corr"]
    residual = np.array([star[name] for name in names]) - mean
    known = np.flatnonzero(np.isfinite(residual[0]))

    tails = [(0.9, 1), (0.1, 3)] if has_tails else [(1, 1)]
    widths, orbits = [(1, 1)], [(1, 0)]
    if share := given["wide_fraction"]:
        widths = [(1 - share, 1), (share, given["wide_scale"])]
    if (share := given["rv_tail_fraction"]) and 3 in known:
        # Student's t with two degrees of freedom is a normal whose precision is exponential.
        precision = np.exp(np.arange(-12.0, 3.0))
        weights = share * precision * np.exp(-precision)
        orbits = [
            (1 - share, 0),
            *zip(weights, given["binary_scale"] ** 2 / precision, strict=True),
        ]
    total, residual = 0, residual[:, known, None]
    for tail_share, factor in tails:
        stated = errors * [factor, factor, factor, 1]
        for wide_share, wide in widths:
            for orbit_share, orbit in orbits:
                covariance = correlation * np.outer(stated, stated) + np.diag([0, 0, 0, orbit])
                covariance = (covariance + wide**2 * scatter)[:, known][:, :, known]
                chi2 = np.sum(residual * np.linalg.solve(covariance, residual), axis=(1, 2))
                density = np.exp(-chi2 / 2) / np.sqrt(np.linalg.det(2 * np.pi * covariance))
                total = total + tail_share * wide_share * orbit_share * density
    return d, prior * total


def exact_stars(members, *arguments):
    columns = plain_columns(members)
    stars = ({name: column[n] for name, column in columns.items()} for n in range(len(members)))
    return [exact_star(star, *arguments) for star in stars]


@functools.cache
def likelihood_errors(name, distance):
    """Each star's error in the log likelihood, and whether it has a radial velocity."""
    model, tails = MODELS[name], TAILS if name == "everything" else False
    members = moving(distance, model, error_tails=tails)
    members["pmra"][:3] = members["pmdec"][:3] = np.nan
    columns = plain_columns(members)
    assert 0 < np.isfinite(columns["radial_velocity"]).sum() < len(members)
    assert np.abs(columns["parallax_pmra_corr"]).max() > 0.2
    cluster = ClusterDistance(members, error_scale=1.0, error_tails=tails, **UNCORRECTED)
    found = star_log_likelihoods(cluster, priors.Robust(distance, RADIUS, center=CENTER), model)
    expected = np.log([joint.sum() for _, joint in exact_stars(members, distance, model, tails)])
    return found - expected, np.isfinite(columns["radial_velocity"])


@pytest.mark.parametrize("distance", [50, 400, 2000])
@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_matches_quadrature(name, distance):
    errors, has_radial = likelihood_errors(name, distance)
    assert np.sqrt(np.mean(errors[~has_radial] ** 2)) < 0.01
    assert abs(errors.sum()) < 0.5


@pytest.mark.parametrize("distance", [50, 400, 2000])
@pytest.mark.parametrize("name", MODELS)
def test_so_does_each_star_with_a_radial_velocity(name, distance, request):
    if (name, distance) in {("linear", 400), ("everything", 2000)}:
        reason = "0.05: under a gradient, the normal stand-in for the depth lacks Plummer's tails"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    errors, has_radial = likelihood_errors(name, distance)
    assert np.sqrt(np.mean(errors[has_radial] ** 2)) < 0.04


def test_proper_motions_sharpen_the_stars_distances_as_the_exact_model_says():
    """A star's radial velocity informs the cluster's motion, but not that star's own distance."""
    model = MODELS["linear"]
    members = moving(150, model, parallax_error=0.3 * u.mas)
    cluster = ClusterDistance(members, **STATED_ERRORS, **UNCORRECTED)
    prior = priors.Robust(150, RADIUS, center=CENTER)
    stars = cluster.fit(prior, field=False, velocity=model, **QUIET).stars("mean")
    members["radial_velocity"] = np.full(len(members), np.nan)
    exact = exact_stars(members, 150, model, False)
    mean = np.array([np.average(d, weights=joint) for d, joint in exact])
    std = np.sqrt([np.cov(d, aweights=joint, ddof=0) for d, joint in exact])
    np.testing.assert_array_less(np.abs(stars["distance"].pc - mean), 0.15 * std)
    np.testing.assert_allclose(stars["distance_std"].value, std, rtol=0.12)
    unaided = cluster.fit(prior, field=False, **QUIET).stars()
    assert np.median(stars["distance_std"] / unaided["distance_std"]) < 0.8


@pytest.mark.parametrize(
    ("family", "distance", "velocity"),
    [
        ("robust", 50, Linear(anisotropic=True)),
        ("robust", 1000, "linear"),
        ("ellipsoid", 150, Linear(anisotropic=True)),
        ("king3d", 400, "isotropic"),
    ],
    ids=str,
)
def test_gradients_match_finite_differences(family, distance, velocity):
    """With the field, the tails, RUWE, a cut, a cone and the correlated errors all on."""
    cone, tails = (CENTER, 1200 / distance * u.deg), TAILS.with_parameters(ruwe_slope=4)
    members = moving(distance, MODELS["everything"], error_tails=tails, field=True, cone=cone)
    members["pmra"][:3] = members["pmdec"][:3] = np.nan
    cluster = ClusterDistance(
        members,
        error_scale="infer",
        error_tails=True,
        cone=cone,
        parallax_range=(members["parallax"].min(), members["parallax"].max()),
    )
    assert_gradient(prepared(cluster, family, field=True, velocity=velocity))


@pytest.fixture(scope="module")
def static_members():
    return moving(150, MODELS["isotropic"], 60, covariance="auto", zero_point="auto")


def test_a_fit_recovers_the_motion_and_its_file_keeps_it(static_members, tmp_path):
    fit = ClusterDistance(static_members).fit(velocity="isotropic", **QUIET)
    assert (fit.settings["prior"], fit.settings["velocity"]) == ("robust", "isotropic")
    assert_covers(fit.samples["velocity"].to(u.km / u.s), VELOCITY)
    assert_covers(fit.samples["dispersion"].to(u.km / u.s), 0.4)
    assert fit.samples["velocity"].std(axis=0).max() < 0.5 * u.km / u.s

    fit.write(tmp_path / "fit.nc")
    back = Fit.read(tmp_path / "fit.nc")
    assert str(back) == str(fit)
    np.testing.assert_array_equal(back.samples["velocity"], fit.samples["velocity"])
    for name in ("pmra", "pmdec_error", "parallax_pmra_corr", "radial_velocity"):
        saved, used = (getattr(each._measurements.motions, name) for each in (back, fit))
        np.testing.assert_array_equal(saved, used)
    np.testing.assert_allclose(
        back.to_arviz().log_likelihood["parallax"], fit.to_arviz().log_likelihood["parallax"]
    )


def test_a_fit_without_velocity_ignores_ruined_motions(static_members):
    ruined = Table(static_members)
    ruined["pmra"] = ["fast"] * len(ruined)
    ruined["pmdec_error"], ruined["pmra_pmdec_corr"] = -1.0, 7.0
    ruined["radial_velocity"] = np.inf
    bare = static_members[[n for n in ruined.colnames if "pm" not in n and "radial" not in n]]
    first, second = (ClusterDistance(table).fit(**QUIET) for table in (ruined, bare))
    assert first.n_stars == len(static_members)
    np.testing.assert_array_equal(first.star_samples, second.star_samples)
    with pytest.raises(InputError, match="pm"):
        ClusterDistance(ruined).fit(velocity="isotropic")
    with pytest.raises(InputError, match="proper motions of at least three stars"):
        ClusterDistance(bare).fit(velocity="isotropic")


def test_a_fit_warns_of_radial_velocities_that_it_cannot_use(static_members):
    members = Table(static_members)
    members["radial_velocity"].unit = u.pc
    cluster = ClusterDistance(members)
    with pytest.warns(DataWarning, match="not used. Column 'radial_velocity' has the unit 'pc'"):
        fit = cluster.fit(velocity="isotropic", **QUIET)
    assert fit.settings["kinematics"]["n_radial_velocities"] == 0
    assert_covers(fit.samples["dispersion"].to(u.km / u.s), 0.4)


@pytest.mark.parametrize(
    ("velocity", "n_stars"),
    [("linear", 3), ("linear", 6), ("anisotropic", 6), (Linear(anisotropic=True), 9)],
)
def test_a_model_needs_stars_enough_for_its_parameters(static_members, velocity, n_stars):
    with pytest.raises(InputError, match=f"too many parameters for {n_stars} stars"):
        ClusterDistance(static_members[:n_stars]).fit(velocity=velocity, **QUIET)


def test_three_stars_are_not_all_taken_for_contaminants(static_members):
    fit = ClusterDistance(static_members[:3]).fit(
        velocity=Linear(gradient=np.zeros((3, 3))), **QUIET
    )
    assert np.quantile(fit.samples["field_fraction"], 0.9) < 0.5
    assert_covers(fit.samples["location"].to(u.pc), 150)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"prior": "gaussian"}, "need a centre"), ({"velocity": "spinning"}, "isotropic, aniso")],
)
def test_impossible_models_are_refused(static_members, options, cause):
    with pytest.raises(InputError, match=cause):
        ClusterDistance(static_members).fit(**{"velocity": "linear", **options})


@pytest.mark.parametrize(("rate", "best"), [(0.2, "linear"), (0.0, "isotropic")])
def test_compare_tells_whether_a_cluster_expands(rate, best):
    members = moving(150, Linear(VELOCITY, 0.4, rate * np.eye(3)), family=priors.Gaussian3D)
    table = ClusterDistance(members, **UNCORRECTED).compare(
        [priors.Gaussian3D(center=CENTER)], velocity=[Isotropic(**PLAIN), Linear(**PLAIN)], **QUIET
    )
    assert (table["velocity"][0], set(table["status"])) == (best, {"ok"})
    assert table["log_bayes_factor"][1] < -3


def test_with_only_the_dispersion_free_the_evidence_is_an_integral():
    members, prior = moving(400, MODELS["isotropic"]), priors.Robust(400, RADIUS, center=CENTER)
    cluster = ClusterDistance(members, **STATED_ERRORS, **UNCORRECTED)
    grid = np.arange(0.2, 0.8, 0.04)
    heights = [
        star_log_likelihoods(cluster, prior, Isotropic(VELOCITY, each, **PLAIN)).sum()
        for each in grid
    ]
    expected = special.logsumexp(heights, b=0.04 * grid * np.exp(-grid))
    free = Isotropic(VELOCITY, Gamma(2), **PLAIN)
    evidence = cluster.evidence(prior, field=False, velocity=free, **QUIET)
    assert evidence.log_evidence == pytest.approx(expected, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("distance", [50, 2000])
def test_the_posterior_matches_a_plain_model_with_a_distance_for_each_star(distance, monkeypatch):
    members = moving(distance, MODELS["isotropic"], 80, priors.Gaussian3D)
    location = distance, 0.1 * distance
    fit = ClusterDistance(members, **UNCORRECTED).fit(
        priors.Gaussian3D(Normal(*location), Gamma(10), center=CENTER),
        velocity=Isotropic(**PLAIN),
        draws=2000,
        **QUIET,
    )
    monkeypatch.setattr(sys, "path", [str(Path(__file__).parents[2] / "benchmarks"), *sys.path])
    from plain_velocities import plain_velocity_model

    compiled = backends.compile_model(plain_velocity_model(members, CENTER, location))
    plain = backends.run_nutpie(compiled, draws=4000, tune=1500, chains=2, **QUIET).posterior
    ours = {name: fit.samples[name].value for name in fit.samples.colnames}
    for name, draws in (ours | {"distances": fit.star_samples.pc.T}).items():
        theirs = plain[name].values.reshape(-1, *draws.shape[1:])
        offset = np.abs(draws.mean(axis=0) - theirs.mean(axis=0))
        np.testing.assert_array_less(offset, 0.2 * theirs.std(axis=0), err_msg=name)
        np.testing.assert_allclose(draws.std(axis=0), theirs.std(axis=0), rtol=0.15, err_msg=name)

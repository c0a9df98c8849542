"""The PyMC models: the marginal one, and the paper's with one distance per star."""

import astropy.units as u
import numpy as np
import pytest
from model_helpers import QUIET, gaussian_members, uncorrected
from user_families import Lopsided

from kalkayotl import ClusterDistance, priors, simulate_cluster, velocities
from kalkayotl import hyperpriors as hyper
from kalkayotl._libraries import import_quietly
from kalkayotl.inference.model.variables import find_variables, template
from kalkayotl.inference.sampling.density import Density
from kalkayotl.inference.sampling.fitting import Blueprint
from kalkayotl.priors.registry import PRIOR_NAMES

pytensor = import_quietly("pytensor")
remove_value_transforms = import_quietly(
    "pymc.model.transform.conditioning"
).remove_value_transforms
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster():
    return uncorrected(gaussian_members(30, depth=10, errors=(0.04, 0.12)), "lindegren2018")


def assert_one_posterior(cluster, prior, **options):
    """PyMC's own log density of the open model, against the compiled one that a fit samples."""
    model = cluster.model(prior, **options)
    marginal = Blueprint.of(model).marginal
    problem, density, size = marginal.problem, Density(marginal), marginal.n_parameters
    variables = find_variables(problem)
    named = [model[variable.name] for variable in variables]

    def point_at(position):
        values = marginal.decode(position[None, None])[0][0, 0] - template(problem)
        parts = [values[list(v.places)] if v.is_vector else values[v.places[0]] for v in variables]
        return [*parts, marginal.standard_modes(position)]

    def log_jacobian(position):
        point, steps = marginal.points_at(position), 1e-4 * marginal.frame.axes.T
        moved = [marginal.coordinates.values_of(point + side * steps) for side in (1, -1)]
        return np.linalg.slogdet((moved[0] - moved[1])[:, problem.coordinate_places] / 2e-4)[1]

    # PyMC transforms only a model without initial values.
    model.rvs_to_initial_values = dict.fromkeys(model.rvs_to_initial_values)
    plain = remove_value_transforms(model)
    inputs = [plain.rvs_to_values[plain[rv.name]] for rv in (*named, model["field_modes"])]
    logp = plain.logp()
    evaluate = pytensor.function(inputs, [logp, *pytensor.grad(logp, inputs)], mode="FAST_COMPILE")
    position = np.random.default_rng(1).normal(0, 0.5, marginal.size)
    value, *gradients = evaluate(*point_at(position))

    compiled, compiled_gradient = density(position)
    kept = sum(variable.log_kept_mass for variable in find_variables(problem))
    constant = np.log(marginal.frame.spread).sum() - kept
    constant += np.linalg.slogdet(marginal.frame.axes)[1] if size else 0
    assert value + log_jacobian(position) == pytest.approx(compiled + constant, abs=1e-4)

    def slope(step):
        ends = zip(point_at(position + step), point_at(position - step), gradients, strict=True)
        change = sum(np.sum((above - below) * gradient) for above, below, gradient in ends)
        return (change + log_jacobian(position + step) - log_jacobian(position - step)) / 2e-3

    chained = [slope(step) for step in 1e-3 * np.eye(marginal.size)]
    np.testing.assert_allclose(compiled_gradient, chained, atol=1e-3)


def test_the_open_model_and_the_compiled_one_define_one_posterior(cluster):
    """Hyper-priors with their normalisations, the field, the likelihood, and the gradient."""
    prior = priors.King(hyper.Normal(50, 200), hyper.LogNormal(5, 1), hyper.Gamma(8))
    assert_one_posterior(cluster, prior, field=priors.Field(width=hyper.Uniform(0, 2)))


@pytest.mark.parametrize("name", [*PRIOR_NAMES, Lopsided.name])
def test_they_agree_for_every_family(cluster, name):
    assert_one_posterior(cluster, name)


@pytest.mark.parametrize("field", [True, priors.Field(width=0.5), priors.Field(fraction=0.1)])
def test_they_agree_for_a_body_with_a_field(cluster, field):
    """The field's coordinates are coupled, unless its fraction is fixed."""
    assert_one_posterior(cluster, "plummer3d", field=field)


def test_they_agree_with_velocities():
    motion = velocities.Isotropic([10, -20, 5], 0.5)
    members = simulate_cluster(priors.Plummer3D(150, 3), 40, velocity=motion, seed=1)
    velocity = velocities.Linear(anisotropic=True)
    assert_one_posterior(ClusterDistance(members), "ellipsoid", velocity=velocity)


def test_they_agree_on_the_bounds_of_a_list_that_is_cut_in_motion():
    motion = velocities.Isotropic([10, -20, 5], 1)
    members = simulate_cluster(priors.Plummer3D(400, 1), 150, velocity=motion, seed=1)
    offsets = [members[name].value - np.median(members[name].value) for name in ("pmra", "pmdec")]
    cluster = ClusterDistance(members[np.abs(offsets).max(axis=0) < 0.7])
    (group,) = Blueprint.of(
        cluster.model("gaussian3d", velocity="isotropic")
    ).marginal.problem.groups
    assert group.entries["dispersion"].upper < 2
    assert_one_posterior(cluster, "gaussian3d", velocity="isotropic")


def assert_fits_agree(first, second):
    pairs = [(first.samples[name].T, second.samples[name].T) for name in first.samples.colnames]
    for ours, theirs in [*pairs, (first.star_samples, second.star_samples)]:
        ours, theirs = u.Quantity(ours).value, u.Quantity(theirs).value
        np.testing.assert_array_less(np.abs(ours.mean(-1) - theirs.mean(-1)), 0.2 * ours.std(-1))
        np.testing.assert_allclose(theirs.std(-1), ours.std(-1), rtol=0.15)


@slow
@pytest.mark.parametrize(
    ("prior", "options"),
    [
        ("gaussian", {"parametrization": "non-central", "init": "advi+adapt_diag"}),
        ("king", {"parametrization": "central"}),
        ("uniform", {"parametrization": "non-central"}),
        ("plummer", {"parametrization": "non-central"}),
        ("edsd", {"parametrization": "central"}),
        (priors.GaussianMixture(scale=5), {"parametrization": "central"}),
    ],
    ids=str,
)
def test_every_route_gives_the_same_posterior(cluster, prior, options):
    assert_fits_agree(
        cluster.fit(prior, draws=2000, **QUIET), cluster.fit(prior, **options, **QUIET)
    )


@slow
def test_the_dense_model_in_parallax_space(cluster):
    options = {"space": "parallax", **QUIET}
    assert_fits_agree(cluster.fit(**options), cluster.fit(parametrization="central", **options))

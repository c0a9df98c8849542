"""The paper's model as it stands, with one distance for each star and a dense covariance."""

from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss

from ..._libraries import import_quietly
from ..._messages import Message
from ..._typing import Floats
from ...exceptions import InputError
from ...priors.profile import CAREFUL, HERMITE
from ..integral.records import LOGARITHMIC, PARALLAX, SOLID
from ..model.problem import Problem
from .models import declare_values

pm, pt = import_quietly("pymc"), import_quietly("pytensor.tensor")

MAX_DENSE_STARS = 3000


def check_dense(problem: Problem, parametrization: str) -> None:
    """Refuse a problem that the dense models cannot describe."""
    population, stars, model = (
        problem.groups[0].population,
        problem.measurements,
        problem.specification,
    )
    extensions = problem.field, problem.is_searched, model.error_scale, model.tails
    if stars.n_stars > MAX_DENSE_STARS:
        cause = f"takes at most {MAX_DENSE_STARS:,} stars, and this list has {stars.n_stars:,}"
    elif any(extensions) or population.geometry == SOLID or stars.parallax_limits is not None:
        cause = (
            "is the paper's, without field stars, groups, inferred errors or their tails, parallax "
            "cuts or three dimensions"
        )
    elif population.profile.shortcut == CAREFUL:
        cause = "takes only the built-in families"
    elif parametrization == "non-central" and population.n_components > 1:
        cause = "needs one scale, so a mixture has no non-central form"
    else:
        return
    text = "The {} model {}. Use {parametrization}."
    raise InputError(Message(text, parametrization, cause, parametrization="marginal"))


def _log_mass(problem: Problem, shape: tuple[Any, ...], lower: Any) -> Any:
    """The log integral of the profile above x = `lower`, on each side of its mode."""
    profile = problem.groups[0].population.profile
    reach = profile.edge(*shape) if profile.edge else 12.0 if profile.shortcut == HERMITE else 1e10
    nodes, weights = leggauss(48)
    half = 0.5 * pt.arcsinh(pt.stack([pt.maximum(lower, -reach), reach]))[:, None]
    mapped = half * (1 + nodes)
    density = pt.exp(profile.formula(pt, pt.sinh(mapped), *shape))
    return pt.log(pt.sum(pt.abs(half) * weights * pt.cosh(mapped) * density))


def _add_stars(problem: Problem, values: Any, start: Floats, central: bool) -> Any:
    """Declare the stars' variables; returns their true parallaxes."""
    population, places = problem.groups[0].population, problem.layout.places[0]
    profile, geometry, count = population.profile, population.geometry, len(problem.stars)
    shape = tuple(values[int(n)] for n in places["shape"][: profile.n_shapes])
    of_components = [places[name] for name in ("location", "scale", "weights")]
    location, scale, weights = (values[at] for at in of_components)
    first_location, first_scale, first_weights = (start[at] for at in of_components)
    observed = np.maximum(
        problem.measurements.corrected_parallax, problem.measurements.parallax_error
    )
    if geometry == LOGARITHMIC:
        x = pm.Flat(
            "offsets",
            shape=count,
            initval=np.log(1000 / observed / first_location) / first_scale,
        )
        pm.Potential("family", pt.sum(profile.formula(pt, x, *shape)))
        return 1000 / (location[0] * pt.exp(scale[0] * x))
    if profile.edge:
        # A star that could step over the edge would diverge, so each is placed between the edges.
        # Evenly in arsinh x, or a core would shrink to a funnel as its edge recedes.
        last = pt.arcsinh(profile.edge(*shape))
        first = pt.maximum(-last, pt.arcsinh(-location[0] / scale[0]))
        mapped = first + (last - first) * pm.Uniform("offsets", 0, 1, shape=count)
        positions = location[0] + scale[0] * pt.sinh(mapped)
        jacobian = pt.log(scale[0] * (last - first)) + pt.mean(pt.log(pt.cosh(mapped)))
    elif central:
        typical = first_location @ first_weights
        positions = pm.HalfFlat("positions", shape=count, initval=np.full(count, typical))
        jacobian = 0.0
    else:
        positions = location[0] + scale[0] * pm.Flat("offsets", shape=count)
        jacobian = pt.switch(pt.all(positions > 0), pt.log(scale[0]), -np.inf)
    terms = [
        pt.log(weights[j] / scale[j])
        + profile.formula(pt, (positions - location[j]) / scale[j], *shape)
        - _log_mass(problem, shape, -location[j] / scale[j])
        for j in range(population.n_components)
    ]
    log_density = terms[0] if len(terms) == 1 else pt.logsumexp(pt.stack(terms), axis=0)
    pm.Potential("family", pt.sum(log_density) + count * jacobian)
    return positions if geometry == PARALLAX else 1000 / positions


def dense_model(problem: Problem, start: Floats, central: bool) -> Any:
    measurements = problem.measurements
    with pm.Model() as model:
        parallax = _add_stars(problem, declare_values(problem, start)[1], start, central)
        pm.Deterministic("distances", 1000 / parallax)
        observed = measurements.corrected_parallax
        if measurements.covariance is None:
            pm.Normal("parallaxes", parallax, measurements.parallax_error, observed=observed)
        else:
            eigenvalues, vectors = np.linalg.eigh(problem.sky.between(problem.stars.direction.T))
            covariance = (vectors * np.maximum(eigenvalues, 0)) @ vectors.T
            root = np.linalg.cholesky(covariance + np.diag(measurements.parallax_error**2))
            pm.MvNormal("parallaxes", parallax, chol=root, observed=observed)
    return model

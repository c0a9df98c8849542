"""A group's posterior, with the age, extinction, metallicity and masses that go with each draw."""

from dataclasses import replace

import numpy as np

from ..._libraries import one_blas_thread
from ...diagram.curves import Curve
from ...diagram.fitting import DiagramFit, modulus_of
from ...diagram.likelihood import AGE, MODULUS
from ...diagram.masses import N_DRAWS, group_masses, star_masses
from ...diagram.priors import PARAMETERS, to_thetas
from ...diagram.record import DiagramResult
from ...diagram.verdict import TOO_FEW, describe_diagram, describe_models
from ..model.problem import Problem
from .record import Posterior

_N_CURVES = 40


@one_blas_thread()
def with_diagram(posterior: Posterior, fits: dict[int, DiagramFit], problem: Problem) -> Posterior:
    settings, fit, stars = posterior.settings, fits.get(posterior.group), problem.measurements
    if fit is None:
        models = describe_models(next(iter(fits.values())))
        more = {"isochrones": models, "doubts": [*settings["doubts"], TOO_FEW]}
        return replace(posterior, settings=settings | more)
    assert posterior.distance is not None
    assert stars.g_mag is not None
    rng = np.random.default_rng([settings["seed"], 2, posterior.group])
    moduli = modulus_of(posterior.distance.ravel())
    of_stars = fit.coupling.stars_modulus(moduli)
    paired = fit.paired(of_stars, rng)
    true = fit.prior.true_values(fit.points[paired], rng, age_is_upper_limit=fit.has_only_dwarfs)
    parameters, fixed, units = {}, {}, {}
    for number, parameter in PARAMETERS.items():
        units[parameter.name] = str(parameter._units[0])
        if fit.prior.is_fixed(number):
            fixed[parameter.name] = np.array(true[number][0])
        else:
            parameters[parameter.name] = true[number].reshape(posterior.distance.shape)

    used, which = np.unique(paired, return_inverse=True)
    observed, total = group_masses(fit, fit.points[used], stars.g_mag, posterior.membership, rng)
    some = rng.integers(len(paired), size=_N_CURVES)
    drawn = np.vstack([fit.best, fit.points[paired[some]]])
    drawn[1:, AGE] = true[AGE][some]
    drawn[:, MODULUS] += np.median(moduli - of_stars)
    result = DiagramResult(
        fit.stars.index,
        *star_masses(fit, fit.points[rng.choice(paired, N_DRAWS)], rng),
        observed[which],
        total[which],
        np.array([Curve.of(fit.grid, theta).line() for theta in to_thetas(drawn)], np.float32),
    )
    described, doubts = describe_diagram(fit, true, result, posterior.parallax)
    described["bears_on_distance"] = problem.groups[posterior.group].photometric is not None
    return replace(
        posterior,
        parameters=posterior.parameters | parameters,
        fixed=posterior.fixed | fixed,
        units=posterior.units | units,
        settings=settings | {"isochrones": described, "doubts": [*settings["doubts"], *doubts]},
        diagram=result,
    )

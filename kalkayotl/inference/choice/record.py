"""A model that is about to be fitted, and what its search and its isochrones add to the result."""

from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..._libraries import one_blas_thread
from ...diagram.fitting import Curve, DiagramFit, modulus_of
from ...diagram.likelihood import AGE, MODULUS
from ...diagram.masses import N_DRAWS, DiagramResult, group_masses, star_masses
from ...diagram.priors import PARAMETERS, to_thetas
from ...diagram.verdict import TOO_FEW, DiagramFindings, describe_diagram
from ...search import Survey
from ..model.problem import Problem
from ..posterior.record import Posterior
from ..posterior.stars import Outsiders

if TYPE_CHECKING:
    from ..sampling.peaks import Peaks

_N_CURVES = 40


@dataclass(frozen=True)
class Choice:
    problem: Problem
    #: Completes "chosen because ..."; None if the user chose.
    reason: str | None = None
    peaks: "Peaks | None" = None
    #: For a list that was searched: what was found, and the stars that `problem` leaves out.
    survey: Survey | None = None
    outsiders: Outsiders | None = None
    outsiders_log_density: float = 0.0
    #: What the user gave as `groups`.
    groups: int | str | None = None
    #: With isochrones: by number, of each group that has enough stars in its diagram.
    diagrams: dict[int, DiagramFit] | None = None

    def complete(self, posteriors: tuple[Posterior, ...]) -> tuple[Posterior, ...]:
        if self.diagrams:
            posteriors = tuple(_with_diagram(p, self.diagrams, self.problem) for p in posteriors)
        return tuple(map(self._with_search, posteriors))

    def _with_search(self, posterior: Posterior) -> Posterior:
        search, doubts = None, posterior.findings.doubts
        if survey := self.survey:
            own, others = survey.chosen[posterior.group].candidate, survey.others
            search = {"cluster": asdict(own), "others": list(map(asdict, others))}
            doubts = [*filter(None, [survey.doubt]), *doubts]
        return replace(
            posterior,
            model=replace(posterior.model, choice=self.reason, groups=self.groups, search=search),
            findings=replace(posterior.findings, doubts=doubts),
            outsiders=self.outsiders,
        )


@one_blas_thread()
def _with_diagram(posterior: Posterior, fits: dict[int, DiagramFit], problem: Problem) -> Posterior:
    """The posterior with the age, extinction, metallicity and masses that go with each draw."""
    found, fit, g_mag = posterior.findings, fits.get(posterior.group), problem.measurements.g_mag
    if fit is None or posterior.distance is None or g_mag is None:
        grid = next(iter(fits.values())).grid
        models = DiagramFindings(grid.models, grid.digest)
        found = replace(found, isochrones=models, doubts=[*found.doubts, TOO_FEW])
        return replace(posterior, findings=found)
    rng = np.random.default_rng([posterior.run.seed, 2, posterior.group])
    moduli = modulus_of(posterior.distance.ravel())
    of_stars = fit.coupling.stars_modulus(moduli)
    paired = fit.paired(of_stars, rng)
    true = fit.prior.true_values(fit.points[paired], rng, age_is_upper_limit=fit.has_only_dwarfs)
    parameters, fixed = dict(posterior.parameters), dict(posterior.fixed)
    for number, parameter in PARAMETERS.items():
        if fit.prior.is_fixed(number):
            fixed[parameter.name] = np.array(true[number][0])
        else:
            parameters[parameter.name] = true[number].reshape(posterior.distance.shape)

    used, which = np.unique(paired, return_inverse=True)
    observed, total = group_masses(fit, fit.points[used], g_mag, posterior.membership, rng)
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
    is_coupled = problem.groups[posterior.group].photometric is not None
    found = replace(
        found,
        isochrones=replace(described, bears_on_distance=is_coupled),
        doubts=[*found.doubts, *doubts],
    )
    units = posterior.units | {each.name: str(each._units[0]) for each in PARAMETERS.values()}
    return replace(
        posterior, parameters=parameters, fixed=fixed, units=units, findings=found, diagram=result
    )

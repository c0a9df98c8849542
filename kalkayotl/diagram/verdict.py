"""What a fit keeps of a diagram: the masses, what has been measured, and the doubts of it."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from .._messages import Message, Option
from .._typing import Floats, Integers
from ..gaia.photometry import MOST_EXTINCTION
from ..isochrones.stages import DWARF, MASS_RATIOS, STAGE
from .fitting import Curve, DiagramFit, log_likelihood
from .likelihood import AGE, BINARIES, DUST, EXTINCTION, FEWEST_STARS, METALLICITY, MODULUS
from .priors import PARAMETERS, model_error, modulus_errors, to_thetas

#: The stars' masses are kept as quantiles at these many standard deviations of a normal.
SCORES = np.linspace(-3, 3, 13)


@dataclass(frozen=True)
class DiagramResult:
    #: The places, among the fitted stars, of the members in the diagram.
    index: Integers
    #: Of each of those: the chance of lying on the isochrone; and given that, the initial mass at
    #: the SCORES in solar masses, and the chance of a companion that shows.
    on_isochrone: Floats
    mass_quantiles: Floats
    binary_probability: Floats
    #: For each of the fit's draws, in solar masses: that of the listed members.
    observed_mass: Floats
    #: By point of the median isochrone: the initial mass, Kroupa's number of stars up to the next
    #: point, and the G of a single star and of each kind of binary.
    sequence: Floats
    #: Shape (curves, points, 2): G and BP - RP at the group's centre, with NaN between the stages.
    #: The first is the best fit, and the others scatter with the error of the age.
    curves: Floats

    def masses(self, level: float) -> Floats:
        place = np.interp(special.ndtri(level), SCORES, np.arange(len(SCORES)))
        low, high = self.mass_quantiles[:, [int(np.floor(place)), int(np.ceil(place))]].T
        return np.asarray(low + place % 1 * (high - low))


N_DRAWS = 200
#: The relative error of the models' masses, which all the stars share. It is assumed.
MASS_ERROR = 0.05
_BLOCK = 25


def star_masses(
    fit: DiagramFit, points: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """By star: its chance of lying on the isochrone, its mass's quantiles, its binary chance."""
    n_stars = len(fit.stars.index)
    kind, mass, on = np.empty((3, len(points), n_stars), np.float32)
    for start in range(0, len(points), _BLOCK):
        part = slice(start, start + _BLOCK)
        shape = len(points[part]), n_stars
        draws = np.dstack([rng.random(shape), rng.standard_normal(shape), np.zeros(shape)])
        log_likelihood(fit.grid, fit.stars.everyone, points[part], draws)
        kind[part], mass[part], on[part] = np.moveaxis(draws, -1, 0)
    mass *= np.exp(MASS_ERROR * rng.standard_normal((len(points), 1)))
    weights = on.astype(float) + 1e-30
    levels = special.ndtr(SCORES)
    quantiles = np.quantile(mass, levels, axis=0, weights=weights, method="inverted_cdf").T
    # A giant outshines its companion, so the diagram adds nothing to the share of binaries.
    is_binary = np.where(kind < 0, to_thetas(points)[:, BINARIES, None], kind > 0)
    return on.mean(axis=0), quantiles, np.average(is_binary, axis=0, weights=weights)


def listed_mass(
    fit: DiagramFit, points: Floats, g_mag: Floats, membership: Floats, rng: np.random.Generator
) -> Floats:
    """Draws of the listed members' mass, with the companions that show.

    A member's mass is a dwarf's of its G, and at most the turn-off's, so it needs no colour.
    """
    known = np.isfinite(g_mag) & (membership > 0.01)
    observed = np.empty(len(points))
    for number, theta in enumerate(to_thetas(points)):
        curve = Curve.of(fit.grid, theta)
        with_companion = curve.shares * (1 + MASS_RATIOS)
        by_kind = [
            np.interp(-g_mag[known], np.maximum.accumulate(-each), curve.mass[STAGE == DWARF])
            for each in curve.g_mag[STAGE == DWARF].T
        ]
        mean = np.average(with_companion @ by_kind, weights=membership[known])
        observed[number] = mean * membership.sum()
    return observed * np.exp(MASS_ERROR * rng.standard_normal(len(points)))


TOO_FEW = (
    f"Fewer than {FEWEST_STARS} members have a good G and BP - RP, so no isochrone was fitted to "
    "them."
)
#: An age is not measured by fewer stars than this, or if its 95% interval spans more dex than this.
_ENOUGH_STARS, _WIDEST = 15, 1.5
#: Two ages fit if each has this share of the draws, with a gap of this many dex between them.
_RIVAL_SHARE, _GAP = 0.1, 0.3
#: An edge of the grid matters if the median lies within this many of the models' errors of it.
_NEAR_EDGE = 0.5
LEAST_ON_ISOCHRONE = 0.7
_MOST_TENSION = 3.0


@dataclass(frozen=True)
class DiagramFindings:
    """What isochrones made of a group; only their name and digest if it has too few stars."""

    models: str
    digest: str
    hyperpriors: dict[str, str] = field(default_factory=dict)
    #: By parameter: the models' systematic error; and the median and deviation without it.
    model_errors: dict[str, float] = field(default_factory=dict)
    preferred: dict[str, list[float]] = field(default_factory=dict)
    n_stars: int = 0
    n_rejected: int = 0
    age_is_measured: bool = False
    describes_diagram: bool = False
    bears_on_distance: bool = False
    binary_share: float | None = None
    extinction_spread: float | None = None


def describe_diagram(
    fit: DiagramFit, true: dict[int, Floats], result: DiagramResult, parallax: tuple[float, float]
) -> tuple[DiagramFindings, list[str]]:
    """What was found, and the cautions."""
    medians = np.median(to_thetas(fit.points), axis=0)
    names = {number: each.name for number, each in PARAMETERS.items()} | {MODULUS: "modulus"}
    errors = {
        name: round(
            float(model_error(number, medians[EXTINCTION if number == MODULUS else number])), 3
        )
        for number, name in names.items()
        if number == MODULUS or not fit.prior.is_fixed(number)
    }
    is_fixed = fit.prior.is_fixed(AGE)
    age_doubt = (
        _misfit(fit) or _no_turn_off(fit) or (None if is_fixed else _age_doubt(fit, true[AGE]))
    )
    described = DiagramFindings(
        fit.grid.models,
        fit.grid.digest,
        hyperpriors={
            names[n]: repr(each) for n, each in fit.prior.given.items() if each is not None
        },
        model_errors=errors,
        preferred={
            name: [float(medians[number]), float(fit.points[:, number].std())]
            for number, name in names.items()
        },
        n_stars=len(result.index),
        n_rejected=int(np.sum(result.on_isochrone < 0.5)),
        age_is_measured=is_fixed or not age_doubt,
        describes_diagram=not _misfit(fit),
        binary_share=round(float(medians[BINARIES]), 3),
        extinction_spread=round(float(medians[DUST]), 3),
    )
    # The reported metallicity leans on its prior, so an edge that it is far from cannot move it.
    medians[METALLICITY] = np.median(true.get(METALLICITY, medians[METALLICITY]))
    doubts = (
        age_doubt,
        _disagreement(fit, *fit.coupling.stars_parallax(*parallax)),
        *(_at_edge(fit, number, medians[number]) for number in PARAMETERS),
    )
    return described, [doubt for doubt in doubts if doubt]


def years(log_age: float) -> str:
    age = float(f"{10**log_age:.2g}")
    return f"{age / 1e9:g} Gyr" if age >= 1e9 else f"{age / 1e6:g} Myr"


def _age_doubt(fit: DiagramFit, true: Floats) -> str | None:
    remedy = Message("Add members, the brightest above all, or give {log_age} a hyper-prior.")
    ages = np.sort(fit.points[:, AGE])
    least = int(_RIVAL_SHARE * len(ages))
    # A few draws between two solutions do not join them.
    bridge = least // 5
    gaps = ages[least + bridge : -least] - ages[least : -least - bridge]
    if gaps.max() > _GAP:
        start = least + gaps.argmax()
        young, old = np.split(
            ages, [start + np.diff(ages[start : start + bridge + 1]).argmax() + 1]
        )
        return (
            f"Two ages fit the diagram, {years(np.median(young))} ({len(young) / len(ages):.0%}) "
            f"and {years(np.median(old))}, so quote neither alone. "
        ) + remedy
    low, high = np.quantile(true, [0.025, 0.975])
    span = f"any from {years(low)} to {years(high)} fits"
    if len(fit.stars.index) < _ENOUGH_STARS:
        return f"{len(fit.stars.index)} stars are too few to tell the age: {span}. " + remedy
    if high - low > _WIDEST:
        return f"The diagram has no clear turn-off to tell the age: {span}. " + remedy
    return None


def _no_turn_off(fit: DiagramFit) -> str | None:
    if fit.has_only_giants:
        return Message(
            "The list ends above the turn-off, so the isochrone rests on giants alone, which "
            "hardly tell the age. A spectroscopic {metallicity}, or a map's {extinction}, would "
            "check the distance."
        )
    if fit.has_only_dwarfs:
        return Message(
            "The list lacks the bright stars of the turn-off, so the age is only an upper limit. "
            "Add them, or give {log_age} a value."
        )
    return None


def _misfit(fit: DiagramFit) -> str | None:
    if fit.share_on_isochrone >= LEAST_ON_ISOCHRONE:
        return None
    return (
        f"The best isochrone describes only {fit.share_on_isochrone:.0%} of the diagram, so it "
        "gives no age and is left out of the distance. Look at the diagram for field stars, patchy "
        "dust or several ages."
    )


def _disagreement(fit: DiagramFit, parallax: float, error: float) -> str | None:
    own = 100 * 10 ** (-fit.points[:, MODULUS] / 5)
    of_models = np.log(10) / 5 * modulus_errors(fit.points) * np.maximum(own, parallax)
    tension = np.median((own - parallax) / np.hypot(error, of_models))
    if abs(tension) < _MOST_TENSION:
        return None
    return (
        f"The diagram and the parallax disagree by {abs(tension):.1f} sigma: the isochrone lies at "
        f"{1000 / np.median(own):.0f} pc, or {np.median(own):.3f} mas, and the parallax is "
        f"{parallax:.3f} ± {error:.3f} mas. Check the members, the zero point and the dust."
    )


def _at_edge(fit: DiagramFit, number: int, value: float) -> str | None:
    name, ends = PARAMETERS[number].name, fit.prior.axes[number].model[[0, -1]]
    if fit.prior.is_fixed(number):
        if fit.prior.given[number] is not None:
            return None
        return Message(
            "The isochrones have one {}, {:g}, so the intervals leave out its error. Give a grid "
            "with several, or confirm the value with {}.",
            Option(name),
            value,
            Option(name, float(f"{value:g}"), python=f"{name}={value:g}"),
        )
    near = np.abs(value - ends) < _NEAR_EDGE * model_error(number, value)
    if number == EXTINCTION:
        beyond = f"The extinction is near {MOST_EXTINCTION:g} mag, beyond which its law fails."
        return beyond if near[1] else None
    # No cluster is older than the Universe, wherever the grid ends.
    near[1] &= number == METALLICITY or ends[1] < PARAMETERS[AGE].upper
    if not near.any():
        return None
    return Message(
        "{} is at the edge of the isochrones' grid, {:.3g}, and may lie beyond it. Give isochrones "
        "that reach further.",
        Option(name),
        ends[near][0],
    )

"""What a diagram has measured, and the doubts of it."""

from dataclasses import dataclass, field

import numpy as np

from .._messages import Message, Option
from .._typing import Floats
from ..gaia.photometry import MOST_EXTINCTION
from .fitting import DiagramFit
from .likelihood import AGE, BINARIES, DUST, EXTINCTION, GIANT_OFFSET, METALLICITY, MODULUS, SPREAD
from .masses import DiagramResult
from .priors import gap_error, model_error, modulus_errors, to_thetas
from .request import PARAMETERS
from .stars import FEWEST_STARS

BINARY_FRACTION = "unresolved_binary_fraction"
#: The parameters that isochrones add to a fit.
OF_DIAGRAM = (*(each.name for each in PARAMETERS.values()), BINARY_FRACTION)
TOO_FEW = (
    f"Fewer than {FEWEST_STARS} members have a good G and BP - RP, so no isochrone was fitted to "
    "them."
)
#: An age is not measured by fewer stars than this, or if its 95% interval spans more dex than this.
_ENOUGH_STARS, _WIDEST = 15, 1.5
#: Two ages fit if each has this share of the draws, with a gap of this many dex between them.
_RIVAL_SHARE, _GAP = 0.1, 0.3
#: An edge of the grid matters if the median lies within the statistical error of it, plus this
#: many of the models' errors.
_NEAR_EDGE = 0.5
#: In dex: a gap in the grid's ages matters if it adds this error.
_GAP_ERROR = 0.04
#: The dust is not measured if its statistical error is over this many mag, plus this share of it.
_ROUGHEST_DUST = 0.25, 0.1
#: In mag: the same limit on the total error, for too few stars.
_ROUGHEST_FOR_FEW = 0.5
LEAST_ON_ISOCHRONE = 0.7
#: In standard deviations: of a disagreement, and of an offset in colour.
_MOST_TENSION, _MOST_OFFSET = 3.0, 3.5


@dataclass(frozen=True)
class DiagramFindings:
    """What isochrones made of a group; only their name and digest if it has too few stars."""

    models: str
    digest: str
    hyperpriors: dict[str, str] = field(default_factory=dict)
    #: By parameter: the part of its error that is the models'; and the median and the standard
    #: deviation of the value that they prefer.
    model_errors: dict[str, float] = field(default_factory=dict)
    preferred: dict[str, list[float]] = field(default_factory=dict)
    n_stars: int = 0
    n_rejected: int = 0
    age_is_measured: bool = False
    age_is_upper_limit: bool = False
    #: By parameter that is not measured, the reason.
    unmeasured: dict[str, str] = field(default_factory=dict)
    describes_diagram: bool = False
    bears_on_distance: bool = False
    binary_share: float | None = None
    extinction_spread: float | None = None
    age_spread: float | None = None
    #: In mag, the fit's median offsets in colour: the giants' further one, and that at each node.
    colour_offsets: list[float] = field(default_factory=list)
    #: In dex: the most that the grid's calibration takes from the models' ages.
    age_offset: float = 0.0


def describe_diagram(
    fit: DiagramFit,
    points: Floats,
    true: dict[int, Floats],
    result: DiagramResult,
    parallax: tuple[float, float],
) -> tuple[DiagramFindings, list[str]]:
    """What was found, and the cautions. The `true` values were drawn at these `points`."""
    medians, given = np.median(to_thetas(fit.points), axis=0), fit.prior.given
    names = {number: each.name for number, each in PARAMETERS.items()}
    errors = {
        name: _of_models(true[number], points[:, number])
        for number, name in names.items()
        if not fit.prior.is_fixed(number)
    }
    misfit = _misfit(fit)
    no_turn_off = None if fit.prior.is_known(AGE) else _no_turn_off(fit)
    age_doubt = no_turn_off or (None if fit.prior.is_fixed(AGE) else _age_doubt(fit, true[AGE]))
    dust_doubt = _dust_doubt(true[EXTINCTION], errors.get("extinction", 0.0))
    unmeasured = {
        names.get(number, BINARY_FRACTION): "the diagram adds little to the default prior"
        for number, share in fit.prior.diagram_shares(points, true).items()
        if share < 0.5
    }
    if age_doubt:
        unmeasured["log_age"] = "the list lacks the turn-off" if no_turn_off else "many ages fit"
    if len(result.index) < _ENOUGH_STARS and true[EXTINCTION].std() > _ROUGHEST_FOR_FEW:
        # A handful of giants can pass for hot stars behind much dust.
        dust_doubt = "So few stars do not tell the dust, nor therefore the masses."
        unmeasured["observed_mass"] = "too few stars"
    if dust_doubt:
        unmeasured["extinction"] = "the diagram cannot tell dust from age"
    described = DiagramFindings(
        fit.grid.models,
        fit.grid.digest,
        hyperpriors={
            names[n]: repr(float(true[n][0]) if each is None else each)
            for n, each in given.items()
            if each is not None or fit.prior.is_fixed(n)
        },
        model_errors=errors | {"modulus": round(float(np.median(modulus_errors(points))), 3)},
        preferred={
            name: [float(medians[number]), float(fit.points[:, number].std())]
            for number, name in (names | {MODULUS: "modulus"}).items()
        },
        n_stars=len(result.index),
        n_rejected=int(np.sum(result.on_isochrone < 0.5)),
        age_is_measured=fit.prior.is_fixed(AGE) or not (misfit or "log_age" in unmeasured),
        age_is_upper_limit=bool(no_turn_off and fit.has_only_dwarfs and not misfit),
        unmeasured=unmeasured,
        describes_diagram=not misfit,
        binary_share=round(float(medians[BINARIES]), 3),
        extinction_spread=round(float(medians[DUST]), 3),
        age_spread=round(float(medians[SPREAD]), 3),
        colour_offsets=np.median(fit.points[:, GIANT_OFFSET:], axis=0).round(3).tolist(),
        age_offset=fit.grid.calibration.age_offset,
    )
    # The reported metallicity leans on its prior, so an edge that it is far from cannot move it.
    medians[METALLICITY] = np.median(true[METALLICITY])
    doubts = (
        misfit or age_doubt,
        None if misfit else dust_doubt,
        None if misfit else _conflict(fit, points, true) or _poor_colours(fit),
        _disagreement(fit, *fit.coupling.stars_parallax(*parallax)),
        _gap(fit, true[AGE]),
        *(_at_edge(fit, number, medians[number]) for number in PARAMETERS),
    )
    return described, [doubt for doubt in doubts if doubt]


def _of_models(true: Floats, model: Floats) -> float:
    """The part of the true value's standard deviation that follows the models' error."""
    error = true - model
    return round(float(abs(np.cov(true, error, ddof=0)[0, 1]) / error.std()), 4)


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
    if len(fit.stars.index) < _ENOUGH_STARS and not fit.prior.is_known(AGE):
        return f"{len(fit.stars.index)} stars are too few to tell the age: {span}. " + remedy
    if high - low > _WIDEST:
        return f"The diagram has no clear turn-off to tell the age: {span}. " + remedy
    return None


def _dust_doubt(true: Floats, of_models: float) -> str | None:
    if true.var() - of_models**2 < np.polyval(_ROUGHEST_DUST[::-1], np.median(true)) ** 2:
        return None
    return Message(
        "The diagram hardly tells the dust: any A_V from {:.1f} to {:.1f} mag fits, which the "
        "errors of the age and the masses allow for. Add hot members, or give {extinction} a "
        "hyper-prior.",
        *np.quantile(true, [0.025, 0.975]),
    )


def _gap(fit: DiagramFit, true: Floats) -> str | None:
    errors, nodes = gap_error(fit.grid, true), fit.grid.log_ages
    if errors.mean() < _GAP_ERROR:
        return None
    after = np.searchsorted(nodes, true[errors.argmax()])
    return (
        f"The grid has a gap in age from {years(nodes[after - 1])} to {years(nodes[after])}, "
        "across which the isochrones are interpolated, and so are rough. Give isochrones in steps "
        "of at most 0.2 in log age."
    )


def _no_turn_off(fit: DiagramFit) -> str | None:
    if fit.has_only_giants:
        return Message(
            "The good colours end above the turn-off, so the isochrone rests on giants alone, "
            "which hardly tell the age. A spectroscopic {metallicity}, or a map's {extinction}, "
            "would check the distance."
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


def _conflict(fit: DiagramFit, points: Floats, true: dict[int, Floats]) -> str | None:
    """Whether a hyper-prior holds a parameter far from the isochrone that is fitted."""
    for number, parameter in PARAMETERS.items():
        given, own = np.median(true[number]), np.median(points[:, number])
        tension = abs(given - own) / model_error(fit.grid, number, np.array([given, own])).min()
        if fit.prior.is_known(number) and tension > _MOST_TENSION:
            return Message(
                "The diagram disagrees with the hyper-prior of {}: it is {:.2f}, but the other "
                "results are those of an isochrone with {:.2f}. Check it, or leave it out.",
                *(Option(parameter.name), given, own),
            )
    return None


def _poor_colours(fit: DiagramFit) -> str | None:
    offsets = fit.points[:, GIANT_OFFSET:]
    scores = np.abs(np.median(fit.prior.offsets(fit.points).scores(offsets), axis=0))
    if scores.max() < _MOST_OFFSET:
        return None
    largest = max(np.median(offsets, axis=0)[scores > 0], key=abs)
    return (
        f"The isochrone fits only with its colours moved by {largest:+.2f} mag, far more than "
        "models usually err. Check the photometry, the members, and any value that you gave."
    )


def _at_edge(fit: DiagramFit, number: int, value: float) -> str | None:
    name, ends = PARAMETERS[number].name, fit.prior.axes[number].model[[0, -1]]
    in_words = name.replace("_", " ")
    if fit.prior.is_fixed(number):
        if fit.prior.given[number] is not None:
            return None
        return Message(
            "The isochrones have one {}, {:g}, so it is assumed, and not measured. Give a grid "
            "with several, or confirm the value with {}.",
            in_words,
            value,
            Option(name, float(f"{value:g}"), python=f"{name}={value:g}"),
        )
    reach = (
        _NEAR_EDGE * model_error(fit.grid, number, np.array(value)) + fit.points[:, number].std()
    )
    near = np.abs(value - ends) < reach
    if number == EXTINCTION:
        beyond = f"The extinction is near {MOST_EXTINCTION:g} mag, beyond which its law fails."
        return beyond if near[1] else None
    # No cluster is older than the Universe, wherever the grid ends.
    near[1] &= number == METALLICITY or ends[1] < PARAMETERS[AGE].upper
    if not near.any():
        return None
    return (
        f"The {in_words} is at the edge of the isochrones' grid, {ends[near][0]:.3g}, and may lie "
        "beyond it. Give isochrones that reach further."
    )

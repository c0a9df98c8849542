"""A fit in words: the answers, the cautions, and then how it was made."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from .._messages import Message, Piece, message_of
from ..diagram.verdict import OF_DIAGRAM, DiagramFindings
from ..exceptions import InputError
from ..inference.model.posing import GROWING
from ..inference.posterior.diagnostics import MAX_RHAT, MIN_ESS
from ..inference.posterior.findings import doubts_of_all
from ..inference.posterior.record import Posterior
from ..members.motions import NO_RADIAL_VELOCITY, stated_once
from ..members.readings import reading_sentences
from ..members.selection import describe_limits
from .estimates import counted, estimate
from .predictive import misfit_doubt
from .quantities import age_in_years
from .view import GroupView

OK, NOT_CONVERGED, DOUBTFUL = "ok", "not converged", "doubtful: "
#: These answers come first, and the others in the order of their declaration.
_FIRST = ("Members", "Parallax", "Centre", "Galaxy", "Radius", "Mean", "Depth")
_MOST_OTHERS = 10
#: The units of the families' radii that are not lengths.
_IN_SCALES = dict.fromkeys(("tidal_radius", "halo_scale"), " × scale")
#: By parameter of the isochrones: the words for the models' systematic error in it.
_MODEL_ERRORS = {
    "log_age": "{:.2f} dex in age",
    "extinction": "{:.2f} mag in A_V",
    "metallicity": "{:.2f} in [M/H]",
    "modulus": "{:.2f} mag in distance modulus",
}

#: Labels and texts. A line that continues the one before has an empty label.
Lines = list[tuple[str, str]]


def report(view: GroupView, *, in_full: bool = False) -> Message:
    labelled = [f"  {label:<11} " + text for label, text in lines(view, in_full=in_full)]
    return Message.of([headline(view), *labelled], "\n")


def lines(view: GroupView, *, in_full: bool = False) -> Lines:
    """Those under the headline."""
    others = (view.posterior.model.search or {}).get("others", [])
    texts = [
        f"{other['n_members']:,} stars ({other['significance']:.0f} sigma): " + other["selector"]
        for other in others[:_MOST_OTHERS]
    ]
    if len(others) > _MOST_OTHERS:
        texts.append(f"and {len(others) - _MOST_OTHERS} weaker ones, in the fit's settings")
    sampling = [("Sampling", convergence(view.posterior))] * view.posterior.converged
    method = model_lines(view) + sampling if in_full else _in_brief(view)
    return answers(view) + cautions(view) + _labelled({"Also found": texts}) + method


def _labelled(texts: dict[str, list[str]]) -> Lines:
    return [
        ("" if number else label, text)
        for label, own in texts.items()
        for number, text in enumerate(filter(None, own))
    ]


def headline(view: GroupView) -> str:
    posterior, stars = view.posterior, counted(view.measurements.n_stars, "star")
    if view.is_overview:
        return f"{len(view.posteriors)} groups among {stars}"
    if posterior.outsiders is not None:
        stars = f"{round(posterior.membership.sum()):,} members of {stars}"
    if not view.has_cluster:
        return f"Distances of {stars} under a Galactic prior; no cluster distance"
    if parts := posterior.findings.blend_of:
        places = " and ".join(f"{count:,} near {distance:.3g} pc" for count, distance in parts)
        return f"No one distance: several groups among {stars}, {places}"
    if view.is_mixture and view["distance"].measured:
        # A mixture's mean distance may be where no star lies.
        places = " and ".join(
            f"{estimate(distance, 'pc')} ({np.median(share):.0%})"
            for distance, share in zip(*map(np.transpose, view.components), strict=True)
        )
        return f"Groups at {places} from {stars}"
    return f"Distance {view['distance']} from {stars}"


def answers(view: GroupView, *, only_headlines: bool = False) -> Lines:
    """The estimates' lines; or for a figure's header, the first line of each headline one."""
    if view.is_overview:
        return _group_lines(view)
    texts: dict[str, list[str]] = {label: [] for label in _FIRST}
    for each in view.estimates().values():
        own = each.sentences()[: int(each.quantity.is_headline) if only_headlines else None]
        texts.setdefault(each.quantity.line, []).extend(own)
    # A blend has neither one centre nor one radius.
    hidden = ("", "Centre", "Galaxy", "Radius") if view.posterior.findings.blend_of else ("",)
    return _labelled({label: own for label, own in texts.items() if label not in hidden})


def _group_lines(view: GroupView) -> Lines:
    """A line for each group; ``print(fit.group(i))`` has the rest."""
    rows = list(map(_group_cells, view.every_group()))
    columns = [[title, *(row[title] for row in rows)] for title in rows[0]]
    cells = [
        [text.ljust(max(map(len, each))) for text in each] for each in columns if any(each[1:])
    ]
    labels = ["Group", *map(str, range(len(rows)))]
    return [(label, "  ".join(row).rstrip()) for label, *row in zip(labels, *cells, strict=True)]


def _group_cells(view: GroupView) -> dict[str, str]:
    found = {name: each for name, each in view.estimates().items() if np.all(each.measured)}
    numbers = {name: each.number() for name, each in found.items()}
    medians = {name: np.median(each.draws, axis=0) for name, each in found.items()}
    is_beyond = (
        "half_number_radius" in found and view.census and view.census.reaches_beyond_footprint
    )
    return {
        "members": f"{found['n_members'].value_and_error[0]:,}",
        "distance [pc]": view["distance"].number(),
        "age": age_in_years(view["log_age"]) if view.has_isochrones else "",
        "log age": numbers.get("log_age", ""),
        "A_V [mag]": numbers.get("extinction", ""),
        "RA, Dec [deg]": f"{medians['ra']:.2f}, {medians['dec']:+.2f}",
        "proper motion [mas/yr]": ", ".join(f"{x:.2f}" for x in medians.get("proper_motion", ())),
        "radius [pc]": numbers.get("half_number_radius", "")
        + (", extrapolated beyond the footprint" if is_beyond else ""),
    }


def _doubts(view: GroupView) -> list[str]:
    """The first sentence of each: what is wrong, without the remedies that the warning gives."""
    if view.is_overview:
        return doubts_of_all(list(map(_doubts, view.every_group())))

    def find() -> list[str]:
        doubts = list(view.posterior.findings.doubts)
        doubts += [each.doubt for each in view.estimates().values() if each.doubt]
        # A saved fit of a user's family must print without the class that the check needs.
        with suppress(InputError):
            doubts += filter(None, [misfit_doubt(view)])
        return [Message.of(_first_sentence(doubt)) for doubt in doubts]

    return view.once("doubts", find)


def _first_sentence(doubt: str) -> Iterator[Piece]:
    for piece in message_of(doubt + " ").pieces:
        if isinstance(piece, str) and ". " in piece:
            yield piece.partition(". ")[0]
            return
        yield piece


def cautions(view: GroupView) -> Lines:
    lines = [] if view.posterior.converged else [("Sampling", convergence(view.posterior))]
    return lines + [("Caution", doubt) for doubt in _doubts(view)]


def status(view: GroupView) -> str:
    """The cautions, as a cell of a table."""
    if not view.posterior.converged:
        return NOT_CONVERGED
    return DOUBTFUL + Message.of(_doubts(view), "; ") if _doubts(view) else OK


def convergence(posterior: Posterior) -> str:
    chains, draws = posterior.sample_stats["diverging"].shape
    facts, count = [], posterior.divergences
    if posterior.diagnostics:
        rhat, ess = posterior.worst_diagnostics
        facts.append(f"R-hat {rhat:.3f}" + ("" if rhat <= MAX_RHAT else f" (limit {MAX_RHAT})"))
        facts.append(f"ESS {ess:.0f}" + ("" if ess >= MIN_ESS else f" (limit {MIN_ESS})"))
    facts.append(counted(count, "divergence") if count else "no divergences")
    verdict = "converged" if posterior.converged else "NOT CONVERGED, do not use"
    return f"{verdict}: {', '.join(facts)}; {chains} × {draws} draws"


def model_name(posterior: Posterior) -> str:
    model, added = posterior.model, posterior.run.added or ()
    is_implied = posterior.family._is_robust and model.field and model.error_tails
    parts = [part.label for part in posterior.parts if part.label and not is_implied]
    if model.velocity:
        parts.append(f"{model.velocity} velocities")
    return (
        f"{model.prior} prior"
        + (f" with {' and '.join(parts)}" if parts else "")
        + (f", plus your {', '.join(added)}" if added else "")
        + ("" if model.space == "distance" else f", in {model.space} space")
    )


def model_lines(view: GroupView) -> Lines:
    """The lines that say how the answers were reached."""
    posterior, choice, told = view.posterior, view.posterior.model.choice, _told_elsewhere(view)
    name, own = model_name(posterior), not view.is_overview
    texts = {
        "Model": [name + ", chosen because " + choice if choice else name],
        "Parameters": list(_parameters(view, told)) if own else [],
        "Outliers": [_outliers(posterior, told)],
        "Isochrones": _isochrones(posterior) if own else [],
    }
    return _labelled(texts | _data(view))


def _in_brief(view: GroupView) -> Lines:
    """The model, and of the data whatever a user should check or could settle."""
    posterior, data = view.posterior, _data(view)
    said, stars = posterior.findings.isochrones, view.measurements
    model = [model_name(posterior)] + ([f"{said.models} isochrones"] if said else [])
    zero_point = stars.provenance.get("zero_point", "").partition(", estimated")[0]
    covariance, left_out = stars.provenance.get("covariance"), len(stars.rejected_rows)
    facts = [
        *data["Release"],
        f"zero point {zero_point}" if zero_point else "",
        f"covariance {covariance}" if covariance else "",
        f"{counted(left_out, 'row')} left out" if left_out else "",
    ]
    unused = [] if view.has_motion else data["Motion data"]
    is_answer = not (view.is_overview or posterior.family._is_robust)
    return _labelled(
        {
            "Parameters": list(_parameters(view, _told_elsewhere(view))) if is_answer else [],
            "Selection": data["Selection"],
            "Model": ["; ".join(model + ["converged"] * posterior.converged)],
            "Data": [
                "; ".join(filter(None, facts)),
                *reading_sentences(stars),
                *("motions " + note for note in unused),
            ],
        }
    )


def _told_elsewhere(view: GroupView) -> set[str]:
    """The parameters that have other lines than "Parameters", or are left to `summary`."""
    posterior, is_brief = view.posterior, view.posterior.family._is_robust
    parts = [part for part in posterior.parts if is_brief or not part.is_listed]
    told = {name for part in parts for name in part.descriptions}
    told |= set(OF_DIAGRAM * view.has_isochrones)
    inferred = [
        "center_ra",
        "center_dec",
        "error_scale",
        *(GROWING if posterior.is_unbounded else ()),
    ]
    # The headline has a location that is simply the distance.
    location = view.parameters.get("location")
    if location and (location.unit, location.draws.ndim) == ("pc", 1):
        inferred.append("location")
    return told | (posterior.parameters.keys() & inferred)


def _parameters(view: GroupView, told: set[str]) -> Iterable[str]:
    for name, each in view.parameters.items():
        if name not in told:
            yield from (
                f"{label} = {part}{_IN_SCALES.get(name, '')}" for label, part in each.scalars(name)
            )
    for name, value in view.posterior.fixed.items():
        if name not in told:
            numbers = ", ".join(f"{number:.6g}" for number in np.ravel(value))
            unit = view.posterior.units[name] or _IN_SCALES.get(name, "").strip()
            yield f"{name} = {numbers} {unit}".rstrip() + " (fixed)"


def _outliers(posterior: Posterior, told: set[str]) -> str:
    """The medians of the shares that make a model robust; `summary` has their intervals."""
    medians = {name: np.median(each) for name, each in posterior.named.items() if name in told}
    return ", ".join(
        f"{medians[name]:.{int(not 0.01 <= medians[name] <= 0.9)}%} {phrase.format(**medians)}"
        for part in posterior.parts
        for name, phrase in part.outliers.items()
        if medians.get(name)
    )


def model_errors(said: DiagramFindings) -> str:
    return ", ".join(
        _MODEL_ERRORS[name].format(error)
        for name, error in said.model_errors.items()
        if name not in said.unmeasured and error >= 0.005
    )


def _isochrones(posterior: Posterior) -> list[str]:
    if not (said := posterior.findings.isochrones) or not said.describes_diagram:
        return []
    assert posterior.diagram is not None
    unused = len(np.setdiff1d(np.flatnonzero(posterior.membership > 0.5), posterior.diagram.index))
    return [
        f"{said.models}, fitted to {said.n_stars:,} members, with {said.n_rejected:,} off the "
        "isochrone" + (f"; {unused:,} more have no good colour" if unused else ""),
        f"the intervals include the models' errors: {model_errors(said)}",
    ]


def inferred_window(view: GroupView) -> str:
    """The soft window in parallax that was fitted, in words; empty if there is none."""
    offset, width = map(view.parameters.get, ("window_offset", "window_width"))
    return f"a soft window in parallax, {width} wide and {offset} off centre" if width else ""


def _data(view: GroupView) -> dict[str, list[str]]:
    stars, model = view.measurements, view.posterior.model
    said, notes, doubt = dict(stars.provenance), [], model.zero_point_doubt
    if factor := view.parameters.get("error_scale"):
        said["error_scale"] = f"{factor}, inferred"
    if stars.motions and view.has_motion:
        # The line on the motion counts the members that have a radial velocity.
        notes = stated_once(
            [n for n in stars.motions.notes if not n.startswith(NO_RADIAL_VELOCITY)]
        )
    elif stars.motions and stars.motions.problem and model.choice:
        notes = ["not used. " + stars.motions.problem]
    cut = view.kinematics.facts.inferred_cut if view.has_motion else None
    n_rejected = len(stars.rejected_rows)
    return {
        "Release": [said.get("release", "")],
        "Zero point": [
            said.get("zero_point", "")
            + (f"; taken as uncertain by ± {doubt:g} mas" if doubt else ""),
            *reading_sentences(stars),
        ],
        "Error scale": [said.get("error_scale", "")],
        "Covariance": [said.get("covariance", "")],
        "Systematics": [f"± {size:.2g} mas for {why}" for why, size in model.systematics.items()],
        "Motion data": notes,
        "Selection": [
            describe_limits(stars.limits) if stars.limits else "",
            f"G up to {said['faint_limit']:g} mag" if "faint_limit" in said else "",
            f"{window}, inferred and allowed for" if (window := inferred_window(view)) else "",
            f"possibly {cut}; allowed for" if cut else "",
        ],
        "Cone": ["{2:g} deg around RA {0:g}, Dec {1:g}".format(*stars.cone) if stars.cone else ""],
        "Left out": [f"{counted(n_rejected, 'row')} of the input" if n_rejected else ""],
    }

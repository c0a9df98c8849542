"""What the census measures: the size and shape on the sky, the mass, and the dynamics."""

from dataclasses import replace

import numpy as np

from ..._typing import Floats
from ...inference.posterior.findings import tidal_radius as tidal_radius_draws
from ...isochrones.mass_function import LEAST_MASS
from ...structure.census import GRAVITY, ROTATION, Masses
from ...structure.process import SEGREGATION, SLOPE
from ..estimates import Estimate, Quantity, error_of
from ..view import GroupView

#: With a larger share of the members outside the footprint, the profile's form would decide the
#: size and the mass, and the list gives only limits.
_MOST_OUTSIDE = 0.9
#: A larger share of the profile's stars in places where there are none could move the results.
_MOST_IN_VOIDS = 0.05
#: The largest errors of the logarithms of a radius and of a mass that are measured.
_ROUGHEST_RADIUS, _ROUGHEST_MASS = np.log(1.5), np.log(1.8)
#: A slope is measured if its posterior is narrower than this share of its prior.
_NARROWED = 0.8
#: For a Plummer sphere: G M / (σ² R), and the half-mass radius over R, which is that on the sky.
_VIRIAL, _DEPROJECTION = 32 / np.pi, 1.305
#: The relative error of the first, for other profiles and for segregation. It is assumed.
_VIRIAL_ERROR = 0.2
#: 1 pc / (km/s) in Myr.
_CROSSING = 0.977792
#: Two masses disagree if they differ by this factor, beyond twice their errors.
_DISAGREEING = 4.0


def _missing(view: GroupView, unit: str = "") -> Estimate:
    return Estimate(view.every_draw(0.0), unit, False)


def _is_known(view: GroupView, draws: Floats, roughest: float) -> bool:
    assert view.census is not None
    is_enough = view.census.share_outside < _MOST_OUTSIDE
    return is_enough and error_of(np.log(draws), tailed=True) < roughest


def _length(view: GroupView, angle: Estimate) -> Estimate:
    """An angle in radians as a length, which is neither a value nor a limit without a distance."""
    if not (distance := view["distance"]).measured:
        return Estimate(angle.draws * distance.draws, "pc", False)
    return replace(angle, draws=angle.draws * distance.draws, unit="pc")


def _within(view: GroupView) -> str:
    assert view.census is not None
    is_bound = view.census.masses and view.census.masses.is_bound
    return "within the Jacobi radius" if is_bound else "in the whole profile"


# The size and shape.


def _half_number(view: GroupView) -> Estimate:
    """In radians."""
    if not (census := view.census):
        return _missing(view)
    if not _is_known(view, census.radius, _ROUGHEST_RADIUS):
        reason = "the list holds too little of the cluster for a half-number radius"
        return Estimate(np.minimum(census.radius, census.counts.size), "", False, "lower", reason)
    outside = f"the profile puts {census.share_outside:.0%} of the members outside"
    notes = []
    if census.reaches_beyond_footprint:
        notes.append(f"it reaches beyond the list's footprint, and is extrapolated: {outside}")
    elif census.is_cut:
        notes.append(f"{outside} the list's footprint, and they are allowed for")
    wording = "{}, the half-number radius on the sky"
    if census.masses:
        wording += f", for G < {census.counts.magnitudes[-1]:.1f} {_within(view)}"
    return Estimate(census.radius, wording=wording, notes=tuple(notes))


@Quantity(
    "Projected radius that holds half of the members as bright as the listed",
    "Half-number radius",
    "r_{50}",
    line="Radius",
    is_headline=True,
    table="structure",
    is_tailed=True,
    follows_profile=True,
)
def half_number_radius(view: GroupView) -> Estimate:
    return _length(view, _half_number(view))


@Quantity(
    "Angle on the sky that holds half of the members as bright as the listed",
    "Half-number angle",
    r"\theta_{50}",
    line="Radius",
    is_headline=True,
    table="structure",
    is_tailed=True,
    follows_profile=True,
)
def half_number_angle(view: GroupView) -> Estimate:
    angle = _half_number(view)
    method = (
        "We measured the size and shape on the sky by fitting an elliptical {eff} profile with a "
        "soft edge to the members' counts, allowing for the area that the data cover and for the "
        "stars lost to crowding."
    )
    found = replace(angle, draws=60 * np.degrees(angle.draws), unit="arcmin", method=method)
    if view.census and (share := view.census.share_in_voids) > _MOST_IN_VOIDS:
        doubt = (
            f"The list has gaps or clumps: {share:.0%} of the profile's stars fall where it has "
            "none, which could move the radii, the shape and any total mass"
        )
        found = replace(found, doubt=doubt)
    return replace(found, wording="") if view["distance"].measured else found


@Quantity(
    "Projected radius at which the density falls to half",
    "Core radius",
    "r_c",
    line="Radius",
    table="structure",
    is_tailed=True,
)
def core_radius(view: GroupView) -> Estimate:
    if not (census := view.census):
        return _missing(view, "pc")
    is_known = _is_known(view, census.core_radius, _ROUGHEST_RADIUS)
    return _length(view, Estimate(census.core_radius, "", is_known, wording="core radius {}"))


def _of_profile(view: GroupView, name: str, unit: str = "", wording: str = "") -> Estimate:
    if not view["half_number_angle"].measured:
        return _missing(view, unit)
    return Estimate(getattr(view.census, name), unit, wording=wording)


@Quantity(
    "Ellipticity on the sky, 1 - b/a", "Ellipticity", "1-b/a", line="Radius", table="structure"
)
def ellipticity(view: GroupView) -> Estimate:
    wording = f"ellipticity {{}}, along {view['position_angle']} east of north"
    return _of_profile(
        view, "ellipticity", "", wording if view.census and view.census.is_elongated else ""
    )


@Quantity(
    "Position angle of the major axis, east of north",
    "Position angle",
    r"\mathrm{PA}",
    table="structure",
)
def position_angle(view: GroupView) -> Estimate:
    return _of_profile(view, "position_angle", "deg")


@Quantity(
    "King's tidal radius; without a unit, over the core radius",
    "Tidal radius",
    "r_t",
    line="Radius",
    table="structure",
    has_interval=True,
    is_tailed=True,
)
def tidal_radius(view: GroupView) -> Estimate | None:
    if (draws := tidal_radius_draws(view.posterior)) is None:
        return None
    return Estimate(draws, "pc", view["distance"].measured, wording="tidal radius {}")


# The mass and the dynamics.


@Quantity(
    "Mass of the members in the list",
    "Mass of the listed members",
    r"M_\mathrm{obs}",
    line="Mass",
    table="structure",
    needs="has_isochrones",
    has_interval=True,
    is_tailed=True,
)
def observed_mass(view: GroupView) -> Estimate:
    diagram = view.posterior.diagram
    draws = diagram.observed_mass if diagram else view.every_draw(0.0)
    found = view.posterior.findings
    said = found.isochrones
    assert said is not None
    is_known = said.describes_diagram and "observed_mass" not in said.unmeasured
    is_known = is_known and view["distance"].measured and not found.blend_of
    return Estimate(draws, "solMass", is_known, wording="{} in the list")


@Quantity(
    "Present mass in stars within the Jacobi radius; if unbound, in all",
    r"Total mass (within $r_J$ if bound)",
    r"M_\mathrm{tot}",
    line="Mass",
    table="structure",
    needs="has_isochrones",
    has_interval=True,
    is_tailed=True,
    follows_profile=True,
)
def total_mass(view: GroupView) -> Estimate:
    census, listed = view.census, view["observed_mass"]
    if not (census and (masses := census.masses)):
        if not listed.measured:
            return _missing(view, "solMass")
        reason = "the stars show no profile on the sky, from which to complete the list"
        return Estimate(listed.draws, "solMass", False, "lower", reason)
    found = Estimate(
        masses.total,
        "solMass",
        wording=f"{{}} in stars {_within(view)}",
        method=f"The total mass is that of the stars above {LEAST_MASS} solar masses "
        f"{_within(view)}, with their unresolved companions and without remnants. It comes from "
        "one fit of their number, profile and mass function, a broken power law whose slopes have "
        "priors round those of {kroupa2001} that are flatter and wider for an old cluster.",
    )
    if view["half_number_angle"].measured and _is_known(view, masses.total, _ROUGHEST_MASS):
        return found
    least = masses.total * census.shares_inside
    reason = "the list holds too little of the cluster for a total"
    return replace(found, draws=least, measured=False, bound="lower", reason=reason)


@Quantity(
    "Radius at which the Galaxy's tide takes over",
    "Jacobi radius",
    "r_J",
    line="Radius",
    table="structure",
    needs="has_isochrones",
    is_tailed=True,
    follows_profile=True,
)
def jacobi_radius(view: GroupView) -> Estimate:
    if not (view.census and (masses := view.census.masses) and view["half_number_angle"].measured):
        return _missing(view, "pc")
    # It goes as the cube root of the mass, so it may be known where that is not.
    reason = "the stars' own gravity does not bind the group against the Galaxy's tide"
    found = Estimate(masses.jacobi_radius, "", masses.is_bound, reason=reason)
    method = (
        "The Jacobi radius is that of a circular orbit in a Galaxy that rotates at "
        f"{ROTATION:g} km/s."
    )
    return _length(view, replace(found, wording="Jacobi radius {}", method=method))


def _slope(view: GroupView, name: str, coordinate: int, wording: str) -> Estimate:
    if not (view.census and view.census.masses):
        return _missing(view)
    is_known = view.census.narrowing(coordinate) < _NARROWED
    return Estimate(getattr(view.census, name), "", is_known, wording=wording)


@Quantity(
    "Slope of the mass function above 0.5 Msun; Salpeter's is 2.35",
    "Slope of the mass function",
    r"\alpha_\mathrm{MF}",
    line="Mass",
    table="structure",
    needs="has_isochrones",
)
def mass_slope(view: GroupView) -> Estimate:
    return _slope(view, "mass_slope", SLOPE, "slope {} above 0.5 Msun, where Salpeter's is 2.35")


@Quantity(
    "Slope of ln(radius) on ln(mass); negative if heavy stars lie further in",
    "Mass segregation",
    r"d\ln r/d\ln m",
    line="Dynamics",
    table="structure",
    needs="has_isochrones",
)
def mass_segregation(view: GroupView) -> Estimate:
    wording = "mass segregation {}, the slope of ln(radius) on ln(mass)"
    method = "We give the mass segregation as the slope of ln(radius) on ln(mass)."
    return replace(_slope(view, "mass_segregation", SEGREGATION, wording), method=method)


def _bound_masses(view: GroupView) -> Masses | None:
    """None unless the group is bound, and its mass is measured."""
    is_known = view["jacobi_radius"].measured and view["total_mass"].measured
    return view.census.masses if view.census and is_known else None


@Quantity(
    "Relaxation time at the half-mass radius",
    "Relaxation time",
    r"t_\mathrm{rh}",
    line="Dynamics",
    table="structure",
    needs="has_isochrones",
    is_tailed=True,
    follows_profile=True,
)
def relaxation_time(view: GroupView) -> Estimate:
    if not (masses := _bound_masses(view)):
        return _missing(view, "Myr")
    mass, count = masses.total, masses.n_stars
    radius = _DEPROJECTION * masses.half_mass_radius * view.draws("distance")
    # Spitzer's (1987) formula, with the Coulomb logarithm of Giersz & Heggie (1994).
    crossing = _CROSSING * np.sqrt(radius**3 / (GRAVITY * mass))
    draws = 0.138 * count / np.maximum(np.log(0.11 * count), 1) * crossing
    method = "The relaxation time is Spitzer's, with a Coulomb logarithm of ln(0.11 N)."
    return Estimate(
        draws, "Myr", wording="relaxation time {} at the half-mass radius", method=method
    )


@Quantity(
    "Mass that the velocity dispersion implies in virial equilibrium",
    "Virial mass",
    r"M_\mathrm{vir}",
    line="Dynamics",
    table="structure",
    needs="has_isochrones",
    is_tailed=True,
    follows_profile=True,
)
def virial_mass(view: GroupView) -> Estimate:
    if not (view.has_motion and view.census and (masses := _bound_masses(view))):
        return _missing(view, "solMass")
    radius = masses.half_mass_radius * view.draws("distance")
    across = [each for _, each in view.kinematics.dispersion("sky").scalars()][:2]
    factor = _VIRIAL * np.exp(_VIRIAL_ERROR * view.census.noise("virial"))
    draws = factor * np.mean([each.draws**2 for each in across], axis=0) * radius / GRAVITY
    if not all(each.measured or each.bound for each in across):
        return _missing(view, "solMass")
    is_measured = all(each.measured for each in across)
    low, high = np.quantile(draws / view.draws("total_mass"), [0.025, 0.975])
    doubt = ""
    if (is_measured and low > _DISAGREEING) or high < 1 / _DISAGREEING:
        ratio = f"over {low:.2g}" if low > 1 else f"under {high:.2g}"
        doubt = (
            f"The virial mass is {ratio} times the counted total mass, so one of them does not "
            "hold, or the cluster is not in equilibrium"
        )
    method = (
        "The virial mass is that of a Plummer sphere with the same half-mass radius on the sky, "
        f"and includes an error of {_VIRIAL_ERROR:.0%} for that form."
    )
    found = Estimate(draws, "solMass", wording="virial mass {}", doubt=doubt, method=method)
    return (
        found
        if is_measured
        else replace(found, measured=False, bound="upper", reason="not resolved")
    )

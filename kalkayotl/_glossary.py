"""What each column of our tables means. The texts are ASCII, as machine-readable tables need."""

import re
from collections.abc import Mapping
from typing import Any, TypeVar

from astropy.table import Table

_Table = TypeVar("_Table", bound=Table)

_OF_ANY = {
    "group": "Number of the group, from 0 for the largest",
    "distance_is_lower_limit": "Whether the data bound the distance only from below",
    "converged": "Whether the sampler's chains converged",
}

#: For tables with a row for each star. The reader of member lists goes by descriptions too, so
#: these must not suggest a correction or a frame that the values lack.
OF_STARS = _OF_ANY | {
    "source_id": "Identifier of the star",
    "row": "Row in the input, from 0",
    "reason": "Why the row was left out",
    "ra": "Right ascension, ICRS",
    "dec": "Declination, ICRS",
    "parallax": "Parallax as in the input",
    "parallax_error": "Standard error of parallax, as used",
    "zero_point": "Zero point that the fit subtracts from parallax",
    "zero_point_error": "Error that all stars share, as the list may be corrected already",
    "error_scale": "Factor by which the formal errors were multiplied",
    "pmra": "Observed proper motion in right ascension, times cos(dec), as used",
    "pmdec": "Observed proper motion in declination, as used",
    "radial_velocity": "Observed radial velocity, as used",
    "parallax_pmra_corr": "Correlation of the errors of parallax and pmra",
    "parallax_pmdec_corr": "Correlation of the errors of parallax and pmdec",
    "pmra_pmdec_corr": "Correlation of the errors of pmra and pmdec",
    "phot_g_mean_mag": "G magnitude",
    "bp_rp": "BP - RP colour",
    "ruwe": "Renormalised unit weight error",
    "ref_epoch": "Epoch of the position",
    "distance": "Distance of the star",
    "membership": "Probability of being a member",
    "tail_probability": "Probability of being a member with far larger errors than stated",
    "group": "Most probable group, from 0 for the largest; none for a field star",
    "group_probability": "Probability of being a member of the most probable group",
    **{axis: f"Heliocentric position along the ICRS {axis} axis" for axis in "xyz"},
    **{f"v{axis}": f"Heliocentric velocity along the ICRS {axis} axis" for axis in "xyz"},
    "distance_modulus": "Distance modulus",
    "absolute_magnitude": "Absolute G magnitude, with the extinction left in",
    "pm_ra_cosdec": "Inferred proper motion in right ascension, times cos(dec)",
    "pm_dec": "Inferred proper motion in declination",
    "predicted_radial_velocity": "Radial velocity that the cluster's motion predicts",
    "mass": "Initial mass on the isochrone; of a binary, the primary's",
    "binary_probability": "Probability of being an unresolved binary, from the photometry",
}

#: For tables of a cluster's values, and for catalogues of clusters.
OF_CLUSTERS = _OF_ANY | {
    "statistic": "Which statistic of the posterior the row holds",
    "n_stars": "Number of usable stars, the field's included",
    "n_members": "Number of members in the list, as the sum of their probabilities",
    **dict.fromkeys(("ra", "center_ra"), "Right ascension of the centre, ICRS"),
    **dict.fromkeys(("dec", "center_dec"), "Declination of the centre, ICRS"),
    "parallax": "Parallax of the cluster, corrected for the zero point",
    "distance": "Distance of the cluster",
    "location": "Distance of the centre; for a fit in parallax space, its parallax",
    "scale": "Size parameter of the family",
    "depth": "Half the range of distances that holds the central 68% of the members",
    "depth_is_upper_limit": "Whether the data bound the depth only from above",
    "tidal_radius": "King's tidal radius; without a unit, over the core radius",
    "gamma": "Slope of the EFF profile",
    "weights": "Share of the stars in each component of the mixture",
    "alpha": "Exponent alpha of the generalised gamma prior",
    "beta": "Exponent beta of the generalised gamma prior",
    "degrees_of_freedom": "Degrees of freedom of the Student-t profile",
    "halo_fraction": "Share of the members in the halo",
    "halo_scale": "Size of the halo over that of the core",
    "axes": "Semi-axes of the ellipsoid, the longest first",
    "major_axis_ra": "Right ascension towards which the longest axis points",
    "major_axis_dec": "Declination towards which the longest axis points",
    "group_fraction": "Share of all the groups' members in this one",
    "raw_probability": "Probability that the list's zero point had not been applied already",
    "field_fraction": "Share of field stars",
    "field_location": "Typical distance of the field stars",
    "field_width": "Spread of the field stars in ln(distance)",
    "error_scale": "Factor on the formal astrometric errors",
    "tail_fraction": "Share of the members with far larger errors than stated",
    "tail_scale": "Factor on the errors of those members",
    "tail_ruwe_slope": "Rise of the log odds of such errors with ln(RUWE)",
    **dict.fromkeys(
        ("pmra", "pm_ra_cosdec"), "Proper motion of the centre in right ascension, times cos(dec)"
    ),
    **dict.fromkeys(("pmdec", "pm_dec"), "Proper motion of the centre in declination"),
    "radial_velocity": "Radial velocity of the centre",
    "velocity": "Heliocentric Cartesian velocity of the centre",
    "dispersion": "Velocity dispersion along one axis",
    "dispersion_east": "Velocity dispersion towards the east",
    "dispersion_north": "Velocity dispersion towards the north",
    "dispersion_radial": "Velocity dispersion along the line of sight",
    "dispersion_correlation": "Correlations of the velocities' components: xy, xz and yz",
    "gradient": "Change of each velocity component (first index) along each axis (second)",
    "sky_expansion": "Rate of expansion in the plane of the sky",
    "expansion": "Rate of expansion in three dimensions",
    "expansion_age": "Inverse of the rate of expansion, along Z only if the group is young",
    "rotation": "Angular velocity about each axis",
    "wide_fraction": "Share of the members with a wider velocity dispersion",
    "wide_scale": "Factor on the dispersion of those members",
    "rv_tail_fraction": "Share of the radial velocities in heavy tails",
    "binary_scale": "Width of those tails",
    "frame": "Axes of the vectors and tensors",
    "radial_velocity_from": "What measures the motion along the line of sight",
    "expansion_age_from": "The rate from which expansion_age comes",
    "half_number_radius": "Projected radius that holds half of the members",
    "half_number_angle": "Angle on the sky that holds half of the members",
    "ellipticity": "Ellipticity on the sky, 1 - b/a",
    "position_angle": "Position angle of the major axis, east of north",
    "radius_reaches_beyond_footprint": "Whether the radius is extrapolated beyond the list",
    "log_age": "Decimal logarithm of the age in years",
    "extinction": "Extinction A_V",
    "metallicity": "Metallicity, M/H",
    "observed_mass": "Mass of the members in the list",
    "total_mass": "Mass of the whole cluster, for Kroupa's mass function",
    "model": "Family that was fitted",
    "status": "Either ok, or what went wrong or is doubtful",
    "warnings": "What a fit of this cluster alone would have warned of",
    "seed": "Seed that repeats the fit",
}

#: Outliers among the draws would set these quantities' standard deviations.
TAILED = (
    *("half_number_radius", "half_number_angle", "tidal_radius"),
    *("expansion_age", "observed_mass", "total_mass"),
)

_SUFFIXES = {
    "_error": "Standard error of {name}",
    "_std": "Standard deviation of {name}",
    "_lower": "Lower end of the {interval}interval of {name}",
    "_upper": "Upper end of the {interval}interval of {name}",
    "_lower_limit": "Lower limit of {name}, at 95%",
    "_upper_limit": "Upper limit of {name}, at 95%",
}
_COMPONENT = re.compile(r"(.+?)((?:_\d+)+)")


def described(table: _Table, glossary: Mapping[str, str]) -> _Table:
    """The same table, in which every column has a description."""
    interval = f"{100 * table.meta['interval']:g}% " if "interval" in table.meta else ""
    for name, column in table.columns.items():
        column.info.description = column.info.description or _meaning(name, glossary, interval)
    return table


def of_component(description: str, index: Any) -> str:
    return f"{description}; entry {', '.join(map(str, index))}"


def _meaning(name: str, glossary: Mapping[str, str], interval: str) -> str:
    if name in glossary:
        return glossary[name]
    for suffix, template in _SUFFIXES.items():
        if (stem := name.removesuffix(suffix)) != name:
            if suffix == "_error" and stem in TAILED:
                return f"Half the central 68% range of {stem}"
            return template.format(name=stem, interval=interval)
    if found := _COMPONENT.fullmatch(name):
        return of_component(_meaning(found[1], glossary, interval), found[2].split("_")[1:])
    return f"Your parameter {name}"

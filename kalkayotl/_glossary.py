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
    "completeness": "Chance that a member of this magnitude, at this place, is in the list",
    "mass": "Initial mass on the isochrone; of a binary, the primary's",
    "binary_probability": "Probability of being an unresolved binary, from the photometry",
    "mass_ratio": "Median mass ratio of an unresolved binary; 0 if no companion shows",
    "kind": "What the star's place in the colour-magnitude diagram makes it",
}

#: For tables of a cluster's values, and for catalogues of clusters. The results add the columns of
#: the quantities that they declare, and of the models' parameters.
OF_CLUSTERS = _OF_ANY | {
    "statistic": "Which statistic of the posterior the row holds",
    "group_fraction": "Share of all the groups' members in this one",
    "n_stars": "Number of usable stars, the field's included",
    "pm_ra_cosdec": "Proper motion of the centre in right ascension, times cos(dec)",
    "pm_dec": "Proper motion of the centre in declination",
    "depth_is_upper_limit": "Whether the data bound the depth only from above",
    "radius_reaches_beyond_footprint": "Whether the radius is extrapolated beyond the list",
    "raw_probability": "Probability that the list's zero point had not been applied already",
    "frame": "Axes of the vectors and tensors",
    "radial_velocity_from": "What measures the motion along the line of sight",
    "expansion_age_from": "The rate from which expansion_age comes",
    "model": "Family that was fitted",
    "status": "Either ok, or what went wrong or is doubtful",
    "warnings": "What a fit of this cluster alone would have warned of",
    "seed": "Seed that repeats the fit",
}

_SUFFIXES = {
    "_error": "Standard error of {name}",
    "_error_statistical": "Standard error of {name}, without the models' systematic error",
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
            return template.format(name=stem, interval=interval)
    if found := _COMPONENT.fullmatch(name):
        return of_component(_meaning(found[1], glossary, interval), found[2].split("_")[1:])
    return f"Your parameter {name}"

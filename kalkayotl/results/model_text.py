"""What the results say of particular families, terms and parameters. No renderer names them.

In a sentence, ``{king}`` names that work of `methods.WORKS`, and ``{king:()}`` puts it in brackets.
"""

#: By family: what it takes the stars to follow. A user's own is called by its name.
FAMILIES = {
    "uniform": "a uniform distribution",
    "gaussian": "a Gaussian distribution",
    "king": "the profile of {king}",
    "eff": "the profile of {eff}",
    "cauchy": "a Cauchy distribution",
    "plummer": "the profile of {plummer}",
    "gmm": "a mixture of Gaussians",
    "gaussian3d": "a spherical Gaussian",
    "plummer3d": "a Plummer sphere {plummer:()}",
    "king3d": "a King sphere {king:()}",
    "ellipsoid": "a triaxial Gaussian",
    "student3d": "a triaxial Student's t distribution",
    "concentric": "concentric triaxial Gaussians for a core and a halo",
    "robust": "a Plummer sphere {plummer:()}, normalised along each star's line of sight",
    "edsd": "the exponentially decreasing space density prior of {edsd}",
    "ggd": "the generalised gamma prior of {ggd}",
}
#: By field of `ModelSettings`: the term's name, and what the likelihood then allows for.
TERMS = {
    "field": ("field stars", "contamination by field stars"),
    "error_tails": ("error tails", "a fraction of members with underestimated errors"),
}
#: The families that have all those terms by default, so that their names imply them.
WITH_ALL_TERMS = ("robust",)

#: By parameter: its column's description, unless `quantities.py` declares one of that name.
DESCRIPTIONS = {
    "center_ra": "Right ascension of the centre, ICRS",
    "center_dec": "Declination of the centre, ICRS",
    "location": "Distance of the centre; for a fit in parallax space, its parallax",
    "scale": "Size parameter of the family",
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
    "field_fraction": "Share of field stars",
    "field_location": "Typical distance of the field stars",
    "field_width": "Spread of the field stars in ln(distance)",
    "error_scale": "Factor on the formal astrometric errors",
    "tail_fraction": "Share of the members with far larger errors than stated",
    "tail_scale": "Factor on the errors of those members",
    "tail_ruwe_slope": "Rise of the log odds of such errors with ln(RUWE)",
    "dispersion_correlation": "Correlations of the velocities' components: xy, xz and yz",
    "gradient": "Change of each velocity component (first index) along each axis (second)",
    "wide_fraction": "Share of the members with a wider velocity dispersion",
    "wide_scale": "Factor on the dispersion of those members",
    "rv_tail_fraction": "Share of the radial velocities in heavy tails",
    "binary_scale": "Width of those tails",
}
#: By parameter: the names of its own dimensions. A user's variable gets ArviZ's usual ones.
DIMENSIONS = {
    **dict.fromkeys(("location", "scale", "weights"), ("component",)),
    **dict.fromkeys(("axes", "halo_axes", "velocity", "dispersion"), ("axis",)),
    "dispersion_correlation": ("axis_pair",),
    "gradient": ("axis", "along"),
}
#: The distance, the parameters that grow with it, and one whose hyper-prior is centred on it.
GROWING = ("location", "scale", "axes", "velocity", "dispersion", "field_location")

#: By family, "motion" or "isochrones": the parameters that the printout gives on other lines than
#: "Parameters", or leaves to `summary`. Those under "inferred" are left out unless they are fixed.
TOLD_ELSEWHERE = {
    "inferred": ("center_ra", "center_dec", "error_scale"),
    "robust": (
        *("location", "scale", "center_ra", "center_dec", "error_scale"),
        *("field_fraction", "field_location", "field_width"),
        *("tail_fraction", "tail_scale", "tail_ruwe_slope"),
    ),
    "motion": (
        *("velocity", "dispersion", "dispersion_correlation", "gradient"),
        *("wide_fraction", "wide_scale", "rv_tail_fraction", "binary_scale"),
    ),
    "isochrones": ("log_age", "extinction", "metallicity"),
}
#: By share of outliers: its words on the printout's line for them, with other parameters' medians.
OUTLIERS = {
    "field_fraction": "field stars",
    "tail_fraction": "with errors × {tail_scale:.1f}",
    "wide_fraction": "with dispersion × {wide_scale:.1f}",
    "rv_tail_fraction": "of radial velocities in heavy tails",
}
#: By parameter of a velocity model: what the methods paragraph says that a fit with it included.
MOTION_OUTLIERS = {
    "wide_scale": "a broader component for kinematic outliers",
    "binary_scale": "heavy tails in radial velocity for unresolved binaries",
}
#: By parameter of the isochrones: the words for the models' systematic error in it.
MODEL_ERRORS = {
    "log_age": "{:.2f} dex in age",
    "extinction": "{:.2f} mag in A_V",
    "metallicity": "{:.2f} in [M/H]",
    "modulus": "{:.2f} mag in distance modulus",
}

"""The names that a user's own parameter cannot have."""

from ...exceptions import InputError
from ..populations import field, line
from ..terms import motion, noise, tails

#: Results recognise a model by these, so even a model that lacks one cannot lend its name. The
#: set may not grow, since users' programs have been free to use every other name.
_TAKEN = frozenset(
    (
        *(
            each.name
            for part in (
                line.LineCluster,
                field.FieldPopulation,
                noise.Noise,
                tails.Tails,
                motion.Motion,
            )
            for each in part.declared
            if each.is_reported
        ),
        *("distance", "depth", "center", "center_ra", "center_dec", "center_east", "center_north"),
        *("axes", "major_axis_ra", "major_axis_dec", "field_modes", "field_prior"),
        *("dispersion_correlation", "dispersion_log_shape", "mean_dispersion", "local_gradient"),
        *("values", "amplitudes", "parallaxes", "error_field", "stars", "statistic"),
        *("chain", "draw", "row", "component", "axis", "axis_pair", "along"),
    )
)


def check_free_name(name: str, label: str) -> None:
    if name in _TAKEN:
        raise InputError(f"{label} has a name that the results use; rename it.")
    if "/" in name:
        raise InputError(f"{label} has a slash in its name, which a saved fit cannot hold.")

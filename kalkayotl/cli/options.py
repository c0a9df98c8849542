"""From parsed flags to the library's arguments."""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

import astropy.units as u

from ..exceptions import InputError
from ..members import read_members
from ..members.selection import CUT_UNITS
from .values import is_hyperprior, is_quantity, parse_in, parse_quantity, parse_setting

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

    from ..priors import ErrorTails, Field, Prior

_LENGTHS = ("location", "scale")
_NUMBERS: tuple[str, ...] = ("tidal_radius", "gamma", "weights", "alpha", "beta", "axis_ratios")
_NUMBERS += ("degrees_of_freedom", "halo_fraction", "halo_scale")
_SAMPLING = ("draws", "tune", "chains", "cores", "target_accept", "sampler", "parametrization")


def members(arguments: Namespace) -> Any:
    """The member list, as a path unless reading it needs options."""
    if arguments.table is None and arguments.encoding is None:
        return arguments.file
    return read_members(arguments.file, by=getattr(arguments, "by", None), **reading(arguments))


def reading(arguments: Namespace) -> dict[str, Any]:
    """Those keywords of `~kalkayotl.read_members` that were given."""
    table = arguments.table
    table = int(table) if table is not None and table.isdecimal() else table
    given = {"table": table, "encoding": arguments.encoding}
    return {name: value for name, value in given.items() if value is not None}


def data_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords of `~kalkayotl.ClusterDistance`."""
    zero_point, covariance = arguments.zero_point, arguments.covariance
    if is_quantity(zero_point):
        zero_point = parse_quantity(zero_point, None, "--zero-point")
    elif zero_point.lower() == "none":
        zero_point = 0.0
    error_scale = arguments.error_scale
    if error_scale is not None and (is_quantity(error_scale) or is_hyperprior(error_scale)):
        error_scale = parse_setting(error_scale, None, "--error-scale")
    options = {
        "columns": dict(map(_column, arguments.column)),
        "release": arguments.release,
        "zero_point": zero_point,
        "covariance": None if covariance.lower() == "none" else covariance,
        "error_scale": error_scale,
        "min_membership": arguments.min_membership,
    }
    if arguments.no_motion_corrections:
        options["motion_corrections"] = False
    if hasattr(arguments, "error_tails") and (tails := _error_tails(arguments)) is not None:
        options["error_tails"] = tails
    for column, unit in CUT_UNITS.items():
        name = f"{column}_range"
        if texts := getattr(arguments, name):
            options[name] = tuple(
                None if text.lower() == "none" else parse_quantity(text, unit, _flag(name))
                for text in texts
            )
    if arguments.cone:
        *place, radius = arguments.cone
        options["cone"] = position(place, "--cone"), parse_quantity(radius, u.deg, "--cone")
    return options


def _error_tails(arguments: Namespace) -> "ErrorTails | bool | None":
    from ..priors import ErrorTails

    settings = {
        name: parse_setting(text, None, f"--tail-{name}")
        for name in ("fraction", "scale")
        if (text := getattr(arguments, f"tail_{name}")) is not None
    }
    if settings and arguments.error_tails is False:
        raise InputError(f"--tail-{min(settings)} does not go with --no-error-tails.")
    return ErrorTails(**settings) if settings else arguments.error_tails


def _column(text: str) -> tuple[str, str]:
    role, equals, name = text.partition("=")
    if not equals:
        raise InputError(f"--column needs ROLE=NAME, such as parallax=Plx_1, not {text!r}.")
    return role.strip(), name


def position(texts: list[str], flag: str) -> "SkyCoord":
    from astropy.coordinates import SkyCoord

    ra, dec = (text.strip() for text in texts)
    try:
        return SkyCoord(ra, dec, unit=(u.hourangle if ":" in ra else u.deg, u.deg))
    except (ValueError, u.UnitsError):
        raise InputError(
            f"{flag} needs an ICRS position such as 56.6 24.1 or 03:46:24 +24:06:00, not "
            f"{ra!r} {dec!r}."
        ) from None


def prior(arguments: Namespace) -> "Prior | str":
    """The family of a fit or a catalogue; "auto" only if no flag has shaped the model."""
    from ..priors.registry import AUTO, intended_prior, is_auto

    name = arguments.prior
    if is_auto(name):
        flags = (*_LENGTHS, *_NUMBERS, "center", "components")
        is_shaped = any(getattr(arguments, flag) is not None for flag in flags)
        given = vars(arguments) | {"field": field(arguments)}
        if _is_none(arguments.velocity):
            given["velocity"] = False
        name = intended_prior(None if is_shaped else name, given)
        if is_auto(name) and not is_shaped:
            return AUTO
        name = "robust" if is_auto(name) else name
    return priors([name], arguments)[0]


def _is_none(text: str | None) -> bool:
    return (text or "").strip().lower() == "none"


def velocities(texts: list[str]) -> list[Any]:
    from ..velocities import Linear, resolve_velocity

    names = " ".join(texts).lower().replace(",", " ").split()
    both = ("linear+anisotropic", "anisotropic+linear")
    return [Linear(anisotropic=True) if n in both else resolve_velocity(n) for n in names or [""]]


def hint(arguments: Namespace) -> list[Any]:
    hints: list[Any] = []
    if arguments.hint_distance:
        hints.append(parse_in(arguments.hint_distance, u.pc, "--hint-distance"))
    if arguments.hint_motion:
        motion = [parse_in(t, u.mas / u.yr, "--hint-motion") for t in arguments.hint_motion]
        hints.append(u.Quantity(motion))
    if arguments.hint_center:
        hints.append(position(arguments.hint_center, "--hint-center"))
    return hints


def priors(names: list[str], arguments: Namespace) -> list["Prior"]:
    """The families, each with those of the model's flags that it has a parameter for."""
    from ..priors import GaussianMixture
    from ..priors.registry import resolve_prior

    length = u.mas if arguments.space == "parallax" else u.pc
    settings = {
        name: parse_setting(text, length if name in _LENGTHS else None, _flag(name))
        for name in _LENGTHS + _NUMBERS
        if (text := getattr(arguments, name)) is not None
    }
    if arguments.center:
        settings["center"] = position(arguments.center, "--center")
    if arguments.components is not None:
        settings["components"] = arguments.components

    families, unused = [], set(settings)
    for family in map(resolve_prior, names):
        takes = set(family.parameters)
        if isinstance(family, GaussianMixture):
            takes.add("components")
        families.append(family.with_parameters(**{k: settings[k] for k in takes & set(settings)}))
        unused -= takes
    if unused:
        raise InputError(
            f"{_flag(min(unused))} is not a parameter of {' or '.join(names)}. Choose a family "
            "that has it with --prior, or leave it out."
        )
    return families


def field(arguments: Namespace) -> "Field | bool | None":
    from ..priors import Field

    settings = {
        name: parse_setting(text, u.pc if name == "location" else None, f"--field-{name}")
        for name in ("fraction", "location", "width")
        if (text := getattr(arguments, f"field_{name}")) is not None
    }
    if settings or arguments.use_membership:
        if arguments.field is False:
            raise InputError("The other flags about field stars do not go with --no-field.")
        return Field(**settings, use_membership=arguments.use_membership)
    return arguments.field


def run_options(arguments: Namespace, family: "Prior | str | None" = None) -> dict[str, Any]:
    """The keywords of a fit with this family, or of a comparison, other than the priors."""
    given = {name: getattr(arguments, name, None) for name in (*_SAMPLING, "method", "space")}
    given["field"] = field(arguments)
    if (groups := arguments.groups) is not None:
        from ..inference.choice.request import checked_groups

        given["groups"] = checked_groups(int(groups) if groups.strip().isdecimal() else groups)
    elif getattr(family, "name", "robust") != "robust":
        # Spelled out, as a catalogue's saved results have always had them.
        given |= {"field": given["field"] or False, "space": given["space"] or "distance"}
    if isinstance(arguments.velocity, list):
        given["velocity"] = velocities(arguments.velocity)
    elif _is_none(arguments.velocity):
        given["velocity"] = False
    elif arguments.velocity is not None:
        given["velocity"], *others = velocities([arguments.velocity])
        if others:
            raise InputError("--velocity takes one model; `kalkayotl compare` takes several.")
    if (text := getattr(arguments, "radial_velocity", None)) is not None:
        given["radial_velocity"] = parse_setting(text, u.km / u.s, "--radial-velocity")
    if hasattr(arguments, "isochrones"):
        given |= _diagram(arguments)
    given = {name: value for name, value in given.items() if value is not None}
    return given | {"seed": seed(arguments), "progress": not arguments.quiet}


def _diagram(arguments: Namespace) -> dict[str, Any]:
    """The grid is read at once, so that a fault in it costs no download."""
    from ..diagram.request import DIAGRAM_OPTIONS, DiagramRequest

    given = {
        name: parse_setting(text, None, _flag(name))
        for name in DIAGRAM_OPTIONS[1:]
        if (text := getattr(arguments, name)) is not None
    }
    paths = arguments.isochrones
    request = DiagramRequest.of(paths[0] if paths and len(paths) == 1 else paths, **given)
    return given | {"isochrones": request and request.isochrones}


def seed(arguments: Namespace, default: int | None = None) -> int | None:
    if arguments.seed is not None and arguments.seed < 0:
        raise InputError(f"--seed must be 0 or more, not {arguments.seed}.")
    return default if arguments.seed is None else arguments.seed


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"

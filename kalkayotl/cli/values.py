"""Reading the values of flags: quantities, positions and hyper-priors. No text is evaluated.

An error's message continues a sentence that begins with the flag. Astropy is imported only when a
value is read, so that ``--help`` is instant.
"""

import re
from argparse import ArgumentTypeError
from typing import Any

_QUANTITY = re.compile(
    r"(?P<number>[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf\b))\s*\*?\s*(?:u\.)?"
    r"(?P<unit>[^\W\d]*(?:\s*/\s*(?:u\.)?[^\W\d]+)?)",
    re.IGNORECASE,
)
_CALL = re.compile(r"(?P<name>[A-Za-z]+)\s*\((?P<arguments>[^()]*)\)")
#: Each hyper-prior's arguments; those marked True have the parameter's unit.
_HYPERPRIORS = {
    "Normal": {"mean": True, "std": True},
    "LogNormal": {"median": True, "sigma": False},
    "Gamma": {"mean": True},
    "Uniform": {"lower": True, "upper": True},
    "Beta": {"a": False, "b": False},
    "LogitNormal": {"mean": False, "std": False},
}


def quantity(text: str, unit: str | None = None, *, strict: bool = False) -> Any:
    """A number with its own unit, or else with `unit`; a float if that is None too.

    Unless `strict`, a length may stand for a parallax. A rate is only ever what the flag asks for.
    """
    from astropy.units import Quantity, UnrecognizedUnit

    from ..members.values import parse_unit

    found = _QUANTITY.fullmatch(text.strip())
    written: Any = parse_unit(found["unit"].replace("u.", "")) if found else None
    if found and written is None:
        return float(found["number"]) if unit is None else Quantity(float(found["number"]), unit)
    is_known = written is not None and not isinstance(written, UnrecognizedUnit)
    if found and is_known and (written.is_equivalent(unit or "") or not (strict or "/" in text)):
        return float(found["number"]) * written
    raise ArgumentTypeError(
        f"needs a number such as {f'5 or 5{unit}' if unit else 5}, not {text.strip()!r}."
    )


def motion(texts: list[str]) -> Any:
    from astropy.units import Quantity

    return Quantity([quantity(text, "mas/yr", strict=True) for text in texts])


def limits(texts: list[str], unit: str) -> tuple[Any, ...]:
    return tuple(None if text.lower() == "none" else quantity(text, unit) for text in texts)


def position(texts: list[str]) -> Any:
    from astropy.coordinates import SkyCoord

    ra, dec = (text.strip() for text in texts)
    try:
        return SkyCoord(ra, dec, unit=("hourangle" if ":" in ra else "deg", "deg"))
    except ValueError:
        raise ArgumentTypeError(
            f"needs an ICRS position such as 56.6 24.1 or 03:46:24 +24:06:00, not {ra!r} {dec!r}."
        ) from None


def radius(text: str) -> Any:
    angle = quantity(text, "deg", strict=True)
    if not 0 < angle.to_value("deg") <= 180:
        raise ArgumentTypeError(f"needs a radius such as 0.5 or 30arcmin, not {text.strip()!r}.")
    return angle


def cone(texts: list[str]) -> tuple[Any, Any]:
    return position(texts[:2]), radius(texts[2])


def whole_number(text: str, least: int) -> int:
    if not (text.strip().isdecimal() and int(text) >= least):
        raise ArgumentTypeError(f"needs a whole number from {least}, not {text.strip()!r}.")
    return int(text)


def number_or_word(text: str) -> int | str:
    return int(text) if text.strip().isdecimal() else text


def columns(texts: list[str]) -> dict[str, str]:
    if bare := [text for text in texts if "=" not in text]:
        raise ArgumentTypeError(f"needs ROLE=NAME, such as parallax=Plx_1, not {bare[0]!r}.")
    return {role.strip(): name for role, name in (text.split("=", 1) for text in texts)}


def correction(text: str, none: Any = None) -> Any:
    """A quantity, a hyper-prior, or the name of a recipe or a column; `none` for that word."""
    if _QUANTITY.fullmatch(text.strip()) or _CALL.fullmatch(text.strip()):
        return setting(text)
    return none if text.lower() == "none" else text


def names(texts: list[str]) -> list[str]:
    """The words of a flag that may be repeated, or hold a list."""
    if found := " ".join(texts).replace(",", " ").split():
        return found
    raise ArgumentTypeError("needs at least one name.")


def velocities(texts: list[str]) -> list[Any]:
    from ..velocities import Linear, resolve_velocity

    both = ("linear+anisotropic", "anisotropic+linear")
    return [
        Linear(anisotropic=True) if name.lower() in both else resolve_velocity(name)
        for name in names(texts)
    ]


def velocity(text: str) -> Any:
    """One model of the motions, or False for ``none``."""
    model, *others = [False] if text.strip().lower() == "none" else velocities([text])
    if others:
        raise ArgumentTypeError("takes one model; `kalkayotl compare` takes several.")
    return model


def setting(text: str, unit: str | None = None) -> Any:
    """A value, a hyper-prior, None for ``auto``, or a list of those."""
    items = re.split(r",(?![^()]*\))", text.strip().removeprefix("[").removesuffix("]"))
    settings = [_one_setting(item.strip(), unit) for item in items]
    return settings if len(settings) > 1 else settings[0]


def _one_setting(text: str, unit: str | None) -> Any:
    if call := _CALL.fullmatch(text):
        return _hyperprior(call["name"], call["arguments"].split(","), unit)
    if _QUANTITY.fullmatch(text):
        return quantity(text, unit)
    if text.lower() not in ("auto", "none"):
        raise ArgumentTypeError(
            f'needs a number or a hyper-prior such as "Normal(305, 30)", not {text!r}.'
        )
    return None


def _hyperprior(written: str, texts: list[str], unit: str | None) -> Any:
    from .. import hyperpriors

    if written.lower() == "dirichlet":
        each = list(map(quantity, texts))
        return hyperpriors.Dirichlet(each if len(each) > 1 else each[0])
    name = next((each for each in _HYPERPRIORS if each.lower() == written.lower()), None)
    if name is None:
        raise ArgumentTypeError(
            f"has the unknown hyper-prior {written!r}. Use one of {', '.join(_HYPERPRIORS)}, "
            "Dirichlet."
        )
    has_unit = _HYPERPRIORS[name]
    parts = zip(has_unit, (text.rpartition("=") for text in texts), strict=False)
    given = {keyword.strip() or by_place: text for by_place, (keyword, _, text) in parts}
    if len(texts) != len(has_unit) or set(given) != set(has_unit):
        raise ArgumentTypeError(f"needs the form {name}({', '.join(has_unit).upper()}).")
    values = {key: quantity(given[key], unit if has_unit[key] else None) for key in has_unit}
    lengths = [key for key in has_unit if has_unit[key] and unit]
    is_bare = any(isinstance(quantity(given[key]), float) for key in lengths)
    if is_bare and len({values[key].unit for key in lengths}) > 1:
        raise ArgumentTypeError(f"needs a unit for every length in {name}(...), or for none.")
    return getattr(hyperpriors, name)(**values)

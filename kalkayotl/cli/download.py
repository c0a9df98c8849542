"""``fit --name`` and ``fit --query-cone``: the stars of a cone, fetched from the Gaia archive."""

import getpass
import os
import re
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import astropy.units as u
from astropy.table import Table

from ..exceptions import InputError
from ..members.selection import checked_cone
from . import options
from .console import Console
from .output import OutputFolder
from .parser import PASSWORD_VARIABLE
from .values import parse_quantity

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

    from ..query import Target
    from ..query.tap import TapService

#: Always FITS, whatever the results' format: it keeps every digit, and is quick for a large cone.
FILE_NAME = "gaia.fits"


@dataclass(frozen=True)
class AskedCone:
    center: "SkyCoord"
    radius: u.Quantity
    #: What SIMBAD knows of the cluster, if it was asked for by name.
    target: "Target | None" = None

    @property
    def degrees(self) -> tuple[float, float, float]:
        return checked_cone((self.center, self.radius), "The cone")

    @property
    def place(self) -> str:
        return "within {2:g} deg of RA {0:g}, Dec {1:+g}".format(*self.degrees)


@dataclass(frozen=True)
class Fetched:
    stars: Table
    #: The keywords of `~kalkayotl.ClusterDistance` that declare how the stars were selected.
    selection: dict[str, Any]
    hint: list[Any]
    #: Sentences on where the hint and the cuts came from, if the user did not give them.
    origin: str
    title: str


def fetch(
    arguments: Namespace,
    folder: OutputFolder,
    terminal: Console,
    *,
    hint: list[Any],
    searched: bool,
) -> Fetched:
    """The stars that the flags ask for; `searched` says that the fit can use a hint.

    They are saved at once, so that a fit that fails does not lose them.
    """
    from ..query.cone import ConeQuery
    from .download_plan import DownloadRequest, as_flags

    request = DownloadRequest.checked(arguments, hint)
    tell = (lambda _: None) if arguments.quiet else terminal.tell
    with _archive(arguments) as service:
        cone = find_cone(arguments, terminal)
        tell(f"Asking the Gaia archive for the {request.release.name.upper()} stars {cone.place}.")
        query = ConeQuery(service, request.release, cone.degrees, not arguments.quiet)
        listed = hint_of(cone.target) if cone.target else []
        plan = request.plan(query, listed, cone.place)
        if plan.explanation:
            terminal.tell(plan.explanation)
        stars = query.stars(plan.limits)
        kept = folder.keep(FILE_NAME, stars)

    origin = f"{plan.explanation} " if plan.explanation else ""
    if cone.target and searched and listed and not hint:
        hint = listed
        origin += f"SIMBAD's distance and motion of {cone.target.name} were the hint. "
    terminal.tell(
        f"Kept {len(stars):,} stars in {kept}. To fit them again without a download, give that "
        f"file with {as_flags(cone.degrees, plan.limits, hint)}"
    )
    ours = plan.limits.keys() - request.given.keys()
    selection = {f"{name}_range": plan.limits[name] for name in ours}
    title = cone.target.name if cone.target else f"Stars {cone.place}"
    return Fetched(stars, {"cone": (cone.center, cone.radius), **selection}, hint, origin, title)


def folder_name(arguments: Namespace) -> str:
    """Where the results go without ``--output``: what was typed, made safe as a folder's name."""
    if arguments.name:
        return re.sub(r"\W+", "_", " ".join(arguments.name)).strip("_")[:60] or "cluster"
    return "cone_{:g}_{:+g}_{:g}".format(*_typed_cone(arguments).degrees)


def find_cone(arguments: Namespace, terminal: Console) -> AskedCone:
    if arguments.query_cone:
        return _typed_cone(arguments)
    from ..query import resolve_name

    radius = arguments.radius and _radius(arguments.radius, "--radius")
    given = {"url": arguments.simbad_url, "timeout": arguments.timeout}
    connection = {name: value for name, value in given.items() if value is not None}
    target = resolve_name(" ".join(arguments.name), **connection)
    if not arguments.quiet:
        distance = "" if target.distance is None else f", at about {target.distance.value:.0f} pc"
        terminal.tell(f"SIMBAD has it as {target.name}{distance}.")
    return AskedCone(target.center, target.radius if radius is None else radius, target)


@contextmanager
def _archive(arguments: Namespace) -> Iterator["TapService"]:
    from ..query.account import signed_in
    from ..query.gaia import CONE_SECONDS, GAIA_URL
    from ..query.tap import TapService

    user, url, timeout = arguments.user, arguments.archive_url, arguments.timeout
    if user is not None and (not user.strip() or ":" in user):
        raise InputError("--user needs your name at the archive, without the password.")
    url, timeout = GAIA_URL if url is None else url, CONE_SECONDS if timeout is None else timeout
    with (
        TapService(url, timeout) as service,
        signed_in(service, user, lambda: _password(user, url)) if user else nullcontext(),
    ):
        yield service


def _password(user: str, url: str) -> str:
    try:
        with warnings.catch_warnings():
            # Without a terminal it reads standard input, and says so itself.
            warnings.simplefilter("ignore", getpass.GetPassWarning)
            prompt = f"Password of {user} at {url}: "
            password = os.environ.get(PASSWORD_VARIABLE) or getpass.getpass(prompt)
    except (EOFError, OSError):
        password = ""
    if not password:
        raise InputError(
            f"--user needs a password: type it when asked, or set {PASSWORD_VARIABLE}."
        )
    return password


def _typed_cone(arguments: Namespace) -> AskedCone:
    *position, radius = arguments.query_cone
    return AskedCone(options.position(position, "--query-cone"), _radius(radius, "--query-cone"))


def _radius(text: str, flag: str) -> u.Quantity:
    radius = parse_quantity(text, u.deg, flag)
    if not (radius.unit.is_equivalent(u.deg) and 0 * u.deg < radius <= 180 * u.deg):
        raise InputError(f"{flag} needs a radius such as 0.5 or 30arcmin, not {text.strip()!r}.")
    return radius


def hint_of(target: Any) -> list[Any]:
    """What SIMBAD knows that tells a cluster from others in its cone."""
    hints = [] if target.distance is None else [u.Quantity(target.distance)]
    if target.pm_ra_cosdec is not None and target.pm_dec is not None:
        hints.append(u.Quantity([target.pm_ra_cosdec, target.pm_dec]))
    return hints

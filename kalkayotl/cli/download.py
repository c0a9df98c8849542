"""``fit --name`` and ``fit --query-cone``: the stars of a cone, fetched from the Gaia archive.

The flags are tried on invented stars, and the real ones are counted, before any is downloaded.
"""

import getpass
import os
import warnings
from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._messages import Message, Option
from ..exceptions import InputError
from ..gaia.releases import Release
from ..inference.choice.request import MAX_STARS, MODEL_OPTIONS, Chooser, Request
from ..inference.parts.specification import ErrorModel, Specification
from ..inference.sampling.runs import DEFAULTS, Run, resolve_seed
from ..members import prepare_measurements
from ..members.selection import CUT_UNITS, checked_cone, checked_limits, describe_limits
from ..query import Target, resolve_name
from ..query.download import Download, TooManyRowsError
from ..query.gaia import (
    COLUMNS,
    CONE_SECONDS,
    GAIA_URL,
    ConeQuery,
    Limits,
    labelled,
    queryable_release,
)
from ..query.member_limits import Expectation, choose_limits, without_faintest
from ..query.tap import TapService
from ..search import Hint
from .console import Console, in_flags
from .flags import PASSWORD_VARIABLE

_OPEN = (-np.inf, np.inf)
#: The usual range of each of the archive's columns, from which stars are invented.
_RANGES = {
    "ra": (56, 57), "dec": (24, 25), "parallax": (2, 3), "parallax_error": (0.02, 0.03),
    "pmra": (19, 21), "pmra_error": (0.02, 0.03), "pmdec": (-46, -44), "pmdec_error": (0.02, 0.03),
    "phot_g_mean_mag": (13, 16), "bp_rp": (0.5, 2), "ruwe": (0.9, 1.2), "ecl_lat": (4, 5),
    "nu_eff_used_in_astrometry": (1.4, 1.6), "tentative_parallax_bias": (-0.02, -0.01),
    "radial_velocity": (4, 7), "radial_velocity_error": (0.5, 2),
}  # fmt: skip


def fetch(
    arguments: Namespace,
    data: dict[str, Any],
    run: dict[str, Any],
    keep: Callable[[Table], Path],
    terminal: Console,
) -> tuple[Table, str, str]:
    """The stars, a title for them, and sentences on any cut or hint that the user did not give.

    The cone and the cuts are added to the keywords in `data`, and SIMBAD's hint to those in `run`.
    The stars go to `keep` at once, so that a fit that fails does not lose them.
    """
    name = arguments.release
    release = queryable_release("dr3" if name.strip().lower() == "auto" else name)
    planner = _Planner(
        release, data, run, "--radius" if arguments.name else "radius in --query-cone"
    )
    keywords, user = arguments.keywords, arguments.user
    if user is not None and (not user.strip() or ":" in user):
        raise InputError("--user needs your name at the archive, without the password.")
    address = {"url": GAIA_URL, "timeout": CONE_SECONDS} | keywords["archive"] | keywords["waiting"]
    with (
        TapService(**address) as service,
        service.signed_in(user, partial(_password, user, service.url)) if user else nullcontext(),
    ):
        data["cone"], target = arguments.query_cone, None
        if arguments.query_cone is None:
            target = resolve_name(arguments.name, **keywords["simbad"], **keywords["waiting"])
            distance = "" if target.distance is None else f", at about {target.distance:.0f}"
            terminal.tell(f"SIMBAD has it as {target.name}{distance}.", is_progress=True)
            data["cone"] = (
                target.center,
                target.radius if arguments.radius is None else arguments.radius,
            )
        cone, listed = checked_cone(data["cone"], "The cone"), _hint_of(target)
        terminal.tell(
            f"Asking the Gaia archive for the {release.name.upper()} stars {_place(cone)}.",
            is_progress=True,
        )
        query = ConeQuery(Download(service, not arguments.quiet), release, cone)
        query, limits, origin = planner.plan(query, listed)
        if origin:
            terminal.tell(origin.rstrip())
        stars = query.stars(limits)
        kept = keep(stars)

    if target and listed and _is_searched(run) and not run["hint"]:
        run["hint"] = listed
        origin += f"SIMBAD's distance and motion of {target.name} were the hint. "
    ranges = {f"{name}_range": ends for name, ends in limits.items()}
    again = {"cone": cone, **ranges, "hint": vars(Hint.parse(run["hint"]))}
    terminal.tell(
        f"Kept {len(stars):,} stars in {kept}. To fit them again without a download, give that "
        f"file with {in_flags(Message.of([Option(*each) for each in again.items()], ' '))}"
    )
    data.update(ranges | data)
    return stars, target.name if target else f"Stars {_place(cone)}", origin


def _password(user: str, url: str) -> str:
    try:
        # Without a terminal it reads standard input, and says so itself.
        with warnings.catch_warnings(action="ignore", category=getpass.GetPassWarning):
            prompt = f"Password of {user} at {url}: "
            password = os.environ.get(PASSWORD_VARIABLE) or getpass.getpass(prompt)
    except (EOFError, OSError):
        password = ""
    if not password:
        raise InputError(
            f"--user needs a password: type it when asked, or set {PASSWORD_VARIABLE}."
        )
    return password


def _hint_of(target: Target | None) -> list[u.Quantity]:
    """What SIMBAD knows that tells a cluster from others in its cone."""
    hints = [] if target is None or target.distance is None else [target.distance]
    if target and target.pm_ra_cosdec is not None and target.pm_dec is not None:
        hints.append(u.Quantity([target.pm_ra_cosdec, target.pm_dec]))
    return hints


def _is_searched(run: dict[str, Any]) -> bool:
    return run["prior"] == "auto" or "groups" in run


def _place(cone: tuple[float, float, float], limits: Limits | None = None) -> str:
    having = f" with {describe_limits(limits)}" if limits else ""
    return "within {2:g} deg of RA {0:g}, Dec {1:+g}".format(*cone) + having


class _Planner:
    """Chooses which of a cone's stars to download. It refuses flags that no stars could satisfy."""

    def __init__(
        self, release: Release, data: dict[str, Any], run: dict[str, Any], radius_flag: str
    ) -> None:
        #: The user's own limits. One that is open on both sides asks for no cut.
        self._given = {
            name: checked_limits(data[key], unit, key) or _OPEN
            for name, unit in CUT_UNITS.items()
            if (key := f"{name}_range") in data
        }
        model, self._most_stars = _try_fit(release, data, run, _closed(self._given))
        self._hint, self._radius_flag = Hint.parse(run["hint"]), radius_flag
        self._is_searched = _is_searched(run)
        # The columns that may be cut. A model without a field would take what a cut leaves of the
        # field for a cluster at the right distance.
        is_auto = run["prior"] == "auto"
        self._cuttable = tuple(CUT_UNITS) if is_auto else ("parallax",) * bool(model.field)

    def plan(self, query: ConeQuery, listed: list[u.Quantity]) -> tuple[ConeQuery, Limits, str]:
        """The query, its limits, and sentences on the cuts that the user did not give.

        `listed` is SIMBAD's hint. Too many stars are refused, and so is none.
        """
        own, simbad = self._hint, Hint.parse(listed)
        # A hint may be of another cluster than SIMBAD's, so the two are joined only in need.
        joined = Expectation(own.distance or simbad.distance, own.motion or simbad.motion)
        sources = {Expectation(own.distance, own.motion): "the hint"} if own else {}
        sources.setdefault(joined, "the hint and SIMBAD" if own else "SIMBAD")
        for expected, source in sources.items():
            limits_of = partial(self._of_members, expected, query.cone)
            try:
                limits, n_stars = choose_limits(query, limits_of, self._given, self._most_stars)
                limits = _closed(limits)
                return query, limits, self._explained(query, limits, n_stars, source)
            except TooManyRowsError as error:
                refusal = error
        limits = _closed({**limits_of(1.0), **self._given})
        # Only a search can tell a cluster from so large a field.
        with suppress(TooManyRowsError):
            if self._is_searched:
                query, n_stars = without_faintest(query, limits, self._most_stars, refusal)
                return query, limits, self._explained(query, limits, n_stars, source)
        raise InputError(
            f"There are {refusal.count} stars {_place(query.cone, limits)}, and the fit takes at "
            f"most {self._most_stars:,}. Nothing was downloaded. {self._remedy(joined)}"
        )

    def _of_members(
        self, expected: Expectation, cone: tuple[float, float, float], width: float
    ) -> Limits:
        limits = expected.limits(cone, width)
        return {name: limits[name] for name in self._cuttable if name in limits}

    def _explained(self, query: ConeQuery, limits: Limits, n_stars: int, source: str) -> str:
        explanation = ""
        if ours := {name: ends for name, ends in limits.items() if name not in self._given}:
            flags = ", ".join(f"--{name}-range" for name in ours)
            explanation = (
                f"Going by {source}, members have {describe_limits(ours)}, with a wide margin. "
                f"Only those {n_stars:,} stars are asked for, and the fit allows for the cut. "
                f"To change it, give {flags}; none leaves a side open. "
            )
        if query.faint_limit is not None:
            explanation += (
                f"The fit takes at most {self._most_stars:,} stars, so those fainter than "
                f"G = {query.faint_limit:g} are left out, and the radii and masses allow for that. "
                f"To keep them, give a smaller {self._radius_flag}. "
            )
        if n_stars == 0:
            remedy = "Try a larger radius" + ", or wider ranges" * bool(limits)
            raise InputError(
                f"The archive has no such star {_place(query.cone, limits)}. {remedy}. "
                + explanation
            )
        return explanation

    def _remedy(self, expected: Expectation) -> str:
        ranges = f"a smaller {self._radius_flag}, or a narrower --parallax-range"
        if self._cuttable != tuple(CUT_UNITS):
            return f"Leave out --prior and the model's other flags, or give {ranges}."
        known = {"--hint-distance": expected.distance, "--hint-motion": expected.motion}
        missing = " and ".join(flag for flag, value in known.items() if value is None)
        hints = f"{missing} to ask only for likely members, or " if missing else ""
        return f"Give {hints}{ranges}, --pmra-range or --pmdec-range."


def _closed(limits: Limits) -> Limits:
    return {name: limits[name] for name in CUT_UNITS if limits.get(name, _OPEN) != _OPEN}


def _try_fit(
    release: Release, data: dict[str, Any], run: dict[str, Any], limits: Limits
) -> tuple[Specification, int]:
    """Try the options on invented stars. Returns the model, and the most stars that it takes."""
    sampling = {name: run.get(name) for name in (*DEFAULTS, "cores")}
    Run.plan(DEFAULTS, sampling, seed=resolve_seed(run["seed"]), progress=False, options={})
    error_scale, errors = ErrorModel.split(data["error_scale"], data.get("error_tails"))
    corrections = {name: data[name] for name in ("columns", "release", "zero_point", "covariance")}
    # The edges of the invented values are not cuts.
    corrections |= {f"{name}_range": (None, None) for name in CUT_UNITS}
    if _is_searched(run):
        # The invented stars have no cluster to find, so only the fit that follows is tried.
        family = "robust" if run["prior"] == "auto" else run["prior"]
        run = run | {"prior": family, "hint": None, "groups": None}
    # The real stars will raise the warnings that matter.
    with warnings.catch_warnings(action="ignore"):
        stars = prepare_measurements(_invented(release), error_scale=error_scale, **corrections)
        if stars.membership is None and getattr(run.get("field"), "_use_membership", False):
            raise InputError("The archive lists no members: leave out --use-membership.")
        if "isochrones" in run:
            run["isochrones"]._grid(stars.release)
        # The dense models refuse any cut in parallax.
        is_dense = run.get("parametrization", "marginal") != "marginal"
        stars = replace(stars, parallax_range=limits.get("parallax") if is_dense else None)
        request = Request(*map(run.get, MODEL_OPTIONS))
        problem = Chooser(stars, errors).choose(run["prior"], request).problem
    if not is_dense:
        return problem.specification, MAX_STARS
    from ..inference.graph.models import MAX_DENSE_STARS, check_dense

    check_dense(problem, run["parametrization"])
    return problem.specification, MAX_DENSE_STARS


def _invented(release: Release, n_stars: int = 100) -> Table:
    rng = np.random.default_rng(0)
    stars = Table({"source_id": 2**56 + 2**20 * np.arange(n_stars)})
    for name in dict.fromkeys((*COLUMNS[release.name][1:], "ruwe")):
        stars[name] = rng.uniform(*_RANGES[name], n_stars) if name in _RANGES else np.nan
    return labelled(stars, release)

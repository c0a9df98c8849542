"""Which of a cone's stars to download, settled by counting them."""

import math
from argparse import Namespace
from dataclasses import dataclass
from typing import Any, Self

from ..exceptions import InputError
from ..gaia.releases import Release
from ..members.selection import CUT_UNITS, checked_limits, describe_limits
from ..query import adql
from ..query.cone import ConeQuery, Limits
from ..query.member_limits import Expectation, choose_limits
from ..search import Hint
from . import options, preflight

_OPEN = (-math.inf, math.inf)


@dataclass(frozen=True)
class DownloadPlan:
    limits: Limits
    #: Sentences on the limits that the user did not give; empty if there are none.
    explanation: str


@dataclass(frozen=True)
class DownloadRequest:
    """What the flags ask of the archive."""

    release: Release
    #: The user's own limits. One that is open on both sides asks for no cut.
    given: Limits
    hint: Hint
    #: The columns in which the fit allows for a cut that leaves field stars round the cluster.
    cuttable: tuple[str, ...]
    most_stars: int
    #: The flag that sets the cone's radius.
    radius_flag: str

    @classmethod
    def checked(cls, arguments: Namespace, hint: list[Any]) -> Self:
        """Refuses whatever the fit would refuse of any stars."""
        prior, data = options.prior(arguments), options.data_options(arguments)
        run = options.run_options(arguments, prior)
        is_auto = arguments.release.strip().lower() == "auto"
        release = adql.queryable_release("dr3" if is_auto else arguments.release)
        given = {
            name: checked_limits(data[key], unit, key) or _OPEN
            for name, unit in CUT_UNITS.items()
            if (key := f"{name}_range") in data
        }
        model = preflight.check_fit(release, prior, data, run, hint)
        # A model without a field would take what is left of it for a cluster at the right distance.
        cuttable = tuple(CUT_UNITS) if prior == "auto" else ("parallax",) * bool(model.field)
        radius_flag = "--radius" if arguments.name else "radius in --query-cone"
        most = preflight.most_stars(run)
        return cls(release, given, Hint.parse(hint), cuttable, most, radius_flag)

    def plan(self, query: ConeQuery, listed: list[Any], place: str) -> DownloadPlan:
        """Count the stars, and refuse too many or none. `listed` is SIMBAD's hint."""
        own, simbad = self.hint, Hint.parse(listed)
        # A hint may be of another cluster than SIMBAD's, so the two are joined only in need.
        joined = Expectation(own.distance or simbad.distance, own.motion or simbad.motion)
        sources = {Expectation(own.distance, own.motion): "the hint"} if own else {}
        sources.setdefault(joined, "the hint and SIMBAD" if own else "SIMBAD")
        for expected, source in sources.items():
            try:
                return self._counted(query, expected, source, place)
            except adql.TooManyRowsError as error:
                count = error.count
        limits = _closed({**self._limits(joined, query, 1.0), **self.given})
        raise InputError(
            f"There are {count} stars {place}{_having(limits)}, and the fit takes at most "
            f"{self.most_stars:,}. Nothing was downloaded. {self._remedy(joined)}"
        )

    def _counted(
        self, query: ConeQuery, expected: Expectation, source: str, place: str
    ) -> DownloadPlan:
        limits, n_stars = choose_limits(
            query, lambda width: self._limits(expected, query, width), self.given, self.most_stars
        )
        limits = _closed(limits)
        explanation = ""
        if ours := {name: ends for name, ends in limits.items() if name not in self.given}:
            flags = ", ".join(f"--{name}-range" for name in ours)
            explanation = (
                f"Going by {source}, members have {describe_limits(ours)}, with a wide margin. "
                f"Only those {n_stars:,} stars are asked for, and the fit allows for the cut. "
                f"To change it, give {flags}; none leaves a side open."
            )
        if n_stars == 0:
            remedy = "Try a larger radius" + ", or wider ranges" * bool(limits)
            raise InputError(
                f"The archive has no such star {place}{_having(limits)}. {remedy}. {explanation}"
            )
        return DownloadPlan(limits, explanation)

    def _limits(self, expected: Expectation, query: ConeQuery, width: float) -> Limits:
        limits = expected.limits(query.cone, width)
        return {name: limits[name] for name in self.cuttable if name in limits}

    def _remedy(self, expected: Expectation) -> str:
        ranges = f"a smaller {self.radius_flag}, or a narrower --parallax-range"
        if self.cuttable != tuple(CUT_UNITS):
            return f"Leave out --prior and the model's other flags, or give {ranges}."
        known = {"--hint-distance": expected.distance, "--hint-motion": expected.motion}
        missing = " and ".join(flag for flag, value in known.items() if value is None)
        hints = f"{missing} to ask only for likely members, or " * bool(missing)
        return f"Give {hints}{ranges}, --pmra-range or --pmdec-range."


def _closed(limits: Limits) -> Limits:
    return {name: limits[name] for name in CUT_UNITS if limits.get(name, _OPEN) != _OPEN}


def _having(limits: Limits) -> str:
    return f" with {describe_limits(limits)}" if limits else ""


def as_flags(cone: tuple[float, float, float], limits: Limits, hint: list[Any]) -> str:
    """The flags with which the saved stars are fitted as the download is."""
    parsed = Hint.parse(hint)
    values = {
        "cone": cone,
        **{f"{name}-range": ends for name, ends in limits.items()},
        "hint-distance": None if parsed.distance is None else (parsed.distance,),
        "hint-motion": parsed.motion,
        "hint-center": parsed.center,
    }
    return " ".join(
        f"--{flag} " + " ".join("none" if math.isinf(each) else f"{each:.10g}" for each in numbers)
        for flag, numbers in values.items()
        if numbers
    )

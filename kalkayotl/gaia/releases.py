"""What is known about each Gaia data release."""

from dataclasses import dataclass

from ..exceptions import InputError


@dataclass(frozen=True)
class Release:
    """A data release; None marks what has not been published."""

    name: str
    ref_epoch: float
    solution_id: int | None
    #: The global parallax zero point, in mas. It is the quasars', and too small for DR3's stars.
    zero_point: float | None
    covariance: str | None
    #: The usual errors of the proper motion in RA and Dec, in mas/yr per mas of parallax error.
    motion_error_ratios: tuple[float, float] | None

    @property
    def label(self) -> str:
        return "Hipparcos" if self.name == "hipparcos" else f"Gaia {self.name.upper()}"

    def shares_astrometry(self, other: "Release") -> bool:
        return self.ref_epoch == other.ref_epoch


# The ratios are PyGaia's sky averages. It has no DR2, whose ratios are those of six member lists.
DR2 = Release("dr2", 2015.5, 1635721458409799680, -0.029, "vasiliev2019", (1.8, 1.5))
EDR3 = Release("edr3", 2016.0, 1636042515805110273, -0.017, "vasiliev2021", (1.03, 0.89))
DR3 = Release("dr3", 2016.0, 1636148068921376768, -0.017, "vasiliev2021", (1.03, 0.89))
DR4 = Release("dr4", 2017.5, None, None, None, (0.58, 0.5))
RELEASES = {release.name: release for release in (DR2, EDR3, DR3, DR4)}
# These are recognised and can be fitted, but only with corrections of the user's choice.
DR1 = Release("dr1", 2015.0, 1635378410781933568, None, None, None)
HIPPARCOS = Release("hipparcos", 1991.25, None, None, None, None)
WITHOUT_CORRECTIONS = {release.name: release for release in (DR1, HIPPARCOS)}
KNOWN_CATALOGUES = RELEASES | WITHOUT_CORRECTIONS


def resolve_release(name: str, among: dict[str, Release] = RELEASES) -> Release:
    """The release that a name such as ``dr3`` or ``Gaia DR3`` stands for."""
    key = str(name).lower().replace("gaia", "").strip(" _")
    if key not in among:
        raise InputError(f"Unknown release {name!r}. Use one of auto, {', '.join(RELEASES)}.")
    return among[key]

"""An overdensity as users are told of it."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Candidate:
    """An overdensity, in degrees, mas and mas/yr. Its motion is NaN if none was used."""

    ra: float
    dec: float
    #: Half of the members in the list lie within this angle of the centre.
    radius: float
    #: Corrected for the zero point.
    parallax: float
    #: The standard deviation without the errors.
    parallax_spread: float
    pmra: float
    pmdec: float
    #: The standard deviation along one axis, without the errors, the depth and perspective.
    motion_spread: float
    #: The sum of the membership probabilities, rounded.
    n_members: int
    #: In standard deviations, from the likelihood ratio and before allowing for the many places
    #: searched. Each star's part is capped, so that a few wide binaries do not make a cluster.
    significance: float
    #: The text of a ``hint=`` argument that selects it.
    selector: str = ""
    #: The error of `parallax`, with a rough allowance for systematics.
    parallax_error: float = field(kw_only=True)

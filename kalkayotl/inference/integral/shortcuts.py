"""The shortcuts of the integral. Each is compiled only when a model can take it.

A shortcut fills `term` for the stars that allow it, and lists the others in the workspace.
"""

from collections.abc import Callable

import numba

from ..._compiled import Record, c_function, procedure
from ...priors.profile import HERMITE, PLUMMER, SHARED
from .geometry import DISTANCE, LOGARITHMIC, SOLID
from .plummer import integrate_plummer, whole_plummer
from .records import LINES, POINT, PROFILE, TERM, WHOLE, WORKSPACE
from .shallow import integrate_shallow
from .shared_nodes import integrate_shared


def _plummer(
    lines: Record, count: int, profile: Record, kind: int, work: Record, term: Record
) -> None:
    if kind == WHOLE:
        whole_plummer(lines, count, term)
        work.n_pending = 0
    else:
        work.n_pending = integrate_plummer(lines, count, kind, work, term)


def _shallow(
    lines: Record, count: int, profile: Record, kind: int, work: Record, term: Record
) -> None:
    if kind == POINT:
        work.n_pending = integrate_shallow(lines, count, profile.geometry == SOLID, work, term)


def _shared(
    lines: Record, count: int, profile: Record, kind: int, work: Record, term: Record
) -> None:
    if kind == POINT:
        work.n_pending = integrate_shared(lines, count, profile, work, term)


_SHORTCUTS: dict[tuple[int, int], Callable[..., None]] = {
    (PLUMMER, SOLID): _plummer,
    (HERMITE, DISTANCE): _shallow,
    (HERMITE, SOLID): _shallow,
    (HERMITE, LOGARITHMIC): _shared,
    (SHARED, DISTANCE): _shared,
}


def address_of(function: Callable[..., None]) -> int:
    """Of a shortcut, or of the integrator, which takes the same arguments."""
    signature = procedure(LINES, numba.int64, PROFILE, numba.int64, WORKSPACE, TERM)
    return int(c_function(function, signature).address)


def shortcut_address(shortcut: int, geometry: int) -> int:
    """Zero if there is none."""
    function = _SHORTCUTS.get((shortcut, geometry))
    return address_of(function) if function else 0

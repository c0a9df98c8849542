"""A soft cut in parallax: a star's chance of being listed is a Gaussian function of its parallax.

Each star's likelihood is multiplied by that function, and divided by its mean over the parallaxes
that the star could have had. That mean is the density of a parallax at the window's centre, with
the window's variance added to the star's, so it needs no new kind of integral.

Real windows have a flat top, which leaves precise members alone. One Gaussian for all would narrow
them too, and shift them if it is off centre. So for a member with the error σ, a window of width w
has the variance w²·(1 + w²/σ²).

Whoever made the list put the window on the cluster, so its centre is an offset from the cluster's
parallax as the list shows it, with the correlated error. If the two were independent, the stars in
a narrow window could pass for the far tail of a cluster elsewhere.

Field stars do not pass through it. They stand for the stars that got into the list from outside the
window, and within it they could pass for the cluster's halo.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._compiled import Record, inline, log
from ...hyperpriors import LogNormal, Normal
from ..integral.records import integers
from ..kernels.records import (
    BACKWARD,
    FORWARD,
    WINDOW,
    add_variant,
    gradient_of,
    portion_of,
    record_at,
    values_of,
    variants_of,
)
from ..parts.first_look import FirstLook
from ..parts.part import Declared, Entries, Entry, ObservedStars, Term, record_type, unbounded
from .cut import drop_divisors

#: The variance, in mas², of noise that says nothing of a distance; and the log of its density.
FLAT = 1e8
_LOG_FLAT = -0.5 * math.log(2 * math.pi * FLAT)
_DECLARED = (
    Declared("location"),
    *(Declared(name, unit="mas", is_shared=True) for name in ("window_offset", "window_width")),
)
_VALUES, _SETTINGS = record_type(*_DECLARED), np.dtype(integers("is_simulated"))


def window_variance(width: Any, variance: Any) -> Any:
    """That of a window of this width, for a member with this formal variance."""
    return width**2 * (1 + width**2 / variance)


_window_variance = inline(window_variance)


def _window(stage: int, part: Record, work: Record) -> None:
    given, variants, stars = values_of(part, work, _VALUES), variants_of(work), portion_of(work)
    center, width = 1000 / given.location + given.window_offset, given.window_width
    shift = work.shift[0]
    if stage == FORWARD:
        for v in range(work.n_variants):
            seen, passing = variants[v], variants[add_variant(work, v, 1.0)]
            passing.kind = WINDOW
            for i in range(work.count):
                offset = stars.parallax[i] - shift[i] - center
                own = _window_variance(width, stars.variance[i])
                passing.parallax[i] = center
                passing.variance[i] += own
                passing.log_weight[i] += 0.5 * (offset * offset / own + log(2 * math.pi * own))
            for i in range(work.count * record_at(part.settings, _SETTINGS).is_simulated):
                seen.parallax[i], seen.variance[i] = passing.parallax[i], passing.variance[i]
                seen.log_weight[i] = passing.log_weight[i] + _LOG_FLAT
    elif stage == BACKWARD:
        gradient, d_center = gradient_of(part, work, _VALUES), 0.0
        for passing in variants[work.n_variants // 2 : work.n_variants]:
            for i in range(work.count):
                own = _window_variance(width, stars.variance[i])
                pull = (stars.parallax[i] - shift[i] - center) / own
                d_own = passing.d_variance[i] + passing.share[i] * (1 / own - pull * pull) / 2
                d_center -= passing.d_shift[i] + passing.share[i] * pull
                gradient.window_width += d_own * (4 * own - 2 * width**2) / width
                # The correlated error reaches this variant through its weight, not its integral.
                passing.d_shift[i] = -passing.share[i] * pull
                work.bend[0, i] += passing.share[i] * (pull * pull + 1 / own)
                work.bend[0, i] -= 2 * passing.d_variance[i]
        gradient.window_offset += d_center
        gradient.location -= d_center * 1000 / given.location**2
        drop_divisors(work)


@dataclass(frozen=True, kw_only=True, eq=False)
class SoftWindow(Term):
    kind, declared, kernel = "parallax_window", _DECLARED, _window
    settings_type, is_listed = _SETTINGS, False
    descriptions = {
        "window_offset": "Parallax at which a star was likeliest to be listed, less the centre's",
        "window_width": "Standard deviation of that Gaussian window in parallax",
    }

    #: If so, all that is known of a star is that it was listed.
    is_simulated: bool = False

    @classmethod
    def pose(cls, look: FirstLook, stars: ObservedStars) -> tuple[Self, Entries] | None:
        if not look.specification.has_window:
            return None
        # A window is at least as wide as the parallaxes that passed it. In published lists it is
        # off centre by about half as much.
        spread = float(f"{max(stars.parallax.std(), stars.variance.min() ** 0.5):.2g}")
        return cls(), {
            "window_offset": unbounded(Normal(0.0, spread / 2)),
            "window_width": Entry(LogNormal(2 * spread, 0.7)),
        }

    def for_simulation(self) -> Self:
        return replace(self, is_simulated=True)

    def settings(self) -> dict[str, Any]:
        return {"is_simulated": self.is_simulated}

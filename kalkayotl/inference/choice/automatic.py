"""The default prior: the paper's Gaussian where a list allows it, and else the robust family.

The choice rests on each model's peak, which takes a moment, so only one model is ever sampled.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._libraries import one_blas_thread
from ...hyperpriors import Beta
from ...priors import Ellipsoid, Field, Gaussian, Prior, Robust
from ..model.problem import Problem
from ..populations.first_look import FirstLook
from ..populations.symptoms import likeliest_scatter, outliers, projection_bias
from ..sampling.peaks import Peaks, find_peaks
from .record import Choice

#: Fewer stars cannot show that a Gaussian fails them.
_FEWEST_STARS = 8
#: The shifts of the distance that count, in standard deviations: by projection, and in all.
_PROJECTION, _SHIFT = 0.5, 1.0
#: How much higher, in the log, another model's likelihood must be to tell against the Gaussian.
_MISFIT, _TOO_DEEP = 3.5, 2.0
#: How many times deeper than wide a Gaussian cluster may be.
_ELONGATION = 1.5
#: The field's share beside a weak parallax, where it could pass for the whole cluster. The search
#: has found that it is small.
_MINORITY = Beta(1, 15)


@one_blas_thread()
def choose_family(pose: Callable[..., Problem], has_velocity: bool) -> Choice:
    """`pose` makes a problem of a prior, and of `field` if given."""
    plain = pose(Robust() if has_velocity else Gaussian())
    look = plain.groups[0].look
    if surroundings := look.surroundings:
        # The stars' directions then hold most of what is known of the centre.
        measurements = plain.measurements
        outer = 1000 / (np.linalg.norm(surroundings.centre) + 8 * surroundings.radius)
        has_field = (
            measurements.corrected_parallax + 3 * measurements.parallax_error < outer
        ).any()
        return Choice(pose(Ellipsoid(), field=has_field), "the stars surround the Sun")
    field = Field(fraction=_MINORITY) if look.rough.is_weak else None
    pose_robust = partial(pose, Robust(), field=field)
    if has_velocity:
        return Choice(pose_robust() if field else plain, "the list's motions are fitted too")
    if reason := _evident_fault(look):
        return Choice(pose_robust(), reason)
    peaks = find_peaks(plain)
    if plain.measurements.n_stars < _FEWEST_STARS:
        return Choice(plain, "so few stars cannot show that it fails", peaks)
    robust = pose_robust()
    robust_peaks = find_peaks(robust)
    if reason := _excess_depth(look, peaks, pose) or _misfit(look, peaks, robust_peaks):
        return Choice(robust, reason, robust_peaks)
    return Choice(plain, "the list passes its checks", peaks)


def _evident_fault(look: FirstLook) -> str | None:
    if look.clumps:
        return "the list holds several groups"
    if count := int(outliers(look).sum()):
        verb = "is an outlier" if count == 1 else "are outliers"
        return f"{count} of the {look.measurements.n_stars} parallaxes {verb}"
    if (bias := projection_bias(look)) > _PROJECTION * _relative_error(look):
        return f"projection would add {bias:.1%} to a Gaussian's distance"
    return None


def _relative_error(look: FirstLook) -> float:
    return look.rough.error / look.rough.positive


def _excess_depth(look: FirstLook, peaks: Peaks, pose: Callable[[Prior], Problem]) -> str | None:
    distance, depth = (peaks.named[name][0] for name in ("location", "scale"))
    width = distance * np.radians(look.core.spread)
    if look.core.spread < 1e-7:
        return None
    # A depth that the parallaxes do not resolve is only its hyper-prior's, hence the comparison.
    allowed, gain = _ELONGATION * width, 0.0
    if depth > allowed:
        shallow = find_peaks(pose(Gaussian(scale=allowed)))
        gain = peaks.log_likelihood.sum() - shallow.log_likelihood.sum()
    if gain < _TOO_DEEP:
        # The peaks allow for cuts, but take correlated errors for noise, which can hide a depth.
        per_pc = 1000 / distance**2
        scatter, gain = likeliest_scatter(look, allowed * per_pc, peaks.named["error_scale"].item())
        depth = scatter / per_pc
    if gain < _TOO_DEEP:
        return None
    ratio = float(f"{depth / width:.2g}")
    return f"a Gaussian would be {ratio:g} times deeper than it is wide on the sky"


def _misfit(look: FirstLook, peaks: Peaks, robust: Peaks) -> str | None:
    if robust.log_likelihood.sum() - peaks.log_likelihood.sum() > _MISFIT:
        return "it describes the parallaxes clearly better than a Gaussian"
    plain, centre = (found.named["location"].item() for found in (peaks, robust))
    if abs(plain / centre - 1) > _SHIFT * _relative_error(look):
        return f"the outer stars would move a Gaussian's distance by {plain / centre - 1:+.1%}"
    return None

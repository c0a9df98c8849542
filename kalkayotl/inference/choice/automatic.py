"""A member list's default family: the paper's Gaussian if the list allows it, and else robust.

The choice rests on each model's peak, which takes a moment, so only one model is ever sampled.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._libraries import one_blas_thread
from ...hyperpriors import Beta
from ...members.selection import may_have_window, prefers_window, without_plain_cuts
from ...priors import Ellipsoid, Field, Gaussian, Robust
from ..model.posing import pose as pose_list
from ..model.problem import Problem
from ..parts.first_look import FirstLook
from ..sampling.pilot import Peaks, find_peaks, peaks_at_rest
from .request import Choice

#: Fewer stars cannot show that a Gaussian fails them.
_FEWEST_STARS = 8
#: How much higher, in the log, another model's likelihood must be to tell against the Gaussian.
_MISFIT, _TOO_DEEP = 3.5, 2.0
#: How many times deeper than wide a Gaussian cluster may be.
_ELONGATION = 1.5
#: The field's share beside a weak parallax, where it could pass for the whole cluster. The search
#: has found that it is small.
_MINORITY = Beta(1, 15)
#: The most precise stars hold nearly all that is known of the depth, and this many are quick.
_MOST_FOR_DEPTH = 400


@one_blas_thread()
def choose_family(pose: Callable[..., Problem], has_velocity: bool) -> Choice:
    """The default family of a member list. `pose` makes a problem of a prior and a `field`."""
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
    robust = plain if has_velocity and not field else pose(Robust(), field=field)
    windowed = _with_window(robust)
    if has_velocity:
        return Choice(windowed or robust, "the list's motions are fitted too")
    if windowed:
        return Choice(windowed, "the list was selected on its parallaxes")
    if reason := _evident_fault(look):
        return Choice(robust, reason)
    peaks = find_peaks(plain)
    if plain.measurements.n_stars < _FEWEST_STARS:
        return Choice(plain, "so few stars cannot show that it fails", peaks)
    robust_peaks = find_peaks(robust)
    shift = peaks.named["location"].item() / robust_peaks.named["location"].item() - 1
    if ratio := _excess_depth(look, peaks, lambda scale: find_peaks(pose(Gaussian(scale=scale)))):
        reason = f"a Gaussian would be {ratio:g} times deeper than it is wide on the sky"
    elif robust_peaks.log_likelihood.sum() - peaks.log_likelihood.sum() > _MISFIT:
        reason = "it describes the parallaxes clearly better than a Gaussian"
    elif abs(shift) > look.rough.error / look.rough.positive:
        reason = f"the outer stars would move a Gaussian's distance by {shift:+.1%}"
    else:
        return Choice(plain, "the list passes its checks", peaks)
    return Choice(robust, reason, robust_peaks)


def _with_window(robust: Problem) -> Problem | None:
    """The same model with a soft window in parallax, if the list shows one."""
    if not may_have_window(stars := robust.measurements):
        return None
    uncut = partial(pose_list, without_plain_cuts(stars), robust.sky)
    windowed = uncut(replace(robust.specification, has_window=True))
    with_window, as_it_is = map(peaks_at_rest, (windowed, robust))
    neither, lead = as_it_is, np.inf
    if stars.parallax_limits is not None:
        # By the posterior, since a cut gains much likelihood from an improbably deep cluster.
        lead = with_window.height - as_it_is.height
        neither = peaks_at_rest(uncut(robust.specification))
    gain = with_window.log_likelihood.sum() - neither.log_likelihood.sum()
    return windowed if prefers_window(gain, lead) else None


def _evident_fault(look: FirstLook) -> str | None:
    """Why a Gaussian cannot describe the list, if that shows without a fit."""
    if look.clumps:
        return "the list holds several groups"
    if count := int(look.outliers.sum()):
        verb = "is an outlier" if count == 1 else "are outliers"
        return f"{count} of the {look.measurements.n_stars} parallaxes {verb}"
    # A bias counts from half of the distance's standard deviation.
    if (bias := look.projection_bias) > 0.5 * look.rough.error / look.rough.positive:
        return f"projection would add {bias:.1%} to a Gaussian's distance"
    return None


def _excess_depth(
    look: FirstLook, peaks: Peaks, peaks_at_depth: Callable[[float], Peaks]
) -> float | None:
    """A Gaussian's depth over its width on the sky, if the parallaxes show that to be too large."""
    if look.core.spread < 1e-7:
        return None
    distance, depth = (peaks.named[name][0] for name in ("location", "scale"))
    width = distance * np.radians(look.core.spread)
    # A depth that the parallaxes do not resolve is only its hyper-prior's, hence the comparison.
    allowed, gain = _ELONGATION * width, 0.0
    if depth > allowed:
        gain = peaks.log_likelihood.sum() - peaks_at_depth(allowed).log_likelihood.sum()
    if gain < _TOO_DEEP:
        # The peaks allow for cuts, but take correlated errors for noise, which can hide a depth.
        per_pc = 1000 / distance**2
        scatter, gain = likeliest_scatter(look, allowed * per_pc, peaks.named["error_scale"].item())
        depth = scatter / per_pc
    return None if gain < _TOO_DEEP else float(f"{depth / width:.2g}")


def likeliest_scatter(look: FirstLook, least: float, error_scale: float) -> tuple[float, float]:
    """The Gaussian scatter of the true parallaxes, from `least` up, in mas.

    Also how much higher the log likelihood is there than at `least`. It has the whole covariance,
    and the mean parallax is integrated out.
    """
    stars = look.measurements
    chosen = np.argsort(stars.parallax_error, kind="stable")[:_MOST_FOR_DEPTH]
    parallax, errors = stars.corrected_parallax[chosen], error_scale * stars.parallax_error[chosen]
    # A scatter adds to every eigenvalue alike, so one decomposition serves all the trials.
    variances, axes = np.linalg.eigh(look.sky.between(look.directions[chosen]) + np.diag(errors**2))
    offsets, ones = (parallax - parallax.mean()) @ axes, axes.sum(axis=0)
    trials = np.geomspace(least, least + np.ptp(parallax), 200)
    weights = 1 / (np.maximum(variances, 0) + trials[:, None] ** 2)
    precision = weights @ ones**2
    misfit = weights @ offsets**2 - (weights @ (offsets * ones)) ** 2 / precision
    heights = (np.log(weights).sum(axis=1) - np.log(precision) - misfit) / 2
    return float(trials[heights.argmax()]), float(heights.max() - heights[0])

"""The field's density of parallax and proper motion, given a star's errors.

It is a mixture of Gaussians convolved with the errors, fitted by extreme deconvolution (Bovy, Hogg
& Roweis 2011). All grades of error share the Gaussians, and each has its own weights, because
bright and faint stars are different populations.
"""

from copy import copy
from typing import Any

import numpy as np

from .._typing import Floats
from .gaussians import Gaussians
from .stars import KM_S, Stars, invert, truncation

#: More stars than this add nothing to a smooth density.
_MOST_STARS = 40_000
#: The first Gaussians are slices in parallax, finer among the few near stars.
_SLICES = (0.5, 0.9, 0.2, 0.75, 0.97, 0.993, 0.35)
_STARS_PER_SLICE, _STARS_PER_GAUSSIAN = 300, 15
#: No Gaussian is narrower than this, so none can stand in for a cluster: in mas and as a share of
#: its parallax; in mas/yr and in km/s.
_LEAST_PARALLAX_SPREAD, _LEAST_DEPTH = 0.04, 0.15
_LEAST_MOTION_SPREAD, _LEAST_SPEED = 0.4, 6.0
#: The far disc can be as cold as this, in mas/yr. Its misfit would pass for a cluster if it had
#: many stars, so the floor falls towards this value as a Gaussian's stars exceed this number.
_FAR_DISC_SPREAD, _MANY_STARS = 0.2, 500.0
#: Fixed Gaussians, as a mean parallax and widths in parallax and motion. They hold the quasars,
#: and stars from the far disc to the nearest and fastest, so they serve for a handful of stars too.
_FIXED = np.array([[0, 0.01, 0.025], [0.5, 0.5, 5], [1.5, 1.5, 15], [0, 8, 60], [0, 150, 1500]])
#: The numbers of imagined stars that hold a Gaussian to its first shape, and that hold a grade's
#: weights to those of its neighbours.
_SHAPE_PRIOR, _WEIGHT_PRIOR = 2.0, 15.0
#: Some errors are far larger than stated. Were that so of members only, they would claim every
#: stray among the faint stars.
_TAIL_SHARE, _TAIL_SCALE = 0.02, 3.0


class FieldDensity:
    """A first guess from stars that belong to the field with some probabilities."""

    def __init__(self, stars: Stars, weights: Floats) -> None:
        stride = -(-len(stars) // _MOST_STARS)
        # Stars of one grade that all have, or all lack, a motion are fitted with one error.
        kind = 2 * stars.grade + stars.has_motion
        self._rows = [np.flatnonzero(kind == each)[::stride] for each in np.unique(kind)]
        self._grade = np.unique(kind) // 2
        self._noise = np.array([np.median(stars.noise[..., rows], axis=-1) for rows in self._rows])
        self._noise *= np.where(np.eye(3), 1, 0.5)  # Medians alone need not be positive definite.
        limits = [np.median(stars.limits[..., rows], axis=-1) for rows in self._rows]
        self._limits = np.stack(limits, axis=-1)[..., None]
        self._is_cut = len(stars.cut_axes) > 0
        self._powers = [_powers(stars.values[:, rows]) for rows in self._rows]

        usable = (weights > 0.5) & (stars.has_motion | ~stars.has_motion.any())
        if usable.any():
            usable &= stars.parallax_error <= np.quantile(stars.parallax_error[usable], 0.7)
        means, self._first_shapes = _first_guess(stars.values[:, usable])
        self.n_parameters = len(means) * (10 if stars.has_motion.any() else 3)
        self._means = np.vstack([means, _FIXED[:, :1] * [1, 0, 0]])
        fixed = np.eye(3) * _FIXED[:, None, [1, 2, 2]] ** 2
        self._shapes = np.vstack([_widened(self._first_shapes, means), fixed])
        self._shares = np.full((stars.grade.max() + 1, len(self._means)), 1 / len(self._means))

    def with_gaussian(self, mean: Floats, shares: Floats) -> "FieldDensity":
        """A copy with one more Gaussian, as narrow as may be, that has a share of each grade."""
        field, shape = copy(self), _widened(np.zeros((1, 3, 3)), mean[None])
        field._means = np.vstack([mean, self._means])
        field._first_shapes = np.vstack([shape, self._first_shapes])
        field._shapes = np.vstack([shape, self._shapes])
        field._shares = np.column_stack([shares, (1 - shares[:, None]) * self._shares])
        return field

    def fit(self, weights: Floats, steps: int) -> None:
        """Take some steps of expectation-maximisation, counting each star with a weight."""
        by_kind = [weights[rows].astype(np.float32) for rows in self._rows]
        for _ in range(steps):
            self._step(by_kind)

    def log_density(self, stars: Stars) -> Floats:
        """With each star's own errors."""
        factors = np.repeat([1, _TAIL_SCALE**2], len(self._means))
        shares = np.vstack([share * self._shares.T for share in (1 - _TAIL_SHARE, _TAIL_SHARE)])
        means, shapes = (np.concatenate([each, each]) for each in (self._means, self._shapes))
        gaussians = Gaussians(shares, means, shapes, factors, 0 * factors)
        return gaussians.log_density(stars, np.zeros_like(stars.values), np.zeros(len(stars)))

    def _step(self, weights: list[Any]) -> None:
        # The axes are the kind of star, the Gaussian, and then the astrometry.
        covariance = self._shapes + self._noise[:, None]
        precision, peak = invert(covariance.transpose(2, 3, 0, 1))
        precision = precision.transpose(2, 3, 0, 1)
        log_kept, by_mean, by_width = truncation(
            self._limits, self._means.T[:, None], covariance.transpose(2, 3, 0, 1)
        )

        # Takes (1, values) to (1, values - mean).
        shift = np.tile(np.eye(4), (len(self._means), 1, 1))
        shift[:, 1:, 0] = -self._means
        form = -0.5 * shift[:, 1:].mT @ precision @ shift[:, 1:]
        form[..., 0, 0] += peak + np.log(self._shares[self._grade]) - log_kept.sum(axis=0)
        # Single precision is enough for the sums over the stars, and three times quicker. The
        # densities are relative to the last, widest Gaussian's, which keeps them in its range.
        moments, form = np.empty_like(form), (form - form[:, -1:]).astype(np.float32)
        for kind, powers in enumerate(self._powers):
            parts = form[kind].reshape(-1, 16) @ powers
            np.exp(parts.clip(-20, 60, out=parts), out=parts)
            parts *= weights[kind] / parts.sum(axis=0)
            moments[kind] = (parts @ powers.T).reshape(-1, 4, 4)
        moments = shift @ moments @ shift.mT
        counts = moments[..., 0, 0]
        self._update_shares(counts)

        first, second = moments[..., 1:, 0], moments[..., 1:, 1:]
        if not self._is_cut:
            self._update_gaussians(counts, first, second, precision, np.ones_like(self._shapes))
            return

        # The moments lose what the truncation adds to them, as the present Gaussians expect it.
        by_mean, by_width = np.moveaxis(np.array([by_mean, by_width]), 1, -1)
        bias = (covariance @ by_mean[..., None])[..., 0]
        own = by_width / np.einsum("...ii->...i", covariance) - by_mean**2
        stretch = covariance * own[..., None, :] @ covariance + bias[..., None] * bias[..., None, :]
        first = first - counts[..., None] * bias
        second = second - counts[..., None, None] * stretch
        # The axes' shares within the limits multiply only if those that are cut are uncorrelated.
        kept = np.exp(log_kept.min(axis=1)).T.clip(max=1)
        damping = np.maximum(np.maximum(kept[:, None], kept[..., None]), np.eye(3))
        self._update_gaussians(counts, first, second, precision, damping)

    def _update_shares(self, counts: Floats) -> None:
        own = np.zeros_like(self._shares)
        np.add.at(own, self._grade, counts)
        grades = np.arange(len(own))
        near = 0.4 ** np.abs(grades - grades[:, None]) @ own + 0.05
        shares = own + _WEIGHT_PRIOR * near / near.sum(axis=1, keepdims=True)
        self._shares = shares / shares.sum(axis=1, keepdims=True)

    def _update_gaussians(
        self, counts: Floats, first: Floats, second: Floats, precision: Floats, damping: Floats
    ) -> None:
        """From the sums of 1, of the offset from the mean and of its square, errors included."""
        gain = self._shapes @ precision
        total = counts.sum(axis=0)[:, None] + _SHAPE_PRIOR
        move = (gain @ first[..., None]).sum(axis=0)[..., 0] / total
        unresolved = counts[..., None, None] * (self._shapes - gain @ self._shapes)
        scatter = (gain @ second @ gain.mT + unresolved).sum(axis=0)
        free = slice(len(self._first_shapes))
        shapes = (scatter[free] + _SHAPE_PRIOR * self._first_shapes) / total[free, None]
        shapes -= move[free, None] * move[free, :, None]
        self._means[free] += move[free]
        self._shapes[free] = _widened(shapes * damping[free], self._means[free], total[free, 0])


def distance_distribution(stars: Stars) -> tuple[float, float]:
    """The median in pc and the width of the log-normal that best explains the parallaxes."""
    stars = stars[:: -(-len(stars) // 2000)]
    log_distance, step = np.linspace(0, np.log(2e5), 250, retstep=True)
    parallax = 1000 * np.exp(-log_distance)
    variance = stars.noise[0, 0][:, None] + (step * parallax) ** 2
    likelihood = _bell((stars.values[0][:, None] - parallax) ** 2 / variance)
    likelihood /= np.sqrt(variance)

    def best(width: float) -> tuple[float, float, float]:
        prior = _bell(((log_distance[:, None] - log_distance) / width) ** 2)
        # The floor keeps spurious parallaxes from deciding.
        fit = np.log(likelihood @ (prior / prior.sum(axis=0)) + 1e-5).sum(axis=0, dtype=float)
        return fit.max(), float(np.exp(log_distance[fit.argmax()])), float(width)

    return max(map(best, np.geomspace(0.2, 2, 20)))[1:]


def _bell(squares: Floats) -> Floats:
    """A Gaussian in single precision. Its floor keeps slow, subnormal numbers out of products."""
    return np.exp(-0.5 * np.minimum(squares, 60), dtype=np.float32)


def _powers(values: Floats) -> Floats:
    """The products of (1, values) with itself, in which a Gaussian's logarithm is linear."""
    padded = np.vstack([np.ones(values.shape[1]), values])
    return (padded * padded[:, None]).reshape(16, -1).astype(np.float32)


def _first_guess(values: Floats) -> tuple[Floats, Floats]:
    """For each slice in parallax, the two halves of its core in proper motion, and its wings."""
    if (n_stars := values.shape[1]) < _STARS_PER_GAUSSIAN:
        return np.empty((0, 3)), np.empty((0, 3, 3))
    cuts = np.sort(_SLICES[: n_stars // _STARS_PER_SLICE + (n_stars >= 2 * _STARS_PER_GAUSSIAN)])
    groups = []
    for part in np.split(values[:, np.argsort(values[0])], (cuts * n_stars).astype(int), axis=1):
        offset = part[1:] - np.median(part[1:], axis=1, keepdims=True)
        if part.shape[1] < 3 * _STARS_PER_GAUSSIAN or not offset.any():
            groups.append(part)
            continue
        core, wings = np.split(np.argsort(np.hypot(*offset)), [int(0.8 * part.shape[1])])
        along = np.linalg.eigh(np.cov(offset[:, core]))[1][:, -1] @ offset[:, core]
        groups += [part[:, rows] for rows in (*np.array_split(core[np.argsort(along)], 2), wings)]
    # Clipping keeps one wild star from setting a shape.
    groups = [np.clip(each, *np.quantile(each, [0.02, 0.98], axis=1)[..., None]) for each in groups]
    return (
        np.array([each.mean(axis=1) for each in groups]),
        np.array([np.cov(each, bias=True) for each in groups]),
    )


def _widened(shapes: Floats, means: Floats, n_stars: Floats | float = 0.0) -> Floats:
    parallax = np.maximum(means[:, 0], 0)
    depth = np.maximum(_LEAST_PARALLAX_SPREAD, _LEAST_DEPTH * parallax)
    excess = (_LEAST_MOTION_SPREAD - _FAR_DISC_SPREAD) / (1 + (n_stars / _MANY_STARS) ** 2)
    motion = np.maximum(_FAR_DISC_SPREAD + excess, _LEAST_SPEED * parallax / KM_S)
    least = np.stack([depth, motion, motion], axis=1)
    unit = least[:, None] * least[..., None]
    variances, axes = np.linalg.eigh(shapes / unit)
    return axes * np.maximum(variances, 1)[:, None] @ axes.mT * unit

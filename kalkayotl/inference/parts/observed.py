"""The stars' data in the form that the parts use. The last axis runs over the stars."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._typing import Floats
from ...gaia.sky import unit_vectors
from ...members.measurements import Measurements
from ...priors.outliers import ruwe_excess
from .part import OfStars, per_star


@dataclass(frozen=True, kw_only=True, eq=False)
class ObservedMotions(OfStars):
    """In mas/yr and km/s, with zero for what is missing."""

    #: East and north.
    motion: Floats = per_star()
    motion_variance: Floats = per_star()
    parallax_covariance: Floats = per_star()
    motion_covariance: Floats = per_star()
    has_motion: np.ndarray = per_star()
    radial_velocity: Floats = per_star()
    radial_variance: Floats = per_star()
    has_radial: np.ndarray = per_star()
    #: Each star's east, north and outward, in ICRS.
    axes: Floats = per_star()
    #: The part of the correlated error that is taken as independent.
    residual_variance: Floats = per_star()

    @classmethod
    def of(cls, measurements: Measurements) -> Self:
        motions = measurements.motions
        assert motions is not None
        errors = np.nan_to_num([motions.pmra_error, motions.pmdec_error])
        with_parallax = np.nan_to_num([motions.parallax_pmra_corr, motions.parallax_pmdec_corr])
        outward = unit_vectors(measurements.ra, measurements.dec)
        east = unit_vectors(measurements.ra + 90, np.zeros(len(outward)))
        return cls(
            motion=np.nan_to_num([motions.pmra, motions.pmdec]),
            motion_variance=errors**2,
            parallax_covariance=with_parallax * errors * measurements.parallax_error,
            motion_covariance=np.nan_to_num(motions.pmra_pmdec_corr) * errors[0] * errors[1],
            has_motion=np.isfinite(motions.pmra),
            radial_velocity=np.nan_to_num(motions.radial_velocity),
            radial_variance=np.nan_to_num(motions.radial_velocity_error**2, nan=1.0),
            has_radial=np.isfinite(motions.radial_velocity),
            axes=np.array([east.T, np.cross(outward, east).T, outward.T]),
            residual_variance=np.zeros(len(outward)),
        )

    def without_radial(self) -> Self:
        return replace(self, has_radial=np.zeros_like(self.has_radial))


@dataclass(frozen=True, kw_only=True, eq=False)
class ObservedStars(OfStars):
    #: Corrected for the zero point.
    parallax: Floats = per_star()
    #: The formal variance, and the part of the correlated error that is taken as independent.
    variance: Floats = per_star()
    residual_variance: Floats = per_star()
    #: Unit vectors in ICRS.
    direction: Floats = per_star()
    #: The lowest and the highest parallax that could have entered the list, if it was cut.
    limits: Floats | None = per_star(default=None)
    ruwe_excess: Floats | None = per_star(default=None)
    motions: ObservedMotions | None = None

    @classmethod
    def of(cls, measurements: Measurements, *, with_motions: bool = False) -> Self:
        limits, ruwe = measurements.parallax_limits, measurements.ruwe
        return cls(
            parallax=np.array(measurements.corrected_parallax, float),
            variance=np.array(measurements.parallax_error**2, float),
            residual_variance=np.zeros(measurements.n_stars),
            direction=unit_vectors(measurements.ra, measurements.dec).T,
            limits=None if limits is None else np.clip(limits, -1e12, 1e12),
            ruwe_excess=None if ruwe is None else ruwe_excess(ruwe),
            motions=ObservedMotions.of(measurements) if with_motions else None,
        )

    def __len__(self) -> int:
        return len(self.parallax)

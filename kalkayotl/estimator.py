"""The estimator: a cluster's data and measurement model, ready for any family."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import astropy.units as u
import numpy as np
from astropy.table import QTable

from .exceptions import InputError
from .gaia.sky import unit_vectors
from .hyperpriors import HyperPrior
from .inference.checks import warn_about
from .inference.error_field import SkyCovariance
from .inference.evidence import Evidence, compare_families, estimate_evidence
from .inference.problem import ERROR_SCALE, Problem
from .inference.sampling import build_model, sample_posterior
from .members import (
    Measurements,
    describe,
    members_table,
    prepare_measurements,
    rejected_table,
    take,
)
from .naive import InverseMeanParallax, inverse_mean_parallax
from .priors import Field, Prior
from .priors.registry import PAPER_FAMILIES, resolve_prior
from .results import Fit, ResultTable
from .results.comparison import comparison_table
from .results.html import text_panel

if TYPE_CHECKING:
    import pymc

__all__ = ["ClusterDistance", "Evidence"]

#: The most stars in one fit, and in a matrix with a row and a column for each.
MAX_STARS = 300_000
MAX_MATRIX_STARS = 10_000


def split_error_scale(error_scale: Any) -> tuple[Any, HyperPrior | None]:
    """The fixed factor on the errors, and the hyper-prior of an inferred one."""
    if isinstance(error_scale, HyperPrior):
        return 1.0, ERROR_SCALE.check(error_scale, "ClusterDistance")
    if isinstance(error_scale, str) and error_scale.strip().lower() == "infer":
        return 1.0, ERROR_SCALE.default
    return error_scale, None


def resolve_field(field: bool | Field | None) -> Field | None:
    if isinstance(field, Field):
        return field
    if not isinstance(field, bool | np.bool_ | None):
        raise InputError(f"`field` takes True, False or a kalkayotl.priors.Field, not {field!r}.")
    return Field() if field else None


class ClusterDistance:
    """The distance to a star cluster and to its members, from their parallaxes.

    Building the estimator checks the data and settles the corrections; ``print`` it to see them.

    Parameters
    ----------
    members : `~astropy.table.Table`, ``DataFrame``, path or `~astropy.coordinates.SkyCoord`
        The member list. It is never changed.
    parallax, parallax_error : `~astropy.units.Quantity`, optional
        For a ``SkyCoord``. One that carries distances needs only the errors.
    columns : dict, optional
        Your names for the Gaia archive's, such as ``{"parallax": "Plx_1"}``, and for
        ``"membership"``.
    release : {"auto", "dr2", "edr3", "dr3", "dr4"}
        Sets the default zero point and covariance.
    zero_point : "auto", "lindegren2021" or angle
        Subtracted from the parallaxes; one value, or one for each input row.
    covariance : "auto", str, callable or None
        A published function's name, your own from separation to variance (as quantities), or
        None for independent stars.
    error_scale : float, array, str or `~kalkayotl.hyperpriors.HyperPrior`
        A factor on the formal errors: one value, one for each row, or a recipe's name. With
        ``"infer"`` or a hyper-prior, the factor is inferred.
    min_membership : float, optional
        Keep the rows with at least this probability of membership.
    parallax_range : (low, high), optional
        The limits within which the list was selected, in the parallaxes as given. Use None for an
        open side. The likelihood is normalised for the cut.
    cone : (`~astropy.coordinates.SkyCoord`, angle), optional
        The cone that the list was drawn from. Three-dimensional families are normalised for it.

    Examples
    --------
    >>> from kalkayotl import ClusterDistance
    >>> cluster = ClusterDistance(members)
    >>> cluster.fit("gaussian", seed=1, progress=False).distance.unit
    Unit("pc")
    """

    def __init__(
        self,
        members: Any,
        *,
        parallax: Any = None,
        parallax_error: Any = None,
        columns: Mapping[str, str] | None = None,
        release: str = "auto",
        zero_point: Any = "auto",
        covariance: str | Callable[[u.Quantity], u.Quantity] | None = "auto",
        error_scale: Any = 1.0,
        min_membership: float | None = None,
        parallax_range: Any = None,
        cone: Any = None,
    ) -> None:
        error_scale, self._error_scale_prior = split_error_scale(error_scale)
        self._measurements = prepare_measurements(
            members,
            parallax=parallax,
            parallax_error=parallax_error,
            columns=columns,
            release=release,
            zero_point=zero_point,
            covariance=covariance,
            error_scale=error_scale,
            min_membership=min_membership,
            parallax_range=parallax_range,
            cone=cone,
        )

    @classmethod
    def _from_measurements(
        cls, measurements: Measurements, error_scale_prior: HyperPrior | None = None
    ) -> Self:
        cluster = cls.__new__(cls)
        cluster._measurements, cluster._error_scale_prior = measurements, error_scale_prior
        return cluster

    def __str__(self) -> str:
        inferred = f"\nInferred factor on the errors: {self._error_scale_prior}"
        return describe(self._measurements) + (inferred if self._error_scale_prior else "")

    def __repr__(self) -> str:
        return f"<ClusterDistance: {self.n_stars} stars, Gaia {self.release.upper()}>"

    def _repr_html_(self) -> str:
        return text_panel(str(self))

    @property
    def n_stars(self) -> int:
        """The number of stars that will be fitted."""
        return self._measurements.n_stars

    @property
    def members(self) -> QTable:
        """Those stars: the parallax as given, its error after ``error_scale``, the zero point."""
        return ResultTable(members_table(self._measurements))

    @property
    def rejected(self) -> QTable:
        """The input's other rows, each with the reason."""
        return ResultTable(rejected_table(self._measurements))

    @property
    def release(self) -> str:
        """The Gaia data release, as stated or detected."""
        return self._measurements.release

    def covariance_matrix(self) -> u.Quantity:
        """The covariance of the parallaxes: their own variances, plus V(θ) for every pair."""
        self._refuse_above(MAX_MATRIX_STARS, "`covariance_matrix`, which `fit` does not need,")
        measurements = self._measurements
        matrix = self._sky.between(unit_vectors(measurements.ra, measurements.dec))
        matrix[np.diag_indices(self.n_stars)] += measurements.parallax_error**2
        return matrix << u.mas**2

    def subsample(self, n_stars: int, *, seed: int) -> Self:
        """The same estimator for ``n_stars`` stars chosen at random, or for all if it has fewer."""
        if not isinstance(n_stars, Integral) or n_stars < 1:
            raise InputError(f"`n_stars` must be a whole number from 1, not {n_stars!r}.")
        chosen = np.sort(np.random.default_rng(seed).permutation(self.n_stars)[:n_stars])
        return self._from_measurements(take(self._measurements, chosen), self._error_scale_prior)

    def inverse_mean_parallax(
        self, *, weighted: bool = False, interval: float = 0.95
    ) -> InverseMeanParallax:
        """The customary estimate, for comparison. Its interval ignores the correlations."""
        return inverse_mean_parallax(self._measurements, weighted=weighted, interval=interval)

    def model(
        self,
        prior: str | Prior = "gaussian",
        *,
        field: bool | Field = False,
        space: str = "distance",
        parametrization: str = "marginal",
    ) -> "pymc.Model":
        """The PyMC model of the posterior that `fit` samples, with the same arguments."""
        return build_model(self._problem(prior, field, space), parametrization)[0]

    def fit(
        self,
        prior: str | Prior = "gaussian",
        *,
        field: bool | Field = False,
        space: str = "distance",
        parametrization: str = "marginal",
        sampler: str | None = None,
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        cores: int | None = None,
        target_accept: float | None = None,
        seed: int | None = None,
        progress: bool = True,
        **sampler_options: Any,
    ) -> Fit:
        """Infer the cluster's parameters and the distance of each star.

        Parameters
        ----------
        prior : str or `~kalkayotl.priors.Prior`
            The family that the stars' distances follow.
        field : bool or `~kalkayotl.priors.Field`
            Whether the list also holds field stars.
        space : {"distance", "parallax"}
            Whether the family describes distances in pc or true parallaxes in mas.
        parametrization : {"marginal", "central", "non-central"}
            The default integrates the stars out. The others sample one distance for each star,
            as the paper does, and are much slower.
        sampler : {"nutpie", "pymc"}, optional
            The implementation of NUTS: nutpie, unless one of PyMC's ``init`` methods is given.
        draws, tune, chains, cores, target_accept : optional
            The sampler's settings. Those left out are chosen for you, and raised if the chains do
            not converge.
        seed : int, optional
            The same seed gives the same result.
        progress : bool
            Whether to show a progress bar.
        **sampler_options
            Passed to ``nutpie.sample`` or ``pymc.sample``.
        """
        problem = self._problem(prior, field, space)
        posterior = sample_posterior(
            problem,
            parametrization=parametrization,
            sampler=sampler,
            seed=seed,
            progress=progress,
            options=sampler_options,
            draws=draws,
            tune=tune,
            chains=chains,
            cores=cores,
            target_accept=target_accept,
        )
        warn_about(posterior, stacklevel=3)
        return Fit(self._measurements, posterior)

    def evidence(
        self,
        prior: str | Prior = "gaussian",
        *,
        method: str = "importance",
        field: bool | Field = False,
        space: str = "distance",
        seed: int | None = None,
        progress: bool = True,
    ) -> Evidence:
        """The Bayesian evidence of a family, with every star and the correlations.

        ``method`` is ``"importance"``, which falls back to the other where its weights are
        unreliable, or ``"nested"``. The other arguments are those of `fit`.
        """
        return estimate_evidence(self._problem(prior, field, space), method, seed, progress)

    def compare(
        self,
        priors: Iterable[str | Prior] | None = None,
        *,
        method: str = "importance",
        field: bool | Field = False,
        space: str = "distance",
        seed: int | None = None,
        progress: bool = True,
    ) -> QTable:
        """Rank families by their `evidence`, best first, each with the distance that it gives.

        By default the paper's five cluster families are compared. If one fails, its ``status``
        says why, and the others are still ranked.
        """
        priors = [priors] if isinstance(priors, str | Prior) else priors
        families = [
            resolve_prior(prior) for prior in (PAPER_FAMILIES if priors is None else priors)
        ]
        self._refuse_above(MAX_STARS, "A fit")
        population = resolve_field(field)

        def pose(prior: Prior) -> Problem:
            return self._problem(prior, population, space)

        return comparison_table(compare_families(families, pose, method, seed, progress))

    @cached_property
    def _sky(self) -> SkyCovariance:
        measurements = self._measurements
        directions = unit_vectors(measurements.ra, measurements.dec)
        return SkyCovariance(directions, measurements.parallax_error, measurements.covariance)

    def _refuse_above(self, limit: int, what: str) -> None:
        if self.n_stars > limit:
            raise InputError(
                f"{what} takes at most {limit:,} stars, and this list has {self.n_stars:,}. Use "
                f"`subsample({limit}, seed=...)`, or `fit_catalog` if it holds several clusters."
            )

    def _problem(self, prior: str | Prior, field: bool | Field | None, space: str) -> Problem:
        self._refuse_above(MAX_STARS, "A fit")
        return Problem(
            self._measurements,
            self._sky,
            resolve_prior(prior),
            field=resolve_field(field),
            space=space,
            error_scale=self._error_scale_prior,
        )

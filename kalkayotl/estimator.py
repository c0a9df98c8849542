"""The estimator: a cluster's data and measurement model, ready for any family."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from itertools import product
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ._progress import compilation_bar
from .diagram.request import DiagramRequest
from .exceptions import InputError
from .gaia.sky import unit_vectors
from .inference.choice.request import (
    HINT_NEEDS_SEARCH,
    MAX_STARS,
    Choice,
    Chooser,
    Request,
    refuse_above,
)
from .inference.evidence.result import Evidence
from .inference.parts.specification import ErrorModel
from .inference.posterior.findings import warn_about
from .inference.sampling.runs import checked_cores, resolve_seed
from .members import (
    Measurements,
    describe,
    members_table,
    prepare_measurements,
    rejected_table,
    take,
)
from .naive import InverseMeanParallax, inverse_mean_parallax
from .priors import ErrorTails, Field, Prior
from .priors.registry import PAPER_FAMILIES, is_auto, resolve_prior
from .results import Fit, ResultTable
from .results.html import text_panel
from .results.summaries import comparison_table
from .velocities import VelocityModel, resolve_velocity

if TYPE_CHECKING:
    import pymc

__all__ = ["ClusterDistance", "Evidence"]

#: The most stars in a matrix with a row and a column for each.
MAX_MATRIX_STARS = 10_000


class ClusterDistance:
    """The distance to a star cluster and to its members, from their parallaxes.

    Building the estimator checks the data and settles the corrections; ``print`` it to see them.

    Parameters
    ----------
    members : `~astropy.table.Table`, ``DataFrame``, path or `~astropy.coordinates.SkyCoord`
        The member list. It is never changed.
    by, cluster : str, optional
        In a table of several clusters: the column of their names, and the name of the one to fit.
    parallax, parallax_error : `~astropy.units.Quantity`, optional
        For a ``SkyCoord``. One that carries distances needs only the errors.
    pmra_error, pmdec_error, radial_velocity_error : `~astropy.units.Quantity`, optional
        For a ``SkyCoord`` that carries motions.
    columns : dict, optional
        Your names for the Gaia archive's, such as ``{"parallax": "Plx_1"}``, and for
        ``"membership"``.
    release : {"auto", "dr2", "edr3", "dr3", "dr4"}
        Sets the default zero point and covariance.
    zero_point : "auto", "raw", "lindegren2021" or angle
        Subtracted from the parallaxes; one value, or one for each input row. ``0`` says that they
        are corrected already, and ``"raw"`` that they need the release's correction. Where the
        table does not show which, ``"auto"`` allows for both.
    raw_probability : float, optional
        For a table that does not show which: the probability that it is uncorrected, as a
        catalogue gives it. By default the list's own parallaxes weigh the two.
    covariance : "auto", str, callable or None
        A published function's name, your own from separation to variance (as quantities), or
        None for independent stars.
    error_scale : float, array, str or `~kalkayotl.hyperpriors.HyperPrior`, optional
        A factor on the formal errors: one value, one for each row, or a recipe's name. With
        ``"infer"`` or a hyper-prior, the factor is inferred. By default the ``robust`` prior infers
        it, and the others take 1.
    error_tails : bool or `~kalkayotl.priors.ErrorTails`, optional
        Whether a share of the members has much larger errors. By default, only with ``robust``.
    motion_corrections : bool
        Whether to correct Gaia DR3's proper motions for its frame's spin, and its radial
        velocities for their known trends.
    min_membership : float, optional
        Keep the rows with at least this probability of membership.
    parallax_range : (low, high), optional
        The limits within which the list was selected, in the parallaxes as given. Use None for an
        open side. The likelihood is normalised for the cut. A cut in the query that the table
        records need not be declared.
    pmra_range, pmdec_range : (low, high), optional
        Likewise for the proper motions, as quantities or in mas/yr.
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
        by: str | None = None,
        cluster: str | int | None = None,
        parallax: Any = None,
        parallax_error: Any = None,
        columns: Mapping[str, str] | None = None,
        release: str = "auto",
        zero_point: Any = "auto",
        raw_probability: float | None = None,
        covariance: str | Callable[[u.Quantity], u.Quantity] | None = "auto",
        error_scale: Any = None,
        error_tails: bool | ErrorTails | None = None,
        min_membership: float | None = None,
        parallax_range: Any = None,
        cone: Any = None,
        motion_corrections: bool = True,
        pmra_error: Any = None,
        pmdec_error: Any = None,
        radial_velocity_error: Any = None,
        pmra_range: Any = None,
        pmdec_range: Any = None,
    ) -> None:
        error_scale, self._errors = ErrorModel.split(error_scale, error_tails)
        self._measurements = prepare_measurements(
            members,
            by=by,
            cluster=cluster,
            parallax=parallax,
            parallax_error=parallax_error,
            columns=columns,
            release=release,
            zero_point=zero_point,
            raw_probability=raw_probability,
            covariance=covariance,
            error_scale=error_scale,
            min_membership=min_membership,
            parallax_range=parallax_range,
            cone=cone,
            motion_corrections=motion_corrections,
            pmra_error=pmra_error,
            pmdec_error=pmdec_error,
            radial_velocity_error=radial_velocity_error,
            pmra_range=pmra_range,
            pmdec_range=pmdec_range,
        )

    @classmethod
    def _from_measurements(cls, measurements: Measurements, errors: ErrorModel) -> Self:
        cluster = cls.__new__(cls)
        cluster._measurements, cluster._errors = measurements, errors
        return cluster

    def __str__(self) -> str:
        scale, tails = self._errors.scale, self._errors.tails
        lines = [f"Inferred factor on the errors: {scale}"] if scale else []
        if tails:
            lines.append(f"Error tails: {ErrorTails() if tails is True else tails}")
        return "\n".join([describe(self._measurements), *lines])

    def __repr__(self) -> str:
        release = "Hipparcos" if self.release == "hipparcos" else f"Gaia {self.release.upper()}"
        return f"<ClusterDistance: {self.n_stars} stars, {release}>"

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
        refuse_above(
            MAX_MATRIX_STARS, self.n_stars, "`covariance_matrix`, which `fit` does not need,"
        )
        measurements = self._measurements
        matrix = self._chooser.sky.between(unit_vectors(measurements.ra, measurements.dec))
        matrix[np.diag_indices(self.n_stars)] += measurements.parallax_error**2
        return matrix << u.mas**2

    def subsample(self, n_stars: int, *, seed: int) -> Self:
        """The same estimator for ``n_stars`` stars chosen at random, or for all if it has fewer.

        Parameters
        ----------
        n_stars : int
            How many stars to keep.
        seed : int
            The same seed chooses the same stars.
        """
        if not isinstance(n_stars, Integral) or n_stars < 1:
            raise InputError(f"`n_stars` must be a whole number from 1, not {n_stars!r}.")
        chosen = np.sort(np.random.default_rng(seed).permutation(self.n_stars)[:n_stars])
        return self._from_measurements(take(self._measurements, chosen), self._errors)

    def inverse_mean_parallax(
        self, *, weighted: bool = False, interval: float = 0.95
    ) -> InverseMeanParallax:
        """The customary estimate, for comparison. Its interval ignores the correlations.

        Parameters
        ----------
        weighted : bool
            Whether to weigh the parallaxes by their inverse variances.
        interval : float
            The probability within the interval.
        """
        return inverse_mean_parallax(self._measurements, weighted=weighted, interval=interval)

    def model(
        self,
        prior: str | Prior | None = None,
        *,
        field: bool | Field | None = None,
        velocity: str | VelocityModel | bool | None = None,
        radial_velocity: Any = None,
        groups: int | str | None = None,
        hint: Any = None,
        space: str = "distance",
        parametrization: str = "marginal",
    ) -> "pymc.Model":
        """The ``pymc.Model`` of a fit. Add to it within ``with model:``, and give it to `fit`.

        The parameters are in it by name, as plain numbers in pc, mas and km/s.

        Parameters
        ----------
        prior : str or `~kalkayotl.priors.Prior`, optional
            By default ``"gaussian"``, or ``"robust"`` with a ``velocity``.
        field, velocity, radial_velocity, groups, hint, space, parametrization : optional
            As for `fit`.
        """
        from .inference.sampling.fitting import build_model

        request = Request(field, velocity, hint, space, parametrization, groups, radial_velocity)
        choice = self._chooser.choose(prior, request)
        model = build_model(choice.problem, parametrization, choice.peaks)
        model._kalkayotl_origin = self._measurements, choice
        return model

    def fit(
        self,
        prior: "str | Prior | pymc.Model" = "auto",
        *,
        field: bool | Field | None = None,
        velocity: str | VelocityModel | bool | None = None,
        radial_velocity: Any = None,
        groups: int | str | None = None,
        hint: Any = None,
        isochrones: Any = None,
        log_age: Any = None,
        extinction: Any = None,
        metallicity: Any = None,
        space: str | None = None,
        parametrization: str | None = None,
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
        prior : str, `~kalkayotl.priors.Prior` or ``pymc.Model``
            The family that the stars' distances follow, or a model from `model`. ``"auto"`` takes
            ``"robust"`` and fits the list's motions too, and in a raw field it finds the cluster
            first. A list without motions gets ``"gaussian"`` if it passes its checks. With
            ``field``, ``space`` or ``parametrization`` it is ``"gaussian"``, or with ``velocity``
            too, ``"robust"``.
        field : bool or `~kalkayotl.priors.Field`, optional
            Whether the list also holds field stars. By default, only with ``"robust"``.
        velocity : {"isotropic", "anisotropic", "linear"} or `~kalkayotl.velocities.VelocityModel`
            The model of the proper motions and radial velocities. By default ``"isotropic"``
            with an allowance for expansion, or with a named family none. False leaves them out.
        radial_velocity : speed or `~kalkayotl.hyperpriors.HyperPrior`, optional
            The centre's heliocentric radial velocity from elsewhere, in km/s if it has no unit. A
            value fixes it, and a hyper-prior is combined with the stars' own. It implies a
            ``velocity``.
        groups : int or "auto", optional
            Search the list, and fit this many groups (at most 20) and a field together. Each has
            the family, by default ``"robust"``, and its own velocity where that has a centre.
        hint : optional
            Which cluster to look for in a raw field: a rough distance, a proper motion as two
            values in mas/yr, a ``SkyCoord`` of the centre, or a list of those.
        isochrones : "parsec", path, list of paths or `~kalkayotl.Isochrones`, optional
            Fit the colour–magnitude diagram too, for each group's age, extinction, metallicity and
            masses. The distance then rests on both the parallaxes and the diagram.
        log_age, extinction, metallicity : float or `~kalkayotl.hyperpriors.HyperPrior`, optional
            With ``isochrones``: log10 of the age in years, A_V in mag, and [M/H]. A value fixes
            one, and by default all are inferred.
        space : {"distance", "parallax"}, optional
            Whether the family describes distances in pc (the default) or true parallaxes in mas.
        parametrization : {"marginal", "central", "non-central"}, optional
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
        from .inference.choice.photometry import with_diagrams
        from .inference.sampling.fitting import sample_posterior

        seed = resolve_seed(seed)
        diagram = DiagramRequest.of(
            isochrones, log_age=log_age, extinction=extinction, metallicity=metallicity
        )
        if diagram:
            diagram.check(self._measurements)
        request = Request(field, velocity, hint, space, parametrization, groups, radial_velocity)
        model = None
        if not isinstance(prior, str | Prior | type) and hasattr(prior, "free_RVs"):
            model = prior
            if diagram:
                raise InputError(
                    "A model of your own takes no `isochrones`. Name its family instead."
                )
            choice, parametrization = self._own(model, request)
        else:
            with compilation_bar(bool(progress) and (is_auto(prior) or bool(diagram))):
                choice = self._chooser.choose(prior, request)
                if diagram:
                    choice = with_diagrams(choice, diagram, seed, checked_cores(cores))
        posteriors = sample_posterior(
            choice.problem,
            model=model,
            peaks=choice.peaks,
            parametrization=parametrization or "marginal",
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
        posteriors = choice.complete(posteriors)
        warn_about(posteriors, stacklevel=3)
        stars = self._measurements if choice.survey else choice.problem.measurements
        return Fit(stars, *posteriors)

    def evidence(
        self,
        prior: str | Prior | None = None,
        *,
        method: str = "importance",
        field: bool | Field | None = None,
        velocity: str | VelocityModel | bool | None = None,
        radial_velocity: Any = None,
        groups: int | str | None = None,
        hint: Any = None,
        space: str = "distance",
        seed: int | None = None,
        progress: bool = True,
    ) -> Evidence:
        """The Bayesian evidence of a model, with every star and the correlations.

        Parameters
        ----------
        prior : str or `~kalkayotl.priors.Prior`, optional
            By default ``"gaussian"``, or ``"robust"`` with a ``velocity``. ``"auto"`` is the model
            of the default fit.
        method : {"importance", "nested"}
            Importance sampling falls back to nested sampling where its weights are unreliable.
        field, velocity, radial_velocity, groups, hint, space, seed, progress : optional
            As for `fit`.
        """
        from .inference.evidence.estimate import estimate_evidence

        request = Request(field, velocity, hint, space, None, groups, radial_velocity)
        return estimate_evidence(self._chooser.choose(prior, request), method, seed, progress)

    def compare(
        self,
        priors: Iterable[str | Prior] | None = None,
        *,
        method: str = "importance",
        field: bool | Field | None = None,
        velocity: str | VelocityModel | Iterable[str | VelocityModel] | None = None,
        radial_velocity: Any = None,
        groups: int | str | None = None,
        hint: Any = None,
        space: str = "distance",
        seed: int | None = None,
        progress: bool = True,
    ) -> QTable:
        """Rank models by their `evidence`, best first, each with the distance that it gives.

        If one fails, its ``status`` says why, and the others are still ranked.

        Parameters
        ----------
        priors : list, optional
            By default the paper's five cluster families, or ``"robust"`` with a ``velocity``.
        velocity : optional
            A velocity model or a list of them; each is tried with each of the priors.
        method, field, radial_velocity, groups, hint, space, seed, progress : optional
            As for `evidence`.
        """
        from .inference.evidence.estimate import Contender, compare_families

        is_one = velocity is None or isinstance(velocity, str | bool | VelocityModel)
        motions = list(map(resolve_velocity, [velocity] if is_one else velocity))  # type: ignore[arg-type]
        if priors is None:
            priors = ["robust"] if any(motions) or radial_velocity is not None else PAPER_FAMILIES
        named = [priors] if isinstance(priors, str | Prior) else list(priors)
        refuse_above(MAX_STARS, self.n_stars, "A fit")
        if hint is not None and groups is None and not any(map(is_auto, named)):
            raise InputError(HINT_NEEDS_SEARCH)
        # Evidences must be of the same data, so "auto" leaves out what the named families do.
        is_plain = groups is None and radial_velocity is None and not all(map(is_auto, named))
        unstated = False if is_plain or velocity is False else None
        models: list[Contender] = []
        for prior, motion in product(named, motions):
            own_hint = hint if groups is not None or is_auto(prior) else None
            request = Request(
                field, motion or unstated, own_hint, space, None, groups, radial_velocity
            )
            choose = partial(self._chooser.choose, prior, request)
            if is_auto(prior):
                models.append(Contender.posed(choose()))
            else:
                family = resolve_prior(prior)
                models.append(
                    Contender(family, request.velocity or None, choose, groups is not None)
                )
        return comparison_table(compare_families(models, method, seed, progress))

    @cached_property
    def _chooser(self) -> Chooser:
        return Chooser(self._measurements, self._errors)

    def _own(self, model: Any, request: Request) -> tuple[Choice, str]:
        """What a model from `model` was made of, and its parametrization."""
        from .inference.sampling.fitting import Blueprint

        blueprint = Blueprint.of(model)
        if any(option is not None for option in vars(request).values()):
            raise InputError(
                "A model is fitted as it is. Give `field`, `velocity`, `groups`, `space` and "
                "`parametrization` to `cluster.model(...)` instead."
            )
        measurements, choice = model._kalkayotl_origin
        if measurements is not self._measurements:
            raise InputError("This model is of another ClusterDistance; call that one's `fit`.")
        return choice, blueprint.parametrization

"""The result of fitting one cluster."""

import json
import os
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.coordinates import Distance, SkyCoord
from astropy.uncertainty import Distribution

from .._glossary import OF_CLUSTERS, described
from .._messages import Message
from ..exceptions import InputError
from ..gaia.sky import unit_vectors
from ..inference.model.posing import GROWING
from ..inference.posterior.record import Posterior
from ..inference.terms.motion import A
from ..members import Measurements, members_table, rejected_table
from . import html, methods, stars, summaries, text
from .estimates import check_interval, check_statistic
from .kinematics import center_position
from .predictive import PredictiveCheck, predictive_check
from .tables import ResultTable
from .view import GroupView

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """The posterior of a cluster and of its stars.

    Made by `ClusterDistance.fit` or `Fit.read`, not directly. Printing it gives the answers, any
    cautions, and in brief the model and the data; `details` has those in full.
    With several groups, its attributes describe the largest; see `group`.

    Examples
    --------
    >>> fit = cluster.fit("gaussian", seed=1, progress=False)
    >>> fit.distance.unit
    Unit("pc")
    >>> fit.summary().colnames
    ['statistic', 'location', 'scale']
    >>> len(fit.stars()) == fit.n_stars
    True
    """

    def __init__(self, measurements: Measurements, *posteriors: Posterior) -> None:
        self._view = GroupView(measurements, posteriors)

    def __str__(self) -> str:
        return text.report(self._view)

    def __repr__(self) -> str:
        warning = "" if self.converged else "; NOT CONVERGED"
        return f"<Fit: {text.headline(self._view)}; {text.model_name(self._posterior)}{warning}>"

    def _repr_html_(self) -> str:
        return html.panel(text.headline(self._view), text.lines(self._view))

    def details(self) -> str:
        """The printout, with every correction, systematic error and share of outliers too."""
        return text.report(self._view, in_full=True)

    def group(self, number: int) -> "Fit":
        """One group of a fit with ``groups``, as a fit of its own.

        The groups' draws are aligned, so a difference between two keeps their correlation.

        Parameters
        ----------
        number : int
            From 0, the largest first.
        """
        count = len(self._view.posteriors)
        if not isinstance(number, Integral) or not -count <= int(number) < count:
            one = Message("only 0; fit with {groups} for more")
            known = f"0 to {count - 1}" if count > 1 else one
            raise InputError(Message("This fit has no group {!r}: it has {}.", number, known))
        return self._of(replace(self._view, chosen=int(number) % count))

    def groups(self) -> ResultTable:
        """The row of `to_table` for each group, led by its number in ``group``."""
        table = summaries.rows_table(self._view.every_group())
        table.add_column(np.arange(len(table)), name="group", index=0)
        return described(table, OF_CLUSTERS)

    def to_table(self) -> ResultTable:
        """One row for a paper: the centre, members, parallax, distance, motion, size and shape.

        Each value is a posterior median, with the printout's standard ``_error``. What the fit does
        not measure is masked, and a 95% limit is in a column such as ``distance_lower_limit``.
        ``status`` has any cautions. Written as LaTeX, it is laid out for a journal.
        """
        return summaries.rows_table([self._view])

    @property
    def distance(self) -> Distance:
        """The posterior median of the cluster's distance.

        That is ``location``, or for a mixture the weighted mean of its locations. It is NaN where
        the data give only `distance_lower_limit`, or nothing.
        """
        return Distance(self._view["distance"].value_and_error[0], u.pc)

    @property
    def distance_lower_limit(self) -> Distance:
        """The 95% lower limit, where that is all that the data give; otherwise NaN."""
        distance = self._view.get("distance")
        return Distance(distance.limit() if distance else np.nan, u.pc)

    @property
    def distance_is_lower_limit(self) -> bool:
        """Whether the parallax is too weak to bound the distance from above.

        `distance` and `depth` are then NaN: quote `parallax` and `distance_lower_limit`. A clearly
        negative parallax gives no limit either, and this is then false.
        """
        return self._posterior.distance_is_lower_limit

    @property
    def parallax(self) -> u.Quantity:
        """The cluster's parallax, corrected for the zero point; the printout gives its error.

        It is 1 / `distance`. Beside a lower limit it is the members' mean, and may be negative.
        With ``isochrones`` it is still that of the astrometry alone.
        """
        return self._view["parallax"].value_and_error[0] * u.mas

    @property
    def depth(self) -> u.Quantity:
        """Half the range of distances that holds the central 68% of the stars (posterior median).

        Unlike ``scale``, it means the same for every family. It is NaN where `distance` is.
        """
        return np.median(self.distribution("depth").distribution.value) * u.pc

    @property
    def center(self) -> SkyCoord:
        """The centre in space (posterior medians), for ``robust`` and the 3D families.

        A fit with velocities adds the proper motion and, where measured, the radial velocity. It
        has no distance where `distance` is NaN.
        """
        if "center_ra" not in self._posterior.units:
            raise InputError(
                f"The {self._posterior.model.prior} prior describes distances only and has no "
                "centre on the sky. Fit 'robust', or a family such as 'gaussian3d'."
            )
        known = {name: np.median(draws) for name, draws in self._center_draws().items()}
        return SkyCoord(*center_position(self._posterior) * u.deg, **known)

    @property
    def center_samples(self) -> SkyCoord:
        """Draws of the centre, joint with `samples`, for orbits and Galactic positions with errors.

        A fit with velocities adds the motion. What the fit does not measure is left out, so Astropy
        refuses a Galactocentric velocity without a radial velocity, or beside a lower limit.
        """
        known, (ra, dec) = self._center_draws(), self._view.center
        if "radial_velocity" in known:
            # Each draw has its own direction, and so its own axes on the sky.
            outward, east = unit_vectors(ra, dec), unit_vectors(ra + 90, 0 * dec)
            axes = np.array([east, np.cross(outward, east), outward])
            speeds = np.sum(axes * self._view.kinematics.flow.velocity, axis=-1)
            speeds[:2] *= 1000 / (A * self._view.draws("distance"))
            for name, draws in zip(stars.COORDINATE_NAMES.values(), speeds, strict=True):
                known[name] = draws * known[name].unit
        return SkyCoord(ra * u.deg, dec * u.deg, **known)

    def _center_draws(self) -> dict[str, u.Quantity]:
        """What is measured of the centre's distance and motion, under `SkyCoord`'s names."""
        names = {"distance": "distance", **stars.COORDINATE_NAMES}
        found = {key: self._view[name] for name, key in names.items()}
        return {key: _with_unit(e.draws, e.unit) for key, e in found.items() if e.measured}

    @property
    def samples(self) -> ResultTable:
        """A row per draw and a column per inferred parameter; a mixture's columns are vectors.

        Nothing is masked here: `kinematics` says which parts of a motion the data measure.
        """
        found = {name: _with_unit(e.draws, e.unit) for name, e in self._view.parameters.items()}
        return described(ResultTable(found), OF_CLUSTERS)

    def summary(self, interval: float = 0.95) -> ResultTable:
        """Summarise the inferred parameters.

        Parameters
        ----------
        interval : float
            The probability between ``lower`` and ``upper``, with equal tails outside.

        Returns
        -------
        `~kalkayotl.results.ResultTable`
            A column per parameter. The column ``statistic`` names the rows: ``mean``,
            ``median``, ``mode``, ``std``, ``lower`` and ``upper``. What the data do not
            measure of a velocity model is masked, as in `kinematics`.
        """
        return summaries.summary_table(self._view, check_interval(interval))

    def kinematics(self, frame: str = "icrs", interval: float = 0.95) -> ResultTable:
        """Summarise the cluster's motion, with a mask on whatever the data do not measure.

        Parameters
        ----------
        frame : {"icrs", "galactic", "sky"}
            The heliocentric Cartesian axes of vectors and tensors. Those of ``"sky"`` point east,
            north and away from us at the cluster, which keeps the measured parts apart.
        interval : float
            The probability between ``lower`` and ``upper``.

        Returns
        -------
        `~kalkayotl.results.ResultTable`
            The rows of `summary`, for ``velocity`` and ``dispersion``; with a gradient, for
            ``gradient``, ``sky_expansion``, ``expansion``, ``rotation`` and ``expansion_age``; and
            for the centre's ICRS ``pm_ra_cosdec``, ``pm_dec`` and ``radial_velocity``. A dispersion
            below the errors adds its 95% ``dispersion_upper_limit``. ``meta`` names the ``frame``,
            and the sources in ``radial_velocity_from`` and ``expansion_age_from``.
        """
        return summaries.kinematics_table(self._view, frame, check_interval(interval))

    def structure(self, interval: float = 0.95) -> ResultTable:
        """Summarise the size and shape on the sky, and with isochrones the mass and the dynamics.

        Parameters
        ----------
        interval : float
            The probability between ``lower`` and ``upper``.

        Returns
        -------
        `~kalkayotl.results.ResultTable`
            The rows of `summary`, for ``n_members`` in the list; the projected
            ``half_number_radius``, and that as ``half_number_angle``; ``core_radius``;
            ``ellipticity`` (1 - b/a); ``position_angle`` (east of north); and ``king3d``'s
            ``tidal_radius`` in pc. With ``isochrones`` there are the listed members'
            ``observed_mass``; the ``total_mass`` within the ``jacobi_radius``; ``mass_slope``,
            ``mass_segregation``, ``relaxation_time`` and ``virial_mass``. What is not measured is
            masked, and `to_table` has any limits. ``meta`` has ``share_outside_footprint`` and
            ``radius_reaches_beyond_footprint``.
        """
        return summaries.structure_table(self._view, check_interval(interval))

    def stars(self, statistic: str = "median", interval: float = 0.95) -> ResultTable:
        """Summarise the distance of each star, and its motion if that was fitted.

        Parameters
        ----------
        statistic : {"median", "mean", "mode"}
            What ``distance`` and the columns of the motion hold.
        interval : float
            The probability between ``distance_lower`` and ``distance_upper``.

        Returns
        -------
        `~kalkayotl.results.ResultTable`
            ``source_id``, ``row`` (the index in the input), ``distance``, ``distance_std``,
            ``distance_lower`` and ``distance_upper``. A fit with field stars adds the probability
            ``membership``, and one with error tails ``tail_probability``. ``robust`` and the
            three-dimensional families add heliocentric ICRS ``x``, ``y``, ``z``. Then come
            ``distance_modulus`` and, if the list has G, ``absolute_magnitude`` with its interval.
            A fit with velocities adds ``pm_ra_cosdec``, ``pm_dec``, ``vx``, ``vy``, ``vz`` and
            ``predicted_radial_velocity`` with its interval, masked where they are not measured.
            One with ``groups`` adds the most probable ``group``, masked for a field star, and
            ``group_probability``. ``completeness`` is the chance that a member of that magnitude,
            at that place, is in the list. ``isochrones`` add the median initial ``mass`` with its
            interval, ``binary_probability`` and ``mass_ratio``, which are masked for a star off the
            isochrone; and each member's ``kind``.
            Last are the data as the fit used them, under the Gaia archive's names: the position,
            the parallax before its zero point, and any motions, G and BP − RP.
        """
        table = stars.stars_table(self._view, check_statistic(statistic), check_interval(interval))
        table.meta.update(summaries.model_meta(self._view))
        return table

    @property
    def star_samples(self) -> Distance:
        """The stars' distances, stars by draws, joint with `samples`.

        Refused above 50 million values (400 MB); see `star_samples_for`.
        """
        return stars.star_draws(self._posterior, np.arange(self.n_stars))

    def star_samples_for(self, *, source_id: Any = None, row: Any = None) -> Distance:
        """The part of `star_samples` for chosen stars, without computing the rest.

        Parameters
        ----------
        source_id, row : int, str or array-like
            The stars' identifiers, or their indices in the input table. Give one of the two.

        Returns
        -------
        `~astropy.coordinates.Distance`
            Stars by draws, in the order asked for; only the draws for a single star.
        """
        index = stars.find_stars(self._measurements, source_id=source_id, row=row)
        draws = stars.star_draws(self._posterior, index.ravel())
        return draws.reshape(*index.shape, draws.shape[-1])

    def distribution(self, name: str = "distance") -> Distribution:
        """Draws as an `astropy.uncertainty.Distribution`, to propagate their uncertainty.

        All distributions of one fit share their draws, so arithmetic keeps their correlations.
        Where `distance` is NaN, so are the draws of whatever needs it; `samples` keeps them.

        Parameters
        ----------
        name : str
            ``"distance"``, ``"depth"``, a column of `samples`, or ``"stars"`` for `star_samples`.
        """
        if name == "stars":
            draws = self.star_samples
            draws[self._view.unbounded_stars()[0]] = np.nan
            return Distribution(draws)
        lengths = ("distance", "depth")
        found = self._view[name] if name in lengths else self._view.parameters.get(name)
        if found is None:
            known = ", ".join([*lengths, "stars", *self._posterior.parameters])
            raise InputError(f"This fit has no draws of {name!r}. Use one of {known}.")
        lacks_distance = self._posterior.is_unbounded and name in (*lengths, *GROWING)
        draws = np.where(lacks_distance, np.nan, np.moveaxis(found.draws, 0, -1))
        return Distribution(_with_unit(np.ascontiguousarray(draws), found.unit))

    def star_coordinates(self, statistic: str = "median") -> SkyCoord:
        """The stars as an ICRS `~astropy.coordinates.SkyCoord` with their inferred distances.

        A fit with velocities adds their inferred proper motions and, if the cluster's is measured,
        their radial velocities. Those are NaN for a field star that has none of its own. So is
        the distance of a star that has at most a lower limit.

        Parameters
        ----------
        statistic : {"median", "mean", "mode", "distribution"}
            With ``"distribution"`` the distances are an `astropy.uncertainty.Distribution`, and
            their uncertainty follows the coordinates into other frames; there are no motions.
        """
        if statistic != "distribution":
            return stars.star_coordinates(self._view, check_statistic(statistic))
        position = self._measurements.ra * u.deg, self._measurements.dec * u.deg
        return SkyCoord(*position, self.distribution("stars"))

    def predictive_check(self, *, seed: int | None = 0) -> PredictiveCheck:
        """Test whether the model describes the parallaxes, by simulating replicas of them.

        Parameters
        ----------
        seed : int or None
            Seeds the replicas.
        """
        return predictive_check(self._view, seed)

    @property
    def diagnostics(self) -> ResultTable:
        """A row per ``parameter``, with its ``rhat``, ``ess_bulk`` and ``ess_tail``."""
        rows = self._posterior.diagnostics
        return ResultTable(
            [np.array(list(rows), dtype=str), *np.reshape(list(rows.values()), (-1, 3)).T],
            names=("parameter", "rhat", "ess_bulk", "ess_tail"),
            descriptions=(
                "Name of the parameter",
                "Rank-normalised split R-hat",
                "Effective sample size for the bulk of the posterior",
                "Effective sample size for its tails",
            ),
        )

    @property
    def divergences(self) -> int:
        """The number of divergent transitions after tuning."""
        return self._posterior.divergences

    @property
    def converged(self) -> bool:
        """Whether R-hat is at most 1.01, every ESS is at least 400, and nothing diverged."""
        return bool(self._posterior.converged)

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: a `xarray.DataTree` under ArviZ 1, else an ``InferenceData``.

        Its posterior holds the inferred parameters or, if all are fixed, ``star_distance``.
        """
        from .storage import to_arviz

        return to_arviz(self._view)

    def to_arviz(self, *, seed: int | None = 0) -> Any:
        """`idata`, with what ArviZ needs for its cross-validation and predictive plots.

        It adds each star's ``log_likelihood``, given the correlated error, and its replicas as
        ``posterior_predictive``. For a raw field these cover the probable members.

        Parameters
        ----------
        seed : int or None
            Seeds the replicas.
        """
        from .storage import to_arviz

        return to_arviz(self._view, by_star=True, seed=seed)

    @property
    def n_stars(self) -> int:
        """The number of stars fitted."""
        return self._measurements.n_stars

    @property
    def members(self) -> ResultTable:
        """The data used, as in `ClusterDistance.members`."""
        return ResultTable(members_table(self._measurements))

    @property
    def rejected(self) -> ResultTable:
        """The input rows left out, as in `ClusterDistance.rejected`."""
        return ResultTable(rejected_table(self._measurements))

    @property
    def settings(self) -> dict[str, Any]:
        """The prior, its hyper-priors, and the sampler's settings and ``seed``.

        ``data`` tells what was read and corrected, and ``version`` which release made the fit.
        """
        origin = {"data": self._measurements.provenance, "version": self._view.version}
        return json.loads(json.dumps(self._posterior.settings | origin))

    def citations(self, evidence: Any = None) -> ResultTable:
        """The papers to cite for the method, data, corrections, prior and software of this fit.

        Parameters
        ----------
        evidence : `~kalkayotl.estimator.Evidence` or table, optional
            An evidence that you also report, or the table of `ClusterDistance.compare`.

        Returns
        -------
        `~kalkayotl.results.ResultTable`
            ``used_for``, ``reference`` and the ADS ``bibcode``.
        """
        return methods.citations_table(self._view, evidence)

    def bibtex(self, evidence: Any = None) -> str:
        """BibTeX entries for `citations`, keyed by their ADS bibcodes where they have one.

        Parameters
        ----------
        evidence : `~kalkayotl.estimator.Evidence` or table, optional
            As for `citations`.
        """
        return methods.bibtex(self._view, evidence)

    def methods(self, evidence: Any = None) -> str:
        """A paragraph on the data, corrections, model and sampling, to adapt for a paper.

        Parameters
        ----------
        evidence : `~kalkayotl.estimator.Evidence` or table, optional
            As for `citations`.
        """
        return methods.methods_paragraph(self._view, evidence)

    def plot(self, *, title: str | None = None) -> "Figure":
        """Draw what the fit has measured; `kalkayotl.plots` has each panel, and the ``checks``.

        Parameters
        ----------
        title : str, optional
            A heading, such as the cluster's name.
        """
        from ..plots import overview

        return overview(self, title=title)

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save the whole fit as one netCDF file, which ArviZ opens too.

        The file appears only once it is complete.

        Parameters
        ----------
        path : path-like
            By custom it ends in ``.nc``.
        overwrite : bool
            Whether to replace an existing file; otherwise that raises `FileExistsError`.
        """
        from .storage import write_fit

        write_fit(self._view, path, overwrite=overwrite)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Fit":
        """Restore a fit that `write` saved, without sampling.

        Parameters
        ----------
        path : path-like
            A file from this release or any earlier one.

        Raises
        ------
        ~kalkayotl.exceptions.InputError
            If the file is damaged, is not a saved fit, or has a newer format.
        """
        from .storage import read_fit

        return cls._of(read_fit(path))

    @classmethod
    def _of(cls, view: GroupView) -> "Fit":
        fit = cls.__new__(cls)
        fit._view = view
        return fit

    @property
    def _measurements(self) -> Measurements:
        return self._view.measurements

    @property
    def _posterior(self) -> Posterior:
        return self._view.posterior


def _with_unit(values: np.ndarray, unit: str) -> Any:
    """A copy that is a `Distance` for lengths, and a plain array for pure numbers."""
    if unit == "pc":
        return Distance(values, u.pc, allow_negative=True)
    return u.Quantity(values, unit) if unit else np.array(values)

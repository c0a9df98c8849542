"""The posterior predictive check: do parallaxes simulated from the fit look like the real ones?"""

from collections.abc import Iterator
from dataclasses import dataclass

import astropy.units as u
import numpy as np
from scipy.special import ndtr

from .._glossary import OF_STARS, described
from .._libraries import one_blas_thread
from .._messages import Message, Option
from .._typing import Floats
from ..inference.posterior.stars import replicate
from ..members.measurements import Measurements, take
from .estimates import error_of, sorted_quantile
from .html import text_panel
from .stars import identifier_columns
from .tables import ResultTable
from .view import GroupView

SIGNIFICANCE = 0.01
_MIN_STARS = 10
_ONE_SIGMA = float(ndtr(1))
_LEVELS = np.linspace(0.025, 0.975, 39)

_COLUMNS = OF_STARS | {
    "parallax": "Parallax, corrected for the zero point",
    "predicted": "Median of the star's replicated parallaxes",
    "predicted_std": "Half their central 68% range",
    "residual": "Parallax minus predicted, over predicted_std",
    "test": "Statistic of the residuals",
    "observed": "Its value for the data",
    "expected": "Its median among the replicas",
    "p_value": "Share of the replicas that are at least as extreme",
}

#: What a value below, and above, those of the replicas says about the observed parallaxes.
_FINDINGS = {
    "offset": ("are smaller than predicted", "are larger than predicted"),
    "width": ("scatter less than predicted", "scatter more than predicted"),
    "asymmetry": ("lean more to the far side", "lean more to the near side"),
    "tails": ("have lighter tails than predicted", "have outliers or heavier tails"),
    "shape": ("", "are distributed in another shape"),
    "errors": (
        "scatter too little where errors are large",
        "scatter too much where errors are large",
    ),
}


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveCheck:
    """Observed parallaxes beside replicas simulated from a fit.

    Made by `kalkayotl.Fit.predictive_check`. Printing it gives a verdict in words.

    Parameters
    ----------
    residuals, replicated, tests
        The attributes of these names.

    Examples
    --------
    >>> check = fit.predictive_check(seed=1)
    >>> check.passed
    True
    >>> check.residuals.colnames
    ['source_id', 'row', 'parallax', 'parallax_error', 'predicted', 'predicted_std', 'residual']
    """

    #: A row per star: its zero-point-corrected ``parallax`` and ``parallax_error``; the median
    #: ``predicted`` of its replicas and half their central 68% range, ``predicted_std``; and the
    #: standardised ``residual``, ``(parallax - predicted) / predicted_std``.
    residuals: ResultTable
    #: Replicated zero-point-corrected parallaxes, stars by replicas.
    replicated: u.Quantity
    #: A row per ``test`` of the residuals: the ``observed`` value, the replicas' median
    #: ``expected``, and the ``p_value``.
    tests: ResultTable

    @property
    def passed(self) -> bool:
        """Whether every test's p-value is above 0.01."""
        return bool((self.tests["p_value"] > SIGNIFICANCE).all())

    def __str__(self) -> str:
        lines = [
            f"  {test:<12}observed {observed:.2f}, expected {expected:.2f}, p = {p_value:.3f}"
            + (
                f": they {_FINDINGS[test][int(observed > expected)]}"
                if p_value <= SIGNIFICANCE
                else ""
            )
            for test, observed, expected, p_value in self.tests
        ]
        if self.passed:
            return "\n".join([self._verdict(), *lines])
        advice = Message(
            "Consider {} for non-members and understated errors,\n{} for a list cut in parallax, "
            "or compare other families.",
            Option("prior", "robust", python="the 'robust' prior"),
            Option("parallax_range", python="parallax_range="),
        )
        return Message.of(["The model does not fit the parallaxes.", *lines, advice], "\n")

    def __repr__(self) -> str:
        return f"<PredictiveCheck: {self._verdict()}>"

    def _repr_html_(self) -> str:
        return text_panel(str(self))

    def _verdict(self) -> str:
        if self.passed:
            weak = ", but so few stars can show little" if len(self.residuals) < _MIN_STARS else ""
            return f"The model fits: the parallaxes look like its replicas{weak}."
        return f"The model does not fit: {self._findings}."

    @property
    def _findings(self) -> str:
        return "the parallaxes " + ", and ".join(
            _FINDINGS[test][int(observed > expected)]
            for test, observed, expected, p_value in self.tests
            if p_value <= SIGNIFICANCE
        )


def misfit_doubt(view: GroupView) -> str | None:
    """A caution, if the check fails by enough to move a reported number by more than its error."""
    if (check := usual_check(view)).passed:
        return None
    has_distance = view.has_cluster and "location" in view.posterior.parameters
    moved = " and ".join(_moved(view, check)) if has_distance else "the stars' distances"
    return (
        f"The model does not fit, which could move {moved}: {check._findings}." if moved else None
    )


def _moved(view: GroupView, check: PredictiveCheck) -> Iterator[str]:
    """The results that a misfit could move by more than their errors.

    They rest on the precise half of the stars. The rms difference between their quantiles and the
    replicas' is a Wasserstein distance, which bounds the change in their mean and in their spread.
    """
    stars, posterior = check.residuals, view.posterior
    half = np.argsort(stars["parallax_error"], kind="stable")[: max(len(stars) // 2, _MIN_STARS)]
    centre, spread = (stars[name].value[half] for name in ("predicted", "predicted_std"))
    sets = np.vstack([stars["parallax"].value[half], check.replicated.value[half].T])
    quantiles = np.quantile((sets - centre) / spread, _LEVELS, axis=1)
    squares = np.mean((quantiles - np.median(quantiles, axis=1, keepdims=True)) ** 2, axis=0)
    # In mas, and less the part that chance gives.
    shift = np.median(spread) * np.sqrt(max(squares[0] - np.median(squares), 0))
    pc_per_mas, depth = np.median(view.draws("distance")) ** 2 / 1000, view.draws("depth")
    if shift > (error := posterior.parallax[1]):
        # A distance that rests on an isochrone too follows the parallax only by its weight.
        follows = shift * error_of(view.draws("distance")) / pc_per_mas > error**2
        yield "the distance" if follows and not posterior.is_unbounded else "the parallax"
    # The depth takes up the scatter that the errors leave. One from the sky can only be too small.
    added = shift * (2 * np.median(spread) + shift) * pc_per_mas**2
    change = np.sqrt(np.median(depth) ** 2 + added) - np.median(depth)
    is_wider = quantiles[:, 0].std() > np.median(quantiles.std(axis=0))
    is_safe = posterior.is_unbounded or (posterior.findings.depth_is_from_sky and not is_wider)
    if change > error_of(depth) > 0 and not is_safe:
        yield "the depth"


def usual_check(view: GroupView) -> PredictiveCheck:
    """The check behind the printout's cautions and the figure of checks."""
    return view.once("check", lambda: predictive_check(view, 0))


@one_blas_thread()
def predictive_check(view: GroupView, seed: int | None) -> PredictiveCheck:
    measurements, posterior, rng = view.measurements, view.posterior, np.random.default_rng(seed)
    n_draws, members = posterior.stars.n_draws, posterior.probable_members()
    if members is not None:
        measurements = take(measurements, posterior.fitted_index[members])
    # With 250 replicas a two-sided p-value can still fall below the significance.
    n_replicas = int(np.clip(5_000_000 // measurements.n_stars, 250, 1000))
    draws = rng.choice(n_draws, n_replicas, replace=n_replicas > n_draws)
    replicated = replicate(
        posterior.stars, draws, int(rng.integers(2**32)), members, posterior.group
    )
    return compare_with_replicas(measurements, replicated)


def compare_with_replicas(measurements: Measurements, replicated: Floats) -> PredictiveCheck:
    # The observed set counts as one more replica in the centre and the spread. All the sets then
    # stay exchangeable, so the noise of these estimates cannot bias a p-value.
    sets = np.column_stack([measurements.corrected_parallax, replicated])
    centre, spread = _centre_and_spread(np.sort(sets, axis=1))
    sets -= centre[:, None]
    sets /= spread[:, None]
    residuals = ResultTable(
        identifier_columns(measurements)
        | {
            "parallax": measurements.corrected_parallax * u.mas,
            "parallax_error": measurements.parallax_error * u.mas,
            "predicted": centre * u.mas,
            "predicted_std": spread * u.mas,
            "residual": sets[:, 0],
        }
    )
    # From here on, a row per set, with the stars in order of their errors.
    sets = np.ascontiguousarray(sets[np.argsort(measurements.parallax_error, kind="stable")].T)
    tests = ResultTable(
        rows=[
            (name, values[0], np.median(values[1:]), _p_value(values, name != "shape"))
            for name, values in _test_statistics(sets).items()
        ],
        names=("test", "observed", "expected", "p_value"),
    )
    return PredictiveCheck(
        described(residuals, _COLUMNS), replicated << u.mas, described(tests, _COLUMNS)
    )


def _centre_and_spread(ordered: Floats) -> tuple[Floats, Floats]:
    # Quantiles, because a Cauchy cluster or a field star has no useful variance.
    low, high = (sorted_quantile(ordered, p) for p in (1 - _ONE_SIGMA, _ONE_SIGMA))
    return sorted_quantile(ordered, 0.5), (high - low) / 2


def _test_statistics(residuals: Floats) -> dict[str, Floats]:
    """Statistics of each row of residuals, which run from the smallest error to the largest."""
    if residuals.shape[1] < _MIN_STARS:
        return {"offset": np.median(residuals, axis=1)}
    precise, imprecise = (
        _centre_and_spread(np.sort(half, axis=1))[1]
        for half in np.array_split(residuals, 2, axis=1)
    )
    ordered = np.sort(residuals, axis=1)
    offset, width = _centre_and_spread(ordered)
    # Without offset and width, whose posterior uncertainty would blur the replicas' shapes.
    ordered -= offset[:, None]
    ordered /= width[:, None]
    percentiles = np.array([sorted_quantile(ordered, p) for p in _LEVELS])
    departures = percentiles - percentiles.mean(axis=1, keepdims=True)
    departures /= percentiles.std(axis=1, keepdims=True) + 1e-9
    return {
        "offset": offset,
        "width": width,
        "asymmetry": (percentiles[1] + percentiles[-2]) / (percentiles[-2] - percentiles[1]),
        "tails": np.sqrt(np.einsum("ij,ij->i", ordered, ordered) / ordered.shape[1]),
        "shape": np.sqrt(np.mean(departures**2, axis=0)),
        "errors": imprecise / precise,
    }


def _p_value(values: Floats, two_sided: bool) -> float:
    """The rank of the first value among them all."""
    above, below = np.mean(values >= values[0]), np.mean(values <= values[0])
    return float(min(1, 2 * min(above, below)) if two_sided else above)

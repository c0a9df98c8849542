"""Warnings about a finished fit."""

import warnings
from collections.abc import Sequence

import numpy as np

from ...exceptions import ConvergenceWarning, ModelWarning
from ...priors import Concentric, Student3D
from ..errors.systematics import BELOW_ZERO
from ..integral.geometry import SOLID
from ..model.problem import Group
from ..populations import symptoms
from ..populations.first_look import FirstLook
from .diagnostics import MAX_RHAT, MIN_ESS
from .edge import beyond_footprint
from .record import Posterior, is_resolved

#: How many times deeper than wide a cluster may seem before we doubt it.
_MOST_ELONGATION = 3.0
_MOST_DEPTH_VARIANCE_LOSS = 0.1


def convergence_problems(posterior: Posterior) -> list[str]:
    """What is wrong with the chains, each with its remedy."""
    problems, settings = [], posterior.settings
    if failing := {name: row for name, row in posterior.diagnostics.items() if not row.passes}:
        rhat = max(row.rhat for row in failing.values())
        ess = min(min(row.ess_bulk, row.ess_tail) for row in failing.values())
        problems.append(
            f"The chains of {', '.join(failing)} have R-hat up to {rhat:.3f} and an effective "
            f"sample size down to {ess:.0f}; they need at most {MAX_RHAT} and at least {MIN_ESS}. "
            f"Raise `draws` and `tune` (now {settings['draws']} and {settings['tune']}), or fix a "
            "parameter or choose a simpler family."
        )
    if posterior.divergences:
        remedy = (
            "fix a parameter"
            if settings["parametrization"] == "marginal"
            else 'use parametrization="marginal"'
        )
        problems.append(
            f"{posterior.divergences} draws had divergences, so the result may be biased. Raise "
            f"`target_accept` (now {settings['target_accept']}), or {remedy}."
        )
    return problems


def model_doubts(group: Group, posterior: Posterior) -> list[str]:
    """Signs that the model does not describe the data."""
    look = group.look
    doubts = (
        _contradicted(look, posterior),
        _several_groups(look) or _outliers(look) or _too_deep(look, posterior),
        _projected(look, posterior),
        _all_field(look, posterior),
        _clipped(look, posterior),
        beyond_footprint(look, posterior),
        _too_coarse(posterior),
        _below_zero(look, posterior),
    )
    return [doubt for doubt in doubts if doubt]


def warn_about(posteriors: Sequence[Posterior], stacklevel: int) -> None:
    if problems := convergence_problems(posteriors[0]):
        message = " ".join(["The fit has not converged.", *problems])
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
    for doubt in doubts_of_all([each.settings.get("doubts", ()) for each in posteriors]):
        warnings.warn(doubt, ModelWarning, stacklevel=stacklevel)


def doubts_of_all(by_group: Sequence[Sequence[str]]) -> list[str]:
    """Each doubt once; one that not every group has names its group."""
    found = (
        doubt if all(doubt in others for others in by_group) else f"Group {number}: {doubt}"
        for number, doubts in enumerate(by_group)
        for doubt in doubts
    )
    return list(dict.fromkeys(found))


def _contradicted(look: FirstLook, posterior: Posterior) -> str | None:
    """The correlated error and the depth can absorb a wrong `location` without a sign."""
    rough = look.rough
    # Beside a field or under a cut, the stars' mean parallax need not be the cluster's.
    if (
        look.specification.field
        or look.membership is not None
        or look.surroundings
        or look.measurements.parallax_limits is not None
        or len(look.locations) > 1
    ):
        return None
    if posterior.distance is None or posterior.depth is None:
        return None
    distance = float(np.median(posterior.distance))
    low, high = look.location_parallaxes(0.001)
    # A few stars may all lie on one side of the fitted depth.
    depth = 1000 * np.median(posterior.depth) / distance**2
    variance = 1 / np.sum(1 / (look.measurements.parallax_error**2 + depth**2))
    margin = 4 * np.sqrt(variance + look.sky.shared_variance) + rough.depth / 2
    if low <= rough.mean <= high or abs(1000 / distance - rough.mean) < margin:
        return None
    return (
        f"The value or hyper-prior of `location` contradicts the data: it holds the distance at "
        f"{distance:.4g} pc, or {1000 / distance:.3f} mas, but the stars' mean parallax is "
        f"{rough.mean:.3f} ± {rough.error:.3f} mas. Check its unit, or widen it."
    )


def _several_groups(look: FirstLook) -> str | None:
    if (
        "location" not in look.specification.prior.parameters
        or len(look.locations) > 1
        or not look.clumps
    ):
        return None
    first, second = (
        f"{len(stars)} stars near RA {ra:.1f}, Dec {dec:+.1f} and {distance:.3g} pc"
        + (" that move at ({:.1f}, {:.1f}) mas/yr".format(*motion) if motion else "")
        for stars, ra, dec, distance, motion in look.clumps
    )
    return (
        f"The list holds several groups, and one cluster does not describe them: {first}, and "
        f'{second}. Fit them together with groups="auto".'
    )


def _outliers(look: FirstLook) -> str | None:
    model = look.specification
    if model.field or model.tails or isinstance(model.prior, Student3D | Concentric):
        return None
    if len(look.locations) > 1 or "location" not in model.prior.parameters:
        return None
    if look.membership is not None or not (far := symptoms.outliers(look)).any():
        return None
    rows = ", ".join(map(str, look.measurements.row[far][:5])) + ", ..." * int(far.sum() > 5)
    return (
        f"Outliers among the parallaxes ({far.sum()} of {len(far)}; rows {rows}) inflate the depth "
        'and can shift the distance. The "robust" prior, or field=True, allows for them.'
    )


def _projected(look: FirstLook, posterior: Posterior) -> str | None:
    if (
        look.is_conditional
        and look.surroundings
        and np.linalg.norm(look.surroundings.centre) < 1.5 * look.surroundings.radius
    ):
        return (
            "The Sun lies within this group, so the robust prior, which does not use the stars' "
            'directions, places its centre poorly. The "ellipsoid" prior uses them.'
        )
    if (
        posterior.distance is None
        or posterior.population.geometry == SOLID
        or len(look.locations) > 1
    ):
        return None
    distance, bias = float(np.median(posterior.distance)), symptoms.projection_bias(look)
    excess = distance * bias / (1 + bias)
    if look.clumps or "location" not in posterior.parameters or excess < posterior.distance.std():
        return None
    return (
        f"This is the stars' mean distance, which projection puts about {excess:.2g} pc beyond the "
        "centre. The default fit gives the distance of the centre."
    )


def _too_deep(look: FirstLook, posterior: Posterior) -> str | None:
    if (
        posterior.depth is None
        or posterior.distance is None
        or posterior.population.geometry == SOLID
    ):
        return None
    if look.measurements.n_stars < 10 or "scale" not in posterior.parameters:
        return None
    depths = posterior.depth
    if len(look.locations) > 1:
        # Separate groups may lie far apart; it is each one's depth that the sky should match.
        location, scale, weights = (posterior.values[n] for n in ("location", "scale", "weights"))
        depths = np.sum(
            weights * scale * (1000 / location**2 if look.specification.in_parallax else 1), axis=1
        )
    least, depth = np.quantile(depths, [0.025, 0.5])
    spread = np.median(posterior.distance) * np.radians(look.core.spread)
    # A depth that the data do not resolve is only its hyper-prior, and no sign of trouble.
    if not is_resolved(depths) or least < _MOST_ELONGATION * spread or look.core.spread < 1e-7:
        return None
    return (
        f"The depth along the line of sight, {depth:.3g} pc, is far above the spread on the sky, "
        f"{spread:.2g} pc, and may bias the distance. The usual causes are field stars and "
        'understated errors, which the "robust" prior allows for, or a real elongation (the '
        '"ellipsoid" family). Declare any cut in parallax with parallax_range.'
    )


def _all_field(look: FirstLook, posterior: Posterior) -> str | None:
    fraction = posterior.parameters.get("field_fraction")
    if fraction is None or posterior.stars.n_stars < 10 or look.membership is not None:
        return None
    remedy = "Give `location` a hyper-prior near the cluster."
    least = np.quantile(1 - fraction, 0.025)
    if least * posterior.stars.n_stars <= 3:
        return (
            "The fit found no cluster: nearly every star may belong to the field, and the "
            f"distance then repeats its hyper-prior. {remedy}"
        )
    # A field's ripples cannot pass for a cluster that is as thin as the sky says and this rich.
    is_clear = look.is_conditional and least > max(0.05, 20 / posterior.stars.n_stars)
    if (
        look.specification.prior.parameters["location"] is None
        and np.median(fraction) > 0.5
        and not is_clear
    ):
        return (
            "Most of the list is field, so the default hyper-prior, which follows the bulk of the "
            f"parallaxes, may have missed the cluster. {remedy}"
        )
    return None


def _clipped(look: FirstLook, posterior: Posterior) -> str | None:
    factor = posterior.parameters.get("error_scale")
    is_cut = look.measurements.parallax_limits is not None
    if factor is None or is_cut or np.quantile(factor, 0.975) > 0.7:
        return None
    return (
        f"The parallaxes scatter only {np.median(factor):.2f} times as much as their errors, so "
        "the list was probably selected by parallax, and the stars' intervals are too narrow. "
        "Declare the cut with parallax_range, or fit the stars before it."
    )


def below_zero_doubt(parallax: float) -> str:
    return (
        f"The mean parallax, {parallax:.3f} mas, is clearly below zero, so the parallaxes have an "
        "error of unknown size and do not bound the distance. The members and their proper motion "
        "still hold. Check the zero point, and for crowding; `isochrones` can give a distance."
    )


def _below_zero(look: FirstLook, posterior: Posterior) -> str | None:
    if posterior.distance_is_unmeasured:
        return below_zero_doubt(posterior.parallax[0])
    is_negative = BELOW_ZERO in look.systematics or look.rough.signal_to_noise < -3
    return below_zero_doubt(look.rough.mean) if is_negative else None


def _too_coarse(posterior: Posterior) -> str | None:
    if posterior.settings["depth_variance_loss"] < _MOST_DEPTH_VARIANCE_LOSS:
        return None
    return (
        "The list is too large and too wide for the finest angular scales of this covariance, "
        "which were treated as independent noise. The depth's error is understated; check it "
        "with `subsample(5000)`."
    )

"""The tables on the default fit: robust, velocities, raw fields and real clusters."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from kalkayotl.members.readings import raw_probabilities

from .corrected_lists import CORRECTED, STATED, UNDONE
from .mismatch import SETTINGS
from .motion_cuts import CUTS, UNCUT
from .raw_fields import INJECTED
from .study import calibrated_parameters, scores, star_scores
from .tables import Rows, finished, membership, percent, rms, select, share


def _coverage(fits: pd.DataFrame, name: str) -> tuple[str, float]:
    """With the p-value of the ranks. Fits without this parameter are left out, unless failed."""
    table = scores(fits, name)
    table = table[table["rank"].notna() | fits["error"].notna()]
    return percent(table["covered"].mean()), stats.kstest(table["rank"].dropna(), "uniform").pvalue


def calibration_robust(fits: pd.DataFrame) -> Rows:
    for name in calibrated_parameters(fits):
        coverage, p_value = _coverage(fits, name)
        yield {"parameter": name, "coverage": coverage, "p of the ranks": f"{p_value:.3f}"}
    yield {"parameter": "all stars", "coverage": percent(star_scores(fits)["covered"].mean())}


def calibration_velocities(fits: pd.DataFrame) -> Rows:
    settings = dict(list(fits.groupby("setting"))) | {"all": fits}
    known = {setting: calibrated_parameters(own) for setting, own in settings.items()}
    # Its truth is fixed, so its intervals need not hold it 95% of the time.
    for name in (name for name in calibrated_parameters(fits) if name != "rv_tail_fraction"):
        yield {"parameter": name} | {
            setting: _coverage(own, name)[0] if name in known[setting] else "–"
            for setting, own in settings.items()
        }
    yield {"parameter": "all stars"} | {
        setting: percent(star_scores(own)["covered"].mean()) for setting, own in settings.items()
    }
    yield {"parameter": "fits that converged"} | {
        setting: share(own["converged"]) for setting, own in settings.items()
    }


def auto(fits: pd.DataFrame) -> Rows:
    for setting in SETTINGS:
        if len(own := select(fits, setting=setting)):
            distance = scores(own, "distance")
            yield {
                "clusters": setting,
                "converged": share(own["converged"]),
                "Gaussian kept": percent(own["model"].eq("gaussian").mean(), 0),
                "distance: rms error": percent(rms(distance["error"])),
                "distance: coverage": percent(distance["covered"].mean(), 0),
                "members: coverage": percent(star_scores(own)["members_covered"].mean(), 0),
            }


def injection(fits: pd.DataFrame) -> Rows:
    for label, own in [*fits.groupby("cluster"), ("both", fits)]:
        injected = select(own, variant=INJECTED)
        found = injected[injected["found"].eq(True)]
        distance = scores(found, "distance")
        yield {
            "field of": label,
            "found": share(injected["found"]),
            "converged": share(found["converged"]),
            "distance: rms error": percent(rms(distance["error"])),
            "distance: coverage": percent(distance["covered"].mean(), 0),
        }


def injection_membership(fits: pd.DataFrame) -> Rows:
    return membership(fits)


def offsets(fits: pd.DataFrame) -> pd.Series:
    """From the published distances, as fractions of them."""
    return fits["median"] / fits["published"] - 1


def catalogue(fits: pd.DataFrame) -> Rows:
    for prior, own in fits.groupby("variant"):
        yield {
            "prior": prior,
            "within 1%": percent((offsets(own).abs() < 0.01).mean(), 0),
            "median offset": percent(offsets(own).median(), 2, "+"),
            "converged": share(own["converged"]),
            "fitted as robust": own["model"].eq("robust").sum(),
            "CPU seconds a cluster": f"{own['seconds'].mean():.2f}",
            "slowest": f"{own['seconds'].max():.1f}",
        }


def _distance(fit: Any) -> str:
    if isinstance(fit.error, str):
        return "failed"
    digits = max(0, 1 - int(np.floor(np.log10(fit.sigma))))
    text = f"{fit.median:.{digits}f} ± {fit.sigma:.{digits}f}"
    return text + ", not converged" * (not fit.converged) + " †" * bool(fit.warned)


def real(fits: pd.DataFrame) -> Rows:
    for (published, file), own in fits.groupby(["published", "file"]):
        row = {
            "cluster": own["cluster"].iloc[0] + ", raw field" * ("_raw" in file),
            "release": file.split("_")[1].upper(),
            "stars": f"{own['n_stars'].max():.0f}",
            "published (pc)": f"{published:g}",
            **dict.fromkeys(("no options (pc)", "model", "offset", "gaussian (pc)"), "–"),
        }
        for fit in own.itertuples():
            row["no options (pc)" if fit.variant == "auto" else "gaussian (pc)"] = _distance(fit)
        for fit in finished(select(own, variant="auto")).itertuples():
            row |= {"model": fit.model, "offset": f"{(fit.median - published) / fit.sigma:+.1f}σ"}
        yield row


def motion_cuts(fits: pd.DataFrame) -> Rows:
    fits = fits.assign(covered=fits["covered"].eq(True))
    for variant in CUTS:
        own = fits[fits["variant"] == variant]
        by_reach = {
            f"at {reach:g}": "–" if variant == UNCUT else percent(part["covered"].mean(), 0)
            for reach, part in own.groupby("reach")
        }
        yield {
            "cut": variant,
            "coverage": percent(own["covered"].mean(), 0),
            **by_reach,
            "median over truth": f"{own['ratio'].median():.2f}",
            "cut inferred": percent(own["is_inferred"].eq(True).mean(), 0),
        }


def corrected_lists(fits: pd.DataFrame) -> Rows:
    fits = finished(fits).set_index("cluster")
    stated = fits[fits["variant"] == STATED]
    for variant in (CORRECTED, UNDONE):
        own = fits[fits["variant"] == variant].reindex(stated.index)
        holds = stated["median"].between(own["lower"], own["upper"])
        shift = (own["median"] - stated["median"]).abs() / stated["sigma"]
        together = raw_probabilities(own["log_odds"].dropna().tolist())
        yield {
            "lists": variant,
            "converged": share(own["converged"]),
            "with a motion": share(own["has_motion"]),
            "interval holds the reference": percent(holds.mean(), 0),
            "median shift": f"{shift.median():.2f}σ",
            "error over the reference's": f"{(own['sigma'] / stated['sigma']).median():.2f}",
            "as a catalogue": f"{together.count(0)} corrected, {together.count(1)} raw",
        }

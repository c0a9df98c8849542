"""The tables on real fields, blank fields, short lists and far clusters."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .knowing import FARTHEST, NEAREST
from .real_fields import BOX, CONE, CONE_WITH_PROBABILITIES, OTHER
from .tables import Rows, percent, select, share

_DISTANCE_BINS = (NEAREST, 10_000, 20_000, 40_000, 80_000, FARTHEST)


def _answered(fits: pd.DataFrame) -> pd.DataFrame:
    """With each fit's offset from the published distance, in both errors together.

    It is taken in parallax, where errors are normal. Above a lower limit it is zero.
    """
    fits = fits[fits["reported"].eq(True)]
    if fits.empty:
        return fits.assign(offset=np.nan, motion_offset=np.nan)
    published = 1000 / fits["published_distance"]
    theirs = published * fits["published_distance_error"].fillna(0) / fits["published_distance"]
    offset = (published - fits["parallax"]) / np.hypot(fits["parallax_error"], theirs)
    is_limit = fits["is_limit"].eq(True)
    beyond = (published - 1000 / fits["lower"]) / np.hypot(fits["parallax_error"], theirs)
    offset[is_limit] = np.where(beyond > 0, beyond + special.ndtri(0.95), 0)[is_limit]
    motion = [fits.get(name, np.nan) - fits[f"published_{name}"] for name in ("pmra", "pmdec")]
    return fits.assign(offset=offset, motion_offset=np.hypot(*motion))


def _holds(fits: pd.DataFrame, sigmas: float) -> pd.Series:
    return np.where(fits["is_limit"].eq(True), fits["offset"] == 0, fits["offset"].abs() < sigmas)


def fields(fits: pd.DataFrame) -> Rows:
    for variant in (BOX, CONE, CONE_WITH_PROBABILITIES):
        own = select(fits, variant=variant)
        if (answered := _answered(own)).empty:
            continue
        yield {
            "fields": variant,
            "answered": share(own["reported"]),
            "converged": answered["converged"].sum(),
            "lower limits": answered["is_limit"].sum(),
            "within 2σ, or above the limit": _holds(answered, 2).sum(),
            "largest offset": f"{answered['offset'].abs().max():.1f}σ",
            "motion within 0.15 mas/yr": (answered["motion_offset"] < 0.15).sum(),
            "most strays": percent(answered["strays"].max()),
            "same with a hint": answered["hint_agrees"].sum() if variant == BOX else "–",
        }


def _result(fit: Any) -> str:
    if isinstance(fit.error, str):
        return "failed"
    if not fit.reported:
        return "no cluster"
    text = f"> {fit.lower:.0f}" if fit.is_limit else f"{fit.lower:.0f} to {fit.upper:.0f}"
    text = text if fit.lower else "not measured"
    return text + ", not converged" * (not fit.converged)


def _number(value: Any, form: str) -> str:
    return "–" if pd.isna(value) else format(value, form)


def each_field(fits: pd.DataFrame) -> Rows:
    fits = fits[fits["variant"].isin([BOX, CONE, OTHER])].sort_values("published_distance")
    answered = _answered(fits)
    for fit in fits.join(answered[["offset", "motion_offset"]]).itertuples():
        is_held = getattr(fit, "is_limit", False) is True and fit.offset == 0
        yield {
            "cluster": fit.cluster,
            "field": fit.variant,
            "published (pc)": _number(fit.published_distance, ".0f"),
            "95% interval or limit (pc)": _result(fit),
            "offset (σ)": "above" if is_held else _number(fit.offset, "+.1f"),
            "members": _number(getattr(fit, "members", None), ".0f"),
            "motion offset (mas/yr)": _number(fit.motion_offset, ".2f"),
        }


def blank(fits: pd.DataFrame) -> Rows:
    for variant, own in fits.groupby("variant"):
        by_cut = {f"cut: {cut}": share(part["reported"]) for cut, part in own.groupby("cut")}
        yield {"blank fields": variant, "given a distance": share(own["reported"]), **by_cut}


def short(fits: pd.DataFrame) -> Rows:
    for variant, own in fits.groupby("variant"):
        yield {"lists of 8 to 50 members": variant, "refused": share(own["reported"].ne(True))}


def far(fits: pd.DataFrame) -> Rows:
    is_limit = fits["is_limit"].eq(True)
    covered = (fits["lower"] <= fits["truth"]) & (is_limit | (fits["truth"] <= fits["upper"]))
    groups = {
        f"{low / 1000:g} to {high / 1000:g} kpc": fits["truth"].between(low, high)
        for low, high in pairwise(_DISTANCE_BINS)
    }
    groups |= {"intervals": ~is_limit, "limits": is_limit, "all": is_limit | True}
    for name, chosen in groups.items():
        yield {
            "clusters": name,
            "fits": chosen.sum(),
            "limits": is_limit[chosen].sum(),
            "coverage": percent(covered[chosen].mean()),
        }

"""The tables on radii, masses and mass functions."""

import numpy as np
import pandas as pd
from scipy import stats

from .census import CUTS, CUTS_ON_SKY, RESEEDED, WHOLE
from .tables import Rows, finished, percent, share

_COMPARED = {"radius": "half_number_radius", "mass": "total_mass"}


def census(fits: pd.DataFrame) -> Rows:
    """Of the values that are measured, how many cover the truth."""
    for label, own in (*fits.groupby("variant", sort=False), ("all", fits)):
        covered = pd.DataFrame(list(finished(own)["covered"]))
        yield {"selection": label, "fits": len(own)} | {
            str(name).replace("_", " "): share(covered[name].dropna()) for name in covered
        }


def cut_boxes(fits: pd.DataFrame) -> Rows:
    """The differences from the whole box, in units of the two errors together."""
    boxes = fits[fits["folder"] == "fields"].set_index("cluster")
    whole = boxes[boxes["variant"] == WHOLE]
    groups = {WHOLE: [WHOLE], **{each: [each] for each in CUTS}, "all cuts": CUTS}
    for label, variants in (groups | {RESEEDED: [RESEEDED]}).items():
        own = boxes[boxes["variant"].isin(variants)]
        row = {"boxes": label, "fits": len(own)}
        for short, name in _COMPARED.items() if len(own) else ():
            if short == "radius" and label == "all cuts":
                own_rows = own[own["variant"].isin(CUTS_ON_SKY)]
            else:
                own_rows = own
            value, error = own_rows[name].to_numpy(), own_rows[f"{name}_error"].to_numpy()
            before, spread = whole.loc[own_rows.index, [name, f"{name}_error"]].to_numpy().T
            shift = np.abs(value - before) / (
                spread if label == RESEEDED else np.hypot(error, spread)
            )
            row |= {
                f"{short} measured": share(pd.Series(np.isfinite(value))),
                f"{short} median error": percent(pd.Series(error / value).median(), 0),
                f"{short} over 2.5σ": int(np.sum(shift > 2.5)),
                f"{short} largest shift (σ)": f"{np.nanmax(shift, initial=0):.2f}",
            }
        yield row


def published_masses(fits: pd.DataFrame) -> Rows:
    fits = fits[fits["variant"] == WHOLE]
    for label, own in (*fits.groupby("folder"), ("all", fits)):
        mass, radius, jacobi = (
            (own[ours] / own[f"published_{theirs}"]).dropna()
            for ours, theirs in (
                ("total_mass", "mass"),
                ("half_number_radius", "half_number_radius"),
                ("jacobi_radius", "jacobi_radius"),
            )
        )
        slopes = own[["mass_slope", "published_mass_slope"]].dropna().to_numpy().T
        yield {
            "clusters": {"fields": "boxes"}.get(label, label),
            "mass measured": share(own["total_mass"].notna()),
            "median ratio": f"{mass.median():.2f}",
            "scatter (dex)": f"{stats.median_abs_deviation(np.log10(mass), scale='normal'):.3f}",
            "ratio of half-number radii": f"{radius.median():.2f}",
            "Jacobi radius within 25%": share((jacobi - 1).abs() < 0.25),
            "slopes": slopes.shape[1],
            "their rms offset": f"{np.sqrt(np.mean(np.diff(slopes, axis=0) ** 2)):.2f}",
            "that of a constant": f"{slopes[1].std():.2f}",
            "rank correlation": f"{stats.spearmanr(*slopes).statistic:.2f}",
        }


def list_cautions(fits: pd.DataFrame) -> Rows:
    own = fits[fits["folder"] == "lists"]
    if len(finished(own)):
        is_deep = (own["distance"] > 600) & (own["depth"] > 3 * own["half_number_radius"])
        yield {
            "converged": share(own["converged"]),
            "beyond 600 pc and over three radii deep": int(is_deep.sum()),
            "said not to fit": share(own["status"].str.contains("does not fit", na=False)),
            "with any caution": share(own["status"] != "ok"),
        }


def crowded(fits: pd.DataFrame) -> Rows:
    is_rich = fits["n_members"] >= 120
    for label, own in {"120 or more": fits[is_rich], "fewer": fits[~is_rich]}.items():
        if len(finished(own)):
            ratio = (own["half_number_angle"] / own["published_half_light_arcmin"]).dropna()
            mass = (own["total_mass"] / own["published_mass"]).dropna()
            yield {
                "members": label,
                "radius measured": share(own["half_number_angle"].notna()),
                "median ratio": f"{ratio.median():.2f}",
                "over 1.6": int(np.sum(ratio > 1.6)),
                "under 1 / 1.6": int(np.sum(ratio < 1 / 1.6)),
                "mass measured": share(own["total_mass"].notna()),
                "its median ratio": f"{mass.median():.2f}",
            }

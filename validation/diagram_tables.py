"""The tables on fits with isochrones."""

import numpy as np
import pandas as pd
from scipy import stats

from kalkayotl import Isochrones
from kalkayotl._typing import Floats
from kalkayotl.diagram.offsets import NODES
from kalkayotl.isochrones.grid import convective_core

from .iron import IRON
from .tables import Rows, finished, percent, rms, share

_FAR = 12_000


def ages(fits: pd.DataFrame) -> Rows:
    for label, own in (*fits.groupby("variant", sort=False), ("all", fits)):
        if (done := finished(own)).empty:
            continue
        covered = pd.DataFrame(list(done["covered"])).sum() / len(own)
        errors = done["age_error"][done["age_is_measured"].eq(True)]
        called, right = np.sum(list(done["likely_binaries"]), axis=0)
        yield {
            "ages": label,
            "converged": share(own["converged"]),
            **{str(name).replace("_", " "): percent(each) for name, each in covered.items()},
            "given an age": share(own["age_is_measured"]),
            "its rms error (dex)": f"{rms(errors):.2f}",
            "true among likely binaries": percent(right / max(called, 1), 0),
        }


def _column(fits: pd.DataFrame, name: str, size: int = 4) -> Floats:
    """The median, the interval's ends and the standard deviation; NaN for a fit that failed."""
    rows = [each if isinstance(each, list) else [np.nan] * size for each in fits.get(name, ())]
    return np.reshape(rows, (-1, size)).T


def _holds(fits: pd.DataFrame, name: str, published: str = "") -> pd.Series:
    _, low, high, _ = _column(fits, name)
    return fits[f"published_{published or name}"].between(low, high)


def _measured(fits: pd.DataFrame, name: str) -> pd.Series:
    """The medians, with NaN where the fit calls one not measured."""
    return pd.Series(_column(fits, name)[0], fits.index).where(fits[f"{name}_is_measured"].eq(True))


def other_models(fits: pd.DataFrame) -> Rows:
    for label, own in (*fits.groupby("variant", sort=False), ("all", fits)):
        done, row = finished(own), {"stars from": label}
        truth, covered = (pd.DataFrame(list(done[n]), done.index) for n in ("truth", "covered"))
        for name, words in {"log_age": "ages", "extinction": "extinctions"}.items():
            offset = (_measured(done, name) - truth[name]).dropna()
            row |= {
                f"{words} measured": f"{len(offset)} of {len(own)}",
                f"{words} covered": share(covered[name][offset.index]),
                f"median offset of {words}": f"{offset.median():+.2f}",
            }
        yield row


def open_clusters(fits: pd.DataFrame) -> Rows:
    fits = fits[(fits["kind"] == "open") & fits["published_distance"].notna()]
    if finished(fits).empty:
        return
    age, dust = (_measured(fits, n) - fits[f"published_{n}"] for n in ("log_age", "extinction"))
    has_age, age, dust = fits["log_age_is_measured"].eq(True), age.dropna(), dust.dropna()
    allowed = np.maximum(0.3, 0.2 * fits["published_extinction"][dust.index])
    pairs = [_measured(fits, "unresolved_binary_fraction"), fits["published_binary_fraction"]]
    binaries = pd.concat(pairs, axis=1, keys=["ours", "published"]).dropna()
    gap = binaries["ours"] - binaries["published"]
    iron = fits[fits["metallicity_is_measured"].eq(True) & fits["published_fe_h"].notna()]
    rows = {
        "given an age": share(has_age),
        "median total error of log age": f"{np.median(_column(fits[has_age], 'log_age')[3]):.3f}",
        "median offset from Dias's": f"{age.median():+.3f}",
        "robust scatter about Dias's": f"{stats.median_abs_deviation(age, scale='normal'):.3f}",
        "ages over 0.5 dex from Dias's": share(age.abs() > 0.5),
        "given an extinction": share(fits["extinction_is_measured"]),
        "extinctions within 0.3 mag or 20% of Dias's": share(dust.abs() <= allowed),
        "binary fractions beside Donada's": str(len(binaries)),
        "median offset, and its median size": f"{gap.median():+.3f}, {gap.abs().median():.3f}",
        "their rank correlation": f"{binaries.corr('spearman').iloc[0, 1]:.2f}",
        "rank correlation of the numbers of stragglers with Rain's": "{:.2f}".format(
            fits["stragglers"].corr(fits["published_stragglers"], "spearman")
        ),
        "given a metallicity": share(fits["metallicity_is_measured"]),
        "spectroscopic [Fe/H] in its interval": share(_holds(iron, "metallicity", "fe_h")),
    }
    yield from ({"lists and boxes": name, "result": text} for name, text in rows.items())


def _calibrated(offsets: Floats, cores: Floats, errors: Floats) -> tuple[float, float]:
    """The age offset and the models' error that some clusters give.

    The offset is a posterior mean under a prior of ± 0.05 dex, with Student's t for the scatter,
    since one independent age may be far off. The error is the rest of the rms.
    """
    trials, floors = np.linspace(-0.3, 0.3, 121), np.linspace(0.01, 0.2, 39)[:, None, None]
    likelihood = stats.t.pdf(offsets - trials[:, None] * cores, 4, scale=np.hypot(errors, floors))
    weights = likelihood.prod(axis=2).sum(axis=0) * stats.norm.pdf(trials, 0, 0.05)
    offset = float(np.average(trials, weights=weights))
    return offset, float(np.sqrt(max(np.mean((offsets - offset * cores) ** 2 - errors**2), 0)))


def independent_ages(fits: pd.DataFrame) -> Rows:
    """Each cluster as it is fitted, and as it would be if it were left out of the calibration."""
    fits = finished(fits[fits["published_independent_age"].notna()])
    if len(fits := fits.sort_values("published_independent_age")) < 3:
        return
    (age, _, _, total), own = _column(fits, "log_age"), fits["statistical_error"].to_numpy()
    truth, cores = fits["published_independent_age"].to_numpy(), convective_core(age)
    raw = age + Isochrones.read("parsec")._calibration.age_offset * cores - truth
    others = ~np.eye(len(age), dtype=bool)
    offset, floor = np.transpose([_calibrated(raw[k], cores[k], own[k]) for k in others])
    left, error = raw - offset * cores, np.hypot(own, floor)
    columns = "cluster", "independent log age", "ours", "statistical error", "offset, left out"
    for n, name in enumerate(fits["cluster"]):
        texts = f"{truth[n]:.2f}", f"{age[n]:.2f} ± {total[n]:.2f}", f"{own[n]:.2f}"
        yield dict(zip(columns, [name, *texts, f"{left[n]:+.2f} ± {error[n]:.2f}"], strict=True))
    summary = {
        "rms offset": [rms(age - truth), rms(left)],
        "median error": [np.median(total), np.median(error)],
        "rms of offset over error": [rms((age - truth) / total), rms(left / error)],
    }
    for name, (used, without) in summary.items():
        yield dict(zip(columns, [name, "", f"{used:.3f}", "", f"{without:.3f}"], strict=True))
    found = "{:.3f} and {:.3f}".format(*_calibrated(raw, cores, own))
    yield {"cluster": "age offset and models' error from all", "ours": found}


def colour_offsets(fits: pd.DataFrame) -> Rows:
    """Of the lists that are older than 100 Myr and have little dust, beyond the grid's mean."""
    fits = finished(fits[fits["variant"] == "list"])
    if fits.empty:
        return
    fits = fits[(_measured(fits, "log_age") > 8) & (_measured(fits, "extinction") < 1)]
    known = Isochrones.read("parsec")._calibration
    mean = np.interp(NODES, known.colours, known.colour_offsets)
    for colour, own, values in zip(NODES, mean, _column(fits, "offsets", len(NODES)), strict=True):
        if len(values := values[np.isfinite(values)]):
            yield {
                "intrinsic BP − RP": f"{colour:.1f}",
                "clusters": len(values),
                "offset in the grid": f"{own:+.3f}",
                "mean further offset": f"{values.mean():+.3f}",
                "its scatter": f"{values.std():.3f}",
            }


def globulars(fits: pd.DataFrame) -> Rows:
    fits = fits[fits["kind"] == "globular"]
    fits = fits.assign(published_metallicity=fits["cluster"].map(IRON))
    is_far = fits["published_distance"] > _FAR
    for label, own in {"within 12 kpc": fits[~is_far], "beyond 12 kpc": fits[is_far]}.items():
        if len(finished(own)):
            offset = _column(own, "distance")[0] / own["published_distance"] - 1
            is_measured = own["is_limit"].eq(False)
            is_near, holds = is_measured & (offset.abs() < 0.25), _holds(own, "distance")
            with_iron = own[own["published_metallicity"].notna()]
            yield {
                "globular clusters": label,
                "converged": share(own["converged"]),
                "lower limits": own["is_limit"].eq(True).sum(),
                "within 25%": share(is_near),
                "in the interval": share(holds),
                "median offset": percent(offset[is_measured].median(), 1, "+"),
                "misses with no caution": (~(is_near & holds) & own["cautions"].eq(0)).sum(),
                "[Fe/H] in the interval of [M/H]": share(_holds(with_iron, "metallicity")),
            }


def near_distances(fits: pd.DataFrame) -> Rows:
    if "distance_without" in fits:
        fits = fits[fits["distance_without"].notna()]
        after, before = (_column(fits, name) for name in ("distance", "distance_without"))
        shift = np.abs(after[0] - before[0]) / before[3]
        width = (after[2] - after[1]) / (before[2] - before[1])
        yield {
            "clusters within 2 kpc": len(fits),
            "median shift": f"{np.median(shift):.2f}σ",
            "largest": f"{shift.max():.2f}σ",
            "ratio of the intervals' widths": f"{width.min():.2f} to {width.max():.2f}",
        }


def each_far_distance(fits: pd.DataFrame) -> Rows:
    for fit in (
        finished(fits[fits["kind"] == "globular"]).sort_values("published_distance").itertuples()
    ):
        middle, low, high, _ = np.divide(fit.distance, 1000)
        yield {
            "cluster": fit.cluster,
            "published (kpc)": f"{fit.published_distance / 1000:.1f}",
            "distance (kpc)": "a limit" if fit.is_limit else f"{middle:.1f}",
            "95% interval": f"over {low:.1f}" if fit.is_limit else f"{low:.1f} to {high:.1f}",
            "A_V (mag)": f"{fit.extinction[0]:.1f}",
            "cautions": int(fit.cautions),
        }

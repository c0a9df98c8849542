"""The tables on fits with isochrones."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from kalkayotl._typing import Floats
from kalkayotl.diagram.fitting import modulus_of

from .iron import IRON
from .tables import Rows, finished, percent, share

_FAR = 12_000
_PRECISE = 0.05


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
            "its rms error (dex)": f"{_rms(errors):.2f}",
            "true among likely binaries": percent(right / max(called, 1), 0),
        }


def _rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _column(fits: pd.DataFrame, name: str, size: int = 4) -> Floats:
    """The median, the interval's ends and the standard deviation; NaN for a fit that failed."""
    rows = [each if isinstance(each, list) else [np.nan] * size for each in fits.get(name, ())]
    return np.reshape(rows, (-1, size)).T


def _halves(fits: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    is_even = fits["replicate"] % 2 == 0
    for label, own in {"that set the errors": fits[is_even], "others": fits[~is_even]}.items():
        if len(finished(own)):
            yield label, own


def _holds(fits: pd.DataFrame, name: str) -> pd.Series:
    _, low, high, _ = _column(fits, name)
    return fits[f"published_{name}"].between(low, high)


def open_clusters(fits: pd.DataFrame) -> Rows:
    fits = fits[fits["published_log_age"].notna()]
    for label, own in (*_halves(fits), ("all", fits)) if len(fits) else ():
        age, dust = (_column(own, n)[0] - own[f"published_{n}"] for n in ("log_age", "extinction"))
        allowed = np.maximum(0.3, 0.2 * own["published_extinction"])
        yield {
            "open clusters": label,
            "age within 0.3 dex": share(age.abs() <= 0.3),
            "age in the interval": share(_holds(own, "log_age")),
            "median offset (dex)": f"{age.median():+.2f}",
            "A_V within 0.3 mag or 20%": share(dust.abs() <= allowed),
            "A_V in the interval": share(_holds(own, "extinction")),
            "median offset (mag)": f"{dust.median():+.2f}",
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


def _most_likely(residuals: Any, width: Callable[[Floats], Any]) -> Floats:
    """The two parameters of a normal's width, at their maximum likelihood."""

    def misfit(parameters: Floats) -> float:
        return float(np.sum(np.log(width(parameters)) + (residuals / width(parameters)) ** 2 / 2))

    return np.abs(optimize.minimize(misfit, [0.1, 0.1], method="Nelder-Mead").x)


def model_errors(fits: pd.DataFrame) -> Rows:
    """The scatter of the values that the models prefer about the published ones."""
    for label, own in _halves(finished(fits[fits["kind"] != "list"])):
        yield {"clusters": label, **_scatter(own)}


def _scatter(fits: pd.DataFrame) -> dict[str, str]:
    preferred = pd.DataFrame(list(fits["preferred"]), fits.index)
    age, dust, modulus = (_column(preferred, n, 2) for n in ("log_age", "extinction", "modulus"))
    parallax, error = _column(fits, "parallax", 2)
    is_open = fits["published_log_age"].notna().to_numpy()
    # A far open cluster's published distance is only its parallax's.
    is_known = np.asarray(fits["kind"] == "globular") | (error < _PRECISE * parallax)
    young, old = _most_likely(
        (age[0] - fits["published_log_age"])[is_open],
        lambda x: np.hypot(age[1], np.interp(age[0], [8, 9], x))[is_open],
    )
    texts = {"age below 100 Myr (dex)": f"{young:.2f}", "above 1 Gyr": f"{old:.2f}"}
    offsets = {
        "A_V (mag)": (dust[0] - fits["published_extinction"], dust[1], is_open),
        "modulus (mag)": (
            modulus[0] - modulus_of(fits["published_distance"]),
            modulus[1],
            is_known,
        ),
    }
    for name, (offset, own, used) in offsets.items():

        def width(x: Floats, own: Floats = own, used: Any = used) -> Floats:
            return np.sqrt(own**2 + x[0] ** 2 + (x[1] * dust[0]) ** 2)[used]

        texts[name] = "{:.2f} ⊕ {:.2f} A_V".format(*_most_likely(offset[used], width))
    metals, own = _column(preferred, "metallicity", 2)
    offset = metals - fits["cluster"].map(IRON)
    used = offset.notna().to_numpy()
    scatter, _ = _most_likely(offset[used], lambda x: np.hypot(own, x[0])[used])
    return texts | {"[M/H] of globulars": f"{scatter:.2f}"}


def each_age(fits: pd.DataFrame) -> Rows:
    for fit in (
        finished(fits[fits["kind"] != "globular"]).sort_values("published_distance").itertuples()
    ):
        age, dust = fit.log_age, fit.extinction
        if fit.kind == "list" or np.isfinite(fit.published_log_age):
            yield {
                "cluster": fit.cluster,
                "log age": f"{age[0]:.2f} ± {age[3]:.2f}" + " †" * (not fit.age_is_measured),
                "published": f"{fit.published_log_age:.2f}".replace("nan", "–"),
                "A_V (mag)": f"{dust[0]:.2f} ± {dust[3]:.2f}",
                "published A_V": f"{fit.published_extinction:.2f}".replace("nan", "–"),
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

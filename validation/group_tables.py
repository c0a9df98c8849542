"""The tables on several groups, and on sizes and shapes."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from .scoring import MEMBERSHIP_BINS
from .tables import Rows, finished, percent, share


def _with_all(fits: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    yield from fits.groupby("variant")
    yield "all", fits


def _coverage(fits: pd.DataFrame) -> dict[str, str]:
    """Each quantity's, reduced by the share of fits that raised an error."""
    covered = pd.DataFrame(list(finished(fits)["covered"]))
    done = len(covered) / len(fits)
    return {name: percent(np.hstack(covered[name]).mean() * done) for name in covered}


def groups(fits: pd.DataFrame) -> Rows:
    for label, own in _with_all(fits):
        counts = {
            "converged": share(own["converged"]),
            "number found": share(own["is_count_found"]),
        }
        yield {"lists": label, **counts, **_coverage(own)}


def group_membership(fits: pd.DataFrame) -> Rows:
    sums = np.sum(list(finished(fits)["membership_sums"]), axis=0)
    for (low, high), (count, stated, true) in zip(pairwise(MEMBERSHIP_BINS), sums.T, strict=True):
        if count:
            means = {"mean probability": f"{stated / count:.3f}", "members": f"{true / count:.3f}"}
            yield {"probability": f"{low:g} to {high:g}", "cases": round(count), **means}


def pair(fits: pd.DataFrame) -> Rows:
    ratios = fits["error_ratio"]
    yield {
        "converged": share(fits["converged"]),
        "median ratio of errors": f"{ratios.median():.2f}",
        "largest": f"{ratios.max():.2f}",
        **_coverage(fits),
    }


def single(fits: pd.DataFrame) -> Rows:
    for label, own in _with_all(fits):
        yield {"clusters": label, "one group found": share(own["n_found"] == 1)}


def structure(fits: pd.DataFrame) -> Rows:
    is_cut = fits["share_outside"] > 0.15
    for label, own in {"under 15%": fits[~is_cut], "15% to 33%": fits[is_cut], "all": fits}.items():
        if len(finished(own)):
            yield {
                "outside the footprint": label,
                "converged": share(own["converged"]),
                **{name.replace("_", " "): each for name, each in _coverage(own).items()},
                "median error of the radius": percent(own["radius_error"].median(), 1, "+"),
            }

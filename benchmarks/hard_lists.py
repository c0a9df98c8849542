"""Workloads on lists that are hard to fit: contaminated, doubled, tiny or mostly field."""

import resource
import sys
import time
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from timing import DATA, Figures, costly_fit, open_cluster, outcome, timed_fit, warm_up

from kalkayotl import fit_catalog, priors, read_members, simulate_cluster

_CATALOGUE = DATA / "catalog_dr3_tarricq.parquet"
#: Clusters of a few hundred stars near 500 pc, whose lists include their haloes.
_WITH_HALOES = ("NGC_6633", "IC_4756", "NGC_2281", "NGC_1342")
#: The unit of ``ru_maxrss``, in bytes.
RSS_UNIT = 1 if sys.platform == "darwin" else 1024


def awkward() -> Figures:
    """`gmm` on groups at 300 and 450 pc; and the default fit of one star, and of 2100"""
    warm_up("gmm")
    warm_up("auto")
    center = SkyCoord(60, 20, unit="deg")
    two = vstack(
        [simulate_cluster(priors.Gaussian(d, 5), 100, center=center, seed=d) for d in (300, 450)],
        metadata_conflicts="silent",
    )
    two["source_id"] = 1 + np.arange(len(two))
    one = Table({"ra": [60.0], "dec": [20.0], "parallax": [10.0], "parallax_error": [0.03]})
    return (
        outcome("two groups", *timed_fit(two, "gmm"))
        | outcome("one star at 10 mas", *timed_fit(one, "auto"))
        | outcome("2100 stars", *timed_fit(open_cluster(1, 2100), "auto"))
    )


def haloes() -> Figures:
    """the Hyades with a field; `plummer3d` with a field and inferred errors on four clusters"""
    warm_up()
    warm_up("plummer3d")
    hyades = read_members(DATA / "hyades_edr3_ding.csv")
    plain, with_field = timed_fit(hyades), timed_fit(hyades, field=True)
    figures = outcome("Hyades", *plain) | outcome("Hyades with a field", *with_field)
    figures["ratio"] = with_field[0] / plain[0]
    table = read_members(_CATALOGUE)
    for name in _WITH_HALOES:
        members = table[table["Name"] == name]
        run = timed_fit(members, "plummer3d", {"error_scale": "infer"}, field=True)
        figures |= outcome(name, *run)
    return figures


def real_catalog() -> Figures:
    """110 real clusters with `fit_catalog` and no options"""
    warm_up("robust")
    start = time.perf_counter()
    result = fit_catalog(_CATALOGUE, by="Name", seed=1, progress=False)
    return {
        "seconds a cluster": (time.perf_counter() - start) / len(result),
        "converged": int(np.sum(result["converged"])),
    }


def _injected_field(n_stars: int) -> tuple[Table, dict[str, object]]:
    """An invented field in which one star in 200 is a member, and the options that read it."""
    sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
    from raw_fields import OPTIONS, inject, make_field

    return inject(make_field(n_stars), 1000, n_stars // 200, n_stars=n_stars, seed=1), OPTIONS


def _warm_up_search() -> None:
    table, options = _injected_field(12_000)
    timed_fit(table, "auto", options)


def _raw_field(file: str) -> Figures:
    _warm_up_search()
    times, fit = costly_fit("from the file", DATA / file, "auto")
    return times | {
        "distance (pc)": fit.distance.to_value(u.pc),
        "pmra (mas/yr)": fit.center.pm_ra_cosdec.to_value(u.mas / u.yr),
        "pmdec (mas/yr)": fit.center.pm_dec.to_value(u.mas / u.yr),
    }


def raw_ngc2447() -> Figures:
    """a raw box of 10,230 rows round NGC 2447, with no options"""
    return _raw_field("ngc2447_edr3_rawfield.dat")


def raw_pleiades() -> Figures:
    """a raw cone of 50,000 rows round the Pleiades, with no options"""
    return _raw_field("pleiades_dr3_rawcone.fits")


def raw_scaling() -> Figures:
    """invented raw fields with 0.5% members at 1 kpc, with no options"""
    _warm_up_search()
    figures: Figures = {}
    for n_stars in (50_000, 150_000, 300_000):
        table, options = _injected_field(n_stars)
        figures |= costly_fit(f"{n_stars:,} rows", table, "auto", options)[0]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * RSS_UNIT
        figures[f"{n_stars:,} rows, peak memory (GB)"] = peak / 1e9
    return figures | {"ratio": figures["300,000 rows, seconds"] / figures["50,000 rows, seconds"]}

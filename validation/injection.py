"""Simulated clusters among real field stars, and how well the search recovers them.

``python -m validation.injection ../shared/data/*raw*`` runs the study of the search alone.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from kalkayotl._typing import Floats
from kalkayotl.exceptions import DataWarning, NoClusterError
from kalkayotl.gaia.sky import sky_position, unit_vectors
from kalkayotl.members import Measurements, prepare_measurements
from kalkayotl.search import Hint, Survey, find_cluster
from kalkayotl.search.stars import KM_S, sky_axes

from .footprint import find_footprint

#: How to read the tables made here, whose values are already corrected.
OPTIONS = {"release": "dr3", "zero_point": 0, "covariance": None, "motion_corrections": False}
_VALUES = ("parallax", "pmra", "pmdec")
_CORRELATIONS = {
    "parallax_pmra_corr": (0, 1),
    "parallax_pmdec_corr": (0, 2),
    "pmra_pmdec_corr": (1, 2),
}


def plain_table(measurements: Measurements) -> Table:
    """The corrected astrometry of the stars that have proper motions, to be read with `OPTIONS`."""
    motions = measurements.motions
    names = ("pmra", "pmdec", "pmra_error", "pmdec_error", *_CORRELATIONS)
    table = Table(
        {
            "ra": measurements.ra,
            "dec": measurements.dec,
            "parallax": measurements.corrected_parallax,
            "parallax_error": measurements.parallax_error,
            **{name: getattr(motions, name) for name in names},
        }
    )
    return table[np.isfinite(motions.pmra)]


def field_stars(measurements: Measurements, *, seed: int = 0) -> Table:
    """A raw field's stars with proper motions, without its overdensities.

    Each star is removed with its probability of membership, which leaves no hole.
    """
    survey = find_cluster(measurements)
    membership = survey.membership.copy()
    for each in survey.others:
        membership += find_cluster(measurements, Hint(center=(each.ra, each.dec))).membership
    stays = np.random.default_rng(seed).random(measurements.n_stars) >= membership
    return plain_table(measurements)[stays[np.isfinite(measurements.motions.pmra)]]


def inject(
    field: Table,
    distance: float,
    n_members: int,
    *,
    n_stars: int | None = None,
    core_radius: float = 2.5,
    degrees_of_freedom: float = 2.0,
    stretch: Floats | None = None,
    dispersion: float = 0.5,
    brightness: float = 0.0,
    tail_fraction: float = 0.0,
    seed: int | np.random.Generator = 0,
) -> Table:
    """Field stars and a Plummer sphere within their footprint, to be read with `OPTIONS`.

    The cluster moves like one of the field stars at its distance, so it hides where they crowd.

    Parameters
    ----------
    field : `~astropy.table.Table`
        As from `field_stars`.
    distance : float
        Of the centre, in pc.
    n_members : int
        Within the footprint.
    n_stars : int, optional
        The length of the list, for which the field is thinned. By default all of it is kept.
    core_radius : float
        The Plummer radius, in pc.
    degrees_of_freedom : float
        Of Student's distribution of the members, which is a Plummer sphere for 2.
    stretch : array, optional
        A matrix that deforms the sphere, on axes east, north and outward.
    dispersion : float
        Along each axis, in km/s.
    brightness : float
        Members take the errors of field stars, chosen in proportion to error ** -brightness.
    tail_fraction : float
        The share of members whose true errors are three times those stated.
    seed : int or `numpy.random.Generator`
        The same seed gives the same table.

    Returns
    -------
    `~astropy.table.Table`
        With ``true_member`` and, for members, ``true_distance``. Its ``meta`` has the centre's
        ``true_distance``, ``true_ra``, ``true_dec``, ``true_pmra`` and ``true_pmdec``, and the
        cluster's ``true_share_outside`` the footprint.
    """
    rng = np.random.default_rng(seed)
    n_field = len(field) if n_stars is None else n_stars - n_members
    if not 0 <= n_field <= len(field):
        raise ValueError(f"The list needs {n_field} field stars, and there are {len(field)}.")
    directions = unit_vectors(np.asarray(field["ra"]), np.asarray(field["dec"]))
    footprint = find_footprint(directions)
    ra, dec = sky_position(footprint.center + rng.choice(directions))
    outward, axes = unit_vectors(ra, dec), sky_axes(ra, dec)

    offset = np.hypot(field["parallax"] - 1000 / distance, field["parallax_error"])
    guide = field[rng.choice(np.argsort(offset)[:100])]
    motion = np.array([guide["pmra"], guide["pmdec"]])
    velocity = KM_S * distance / 1000 * motion @ axes + rng.normal(0, 25) * outward

    places = np.empty((0, 3))
    while len(places) < n_members:
        scale = core_radius / np.sqrt(rng.chisquare(degrees_of_freedom, (10 * n_members, 1)))
        offsets = scale * rng.normal(size=(10 * n_members, 3))
        if stretch is not None:
            offsets = offsets @ stretch.T @ np.vstack([axes, outward])
        trial = distance * outward + offsets
        inside = footprint.contains(trial / np.linalg.norm(trial, axis=1, keepdims=True))
        places = np.vstack([places, trial[inside]])[:n_members]

    chance = np.asarray(field["parallax_error"]) ** -brightness
    members = field[rng.choice(len(field), n_members, p=chance / chance.sum())]
    _observe(members, places, rng.normal(velocity, dispersion, places.shape), tail_fraction, rng)
    others = field[rng.permutation(len(field))[:n_field]]
    others["true_member"], others["true_distance"] = np.zeros(n_field, bool), np.nan
    table = vstack([members, others])[rng.permutation(n_members + n_field)]
    truth = {"distance": distance, "ra": ra, "dec": dec, "pmra": motion[0], "pmdec": motion[1]}
    truth["share_outside"] = 1 - inside.mean()
    table.meta.update({f"true_{name}": float(value) for name, value in truth.items()})
    return table


def _observe(
    stars: Table, places: Floats, velocities: Floats, tail_fraction: float, rng: np.random.Generator
) -> None:
    """Give stars new positions and astrometry, with the errors that they already have."""
    ra, dec = sky_position(places)
    distance = np.linalg.norm(places, axis=1)
    speeds = np.einsum("ijn,nj->in", sky_axes(ra, dec), velocities)
    true = np.vstack([np.ones(len(stars)), speeds / KM_S]) * 1000 / distance
    correlation = np.tile(np.eye(3), (len(stars), 1, 1))
    for name, (i, j) in _CORRELATIONS.items():
        correlation[:, i, j] = correlation[:, j, i] = stars[name]
    noise = np.einsum("nij,jn->in", np.linalg.cholesky(correlation), rng.normal(size=true.shape))
    noise *= np.where(rng.random(len(stars)) < tail_fraction, 3, 1)
    for name, value, error in zip(_VALUES, true, noise, strict=True):
        stars[name] = value + error * stars[f"{name}_error"]
    stars["ra"], stars["dec"] = ra, dec
    stars["true_member"], stars["true_distance"] = True, distance


def random_injection(field: Table, rng: np.random.Generator, *, most_members: int = 500) -> Table:
    """A list with 50 members or more, at 300 pc to 4 kpc, that make 1% to 20% of the stars."""
    distance, share, n_members, core_radius, dispersion = np.exp(
        rng.uniform(*np.log([[300, 0.01, 50, 1.5, 0.3], [4000, 0.2, most_members, 5, 1]]))
    )
    n_stars = min(round(n_members / share), len(field))
    return inject(
        field,
        distance,
        round(share * n_stars),
        n_stars=n_stars,
        core_radius=core_radius,
        dispersion=dispersion,
        brightness=rng.uniform(0, 1),
        tail_fraction=rng.uniform(0, 0.1),
        seed=rng,
    )


def random_injections(field: Table, count: int, *, seed: int = 0) -> Iterator[Table]:
    for replicate in range(count):
        yield random_injection(field, np.random.default_rng([seed, replicate]))


def search(table: Table) -> Survey | None:
    """The search's result, or None if it finds nothing or takes the table for a member list."""
    try:
        return find_cluster(prepare_measurements(table, **OPTIONS))
    except NoClusterError:
        return None


def is_found(table: Table, survey: Survey | None) -> bool:
    """Whether most of the probable members are injected ones."""
    return survey is not None and table["true_member"][survey.membership > 0.5].mean() > 0.5


def study(field: Table, count: int, *, seed: int = 0) -> dict[str, Any]:
    """The numbers found and falsely found, and the share of true members by membership."""
    found = [
        (np.asarray(table["true_member"]), survey.membership, survey.chosen[0].possible)
        for table in random_injections(field, count, seed=seed)
        if is_found(table, survey := search(table))
    ]
    member, membership, possible = map(np.concatenate, zip(*found, strict=True))
    bins = np.digitize(membership, [0.05, 0.2, 0.4, 0.6, 0.8, 0.95])
    rng = np.random.default_rng(seed)
    sizes = np.geomspace(300, len(field), count).astype(int)
    false = sum(search(field[rng.permutation(len(field))[:n]]) is not None for n in sizes)
    return {
        "found": f"{len(found)} of {count}",
        "falsely found": f"{false} of {count}",
        "members ruled out": f"{(member & ~possible).sum()} of {member.sum()}",
        "possible stars per member": f"{possible.sum() / member.sum():.1f}",
        "membership, true share": [
            f"{membership[bins == each].mean():.3f} {member[bins == each].mean():.3f}"
            for each in np.unique(bins)
        ],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Inject clusters into raw fields, and search.")
    parser.add_argument("paths", nargs="+", help="raw fields with proper motions")
    parser.add_argument("--count", type=int, default=60, help="lists of each kind for each field")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    for path in arguments.paths:
        stars = field_stars(prepare_measurements(path))
        print(path, study(stars, arguments.count, seed=arguments.seed), flush=True)

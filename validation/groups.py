"""Lists of several groups, single clusters that must stay single, and sizes and shapes."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from scipy import optimize

from kalkayotl import ClusterDistance, Fit, priors, simulate_cluster
from kalkayotl._typing import Floats
from kalkayotl.catalog.store import Record
from kalkayotl.gaia.sky import sky_position
from kalkayotl.search import find_cluster
from kalkayotl.search.stars import KM_S, sky_axes
from kalkayotl.velocities import Isotropic

from . import scoring
from .blank import whole_field
from .calibration import TiltedEllipsoid
from .cases import generator, log_uniform, recorded
from .footprint import find_footprint
from .injection import OPTIONS, inject
from .knowing import Trial

COUNTS = {"groups": 120, "pair": 20, "single": 200, "structure": 200}
SINGLE_KINDS = ("Plummer", "core and halo", "elongated", "King, with a field")
_RUN = {"seed": 1, "cores": 1, "progress": False}
_MOST_FIELD_STARS = 2000


@dataclass(frozen=True)
class GroupTrial(Trial):
    @property
    def variant(self) -> str:
        kinds = {"groups": [f"{n} groups" for n in range(2, 6)], "single": SINGLE_KINDS}
        own = kinds.get(self.experiment, ["default"])
        return own[self.replicate % len(own)]

    def run(self) -> Record:
        rng = generator(self.experiment, {}, self.replicate)
        return recorded(lambda: getattr(self, f"_{self.experiment}")(rng))

    def _groups(self, rng: np.random.Generator) -> Record:
        """Some 20 pc and 7 km/s apart, so that some overlap in place or in motion."""
        count, direction = int(self.variant[0]), rng.normal(size=3)
        middle = log_uniform(rng, 130, 2000) * direction / np.linalg.norm(direction)
        places = rng.normal(middle, 8, (count, 3))
        return _fit_groups(places, rng.normal(rng.normal(0, 15, 3), 3, (count, 3)), (30, 120), rng)

    def _pair(self, rng: np.random.Generator) -> Record:
        direction = rng.normal(size=3)
        places = np.outer([2000, 2050], direction / np.linalg.norm(direction))
        return _fit_groups(places, rng.normal(rng.normal(0, 15, 3), 5, (2, 3)), (150, 300), rng)

    def _single(self, rng: np.random.Generator) -> Record:
        distance, scale = log_uniform(rng, 50, 3000), log_uniform(rng, 1, 5)
        upright = priors.Ellipsoid(distance, scale, axis_ratios=(1, 0.5, 0.33))
        truths = (
            priors.Plummer3D(distance, scale),
            priors.Concentric(distance, scale, 0.35, 4, axis_ratios=(1, 1, 1)),
            TiltedEllipsoid.at_random(upright, rng),
            priors.King3D(distance, scale, tidal_radius=8),
        )
        motion = Isotropic(
            list(rng.normal(0, 20, 3)),
            log_uniform(rng, 0.3, 1.5),
            wide_fraction=0.15,
            rv_tail_fraction=0.3,
        )
        table = simulate_cluster(
            truths[SINGLE_KINDS.index(self.variant)],
            round(log_uniform(rng, 40, 1000)),
            velocity=motion,
            error_tails=True,
            field="field" in self.variant,
            seed=rng,
        )
        survey = find_cluster(ClusterDistance(table)._measurements, groups="auto")
        return {"converged": True, "n_found": len(survey.chosen) if survey else 1}

    def _structure(self, rng: np.random.Generator) -> Record:
        assert self.shared is not None
        table, truth = _elongated_cluster(self.shared, rng)
        fit = ClusterDistance(table, **OPTIONS).fit(**_RUN)
        found = {name: np.asarray(fit.structure()[name])[[1, 4, 5]] for name in truth}
        # An axis points both ways.
        truth["position_angle"] += 180 * round(
            (found["position_angle"][0] - truth["position_angle"]) / 180
        )
        return scoring.convergence(fit) | {
            "share_outside": table.meta["true_share_outside"],
            "covered": {
                name: bool(found[name][1] <= truth[name] <= found[name][2]) for name in truth
            },
            "radius_error": float(found["half_number_radius"][0] / truth["half_number_radius"] - 1),
        }


def _fit_groups(
    places: Floats, velocities: Floats, sizes: tuple[int, int], rng: np.random.Generator
) -> Record:
    distances, (ra, dec) = np.linalg.norm(places, axis=1), sky_position(places)
    table = simulate_cluster(
        [priors.Plummer3D(each, log_uniform(rng, 1, 3)) for each in distances],
        rng.integers(*sizes, len(places)).tolist(),
        center=list(SkyCoord(ra, dec, unit="deg")),
        velocity=[
            Isotropic(list(each), log_uniform(rng, 0.3, 0.8), rv_tail_fraction=0.2)
            for each in velocities
        ],
        seed=rng,
    )
    fit = ClusterDistance(table).fit(groups=len(places), **_RUN)
    chances = np.column_stack([fit.group(n).stars()["membership"] for n in range(len(places))])
    is_member = np.equal.outer(table["true_group"][fit.stars()["row"]], range(len(places)))
    order = optimize.linear_sum_assignment(is_member.T @ chances, maximize=True)[1]
    groups = [fit.group(int(number)) for number in order]
    draws = np.array([each.distribution("distance").distribution.value for each in groups])
    motions = (
        np.einsum("ijn,nj->ni", sky_axes(ra, dec), velocities) * 1000 / KM_S / distances[:, None]
    )
    bins = np.digitize(chances[:, order], scoring.MEMBERSHIP_BINS[1:-1]).ravel()
    return scoring.convergence(fit) | {
        "covered": {
            "distance": _covers(draws, distances),
            "motion": [
                flag for pair in zip(groups, motions, strict=True) for flag in _covers_motion(*pair)
            ],
            "separation": _covers(draws[1:] - draws[0], distances[1:] - distances[0]),
        },
        "error_ratio": float(np.std(draws[1] - draws[0]) / draws[:2].std(axis=1).min()),
        "is_count_found": not any("search finds" in each for each in fit.settings["doubts"]),
        "membership_sums": [
            np.bincount(bins, weights, len(scoring.MEMBERSHIP_BINS) - 1).tolist()
            for weights in (None, chances[:, order].ravel(), is_member.ravel())
        ],
    }


def _covers(draws: Floats, truths: Floats) -> list[bool]:
    low, high = np.quantile(draws, [0.025, 0.975], axis=1)
    return ((low <= truths) & (truths <= high)).tolist()


def _covers_motion(group: Fit, truth: Floats) -> list[bool]:
    table = group.kinematics()
    limits = [np.asarray(table[name])[4:] for name in ("pm_ra_cosdec", "pm_dec")]
    return [bool(low <= each <= high) for each, (low, high) in zip(truth, limits, strict=True)]


def _elongated_cluster(shared: Path, rng: np.random.Generator) -> tuple[Table, dict[str, Any]]:
    """Of 60 to 400 members in a real field, which leaves out up to a third of the cluster."""
    while True:
        field = whole_field(shared, rng)
        directions = SkyCoord(field["ra"], field["dec"], unit="deg").cartesian.xyz.value.T
        reach = np.sqrt(find_footprint(directions).area / np.pi)
        radius, n_members = log_uniform(rng, 1, 5), round(log_uniform(rng, 60, 400))
        distance, degrees = radius / (rng.uniform(0.1, 0.6) * reach), rng.choice([2, 3, 6])
        ellipticity, angle = rng.uniform(0.2, 0.6), rng.uniform(0, np.pi)
        if not 150 < distance < 4000:
            continue
        east, north, long = np.sin(angle), np.cos(angle), (1 - ellipticity) ** -0.5
        table = inject(
            field,
            distance,
            n_members,
            n_stars=n_members + min(len(field), _MOST_FIELD_STARS),
            core_radius=radius / np.sqrt(4 ** (1 / degrees) - 1),
            degrees_of_freedom=degrees,
            stretch=np.array([[east, north, 0], [north, -east, 0], [0, 0, 1]])
            * [long, 1 / long, 1],
            brightness=1.0,
            seed=rng,
        )
        if table.meta["true_share_outside"] <= 1 / 3:
            shape = {"ellipticity": ellipticity, "position_angle": np.degrees(angle)}
            return table, {"half_number_radius": radius, **shape}


def trials(experiment: str, data: Path, count: int | None = None) -> Iterator[GroupTrial]:
    count = count or COUNTS[experiment]
    for replicate in range(count):
        yield GroupTrial(experiment, replicate, data.parent, replicate / count)

"""
A cluster's paper
=================

From a raw field to members, distance, size, age, mass and orbit, in a journal's tables.

The field here is simulated: a cluster of 600 Myr at 900 pc, among three times as many field stars.
For your own, write ``ClusterDistance("cone.fits")``.
"""

import textwrap
from pathlib import Path

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from astropy.constants import G
from astropy.coordinates import Galactocentric, SkyCoord
from scipy.integrate import solve_ivp

from kalkayotl import ClusterDistance, simulate_cluster
from kalkayotl.priors import Field, Plummer3D
from kalkayotl.velocities import Isotropic

center = SkyCoord(116 * u.deg, -24 * u.deg)
field = simulate_cluster(
    Plummer3D(location=900 * u.pc, scale=2.5 * u.pc),
    1000,
    cone=(center, 0.8 * u.deg),
    field=Field(fraction=0.75),
    velocity=Isotropic([5, 34, 11] * u.km / u.s, 0.6 * u.km / u.s),
    isochrones="parsec",
    log_age=8.8,
    extinction=0.2 * u.mag,
    magnitude_limit=18,
    seed=1,
)

# %%
# The fit
# -------
# The default fit includes the motions, in a raw field as in a list of members.

fit = ClusterDistance(field).fit(isochrones="parsec", seed=1, progress=False)
print(fit)
figure = fit.plot(title="A simulated field")

# %%
# The table of results
# --------------------
# ``to_table()`` is one row of values and errors. As LaTeX it is laid out for a journal, with each
# value rounded to its error, and limits as limits.

row = fit.to_table()
row.write("cluster.ecsv", overwrite=True)
row.write("cluster.tex", overwrite=True)
print(Path("cluster.tex").read_text("utf-8"))

# %%
# The table of members
# --------------------
# Journals and CDS ask for a machine-readable table. Choose the stars and the columns; the units and
# descriptions come along.

stars = fit.stars()
members = stars[stars["membership"] > 0.5]
members = members["source_id", "ra", "dec", "membership", "distance", "distance_std", "mass"]
members.write("members.mrt", title="A simulated cluster", caption="Members", overwrite=True)
print(*Path("members.mrt").read_text("ascii").splitlines()[:22], sep="\n")

# %%
# The orbit
# ---------
# ``center_samples`` holds the centre's position and velocity in every draw, so their errors and
# correlations follow it into any frame. Without a radial velocity, Astropy refuses this step.

draws = fit.center_samples[::10].transform_to(Galactocentric())
position = draws.cartesian.xyz.to_value(u.kpc)
velocity = draws.velocity.d_xyz.to_value(u.kpc / u.Myr)

# %%
# Each draw gets an orbit. This rough Galaxy is a Miyamoto–Nagai disc in a logarithmic halo. For
# a paper, give the same draws to gala or galpy, and vary the potential and the Sun's motion too.

DISC = (G * 6.8e10 * u.solMass).to_value(u.kpc**3 / u.Myr**2)
HALO = (160 * u.km / u.s).to_value(u.kpc / u.Myr) ** 2


def rates(_: float, state: np.ndarray) -> np.ndarray:
    place, speed = state.reshape(2, 3, -1)
    x, y, z = place
    height = np.hypot(z, 0.28)
    pull = DISC / (x**2 + y**2 + (3 + height) ** 2) ** 1.5
    disc = pull * np.array([x, y, z * (3 + height) / height])
    return np.ravel([speed, -disc - HALO * place / np.sum(place**2, axis=0)])


times = np.linspace(0, -500, 500)  # Myr
orbits = solve_ivp(rates, (0, -500), np.ravel([position, velocity]), t_eval=times, rtol=1e-8)
x, y, z = orbits.y.reshape(6, -1, len(times))[:3]
radius = np.hypot(x, y)

ends = {"pericentre": radius.min(axis=1), "apocentre": radius.max(axis=1), "height": z.max(axis=1)}
for name, values in ends.items():
    print(f"{name}: {np.median(values):.3f} ± {values.std():.3f} kpc")

figure, ax = plt.subplots(layout="constrained")
ax.plot(radius[:30].T, z[:30].T, color="#0072B2", linewidth=0.4, alpha=0.3)
ax.set(xlabel="Galactocentric radius (kpc)", ylabel="z (kpc)", title="30 draws, over 500 Myr")

# %%
# The methods
# -----------
# Here is a paragraph to adapt; ``fit.bibtex()`` has its references.

print(textwrap.fill(fit.methods(), 90))

# %%
# From a shell, ``kalkayotl fit cone.fits --isochrones parsec --output paper --format tex`` writes
# the table as ``paper_table.tex``, and ``--format mrt`` the stars as ``stars.mrt``.

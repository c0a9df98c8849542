"""
A cluster's paper
=================

From a raw field to members, distance, size, age, mass and orbit, in a journal's tables.

The field here is simulated: a cluster of 600 Myr at 900 pc, among three times as many field stars.
For your own, write ``ClusterDistance("cone.fits")``.
"""

import textwrap
from collections import Counter
from pathlib import Path

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from astropy.coordinates import SkyCoord
from galpy.orbit import Orbit
from galpy.potential import MWPotential2014

from kalkayotl import ClusterDistance, plots, simulate_cluster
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
row.write("cluster.tex", label="tab:results", overwrite=True)
print(Path("cluster.tex").read_text("utf-8"))

# %%
# The mass function, binaries and stragglers
# ------------------------------------------
# The row also has the radii, the slope of the mass function, the binary fraction and the dynamics.
# Each member's ``kind`` says what its place in the diagram makes it.

stars = fit.stars()
members = stars[stars["membership"] > 0.5]
print(Counter(members["kind"].tolist()))
ax = plots.mass_function(fit)

# %%
# The table of members
# --------------------
# Journals and CDS ask for a machine-readable table. Choose the stars and the columns; the units and
# descriptions come along, under the journals' labels and with the digits that the errors warrant.

members = members[
    "source_id", "ra", "dec", "membership", "distance", "distance_std", "mass", "kind"
]
members.write("members.mrt", title="A simulated cluster", caption="Members", overwrite=True)
print(*Path("members.mrt").read_text("ascii").splitlines()[:22], sep="\n")

# %%
# The orbit
# ---------
# ``center_samples`` holds the centre's position and velocity in every draw, so their errors and
# correlations follow it into an orbit. This one is from galpy (Bovy 2015; ``pip install galpy``),
# and gala takes the same draws. A cluster without a radial velocity needs ``radial_velocity=`` in
# its fit.

sun = {"ro": 8.0, "vo": 220.0, "zo": 0.0208, "solarmotion": "schoenrich"}  # kpc and km/s
orbits = Orbit(fit.center_samples[::10], **sun)
times = np.linspace(0, -500, 500) * u.Myr
orbits.integrate(times, MWPotential2014, progressbar=False)

ends = {"pericentre": orbits.rperi(), "apocentre": orbits.rap(), "height": orbits.zmax()}
for name, values in ends.items():
    print(f"{name}: {np.median(values):.3f} ± {values.std():.3f} kpc")

# %%
# Those errors are the cluster's alone. For a paper, vary the potential and the Sun's motion too.

radius, z = orbits.R(times), orbits.z(times)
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

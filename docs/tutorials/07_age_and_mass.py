"""
Age, extinction and mass
========================

Fit an isochrone with the distance, and then measure a cluster that is too far for its parallax.

The clusters here are simulated from the ``"parsec"`` grid, which needs the extra ``isochrones``.
For your own list or raw field, write ``ClusterDistance("members.csv")``.
"""

import astropy.units as u
import matplotlib.pyplot as plt

from kalkayotl import ClusterDistance, plots, simulate_cluster
from kalkayotl.hyperpriors import Normal
from kalkayotl.priors import Plummer3D

members = simulate_cluster(
    Plummer3D(location=1200 * u.pc, scale=3 * u.pc),
    400,
    isochrones="parsec",
    log_age=9.15,  # 1.4 Gyr
    extinction=0.9 * u.mag,
    extinction_spread=0.06 * u.mag,
    magnitude_limit=19,
    seed=1,
)

# %%
# The fit
# -------

fit = ClusterDistance(members).fit(isochrones="parsec", seed=1, progress=False)
print(fit)

# %%
# The errors are far larger than the offsets from the truth. They include the models' own errors,
# which real clusters have and a simulation from the same models does not.
#
# Look at the diagram before quoting an age. The black line should pass through the turn-off and the
# red clump, with the binaries between it and the dashed line. The band shows draws from the fit.

plots.color_magnitude(fit)

# %%
# Masses
# ------
# Each member gets a kind, a mass and a chance of being a binary. The cluster's total adds the stars
# that the list lacks, out to the Jacobi radius.

stars = fit.stars()
print(stars["kind", "mass", "mass_lower", "mass_upper", "binary_probability", "mass_ratio"][:5])
print(fit.structure()["statistic", "observed_mass", "total_mass", "jacobi_radius", "mass_slope"])

figure, ax = plt.subplots(layout="constrained")
points = ax.scatter(members["true_mass"], stars["mass"], c=stars["binary_probability"], s=8)
ax.set(xlabel="true mass (solar masses)", ylabel="fitted mass (solar masses)")
figure.colorbar(points, label="chance of being a binary")

# %%
# That total comes from one fit of the profile and :doc:`the mass function <../../guide/structure>`.
# The shaded masses are too faint to be listed, so the law is extrapolated there.

plots.mass_function(fit)

# %%
# Where parallaxes run out
# ------------------------
# At 35 kpc the parallaxes give only a lower limit.

globular = simulate_cluster(
    Plummer3D(location=35 * u.kpc, scale=10 * u.pc),
    300,
    isochrones="parsec",
    log_age=10.05,
    metallicity=-1.2,
    extinction=0.2 * u.mag,
    seed=2,
)
cluster = ClusterDistance(globular)
print(cluster.fit(seed=1, progress=False).distance_is_lower_limit)

# %%
# The diagram turns that into a distance. Only the giants are bright enough for Gaia, so it gives no
# age, and says so. Their colours depend on both the dust and the metallicity, which is why a
# spectroscopic [M/H] helps.

far = cluster.fit(isochrones="parsec", metallicity=Normal(-1.2, 0.1), seed=1, progress=False)
print(far)
plots.color_magnitude(far)

# %%
# :doc:`/guide/isochrones` has the method, its limits, and how to use other grids.

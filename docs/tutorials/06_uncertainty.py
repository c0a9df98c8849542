"""
Propagating uncertainty
=======================

Carry the posterior into distance moduli, absolute magnitudes and positions.

Draws come as `astropy.uncertainty.Distribution` objects, on which arithmetic works draw by draw.
With your own data, start from ``ClusterDistance("members.csv")`` or ``Fit.read("cluster.nc")``.
"""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np

from kalkayotl import ClusterDistance, plots, simulate_cluster
from kalkayotl.priors import Gaussian

members = simulate_cluster(Gaussian(location=900 * u.pc, scale=8 * u.pc), 200, seed=6)
fit = ClusterDistance(members).fit("gaussian", seed=1, progress=False)

# %%
# The distance modulus
# --------------------

modulus = fit.distribution().distmod
print(f"{modulus.pdf_median():.3f} ± {modulus.pdf_std():.3f}")
print(modulus.pdf_percentiles([2.5, 97.5]))

# %%
# Absolute magnitudes
# -------------------
# ``fit.stars()`` has these in G; here is how to derive such a quantity yourself. The column ``row``
# lines the input table up with the fitted stars, even if rows were left out.
# (`~kalkayotl.read_members` gives the table of a file.) We ignore extinction here.

distances = fit.distribution("stars")
apparent = u.Quantity(np.ma.filled(members["phot_g_mean_mag"], np.nan), u.mag)[fit.members["row"]]
absolute = apparent - distances.distmod
print(absolute.pdf_median()[:3], "±", absolute.pdf_std()[:3])

# %%
# The errors are shared
# ---------------------
# All the stars move together with the cluster's distance. The error of their mean is thus far
# larger than independent errors would give, and the draws know it.

mean = distances.mean()
independent = np.sqrt(np.sum(distances.pdf_std() ** 2)) / fit.n_stars
print(f"error of the mean distance: {mean.pdf_std():.1f}, not {independent:.1f}")

axes = plots.corner(fit, "location", row=[0, 1])

# %%
# The cause is the angular covariance of Gaia's errors, which hardly falls across a cluster.

ax = plots.covariance(fit, "lindegren2021", "maizapellaniz2021")

# %%
# Positions
# ---------
# ``star_coordinates()`` is a `~astropy.coordinates.SkyCoord` at the median distances. With
# ``"distribution"`` it carries the draws into any frame.

galactic = fit.star_coordinates("distribution").galactic.cartesian
x, y = galactic.x, galactic.y

figure, ax = plt.subplots(layout="constrained")
ax.plot(x.distribution[:, :20].value, y.distribution[:, :20].value, ".", color="0.8", markersize=2)
ax.plot(x.pdf_median().value, y.pdf_median().value, ".", color="#0072B2")
ax.set(xlabel="Galactic X (pc)", ylabel="Galactic Y (pc)", title="Medians, and 20 draws in grey")
ax.set_aspect("equal", adjustable="datalim")

# %%
# For a cluster too large to hold every draw at once, take some stars at a time with
# `~kalkayotl.Fit.star_samples_for`.

"""
A first distance
================

From a member list to a distance, a figure and a saved fit.

A member list needs sky positions, parallaxes and parallax errors. We simulate one: 200 stars at
400 pc, 6 pc deep, with Gaia DR3's errors.
"""

import astropy.units as u

from kalkayotl import ClusterDistance, Fit, plots, simulate_cluster
from kalkayotl.priors import Gaussian

members = simulate_cluster(Gaussian(location=400 * u.pc, scale=6 * u.pc), 200, seed=1)

# %%
# Check the data
# --------------
# For your own cluster, pass a table or a path: ``ClusterDistance("members.csv")``. Printing it
# shows which columns, rows and corrections will be used. Read this before you fit: if the table
# does not tell its release, state it, as in ``release="dr2"``.

cluster = ClusterDistance(members)
print(cluster)

# %%
# Fit
# ---
# With no options the fit chooses a model (:ref:`choosing`). The seed makes the
# result repeatable. The first fit on a machine also compiles the model, and so takes longer.

fit = cluster.fit(seed=1, progress=False)
print(fit)

# %%
# The uncertainty is mostly Gaia's correlated error, which more stars would not reduce. The numbers
# are Astropy quantities and tables:

print(f"{fit.distance:.1f}, {fit.distance.distmod:.3f}")
print(fit.summary())

# %%
print(fit.stars()["source_id", "distance", "distance_std", "distance_modulus"][:5])

# %%
# Look at it
# ----------
# The overview draws what the fit has measured.

figure = fit.plot(title="A simulated cluster")

# %%
# The checks say whether to believe it. The observed parallaxes should lie within the band of the
# replicas, and about 95% of the residuals within ±2. If they do not, see
# :doc:`03_choosing_a_family` and :doc:`04_contamination_and_3d`. The sampler's independent runs,
# the chains, should overlap and look like noise.

checks = plots.checks(fit)

# %%
# Keep it
# -------
# The saved fit restores everything above without sampling.

fit.write("cluster.nc", overwrite=True)
fit.stars().write("stars.ecsv", overwrite=True)
figure.savefig("overview.pdf")

print(repr(Fit.read("cluster.nc")))

# %%
# :doc:`11_for_a_paper` goes on to the age, the orbit, and a journal's tables.

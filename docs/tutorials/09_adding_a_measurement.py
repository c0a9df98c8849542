"""
Adding a measurement
====================

Combine the parallaxes with a distance from another method, through PyMC.

At 2 kpc Gaia's correlated error leaves a cluster's distance uncertain by 2%, however many stars it
has. An eclipsing binary does not share that error. For your own cluster, write
``ClusterDistance("members.csv")``.
"""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

from kalkayotl import ClusterDistance, simulate_cluster
from kalkayotl.priors import Robust

members = simulate_cluster(Robust(location=2000 * u.pc, scale=4 * u.pc), 150, seed=8)
cluster = ClusterDistance(members)
gaia = cluster.fit("robust", seed=1, progress=False)

# %%
# Add to the model
# ----------------
# Suppose that a binary in the core is at 2010 ± 30 pc. In the model, ``location`` is the cluster's
# distance, as a plain number in pc. Any quantity that you derive from it joins the results.

with cluster.model("robust") as model:
    pm.Normal("eclipsing_binary", mu=model["location"], sigma=30, observed=2010)
    pm.Deterministic("modulus", 5 * pm.math.log(model["location"] / 10) / np.log(10))

both = cluster.fit(model, seed=1, progress=False)
print(repr(gaia), repr(both), sep="\n")
both.summary()["statistic", "location", "modulus"].pprint_all()

# %%
# In a near cluster the binary's own place within it matters too: add the cluster's depth to
# ``sigma`` in quadrature.

figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
for label, fit in {"Gaia": gaia, "Gaia and the binary": both}.items():
    ax.hist(fit.samples["location"].value, 30, density=True, alpha=0.6, label=label)
ax.axvline(2000, color="0.2", linestyle="--", label="truth")
ax.set(xlabel="distance (pc)", ylabel="posterior density (1/pc)")
ax.legend()

# %%
# Every star gains too, since its distance rests on the cluster's.

for fit in (gaia, both):
    print(f"typical error of a star's distance: {np.median(fit.stars()['distance_std']):.0f}")

# %%
# The result is an ordinary fit, which you can plot, save or hand to ArviZ (:doc:`/guide/pymc`).

import arviz

print(arviz.summary(both.idata, var_names=["location", "modulus"], kind="diagnostics"))

"""
Choosing a family
=================

Compare families by their evidence, see whether the choice matters, and check that the best fits.

This nearby cluster follows the ``plummer`` family: a core, with more stars far out than a Gaussian
has. For your own, write ``ClusterDistance("members.csv")``.
"""

import astropy.units as u
import matplotlib.pyplot as plt

from kalkayotl import ClusterDistance, plots, simulate_cluster
from kalkayotl.hyperpriors import Gamma, Normal
from kalkayotl.priors import King, Plummer

members = simulate_cluster(Plummer(location=150 * u.pc, scale=6 * u.pc), 400, seed=3)
cluster = ClusterDistance(members)

# %%
# Compare
# -------
# The table has the best family first. ``strength`` is the evidence against each of the others, on
# Jeffreys's scale. Without a list, ``compare`` takes the paper's five families. If you were warned
# about outliers, add ``field=True``, or the few outliers will decide the ranking.

table = cluster.compare(["uniform", "gaussian", "plummer", "king"], seed=1, progress=False)
table["prior", "log_bayes_factor", "strength", "distance"].pprint_all()

# %%
ax = plots.comparison(table)

# %%
# Look at the distances too. Families often differ in evidence and agree on the distance, while
# the size and the distances of the outer stars do depend on the choice.
#
# Check the winner
# ----------------
# The best family of a list can still be wrong. The predictive check simulates parallaxes from a
# fit and compares them with the real ones.

fits = {name: cluster.fit(name, seed=1, progress=False) for name in ("uniform", "plummer")}
figure, axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
for (name, fit), (top, bottom) in zip(fits.items(), axes.T, strict=True):
    check = fit.predictive_check()
    print(f"{name}: {check}\n")
    plots.profile(fit, ax=top).set_title(name)
    plots.predictive(check, ax=bottom)

# %%
# Say what you know
# -----------------
# Each parameter of a family takes a hyper-prior, or a value that fixes it. Evidences depend on
# the hyper-priors, so choose them before you compare. ``compare`` takes these objects too.

prior = King(location=Normal(150 * u.pc, 15 * u.pc), scale=Gamma(mean=10 * u.pc))
king = cluster.fit(prior, seed=1, progress=False)
axes = plots.corner(king)

# %%
# ``scale`` and ``tidal_radius`` trade off against each other, and are not the physical radii
# (:ref:`sizes`). ``depth`` is what the data fix well, and it means the same in every family:

print(f"King {king.depth:.1f}, Plummer {fits['plummer'].depth:.1f}")

"""
A contaminated list, and three dimensions
=========================================

Allow for field stars, and use the sky positions. Both go beyond the published method.

Here one star in six is not a member. For your own list, write ``ClusterDistance("members.csv")``.
"""

import astropy.units as u
import matplotlib.pyplot as plt

from kalkayotl import ClusterDistance, plots, simulate_cluster
from kalkayotl.priors import Field, Gaussian, Gaussian3D

truth = Gaussian(location=200 * u.pc, scale=3 * u.pc)
members = simulate_cluster(truth, 300, field=Field(fraction=1 / 6), seed=4)
cluster = ClusterDistance(members)

# %%
# Field stars
# -----------
# A plain fit must stretch the cluster over every star. Its chains converge, to a wrong size; the
# warnings and the predictive check show it.

plain = cluster.fit("gaussian", seed=1, progress=False)
print(f"distance {plain.distance:.1f}, depth {plain.depth:.1f}")
print(plain.predictive_check())

# %%
# ``field=True`` adds a broad population, and infers its share.

fit = cluster.fit("gaussian", field=True, seed=1, progress=False)
print(fit)

# %%
# Each star gets a probability of membership. A field star at the cluster's distance cannot be
# told from a member by its parallax.

stars = fit.stars()
print(stars["source_id", "distance", "distance_std", "membership"][:6])
print((stars["membership"] > 0.5).sum(), "probable members")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plots.sky(fit, color="membership", ax=left)
plots.profile(fit, ax=right)

# %%
# Where most stars are field stars, as in a raw cone, the default hyper-prior can miss the cluster.
# Give a rough distance: ``Gaussian(location=Normal(200 * u.pc, 40 * u.pc))``, with ``Normal`` from
# `kalkayotl.hyperpriors`.
#
# If the cluster still comes out far deeper than it is wide, its errors may be understated:
# try ``ClusterDistance(members, error_scale="infer")``.
#
# Three dimensions
# ----------------
# A cluster 8 pc in size at 40 pc covers tens of degrees. Its stars are on average farther than its
# centre, so a family of distances alone is biased. A three-dimensional family fits the centre.

near = ClusterDistance(
    simulate_cluster(Gaussian3D(location=40 * u.pc, scale=8 * u.pc), 500, seed=5)
)
line_of_sight = near.fit("gaussian", seed=1, progress=False)
solid = near.fit("gaussian3d", seed=1, progress=False)
print(repr(line_of_sight), repr(solid), solid.center, sep="\n")

# %%
# The stars gain heliocentric ICRS positions.

print(solid.stars()["source_id", "distance", "x", "y", "z"][:3])
ax = plots.sky(solid)

# %%
# A three-dimensional family takes the size from the sky too, which is what measures it for a
# distant cluster. It assumes that the list covers the whole cluster: if it was drawn from a cone,
# declare that with ``cone=``. :doc:`/guide/extensions` says which model to use when.

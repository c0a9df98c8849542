"""
A contaminated list, and three dimensions
=========================================

See what the default does with field stars, and use the sky positions. Both go beyond the published
method.

Here one star in six is not a member. For your own list, write ``ClusterDistance("members.csv")``.
"""

import astropy.units as u
import matplotlib.pyplot as plt
from astropy.coordinates import SkyCoord

from kalkayotl import ClusterDistance, plots, simulate_cluster
from kalkayotl.priors import Field, Gaussian3D, Plummer3D

truth = Plummer3D(location=200 * u.pc, scale=3 * u.pc)
cone = SkyCoord(120 * u.deg, 20 * u.deg), 3 * u.deg
members = simulate_cluster(
    truth, 300, center=cone[0], cone=cone, field=Field(fraction=1 / 6), seed=4
)
cluster = ClusterDistance(members)

# %%
# Field stars
# -----------
# The paper's Gaussian must stretch the cluster over every star. Its chains converge, to a wrong
# size, and it warns of that.

plain = cluster.fit("gaussian", seed=1, progress=False)
print(f"distance {plain.distance:.1f}, depth {plain.depth:.1f}")

# %%
# The default notices the outliers, and takes the ``robust`` family, which has a field.

fit = cluster.fit(seed=1, progress=False)
print(fit)

# %%
# Each star gets a probability of membership, and one of having a far larger error than stated, as
# binaries do. A field star at the cluster's distance cannot be told from a member by its parallax;
# a list with proper motions would tell more of them apart.

stars = fit.stars()
stars["source_id", "distance", "distance_std", "membership", "tail_probability"][:6].pprint_all()
print((stars["membership"] > 0.5).sum(), "probable members")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plots.sky(fit, color="membership", ax=left)
plots.profile(fit, ax=right)

# %%
# A list that is mostly field needs no options either: see :doc:`/guide/raw_fields`.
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
# declare that with ``cone=``. :ref:`choosing` says which model to use when.

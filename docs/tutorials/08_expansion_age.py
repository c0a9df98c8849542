"""
An expansion age
================

Measure how fast a young group expands, and so how long ago its stars were together.

The group here is simulated: 200 stars at 400 pc that expand at 0.1 km/s/pc, an age of 9.8 Myr. A
tenth of their radial velocities are those of binaries. For your own list, write
``ClusterDistance("members.csv")``.
"""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np

from kalkayotl import ClusterDistance, plots, simulate_cluster
from kalkayotl.priors import Gaussian3D
from kalkayotl.velocities import Linear

shape = Gaussian3D(location=400 * u.pc, scale=4 * u.pc)
motion = Linear(
    velocity=[5, 20, -10] * u.km / u.s,
    dispersion=0.3 * u.km / u.s,
    gradient=0.1 * np.eye(3) * u.km / u.s / u.pc,
    rv_tail_fraction=0.1,
)
members = simulate_cluster(shape, 200, velocity=motion, magnitude_limit=18, seed=1)

# %%
# The fit
# -------
# ``velocity="linear"`` lets the velocity change across the group.

fit = ClusterDistance(members).fit(velocity="linear", seed=1, progress=False)
print(fit)

# %%
# The parallaxes do not tell the near side of this group from the far one. So there is no rate in
# three dimensions, and the age comes from the rate on the sky.
#
# Look before quoting it. The arrows should point outwards all round, and the velocity should rise
# with position along both axes. Two subgroups that drift apart would give a rate too.

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
plots.velocity_field(fit, ax=left)
plots.velocity_position(fit, ax=right)

# %%
# ``kinematics`` has the numbers. The axes of ``"sky"`` point east, north and away from us, and
# whatever the data do not measure is masked.

table = fit.kinematics(frame="sky")
print(table)

# %%
# Why radial velocities matter
# ----------------------------
# A group that approaches us seems to expand, by its speed over its distance. Without radial
# velocities the two cannot be told apart, and the fit gives no age.

members.remove_columns(["radial_velocity", "radial_velocity_error"])
blind = ClusterDistance(members).fit(velocity="linear", seed=1, progress=False)
print(blind.kinematics()["statistic", "sky_expansion", "expansion_age"])

# %%
# The age assumes that the stars left one point at one time. :doc:`/guide/velocities` has its other
# limits, and :doc:`/real_clusters` a real group.

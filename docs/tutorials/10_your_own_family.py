"""
A family of your own
====================

Write a law for the stars' distances once, and use it like a built-in one.

Here is a lopsided cluster, whose far side is ``stretch`` times deeper than its near side. The
density is a function of x = (distance − ``location``)/``scale``, and need not be normalised.
"""

import astropy.units as u

from kalkayotl import ClusterDistance, plots, simulate_cluster
from kalkayotl.hyperpriors import LogNormal
from kalkayotl.priors import Family, Parameter


class Lopsided(Family):
    name = "lopsided"
    shape_parameters = (Parameter("stretch", lower=0.2, upper=8, default=LogNormal(1, 0.7)),)

    @staticmethod
    def log_density(x: float, stretch: float) -> float:
        return -0.5 * (x / stretch if x > 0 else x) ** 2


# %%
# Test it on a simulation
# -----------------------
# With a value for each parameter the family makes a cluster, and without values it infers them.
# Check that the truth comes back before you fit real stars.

truth = Lopsided(location=100 * u.pc, scale=1 * u.pc, stretch=3)
cluster = ClusterDistance(simulate_cluster(truth, 300, seed=1))

fit = cluster.fit(Lopsided(), seed=1, progress=False)
fit.summary().pprint_all()
ax = plots.profile(fit)

# %%
# ``location``, and so ``fit.distance``, is the peak of this family and not its mean.
#
# Is it needed?
# -------------
# The evidence weighs the better fit against the extra parameter.

table = cluster.compare([Lopsided(), "gaussian"], seed=1, progress=False)
table["prior", "log_bayes_factor", "strength", "distance"].pprint_all()

# %%
# :ref:`new-family` has the rules, and the base class for spheres.

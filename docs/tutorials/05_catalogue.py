"""
A catalogue
===========

Fit many clusters with one call, and resume where it stopped.

A catalogue is one table, with a column that names each star's cluster. We simulate five clusters,
and add a sixth whose parallaxes are missing.
"""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from astropy.table import vstack

from kalkayotl import fit_catalog, simulate_cluster
from kalkayotl.priors import Gaussian

truth = [200, 400, 800, 1600, 3200, 500] * u.pc
parts = []
for number, distance in enumerate(truth, 1):
    part = simulate_cluster(Gaussian(location=distance, scale=5 * u.pc), 100, seed=number)
    part["cluster"] = f"Cluster {number}"
    parts.append(part)
parts[-1]["parallax"][:] = np.nan
catalogue = vstack(parts, metadata_conflicts="silent")

# %%
# Fit them all
# ------------
# For your own catalogue, pass its path and the name of its column. The options of
# `~kalkayotl.ClusterDistance` and of its ``fit`` apply to every cluster. Without ``workers=1``
# every core is used, and the results are the same. The model is chosen for each cluster, unless
# you name one, as in ``prior="robust"``.

clusters, stars = fit_catalog(
    catalogue, by="cluster", stars=True, output="results", seed=1, workers=1, progress=False
)
clusters["cluster", "model", "distance", "distance_lower", "distance_upper"].pprint_all()

# %%
# Read the status
# ---------------
# A cluster that fails gets a row with the reason, and the others go on. The column ``warnings``
# has what a fit of that cluster alone would have warned about.

for name, status, warned in clusters["cluster", "status", "warnings"]:
    print(f"{name}: {status}", warned)

# %%
# The correlated error is about 0.01 mas for every cluster, so the relative uncertainty grows in
# proportion to the distance. One such interval in twenty misses the truth.

ok = clusters["status"] == "ok"
median, lower, upper = (
    100 * (clusters[name][ok] / truth[ok] - 1).value
    for name in ("distance", "distance_lower", "distance_upper")
)
figure, ax = plt.subplots(layout="constrained")
ax.errorbar(truth[ok].value, median, [median - lower, upper - median], fmt="o", color="#0072B2")
ax.axhline(0, color="0.5", linewidth=0.8)
ax.set(xlabel="true distance (pc)", ylabel="error, with its 95% interval (%)")

# %%
# Keep and resume
# ---------------
# With ``output=``, each cluster is saved as it finishes. The same call, after an interruption or
# an edit to the table, fits only what is missing or has changed. ``results/report.html`` shows each
# cluster's pictures and cautions.

clusters.write("clusters.ecsv", overwrite=True)
stars.write("stars.ecsv", overwrite=True)
print(stars["cluster", "source_id", "distance", "distance_std"][:3])

# %%
# From a shell this is ``kalkayotl catalog FILE --by cluster``. For ages, known metallicities and
# the page, see :doc:`/guide/survey`.

"""
From the archive to a fit
=========================

Fetch a cluster's stars by its name, by their identifiers or in a cone, and fit them.

.. note::

   Paste this code as it is, and it queries VizieR, SIMBAD and the Gaia archive. The output shown
   here is simulated: the manual is built without a network, from an invented cluster in M67's
   place. Your numbers will differ.
"""

# %%
# Published members
# -----------------
# `kalkayotl.query.by_name` fetches the members that Hunt & Reffert (2024) list at VizieR. The
# table goes straight into `~kalkayotl.ClusterDistance`, which knows VizieR's column names.

from kalkayotl import ClusterDistance, plots, query

members = query.by_name("M67")
cluster = ClusterDistance(members, min_membership=0.5)
print(cluster)

# %%
fit = cluster.fit(seed=1, progress=False)
print(repr(fit))
ax = plots.distances(fit)

# %%
# By identifier
# -------------
# If a paper lists only identifiers, fetch their astrometry from the Gaia archive.

listed = query.by_source_id(members["GaiaDR3"][:50])
print(listed["source_id", "parallax", "pmra", "pmdec"][:3])

# %%
# In a cone
# ---------
# SIMBAD says where the cluster is and how large it is. A cone is mostly field stars, and needs no
# cuts: the default fit finds the cluster in it (:doc:`/guide/raw_fields`). Save the table, so that
# your result does not depend on the archive.

m67 = query.resolve_name("M67")
stars = query.by_cone(m67.center, m67.radius)
stars.write("m67.fits", overwrite=True)
print(f"{len(stars)} stars within {m67.radius} of {m67.name}")

cluster = ClusterDistance(stars, cone=(m67.center, m67.radius))
fit = cluster.fit(seed=1, progress=False)
print(repr(fit))
ax = plots.proper_motions(fit)

# %%
# From a terminal, ``kalkayotl fit --name M67`` does all of this, and keeps the table with the
# results (:doc:`/guide/command_line`).
#
# Your own query
# --------------
# Any astroquery result will do. Use ``launch_job_async``, because ``launch_job`` stops at 2000 rows
# without a word. A table that does not tell its release needs ``release=``.
#
# .. code-block:: python
#
#     from astroquery.gaia import Gaia
#
#     job = Gaia.launch_job_async(
#         "SELECT * FROM gaiadr3.gaia_source "
#         "WHERE 1 = CONTAINS(POINT('ICRS', ra, dec), CIRCLE('ICRS', 132.85, 11.81, 0.4))"
#     )
#     fit = ClusterDistance(job, release="dr3").fit()

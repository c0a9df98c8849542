"""
From the archive to a fit
=========================

Fetch a cluster's members with astroquery, and fit them.

So that this page needs no network, its queries go to a small local service (``tests/tap_server.py``
in the source) that holds a simulated cluster under the name of M67. To ask VizieR and the Gaia
archive instead, skip the first block and leave out ``url=url``.
"""

from contextlib import ExitStack

import astropy.units as u
from astropy.coordinates import SkyCoord
from tap_server import TapServer

from kalkayotl import simulate_cluster
from kalkayotl.priors import Gaussian

m67 = SkyCoord(132.85 * u.deg, 11.81 * u.deg)
stars = simulate_cluster(Gaussian(850 * u.pc, 4 * u.pc), 300, center=m67, seed=2)
stars["membership"], stars["pmra"], stars["pmdec"], stars["ruwe"] = 1.0, -11.0, -2.9, 1.0
service = ExitStack()
url = service.enter_context(TapServer(stars, clusters={"NGC_2682": stars})).url

# %%
# By name
# -------
# `kalkayotl.query.by_name` fetches the members that Hunt & Reffert (2024) list at VizieR. The
# table goes straight into `~kalkayotl.ClusterDistance`, which knows VizieR's column names. Real
# stars have the colours that the per-star zero point needs; these fall back on the global one.

from kalkayotl import ClusterDistance, plots, query

members = query.by_name("NGC 2682", url=url)
cluster = ClusterDistance(members, min_membership=0.5)
print(cluster)

# %%
fit = cluster.fit("gaussian", seed=1, progress=False)
print(repr(fit))
ax = plots.distances(fit)

# %%
# By identifier, or in a cone
# ---------------------------
# If a paper lists only identifiers, fetch their astrometry from the Gaia archive. In a cone, cut
# on proper motion rather than on parallax, and fit with ``field=True`` and a rough distance
# (:doc:`4_contamination_and_3d`).

import astropy.units as u
from astropy.coordinates import SkyCoord

listed = query.by_source_id(members["GaiaDR3"][:50], url=url)
cone = query.by_cone(
    SkyCoord(132.85 * u.deg, 11.81 * u.deg),
    1 * u.deg,
    pmra_range=(-12, -10) * u.mas / u.yr,
    pmdec_range=(-4, -2) * u.mas / u.yr,
    max_ruwe=1.4,
    url=url,
)
print(len(listed), "stars by identifier,", len(cone), "in the cone")

# %%
# Your own query
# --------------
# Any astroquery result will do; with the real archive, use ``astroquery.gaia.Gaia`` in place of
# ``TapPlus(url=url)``. Use ``launch_job_async``, because ``launch_job`` stops at 2000 rows without
# a word. A table that does not tell its release needs ``release=``. Save the table, so that your
# result does not depend on the archive.

from astroquery.utils.tap import TapPlus

job = TapPlus(url=url).launch_job_async(
    "SELECT source_id, ra, dec, parallax, parallax_error FROM gaiadr3.gaia_source "
    "WHERE 1 = CONTAINS(POINT('ICRS', ra, dec), CIRCLE('ICRS', 132.85, 11.81, 1)) "
    "AND pmra BETWEEN -12 AND -10 AND pmdec BETWEEN -4 AND -2"
)
job.get_results().write("m67.ecsv", overwrite=True)
print(repr(ClusterDistance("m67.ecsv", release="dr3").fit(seed=1, progress=False)))

# sphinx_gallery_start_ignore
service.close()
# sphinx_gallery_end_ignore

"""The paper's model as one would write it in PyMC: a distance per star, and a dense covariance."""

import time

import numpy as np

from kalkayotl import ClusterDistance


def dense_rate(cluster: ClusterDistance, central: bool) -> float:
    """The smallest bulk ESS of the cluster's parameters, per second of sampling by nutpie."""
    import arviz
    import nutpie
    import pymc as pm

    members = cluster.members
    parallax = (members["parallax"] - members["zero_point"]).value
    root = np.linalg.cholesky(cluster.covariance_matrix().value)
    guess = 1000 / np.median(parallax)
    with pm.Model() as model:
        location = pm.Normal("location", guess, 0.1 * guess)
        scale = pm.Gamma("scale", 2, 2 / 100, initval=10)
        if central:
            distance = pm.Normal("distance", location, scale, shape=len(parallax))
        else:
            distance = location + scale * pm.Normal("offset", shape=len(parallax))
        pm.MvNormal("parallax", 1000 / distance, chol=root, observed=parallax)
    compiled = nutpie.compile_pymc_model(model)
    start = time.perf_counter()
    trace = nutpie.sample(compiled, draws=1000, chains=2, cores=2, seed=1, progress_bar=False)
    seconds = time.perf_counter() - start
    return (
        min(float(arviz.ess(trace.posterior[name].values)) for name in ("location", "scale"))
        / seconds
    )

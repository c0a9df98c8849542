"""Synthetic clusters, observed as Gaia would."""

from .cluster import simulate_cluster

__all__ = ["simulate_cluster"]

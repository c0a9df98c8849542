"""Bayesian evidence."""

from .estimate import Evidence, compare_families, estimate_evidence

__all__ = ["Evidence", "compare_families", "estimate_evidence"]

"""Fitting every cluster of a catalogue, on one machine or many."""

from .fitting import fit_catalog

__all__ = ["fit_catalog"]

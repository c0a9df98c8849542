"""Grids of stellar models, as their makers' services write them."""

from .grid import Isochrones

__all__ = ["Isochrones"]

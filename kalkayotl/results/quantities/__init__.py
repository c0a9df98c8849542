"""The results of a fit, each declared once.

A function here is named after its column, and returns the group's `Estimate`: the draws, whether
they are a measurement, and the words for it. Its `Quantity` says where it is shown. The printout,
the tables, LaTeX, the figures' headers, the methods and a catalogue's rows all follow from that.
"""

from . import astrometry, galaxy, isochrones, structure
from .isochrones import age_in_years

__all__ = ["age_in_years", "astrometry", "galaxy", "isochrones", "structure"]

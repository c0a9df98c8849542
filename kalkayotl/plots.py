"""Figures of a fit, drawn with Matplotlib.

Each function draws on the axes it is given, or else on a new figure, and returns the axes. None
changes the backend or the global style, shows a window, or writes a file.
"""

from .results.figures.chains import corner, posterior, trace
from .results.figures.checks import comparison, covariance, predictive, residuals
from .results.figures.overview import overview
from .results.figures.stars import distances, profile, sky

__all__ = [
    "comparison",
    "corner",
    "covariance",
    "distances",
    "overview",
    "posterior",
    "predictive",
    "profile",
    "residuals",
    "sky",
    "trace",
]

"""Figures of a fit, drawn with Matplotlib.

Each function draws on the axes it is given, or else on a new figure, and returns the axes. None
changes the backend or the global style, shows a window, or writes a file.
"""

from .results.figures.chains import corner, posterior, trace
from .results.figures.checks import comparison, covariance, predictive, residuals
from .results.figures.diagram import color_magnitude
from .results.figures.motions import proper_motions, velocity_field, velocity_position
from .results.figures.overview import checks, overview
from .results.figures.profile import profile
from .results.figures.radial import radial_profile
from .results.figures.stars import distances, sky

__all__ = [
    "checks",
    "color_magnitude",
    "comparison",
    "corner",
    "covariance",
    "distances",
    "overview",
    "posterior",
    "predictive",
    "profile",
    "proper_motions",
    "radial_profile",
    "residuals",
    "sky",
    "trace",
    "velocity_field",
    "velocity_position",
]

"""What a fit gives back: tables, checks, files and figures."""

from .fit import Fit
from .predictive import PredictiveCheck
from .tables import ResultTable

__all__ = ["Fit", "PredictiveCheck", "ResultTable"]

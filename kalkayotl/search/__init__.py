"""Parting any list into a field and clusters, of which there may be none."""

from .candidate import Candidate
from .census import MOST_GROUPS
from .finder import find_cluster
from .hints import Hint
from .survey import Survey

__all__ = ["MOST_GROUPS", "Candidate", "Hint", "Survey", "find_cluster"]

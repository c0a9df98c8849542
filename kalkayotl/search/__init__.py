"""Parting any list into a field and clusters, of which there may be none."""

from .finder import Survey, find_cluster
from .hints import Candidate, Hint
from .mixture import MOST_GROUPS

__all__ = ["MOST_GROUPS", "Candidate", "Hint", "Survey", "find_cluster"]

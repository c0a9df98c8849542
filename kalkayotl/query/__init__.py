"""Stars from the Gaia archive and VizieR, complete and ready for `ClusterDistance`."""

from .clusters import Target, by_name, resolve_name
from .gaia import by_cone, by_source_id

__all__ = ["Target", "by_cone", "by_name", "by_source_id", "resolve_name"]

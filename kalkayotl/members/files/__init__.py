"""Reading member lists from files."""

from typing import Any

from astropy.table import Table

__all__ = ["read_members"]


def read_members(path: Any) -> Table:
    """Read a member list."""
    return Table.read(path, format="ascii" if str(path).endswith(".txt") else None)

"""Populations and terms put together: the layout of their values, names and coordinates."""

__all__: list[str] = []

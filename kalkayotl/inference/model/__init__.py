"""Populations and terms put together: the layout of their values, names and coordinates."""

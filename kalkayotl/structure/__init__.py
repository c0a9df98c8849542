"""A group's size and shape on the sky, within the footprint of its list."""

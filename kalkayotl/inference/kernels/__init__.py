"""The compiled loops that serve every model: they call its parts by address, and name none."""

__all__: list[str] = []

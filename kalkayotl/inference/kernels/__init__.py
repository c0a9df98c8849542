"""The marginal model's log density and its gradient, compiled once for every family and cluster."""

__all__: list[str] = []

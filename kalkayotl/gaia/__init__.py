"""Facts about Gaia's parallaxes: releases, zero points, covariances and error recipes."""

__all__: list[str] = []

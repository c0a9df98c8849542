"""Facts about Gaia: its releases, their corrections and covariances, its colours, and the sky."""

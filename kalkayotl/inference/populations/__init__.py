"""The populations that a star may belong to. Each owns its values, density and first guess."""

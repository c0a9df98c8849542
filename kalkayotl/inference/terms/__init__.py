"""What a population adds to a star's parallax, variance and log weight, each with its adjoint.

A population's terms run in order, and each may copy the variants that it is handed, at most once.
"""

__all__: list[str] = []

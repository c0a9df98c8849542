"""One star's integral along its line of sight, compiled once for every family.

Fill a `records.LINES` with each star's parallax and variance and with the profile's place on its
line; `records.integrate` returns each star's value and derivatives in a `records.TERM`. What
is built on those, such as a mixture of errors or velocities, is in `kernels`.
"""

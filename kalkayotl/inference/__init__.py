"""From measurements and a prior to posterior draws and evidences, on plain arrays."""

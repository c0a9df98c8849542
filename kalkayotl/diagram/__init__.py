"""The colour–magnitude diagram: age, extinction, metallicity, distance and masses."""

"""What is observed of a population's stars. Each term is one file, and `base` describes them."""

"""From a model to its draws: the pilot fit, and the runs of the sampler."""

"""What populations and terms are made of: declared values, hyper-priors and the stars' data."""

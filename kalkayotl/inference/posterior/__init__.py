"""What the draws say: the record of a fit, its stars and its checks."""

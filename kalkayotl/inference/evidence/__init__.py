"""Bayesian evidence."""

"""Distributed lag non-linear models and their mixtures."""

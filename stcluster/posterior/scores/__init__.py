"""WAIC, and comparisons by it."""

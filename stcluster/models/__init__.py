"""The model zoo. Each model is a NumPyro model function that takes no arguments."""

from .spanning.model import spanning_tree
from .spanning.simulation import simulate_spanning_tree
from .spanning.terms import seasonal

__all__ = ["seasonal", "simulate_spanning_tree", "spanning_tree"]

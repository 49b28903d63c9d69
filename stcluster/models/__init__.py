"""The model zoo. Each model is a NumPyro model function that takes no arguments."""

from .spanning.model import spanning_tree
from .spanning.terms import seasonal
from .spanning_tree_simulation import simulate_spanning_tree

__all__ = ["seasonal", "simulate_spanning_tree", "spanning_tree"]

"""The model zoo. Each model is a NumPyro model function that takes no arguments."""

from .autoregressive.model import car
from .autoregressive.simulation import simulate_car
from .spanning.model import spanning_tree
from .spanning.simulation import simulate_spanning_tree
from .spanning.terms import seasonal

__all__ = ["car", "seasonal", "simulate_car", "simulate_spanning_tree", "spanning_tree"]

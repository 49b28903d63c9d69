"""The model zoo. Each model is a NumPyro model function that takes no arguments."""

from .autoregressive.model import car
from .autoregressive.simulation import simulate_car
from .lagged.model import dlnm
from .lagged.simulation import simulate_dlnm
from .spanning.model import spanning_tree
from .spanning.simulation import simulate_spanning_tree
from .spanning.terms import seasonal

__all__ = [
    "car",
    "dlnm",
    "seasonal",
    "simulate_car",
    "simulate_dlnm",
    "simulate_spanning_tree",
    "spanning_tree",
]

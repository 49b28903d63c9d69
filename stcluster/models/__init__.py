"""The model zoo. Each model is a NumPyro model function that takes no arguments."""

from .autoregressive.model import car
from .autoregressive.simulation import simulate_car
from .dynamic.model import dynamic_mixture
from .dynamic.simulation import simulate_dynamic_mixture
from .lagged.model import dlnm
from .lagged.simulation import simulate_dlnm
from .spanning.model import spanning_tree
from .spanning.simulation import simulate_spanning_tree
from .spanning.terms import seasonal

__all__ = [
    "car",
    "dlnm",
    "dynamic_mixture",
    "seasonal",
    "simulate_car",
    "simulate_dlnm",
    "simulate_dynamic_mixture",
    "simulate_spanning_tree",
    "spanning_tree",
]

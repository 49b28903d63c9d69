"""The model zoo. Each model is a NumPyro model function that takes no arguments."""

from .zoo.car.model import car
from .zoo.car.simulation import simulate_car
from .zoo.dlnm.model import dlnm
from .zoo.dlnm.simulation import simulate_dlnm
from .zoo.dynamic_mixture.model import dynamic_mixture
from .zoo.dynamic_mixture.simulation import simulate_dynamic_mixture
from .zoo.spanning_tree.model import spanning_tree
from .zoo.spanning_tree.simulation import simulate_spanning_tree
from .zoo.spanning_tree.terms import seasonal

__all__ = [name for name in dir() if not name.startswith("_")]

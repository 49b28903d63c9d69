"""NumPyro distributions that the models are built from."""

from .counts import Counts
from .spanning_tree import SpanningTreePartition
from .temporal import AR1, RW1, RW2, Seasonal

__all__ = ["AR1", "RW1", "RW2", "Counts", "Seasonal", "SpanningTreePartition"]

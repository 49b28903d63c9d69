"""NumPyro distributions that the models are built from."""

from .counts import Counts
from .space_time import LerouxAR1
from .spanning_tree import SpanningTreePartition
from .spatial import BYM, BYM2, ICAR, Leroux
from .temporal import AR1, RW1, RW2, Seasonal

__all__ = [
    "AR1",
    "BYM",
    "BYM2",
    "ICAR",
    "RW1",
    "RW2",
    "Counts",
    "Leroux",
    "LerouxAR1",
    "Seasonal",
    "SpanningTreePartition",
]

"""From a user's files to the checked arrays that the models take."""

from .design.cross_basis import CrossBasis, CrossBasisSpec, crossbasis
from .design.observations import Observations, prepare
from .geography.graph import read_graph
from .geography.maps import read_map
from .geography.sites import read_sites
from .panels.panel import read_panel
from .standardisation import expected_counts

__all__ = [
    "CrossBasis",
    "CrossBasisSpec",
    "Observations",
    "crossbasis",
    "expected_counts",
    "prepare",
    "read_graph",
    "read_map",
    "read_panel",
    "read_sites",
]

"""From a user's files to the checked arrays that the models take."""

from stcluster.data.cross_basis import CrossBasis, CrossBasisSpec, crossbasis
from stcluster.data.graph import read_graph
from stcluster.data.maps import read_map
from stcluster.data.observations import Observations, prepare
from stcluster.data.panel import read_panel
from stcluster.data.sites import read_sites

__all__ = [
    "CrossBasis",
    "CrossBasisSpec",
    "Observations",
    "crossbasis",
    "prepare",
    "read_graph",
    "read_map",
    "read_panel",
    "read_sites",
]

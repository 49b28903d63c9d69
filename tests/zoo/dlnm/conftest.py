import pytest

from stcluster.distributions import graphs
from stcluster.zoo.dlnm import model


@pytest.fixture
def banded(monkeypatch):
    """Any map counts as large."""
    monkeypatch.setattr(model, "MOST_DENSE_REGIONS", 0)
    monkeypatch.setattr(graphs, "MOST_DENSE_NODES", 0)


@pytest.fixture(params=["modes", "banded"])
def either_fields(request):
    if request.param == "banded":
        request.getfixturevalue("banded")

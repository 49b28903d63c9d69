"""Only a model's own folder knows it by name, and only the families know theirs."""

import ast
from pathlib import Path

import pytest

from stcluster.distributions.family import FAMILIES
from stcluster.zoo import catalogue

PACKAGE = Path(__file__).parents[1] / "stcluster"


def compared_texts(source):
    """The text constants in comparisons and in the patterns of a match."""
    tests = (n for n in ast.walk(ast.parse(source)) if isinstance(n, ast.Compare | ast.MatchValue))
    parts = (part for test in tests for part in ast.walk(test))
    return {part.value for part in parts if isinstance(part, ast.Constant)}


@pytest.mark.parametrize(
    ("names", "owners"),
    [(catalogue.NAMES, {"zoo", "old_fits.py"}), (FAMILIES, {"family.py"})],
    ids=["models", "families"],
)
def test_no_other_file_tests_these_names(names, owners):
    others = [f for f in PACKAGE.rglob("*.py") if not owners & set(f.relative_to(PACKAGE).parts)]
    assert len(others) > 100
    assert [f for f in others if compared_texts(f.read_text(encoding="utf-8")) & set(names)] == []


def test_a_comparison_with_a_name_is_found():
    assert compared_texts('a == "car" or b in ("dlnm", c); f("poisson")') == {"car", "dlnm"}

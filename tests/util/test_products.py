"""The hand-written derivatives agree with JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from stcluster.util.products import fixed_product

pytestmark = pytest.mark.usefixtures("double_precision")


def assert_same_value_and_gradient(ours, theirs, at):
    def outcome(function):
        return jax.value_and_grad(lambda x: jnp.sin(function(x)).sum())(at)

    jax.tree.map(np.testing.assert_allclose, outcome(ours), outcome(theirs))


@pytest.mark.parametrize(("columns", "has_copy"), [(2, True), (10, True), (20, True), (20, False)])
def test_fixed_product(columns, has_copy):
    matrix, at = (np.random.default_rng(0).normal(size=s) for s in [(12, 14), (14, columns)])
    assert_same_value_and_gradient(
        lambda x: fixed_product(matrix, matrix.T if has_copy else None, x), lambda x: matrix @ x, at
    )

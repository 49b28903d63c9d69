"""An unfinished checkpoint resumes only if a chain's state keeps its layout.

When this fails, raise the checkpoint's format version, and migrate the states of the earlier ones.
"""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from tiny_models import ZOO, zoo_model

from stcluster.samplers.chains import shared_copy
from stcluster.samplers.description import description_of
from stcluster.samplers.planning import plan

SAVED = Path(__file__).parents[1] / "saved" / "format_2_states.json"


def layout_of(name):
    sampler = shared_copy(plan(description_of(zoo_model(name)), None, 0.9, 10))
    leaves = jax.tree.leaves_with_path(sampler.start(jax.random.key(0)))
    return {jax.tree_util.keystr(path): str(tuple(np.shape(leaf))) for path, leaf in leaves}


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize("name", ZOO)
def test_each_models_state_is_that_of_format_2(name):
    assert layout_of(name) == json.loads(SAVED.read_text())[name]

"""A second process finds what the first one compiled."""

import subprocess
import sys

import jax
import pytest

import stcluster as stc

SCRIPT = """
import sys, jax, stcluster as stc
from stcluster.zoo.spanning_tree import bands
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.rpartition("/")[2]))
jax.jit(lambda x: x - 1)(1.0)  # it may be turned on after JAX has compiled something
stc.cache_compilations(sys.argv[1])
events.clear()
with jax.enable_x64(True):  # with machine code of our own in it
    root = jax.jit(lambda x: bands.cholesky(x.reshape(1, 1))[0, 0])(49.0)
print(root, events.count("cache_hits"), events.count("cache_misses"))
"""


@pytest.mark.thorough
def test_a_second_process_compiles_nothing(tmp_path):
    command = [sys.executable, "-c", SCRIPT, str(tmp_path / "new folder")]
    runs = [subprocess.run(command, capture_output=True, text=True, check=True) for _ in range(2)]
    assert [run.stdout.split() for run in runs] == [["7.0", "0", "1"], ["7.0", "1", "0"]]
    (place,) = (tmp_path / "new folder").iterdir()
    assert place.stat().st_mode & 0o077 == 0  # a program may hold the user's data


def test_a_distributions_arrays_come_in_one_order_in_every_process():
    # The tests' own set-up has turned the cache on.
    counts = stc.distributions.Counts("negative_binomial", 4.0, 3.0, dispersion=2.0, cell_sd=1.0)
    assert jax.tree.leaves(counts) == [1.0, 2.0, 3.0, 4.0]

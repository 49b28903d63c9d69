"""The scripts that the manual points to still run, and give the answers that they should."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]


def output_of(script, capsys, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "kernels")
    runpy.run_path(str(ROOT / "kernels" / f"{script}.py"))
    return np.array(re.findall(r"-?\d+\.\d*", capsys.readouterr().out), float)


@pytest.mark.parametrize(
    "script",
    [
        "edge_flip",
        *(
            pytest.param(s, marks=pytest.mark.slow)
            for s in ("birth_death", "boundary", "cluster_hybrid")
        ),
    ],
)
def test_the_partition_scripts_find_the_two_halves(script, capsys, monkeypatch):
    together = output_of(script, capsys, monkeypatch)[:8].reshape(2, 4)
    assert together[:, :2].min() > 0.7
    assert together[:, 2:].max() < 0.1


@pytest.mark.slow
def test_the_other_kernel_scripts(capsys, monkeypatch):
    uniform, mst = output_of("tree_resampling", capsys, monkeypatch)
    assert uniform < 0.01 < mst
    independent, sticky = output_of("allocation", capsys, monkeypatch).reshape(2, 6)
    assert sticky[2] < 0.5 < independent[2]
    np.testing.assert_allclose(output_of("hybrid", capsys, monkeypatch), [-1.8, 2.0], atol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["car", "dynamic_mixture"])
def test_the_sampler_is_calibrated(model, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "models")
    p_values = runpy.run_path(str(ROOT / "models" / f"{model}_study.py"))["calibration"](0)
    assert p_values.min() > 0.01 / len(p_values)

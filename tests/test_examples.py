"""The manual's code still runs, and its scripts give the answers that they should."""

import re
import runpy
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
SHORTEN = """
from stcluster.sampling import api

def shortened(full=api.Settings, **settings):
    return full(**settings | {"chains": 2, "warmup": 50, "draws": 50})

api.Settings = shortened
"""


def execute(cells, folder, monkeypatch):
    """In a kernel of their own, with every fit cut short and no real data."""
    monkeypatch.setenv("STCLUSTER_DATA", str(folder / "absent"))
    notebook = nbformat.v4.new_notebook(
        cells=list(map(nbformat.v4.new_code_cell, [SHORTEN, *cells]))
    )
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": folder}}).execute()
    return [output for cell in notebook.cells for output in cell.outputs]


def code_of(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.manual
def test_the_readmes_code_draws_its_map(tmp_path, monkeypatch):
    execute(code_of("README.md"), tmp_path, monkeypatch)
    assert (tmp_path / "clusters.png").stat().st_size > 10_000


@pytest.mark.manual
def test_the_model_of_the_page_on_extending_can_be_fitted(tmp_path, monkeypatch):
    use = """
import stcluster as stc
data = stc.models.simulate_car(periods=4, side=3, seed=0)
fit = stc.sample(common_mean("y ~ 1", data.panel, data.graph), seed=0, progress=False)
print(sorted(fit.posterior))
"""
    outputs = execute([*code_of("docs/extending.md"), use], tmp_path, monkeypatch)
    assert "['intercept', 'sigma']" in str(outputs)


@pytest.mark.manual
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_shows_what_its_saved_copy_does(path, tmp_path, monkeypatch):
    def pictures(outputs):
        return sum("image/png" in output.get("data", {}) for output in outputs)

    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    outputs = execute([cell.source for cell in cells], tmp_path, monkeypatch)
    assert pictures(outputs) == pictures(output for cell in cells for output in cell.outputs)
    assert any(output.output_type == "execute_result" for output in outputs)


def output_of(script, capsys, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "kernels")
    runpy.run_path(str(ROOT / "kernels" / f"{script}.py"))
    return np.array(re.findall(r"-?\d+\.\d*", capsys.readouterr().out), float)


@pytest.mark.manual
@pytest.mark.parametrize("script", ["edge_flip", "birth_death", "boundary", "cluster_hybrid"])
def test_the_partition_scripts_find_the_two_halves(script, capsys, monkeypatch):
    together = output_of(script, capsys, monkeypatch)[:8].reshape(2, 4)
    assert together[:, :2].min() > 0.7
    assert together[:, 2:].max() < 0.1


@pytest.mark.manual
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

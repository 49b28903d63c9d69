"""The manual's code still runs, and its scripts give the answers that they should."""

import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

from stcluster.cli.run_file import read_run

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
SHORTEN = """
from dataclasses import replace
from stcluster.sampling import api

def shortened(requests, settings, full=api.fit_all):
    return full(requests, replace(settings, chains=2, warmup=50, draws=50))

api.fit_all = shortened
"""


def execute(cells, folder, monkeypatch):
    """In a kernel of their own, with every fit cut short and no real data."""
    monkeypatch.setenv("STCLUSTER_DATA", str(folder / "absent"))
    notebook = nbformat.v4.new_notebook(
        cells=list(map(nbformat.v4.new_code_cell, [SHORTEN, *cells]))
    )
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": folder}}).execute()
    return [output for cell in notebook.cells for output in cell.outputs]


def code_of(page, language="python"):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def python(folder, code, *arguments):
    """What a new process prints. A fit's warning is an error, and the folder is searched first."""
    strict = "import warnings, stcluster; warnings.simplefilter('error', stcluster.SamplingWarning)"
    command = [sys.executable, "-c", f"{strict}\n{code}", *arguments]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout


def report_of(run_file, command, *fit):
    python(run_file.parent, "import stcluster.cli as c; c.main()", command, run_file.name, *fit)
    folder = run_file.with_name(f"{run_file.stem}-results")
    assert (folder / "regions.gpkg").exists()
    return (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.manual
def test_the_readmes_code_draws_its_map(tmp_path, monkeypatch):
    execute(code_of("README.md"), tmp_path, monkeypatch)
    assert (tmp_path / "clusters.png").stat().st_size > 10_000


@pytest.mark.manual
def test_the_tutorial_converges_on_the_true_clusters(tmp_path):
    printed = python(tmp_path, "\n".join(code_of("docs/tutorial.md")))
    assert "Warnings: []" in printed and "Agreement with the truth: 1.00" in printed
    assert 88 <= int(re.search(r"intervals: (\d+)%", printed)[1]) <= 94
    assert (tmp_path / "clusters.png").stat().st_size > 10_000
    (tmp_path / "run.toml").write_text(*code_of("docs/tutorial.md", "toml"))
    read_run(tmp_path / "run.toml").build_model()
    assert 'class="verdict passed"' in report_of(tmp_path / "run.toml", "report", "fit.nc")


@pytest.mark.manual
def test_the_page_on_extending_adds_a_model_to_a_copy_of_the_package(tmp_path):
    shutil.copytree(ROOT / "stcluster", tmp_path / "stcluster")
    edited = []
    for block in code_of("docs/extending.md", "(?:python|toml)"):
        name, code = block.removeprefix("# ").split("\n", 1)
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        if path.exists():
            edited.append(name)
            code = path.read_text(encoding="utf-8").replace("\n__all__", f"{code}\n__all__", 1)
        path.write_text(code, encoding="utf-8")
    assert len(edited) <= 3

    printed = python(tmp_path, (tmp_path / "try_it.py").read_text())
    assert printed.splitlines() == [str(np.repeat([0, 1], [10, 6])), "[ 2. -1.]"]
    page = report_of(tmp_path / "trends.toml", "fit")
    assert 'class="verdict passed"' in page and "Their trends" in page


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
@pytest.mark.parametrize(
    "model", ["car", "car_forms", "dlnm", "dlnm_forms", "dynamic_mixture", "spanning_tree"]
)
def test_the_sampler_is_calibrated(model, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "models")
    p_values = runpy.run_path(str(ROOT / "models" / f"{model}_study.py"))["calibration"](0)
    assert p_values.min() > 0.01 / len(p_values)

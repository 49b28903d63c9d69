import functools
import signal
import tempfile
from pathlib import Path

import awkward_fits
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from awkward_fits import MAP, REGIONS, changed
from tiny_models import files_limited_to

import stcluster as stc
from stcluster.cli import commands, main, outputs, run_file
from stcluster.cli.run_file import read_run
from stcluster.cli.spellings import DISTRIBUTIONS
from stcluster.fits import group
from stcluster.samplers.description import description_of
from stcluster.util.writing import write_whole

RUN = """
[panel]
source = "panel.csv"
time = "year"

[graph]
source = "map.gpkg"

[model]
name = "car"
formula = "y ~ x"

[sample]
chains = 1
progress = false

[report]
names = "name"
"""
RESULTS = ["fit.nc", "regions.csv", "regions.gpkg", "report.html"]


class Project:
    """A folder with data and a run's file, which is not the working directory."""

    def __init__(self, folder, capsys):
        self.folder, self.capsys = folder, capsys
        self.path, self.results = folder / "run.toml", folder / "run-results"
        self.path.write_text(RUN)
        rng = np.random.default_rng(0)
        rows = pd.MultiIndex.from_product([REGIONS, range(2001, 2005)], names=["region", "year"])
        x = rng.normal(size=len(rows))
        panel = pd.DataFrame({"x": x, "y": 2 * x + rng.normal(0, 0.1, len(rows))}, rows)
        panel.to_csv(folder / "panel.csv")
        MAP.to_file(folder / "map.gpkg")

    def edit(self, old, new):
        assert old in self.path.read_text()
        self.path.write_text(self.path.read_text().replace(old, new, 1))

    def run(self, *more, command="fit"):
        main([command, str(self.path), *map(str, more)])
        return self.capsys.readouterr()

    def fails(self, *more, command="fit", status=1):
        with pytest.raises(SystemExit) as stop:
            self.run(*more, command=command)
        assert stop.value.code == status
        message = self.capsys.readouterr().err
        assert message.count("stcluster: ") == 1 and "Traceback" not in message
        return message

    def written(self):
        return sorted(path.name for path in self.results.iterdir())


@pytest.fixture
def project(tmp_path, capsys):
    return Project(tmp_path, capsys)


@pytest.fixture
def sampled(monkeypatch):
    """Stand in for the sampler and the page. The list gets the settings of each call."""
    calls = []

    def sample(model, **settings):
        calls.append(settings)
        return awkward_fits.car()

    monkeypatch.setattr(commands, "sample", sample)
    monkeypatch.setattr(commands, "write_page", lambda results, path: path.write_text("page"))
    return calls


def test_a_real_run_writes_its_results(project):
    project.edit("chains = 1", "chains = 1\nwarmup = 40\ndraws = 20\nseed = 3")
    prior = 'priors.intercept = { distribution = "Normal", loc = 0.05, scale = 0.001 }'
    project.edit("[sample]", f"rho_space = 0.5\nrho_time = 0\n{prior}\n[sample]")
    printed = project.run()
    assert project.written() == RESULTS
    assert "Warning: Bulk ESS" in printed.err and ".py" not in printed.err
    posterior = group(stc.load(project.results / "fit.nc"), "posterior")
    assert posterior.attrs["seed"] == 3
    assert float(posterior["intercept"].mean()) == pytest.approx(0.05, abs=0.005)
    table = pd.read_csv(project.results / "regions.csv").query("region == '007'")
    data = pd.read_csv(project.folder / "panel.csv").query("region == '007'")
    np.testing.assert_allclose(table["estimate"], 2 * data["x"], atol=0.3)
    assert len(gpd.read_file(project.results / "regions.gpkg")) == 6
    assert "Can the calculation be trusted?" in (project.results / "report.html").read_text("utf-8")


def prior(text):
    return "[sample]", f"priors.intercept = {text}\n[sample]"


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (("chains", "chain"), "[sample]: There is no key 'chain'. Did you mean 'chains'?"),
        (("chains = 1", 'family = "poisson"'), "It is a key of [model]"),
        (("chains = 1", "model_kwargs = {}"), "no key 'model_kwargs'"),
        (("[sample]", "[sampel]"), "Did you mean 'sample'?"),
        (("[sample]", "[[sample]]"), "single brackets"),
        (("[panel]", "seed = 1\n[panel]"), "'seed' is not under a table"),
        (('"car"', '"CAR"'), "Did you mean 'car'?"),
        (('"car"', '"dlnm"'), "needs the table [crossbasis]"),
        (('"car"', '"dynamic_mixture"'), "no use for [graph]"),
        (('formula = "y ~ x"', ""), "'formula' is missing"),
        (("[sample]", 'interaction = "false"\n[sample]'), "interaction='false'"),
        (("progress = false", 'progress = "false"'), "must be true or false, not 'false'"),
        (("chains = 1", "chains = true"), "must be a whole number"),
        (("false", "False"), "not valid TOML"),
        (("panel.csv", "absent.csv"), "absent.csv"),
        (('"year"', '"yeer"'), "Did you mean 'year'?"),
        (("y ~ x", "y ~ z"), "[model]"),
        (('names = "name"', 'names = "nam"'), "Did you mean 'name'?"),
        (('names = "name"', "reference = 1"), "reference does not apply to car"),
        (('names = "name"', "threshold = nan"), "finite"),
        (("[report]", '[output]\nfolder = "panel.csv/out"\n[report]'), "Cannot write in"),
        (prior('"Normal(0, 1)"'), "Write a table such as"),
        (prior('{ distribution = "normal" }'), "Did you mean 'Normal'?"),
        (prior('{ distribution = "__builtins__" }'), "no distribution"),
        (prior('{ distribution = "Normal", scael = 1 }'), "Did you mean 'scale'?"),
        (prior('{ distribution = "Normal", scale = -1 }'), "scale must be above 0"),
        (prior('{ distribution = "Normal", scale = "1" }'), "finite number"),
        (prior('{ distribution = "Uniform", low = 2 }'), "low must be below high"),
        (prior('{ distribution = "StudentT" }'), "needs df"),
    ],
)
def test_a_mistake_is_one_message_before_sampling(project, sampled, edit, message):
    project.edit(*edit)
    assert message in project.fails()
    assert not sampled and not project.results.exists()


def test_a_formula_runs_no_code(project, sampled):
    marker = project.folder / "marker"
    project.edit("y ~ x", f"y ~ I(x + open('{marker.as_posix()}', 'w').write('a'))")
    assert "[model]" in project.fails()
    assert not marker.exists() and not sampled


def test_a_map_that_lacks_a_region_is_refused_before_sampling(project, sampled):
    MAP.drop("r3").to_file(project.folder / "part.gpkg")
    project.edit("[model]", '[map]\nsource = "part.gpkg"\n[model]')
    message = project.fails()
    assert "[map]" in message and "r3" in message and not sampled


def test_keys_follow_the_signatures(project, monkeypatch):
    def sample(model, *, novel: Path | None = None, most: int | None = 3, ends: tuple = ()): ...

    monkeypatch.setattr(run_file, "sample", sample)
    project.edit("chains = 1\nprogress = false", 'novel = "a/b"\nmost = false\nends = [1, 2]')
    project.path.write_text(project.path.read_text(), encoding="utf-8-sig")
    settings = read_run(project.path).tables["sample"]
    assert settings == {"novel": project.folder / "a" / "b", "most": None, "ends": (1, 2)}


def test_seasons_and_every_distribution_have_a_spelling(project):
    needs = {"Beta": ", concentration1 = 2, concentration0 = 3", "StudentT": ", df = 3"}
    needs |= dict.fromkeys(["Gamma", "InverseGamma"], ", concentration = 2")
    needs["TruncatedNormal"] = ", low = 0"
    lines = [f'priors.{n} = {{ distribution = "{n}"{needs.get(n, "")} }}' for n in DISTRIBUTIONS]
    lines.append('priors.beta = { distribution = "Normal", scale = [1, 2.5] }')
    lines.append('latent = ["rw1", { seasonal = 12 }]')
    project.edit('"car"', "\n".join(['"spanning_tree"', *lines]))
    model = read_run(project.path).tables["model"]
    assert model["latent"] == ["rw1", stc.models.seasonal(12)]
    assert model["priors"]["beta"].scale.tolist() == [1, 2.5]
    assert model["priors"].pop("TruncatedNormal").support.lower_bound == 0
    del model["priors"]["beta"]
    assert all(type(made).__name__ == name for name, made in model["priors"].items())
    project.edit("{ seasonal = 12 }", '"seasonal(12)"')
    assert "{ seasonal = 12 }" in project.fails()


@pytest.mark.parametrize("name", ["spanning_tree", "car", "dlnm", "dynamic_mixture", "forecast"])
def test_the_examples_have_valid_keys(name):
    run = read_run(Path(__file__).parents[2] / "examples" / f"{name}.toml")
    assert run.model_name == name.replace("forecast", "car")


@pytest.fixture
def dlnm_returns_its_arguments(monkeypatch):
    @functools.wraps(stc.models.dlnm)
    def arguments(**given):
        return given

    monkeypatch.setattr("stcluster.zoo.dlnm.model.dlnm", arguments)


def test_a_dlnm_gets_named_bases_and_the_maps_columns(project, dlnm_returns_its_arguments):
    project.edit('"car"', '"dlnm"\nshared = ["late"]\nstrata = ["year"]\nassign_by = "name"')
    tables = '[crossbasis.x]\nlag = 0\n[crossbasis.late]\nexposure = "x"\nlag = [1, 1]\n'
    project.edit("[sample]", tables + "[sample]")
    given = read_run(project.path).build_model()
    assert {name: b.spec.lag for name, b in given["basis"].items()} == {"x": (0, 0), "late": (1, 1)}
    assert (given["shared"], given["strata"]) == (["late"], ["year"])
    assert "name" in given["region_data"]
    project.edit("lag = 0", "lags = 0")
    assert "[crossbasis.x]: There is no key 'lags'" in project.fails()


@pytest.mark.parametrize(
    ("keys", "effects"),
    [
        ('form = "localised"\nclasses = 2', "classes=2"),
        (
            'form = "trends"\nclasses = ["rising", "peak"]\nchangepoint = 2002',
            "rising/peak, turn=1",
        ),
        ('interaction = "IV"\ntime_effect = "rw2"\nspace_effect = "bym2"', "interaction=IV"),
    ],
)
def test_the_car_forms_have_a_spelling(project, keys, effects):
    project.edit('"car"', f'"car"\n{keys}')
    assert effects in description_of(read_run(project.path).build_model()).attrs["effects"]


def test_a_dlnm_gets_its_basis_and_needs_no_graph(project, dlnm_returns_its_arguments):
    project.edit('"car"', '"dlnm"\ntime_effect = false')
    basis = '[crossbasis]\nexposure = "x"\nlag = [1, 2]\nargvar = { fun = "lin" }'
    project.edit('[graph]\nsource = "map.gpkg"', basis)
    given = read_run(project.path).build_model()
    assert given["graph"] is None and given["time_effect"] is None
    assert (given["basis"].spec.name, given["basis"].spec.lag) == ("x", (1, 2))
    project.edit('exposure = "x"', 'exposure = "xx"')
    assert "[crossbasis]: The panel has no column 'xx'" in project.fails()


def test_sites_are_the_layer_and_a_map_is_their_background(project, sampled):
    sites = gpd.GeoDataFrame(MAP[["name"]], geometry=MAP.centroid).to_crs(4326)
    sites.to_file(project.folder / "sites.gpkg")
    stc.save(awkward_fits.dynamic_mixture(), project.folder / "saved.nc")
    project.edit('"car"', '"dynamic_mixture"\nclusters = 2')
    project.edit("[graph]", '[sites]\nsource = "sites.gpkg"\n[map]')
    project.run(project.folder / "saved.nc", command="report")
    assert set(gpd.read_file(project.results / "regions.gpkg").geom_type) == {"Point"}
    MAP.translate(1e6).to_file(project.folder / "far.gpkg")
    project.edit("map.gpkg", "far.gpkg")
    message = project.fails(project.folder / "saved.nc", "--overwrite", command="report")
    assert "no polygon or line where the sites are" in message


def test_results_are_replaced_only_on_request(project, sampled):
    project.run()
    assert sampled == [{"chains": 1, "progress": False}]
    assert "--overwrite" in project.fails() and "--overwrite" in project.fails(command="report")
    assert len(sampled) == 1

    edges = pd.DataFrame({"from": REGIONS[:-1], "to": REGIONS[1:]})
    edges.to_csv(project.folder / "edges.csv", index=False)
    project.edit("map.gpkg", "edges.csv")
    project.edit('names = "name"', "")
    assert "There is no map" in project.run("--overwrite").err
    assert project.written() == ["fit.nc", "regions.csv", "report.html"]


def test_an_input_is_never_replaced(project, sampled):
    (project.folder / "map.gpkg").rename(project.folder / "regions.gpkg")
    project.edit('"map.gpkg"', '"regions.gpkg"\n[output]\nfolder = "."')
    assert "it is also [graph] source" in project.fails("--overwrite")


def test_a_failed_report_loses_nothing_and_can_be_made_later(project, sampled, monkeypatch):
    def fail(results, path):
        with files_limited_to(4):
            write_whole(b"a whole page", path, "The report")

    project.run()
    with monkeypatch.context() as patch:
        patch.setattr(commands, "write_page", fail)
        assert "The fit is safe" in project.fails("--overwrite")
    assert project.written() == RESULTS[:-1]
    project.run("--overwrite", command="report")
    assert project.written() == RESULTS and len(sampled) == 2


def test_a_fit_that_cannot_be_saved_in_its_folder_is_saved_elsewhere(project, monkeypatch):
    def sample(model, **settings):
        project.results.rmdir()
        return awkward_fits.car()

    monkeypatch.setattr(commands, "sample", sample)
    monkeypatch.setattr(tempfile, "tempdir", str(project.folder))
    message = project.fails()
    (rescued,) = project.folder.glob("stcluster-*/fit.nc")
    assert str(rescued) in message and "curve" in group(stc.load(rescued), "posterior")


def test_a_run_that_finished_meanwhile_keeps_its_fit(project, monkeypatch):
    def sample(model, **settings):
        (project.results / "fit.nc").write_text("the other run's")
        return awkward_fits.car()

    monkeypatch.setattr(commands, "sample", sample)
    assert "Another run" in project.fails()
    assert project.written() == ["fit-2.nc", "fit.nc"]
    assert (project.results / "fit.nc").read_text() == "the other run's"


def test_ctrl_c_keeps_the_draws_so_far_and_blocks_no_later_run(project, sampled, monkeypatch):
    stopped = changed(awkward_fits.car(), {"interrupted": 1})
    with monkeypatch.context() as patch:
        patch.setattr(commands, "sample", lambda model, **settings: stopped)
        for _ in range(2):
            assert "Interrupted" in project.fails(status=130)
    assert project.written() == ["interrupted-2.nc", "interrupted.nc"]
    project.run()
    assert set(RESULTS) < set(project.written())


def test_sigterm_waits_for_the_fit_to_be_saved(project, sampled, monkeypatch):
    def save(fit, path):
        assert signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL
        signal.raise_signal(signal.SIGTERM)
        stc.save(fit, path)

    monkeypatch.setattr(outputs, "save", save)
    project.fails(status=130)
    assert project.written() == ["fit.nc"]


def test_compare_prints_the_table_best_first(tmp_path, capsys):
    worse, better = (str(tmp_path / name) for name in ("worse.nc", "better.nc"))
    stc.save(awkward_fits.car(seed=1), worse)
    stc.save(awkward_fits.car(seed=0), better)
    main(["compare", worse, better])
    printed = capsys.readouterr().out
    header, first, second = (line.split() for line in printed.splitlines()[:3])
    assert (header[0], first[0], second[0]) == ("waic", better, worse)
    assert float(first[1]) == pytest.approx(stc.waic(awkward_fits.car()).waic, abs=0.01)
    assert "deviance scale" in printed

    stc.save(awkward_fits.dynamic_mixture(), tmp_path / "other.nc")
    for other, message in [
        (better, "two or more different"),
        (__file__, "not a saved fit"),
        (tmp_path / "other.nc", "observ"),
    ]:
        with pytest.raises(SystemExit, match="1"):
            main(["compare", better, str(other)])
        assert message in capsys.readouterr().err

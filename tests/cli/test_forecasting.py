"""From rows by stratum to a validated forecast, on the command line."""

import shutil

import numpy as np
import pandas as pd
import pytest
import released

import stcluster as stc
from stcluster.cli import main
from stcluster.cli.run_file import read_run

RUN = """
[panel]
source = "rows.csv"

[expected_counts]
cases = "y"
population = "people"
strata = ["sex"]

[graph]
source = "map.gpkg"

[model]
name = "car"
formula = "y ~ x"
family = "poisson"
expected = "expected"

[sample]
chains = 1
warmup = 60
draws = 60
seed = 0
progress = false

[predict]
ahead = 2
carry = ["expected", "x"]
threshold = 1.5
relative = true

[validate]
hold_out = "future"
folds = 1
horizon = 2

[report]
increments = { x = 10 }
"""
CELLS = released.table().fillna({"x": 0.0})[["region", "time", "x", "y"]]
ROWS = pd.concat([CELLS.assign(sex="f", people=900), CELLS.assign(sex="m", people=300)])


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    ROWS.to_csv(folder / "rows.csv", index=False)
    released.regions_map().to_file(folder / "map.gpkg")
    (folder / "run.toml").write_text(RUN)
    main(["fit", str(folder / "run.toml")])
    return folder


@pytest.fixture
def run(fitted, tmp_path):
    return shutil.copytree(fitted, tmp_path / "copy") / "run.toml"


def result(run, name):
    return run.with_name("run-results") / name


def test_both_commands_write_their_results_and_add_to_the_report(run, capsys):
    main(["predict", str(run)])
    table, hub = (pd.read_csv(result(run, name)) for name in ("predictions.csv", "hubverse.csv"))
    assert table.horizon.tolist() == [1, 2] * 6 and len(hub) == 12 * 23
    assert hub.query("output_type_id == 0.5").value.tolist() == table["median"].tolist()
    assert set(hub.reference_date) == {"2021-04-19"}
    high = table.groupby("region")["mean"].mean().nlargest(2)
    assert set(high.index) == {"c", "f"} and high.between(70, 110).all()
    assert len(stc.prediction_table(stc.load(result(run, "predictions.nc")))) == 12

    main(["validate", str(run)])
    assert pd.read_csv(result(run, "validation.csv")).cells.tolist() == [6] * 6
    assert "held-out ones reach" not in capsys.readouterr().err
    main(["report", str(run), "--overwrite"])
    page = result(run, "report.html").read_text("utf-8")
    for title in ("The forecast", "How well does it predict?", "What the model missed"):
        assert title in page
    with pytest.raises(SystemExit):
        main(["predict", str(run)])
    assert "--overwrite" in capsys.readouterr().err


def test_new_rows_get_the_runs_own_rates(run):
    later = pd.DataFrame({"region": "a", "time": "2021-04-26", "sex": ["m", "f"], "x": 0})
    later.assign(people=[600, 1800]).to_csv(run.with_name("later.csv"), index=False)
    read = read_run(run)
    usual = float(read.read_panel().y.mean())
    np.testing.assert_allclose(read.read_panel(run.with_name("later.csv")).expected, 2 * usual)


def test_a_folds_expected_counts_come_from_its_own_cases(run):
    read = read_run(run)
    panel = read.read_panel()
    early = panel.assign(y=panel.y.where(panel.time < released.WEEKS[4]))
    np.testing.assert_allclose(read.without_hidden_cases(early).expected, early.y.mean())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('["expected", "x"]', '"x"', 'carry = ["expected"]'),
        ("ahead = 2", 'ahead = 2\nsource = "rows.csv"', "Give one of them"),
        ('"y ~ x"', '"y ~ 1"', "The model differs from the fit's"),
        ('["sex"]', '["age"]', "'age'"),
    ],
)
def test_mistakes_are_explained_and_nothing_is_written(run, capsys, old, new, message):
    run.write_text(RUN.replace(old, new))
    with pytest.raises(SystemExit):
        main(["predict", str(run)])
    assert message in capsys.readouterr().err and not result(run, "predictions.csv").exists()


def test_the_report_leaves_out_another_fits_predictions(run, capsys):
    main(["predict", str(run)])
    earlier = result(run, "predictions.nc").read_bytes()
    run.write_text(RUN.replace("seed = 0", "seed = 1"))
    main(["fit", str(run), "--overwrite"])
    assert not result(run, "predictions.csv").exists()
    result(run, "predictions.nc").write_bytes(earlier)
    main(["report", str(run), "--overwrite"])
    assert "is of another fit" in capsys.readouterr().err
    assert "The forecast" not in result(run, "report.html").read_text("utf-8")

"""The work of ``stcluster predict`` and ``stcluster validate``."""

import io
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

from stcluster.data.design.cells import require_variable
from stcluster.data.time_axis import TimeAxis
from stcluster.fits import Fit
from stcluster.posterior.forecasts import hubverse_table, prediction_table
from stcluster.prediction.laws import zoo_description
from stcluster.prediction.predict import predict
from stcluster.prediction.residuals import residual_checks
from stcluster.prediction.validation import cross_validate
from stcluster.report import Results, write_page
from stcluster.report.exports import write_for_spreadsheet
from stcluster.report.results import PROB, Validated
from stcluster.samplers.sampler import Model
from stcluster.storage import load
from stcluster.util.messages import check_count, warn_user
from stcluster.util.writing import write_whole
from stcluster.zoo.catalogue import outline_of

from . import outputs, saved_results
from .run_file import Run, located, read_run


def predict_command(path: Path, fit: Path | None, overwrite: bool) -> None:
    run = read_run(path)
    source, options = fit or run.folder / outputs.FIT, run.predict
    outputs.check_folder(
        run.folder, outputs.PREDICTED, run.files() | {"the fit": source}, overwrite
    )
    if not source.exists():
        raise FileNotFoundError(
            f"There is no fit {source}. To make it, run: stcluster fit {shlex.quote(str(path))}"
        )
    loaded, model = load(source), run.build_model()
    with located(path, "predict"):
        predicted = predict(
            loaded,
            model,
            _new_data(run, model),
            sites=saved_results.new_sites(run),
            response=options.response,
            incomplete=options.incomplete,
            seed=options.seed,
            memory_gb=options.memory_gb,
        )
        table = prediction_table(
            predicted, prob=PROB, threshold=options.threshold, relative=options.relative
        )
        hub = None
        if (table["horizon"] > 0).any():
            hub = hubverse_table(
                predicted, target=options.target, reference_date=options.reference_date
            )
    outputs.make_folder(run.folder)
    saved_results.save_predictions(run, predicted)
    write_for_spreadsheet(table, run.folder / outputs.PREDICTED_TABLE)
    if hub is None:
        (run.folder / outputs.HUBVERSE).unlink(missing_ok=True)
    else:  # A hub's checks want plain CSV.
        write_whole(hub.to_csv(index=False).encode(), run.folder / outputs.HUBVERSE, "The forecast")
    _announce(run, outputs.PREDICTED)
    if source.resolve() == (run.folder / outputs.FIT).resolve():
        _update_report(run, loaded)


def _new_data(run: Run, model: Model) -> xr.Dataset | None:
    options = run.predict
    if options.ahead is None:
        if options.carry:
            raise ValueError("carry is for the periods of ahead. Give both, or neither.")
        return None if options.source is None else run.read_panel(options.source)
    if options.source is not None:
        raise ValueError("source and ahead both say what to predict. Give one of them.")
    check_count("ahead", options.ahead, 1)
    predictor = zoo_description(model)[1]
    panel, names = predictor.panel, np.atleast_1d(options.carry).tolist()
    times = TimeAxis.of(predictor.data.times).following(options.ahead)
    carried = panel[[require_variable(panel, name, named_by="carry") for name in names]]
    needed = [*predictor.data.terms.formula.variables, predictor.data.denominator]
    for name in needed:
        if name in panel.data_vars and name not in carried and "time" in panel[name].dims:
            raise ValueError(
                f"The model needs {name!r} in the periods ahead. Give a file that has it as "
                f'source, or keep its last value with carry = ["{name}"].'
            )
    if "time" in carried.dims:
        carried = carried.isel(time=-1, drop=True)
    return carried.assign_coords(time=times)


def validate_command(path: Path, overwrite: bool) -> None:
    run = read_run(path)
    outputs.check_folder(run.folder, outputs.VALIDATED, run.files(), overwrite)
    model, options = run.build_model(), run.tables.get("validate", {})
    fit = load(run.folder / outputs.FIT) if (run.folder / outputs.FIT).exists() else None
    residuals = _residuals(fit, model)
    outputs.make_folder(run.folder)
    sampling = dict(run.tables.get("sample", {}))
    if (checkpoint := sampling.get("checkpoint")) is not None:
        hold_out = options.get("hold_out", "cells")
        sampling["checkpoint"] = checkpoint.with_name(f"{checkpoint.name}-{hold_out}")
    with located(path, "validate"):
        options = {"seed": sampling.get("seed", 0)} | options
        found = cross_validate(
            model, **options, prepare=run.without_hidden_cases, sampling=sampling
        )

    description = zoo_description(model)[0]
    validated = Validated(options.get("hold_out", "cells"), found.cells, found.converged, residuals)
    saved_results.save_validation(
        run, validated, description.constant_data, dict(description.attrs)
    )
    scores = found.by_horizon if "horizon" in found.cells else found.table
    write_for_spreadsheet(scores.reset_index(), run.folder / outputs.SCORES)
    figure, png = found.plot(), io.BytesIO()
    figure.savefig(png, format="png", dpi=150)
    plt.close(figure)
    write_whole(png.getvalue(), run.folder / outputs.PIT, "The picture")
    print(found)
    _announce(run, outputs.VALIDATED)
    if fit is not None:
        _update_report(run, fit)


def _residuals(fit: Fit | None, model: Model) -> pd.DataFrame | None:
    try:
        return None if fit is None else residual_checks(fit, model, prob=PROB)
    except ValueError as error:
        warn_user(f"The residuals of the run's fit are not checked. {error}")
        return None


def _announce(run: Run, names: tuple[str, ...]) -> None:
    for path in (run.folder / name for name in names):
        if path.exists():
            print(f"Wrote {path}", flush=True)


def _update_report(run: Run, fit: Fit) -> None:
    regions_map = run.read_map()
    results = Results(
        outline_of(fit), fit, regions_map, run.report, run.read_background(regions_map)
    )
    write_page(saved_results.with_saved_results(run, results), run.folder / outputs.REPORT)
    _announce(run, (outputs.REPORT,))

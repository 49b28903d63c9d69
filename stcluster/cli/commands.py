"""The work of ``stcluster fit``, ``report`` and ``compare``."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from stcluster.figures.maps import shapes_of
from stcluster.fits import Fit, group
from stcluster.posterior.scores.comparison import compare
from stcluster.posterior.tables.ratios import check_increments
from stcluster.report import Results, write_csv, write_geopackage, write_page
from stcluster.samplers.wrapping import describe
from stcluster.sampling.api import sample
from stcluster.storage import load
from stcluster.util.messages import warn_user
from stcluster.zoo.catalogue import outline, outline_of

from . import outputs
from .run_file import Run, located, read_run
from .saved_results import is_ours, with_saved_results

_COMPARED = ["waic", "elpd_waic", "se", "p_waic", "elpd_diff", "dse", "weight"]
_BY_LOO = ["elpd_loo", "p_loo", "n_high_k"]


def fit_command(path: Path, overwrite: bool) -> None:
    run = read_run(path)
    outputs.check_folder(run.folder, (outputs.FIT, *outputs.MADE_FROM_FIT), run.files(), overwrite)
    model, regions_map = run.build_model(), run.read_map()
    background = run.read_background(regions_map)
    description = describe(model, (), {})
    with located(path, "report"):
        run.report.check(outline(run.model_name), description.attrs, regions_map)
        check_increments(run.report.increments or {}, list(description.coords["covariate"]))
    if regions_map is not None:
        with located(path, run.map_table):
            shapes_of(description.coords["region"], regions_map, "region", of="the data")
    else:
        _say_no_map()
    outputs.make_folder(run.folder)

    with located(path, "sample"):
        fit = sample(model, **run.tables.get("sample", {}))
    saved = _keep(run, fit, overwrite)
    again = f"stcluster report {shlex.quote(str(path))} {shlex.quote(str(saved))}"
    if _was_stopped(fit):
        print(f"For a report of these draws, run: {again}")
        raise KeyboardInterrupt
    if saved.name != outputs.FIT:
        raise FileExistsError(
            f"Another run wrote to {run.folder} meanwhile, and its results were left alone. "
            f"Choose another folder under [output], and run: {again}"
        )
    try:
        results = Results(outline_of(fit), fit, regions_map, run.report, background)
        _write_results(run, with_saved_results(run, results))
    except BaseException as error:
        error.add_note(f"The fit is safe in {saved}. To try again, run: {again} --overwrite")
        raise


def _was_stopped(fit: Fit) -> bool:
    return bool(group(fit, "posterior").attrs.get("interrupted"))


def _keep(run: Run, fit: Fit, overwrite: bool) -> Path:
    """Save the fit. Part of a run never replaces anything, nor blocks the run that resumes it."""
    target = run.folder / ("interrupted.nc" if _was_stopped(fit) else outputs.FIT)
    if _was_stopped(fit) or not overwrite:
        target = outputs.free_name(target)
    with outputs.uninterrupted():
        outputs.save_somewhere(fit, target)
        print(f"Wrote {target}", flush=True)
        if overwrite and target.name == outputs.FIT:
            _remove_results(run)
    return target


def _remove_results(run: Run) -> None:
    """So that none of an earlier fit's results passes for one of this fit's."""
    for name in outputs.MADE_FROM_FIT:
        (run.folder / name).unlink(missing_ok=True)
    if is_ours(run.folder / outputs.PREDICTED_DRAWS):
        for name in outputs.PREDICTED:
            (run.folder / name).unlink(missing_ok=True)


def _say_no_map() -> None:
    warn_user(
        "There is no map, so there will be no GeoPackage and the report will have no maps. "
        "To get them, add a table [map] with source and region."
    )


def _write_results(run: Run, results: Results) -> None:
    writers = {outputs.TABLE: write_csv, outputs.LAYER: write_geopackage}
    if results.map is None:
        del writers[outputs.LAYER]
    for name, write in (writers | {outputs.REPORT: write_page}).items():
        write(results, run.folder / name)
        print(f"Wrote {run.folder / name}", flush=True)
    if results.map is None:
        (run.folder / outputs.LAYER).unlink(missing_ok=True)


def report_command(path: Path, fit: Path | None, overwrite: bool) -> None:
    run = read_run(path)
    source = fit or run.folder / outputs.FIT
    others = run.files() | {"the fit": source}
    outputs.check_folder(run.folder, outputs.MADE_FROM_FIT, others, overwrite)
    loaded, regions_map = load(source), run.read_map()
    if regions_map is None:
        _say_no_map()
    background = run.read_background(regions_map)
    results = Results(outline_of(loaded), loaded, regions_map, run.report, background)
    outputs.make_folder(run.folder)
    _write_results(run, with_saved_results(run, results))


def compare_command(fits: Sequence[Path], conditional: bool, ic: Literal["waic", "loo"]) -> None:
    if len({path.resolve() for path in fits}) < max(2, len(fits)):
        raise ValueError("Name two or more different fits, as in: stcluster compare a.nc b.nc")
    table = compare({str(path): load(path) for path in fits}, ic=ic, conditional=conditional)
    shown = table[_COMPARED + _BY_LOO].rename_axis(columns=None)
    print(shown.to_string(float_format="{:.2f}".format))
    print(
        "\nThe best fit is first. waic is on the deviance scale (lower is better); elpd_waic and"
        "\nelpd_diff are on the log scale. An elpd_diff under twice its dse does not separate fits."
        "\nelpd_loo is unreliable at n_high_k observations."
    )
    for name, row in table.iterrows():
        print(f"{name} is conditional on {row['conditions_on']}.")
    for name in table.index[table["warning"] & (ic == "waic")]:
        warn_user(
            f"The WAIC of {name} may be unreliable: some observations sway that fit strongly."
        )

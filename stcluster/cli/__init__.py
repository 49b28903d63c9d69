"""The ``stcluster`` command."""

import argparse
import signal
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib

from stcluster import __version__
from stcluster.sampling.interrupts import stopping_by

from .commands import compare_command, fit_command, report_command
from .demo import run_demo
from .forecasting import predict_command, validate_command
from .run_file import USER_ERRORS

_INTERRUPTED = 130  # what shells report for Ctrl-C


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = vars(parser.parse_args(arguments))
    del options["command"]
    matplotlib.use("Agg")
    try:
        with warnings.catch_warnings(), stopping_by(signal.default_int_handler):
            warnings.showwarning = _show_warning
            options.pop("run")(**options)
    except KeyboardInterrupt as stop:
        parser.exit(_INTERRUPTED, _message("Interrupted.", stop))
    except USER_ERRORS as error:
        parser.exit(1, _message(str(error) or type(error).__name__, error))


def _message(text: str, error: BaseException) -> str:
    return "\n".join([f"stcluster: {text}", *getattr(error, "__notes__", []), ""])


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="stcluster", description="Find which places behave alike over time."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    fit = commands.add_parser("fit", help="fit the model in a TOML file and write its results")
    fit.set_defaults(run=fit_command)
    report = commands.add_parser("report", help="write a saved fit's table, layer and report")
    report.set_defaults(run=report_command)
    predict = commands.add_parser("predict", help="predict new or missing cells from the run's fit")
    predict.set_defaults(run=predict_command)
    validate = commands.add_parser("validate", help="cross-validate the model in a TOML file")
    validate.set_defaults(run=validate_command)
    for command in (fit, report, predict, validate):
        command.add_argument("path", type=Path, metavar="run.toml", help="the run's settings")
        command.add_argument("--overwrite", action="store_true", help="replace earlier results")
    for command in (report, predict):
        command.add_argument(
            "fit", type=Path, nargs="?", metavar="fit.nc", help="by default, the run's own fit"
        )

    compare = commands.add_parser("compare", help="rank saved fits of the same data by WAIC or LOO")
    compare.set_defaults(run=compare_command)
    compare.add_argument("fits", type=Path, nargs="+", metavar="fit.nc")
    compare.add_argument(
        "--conditional", action="store_true", help="condition on cell effects, as CARBayesST does"
    )
    compare.add_argument("--ic", choices=["waic", "loo"], default="waic", help="what to rank by")

    demo = commands.add_parser("demo", help="cluster the US states' relative incomes")
    demo.set_defaults(run=run_demo)
    demo.add_argument("--output", type=Path, default=Path("demo-output"), help="folder to write to")
    demo.add_argument("--seed", type=int, default=0)
    demo.add_argument("--warmup", type=int, default=500, help="warm-up iterations in each chain")
    demo.add_argument("--draws", type=int, default=2000, help="draws kept from each chain")
    return parser

"""The ``stcluster`` command."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import matplotlib

from . import __version__
from .demo import run_demo


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="stcluster", description="Find which places behave alike over time."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="cluster the US states' relative incomes")
    demo.add_argument("--output", type=Path, default=Path("demo-output"), help="folder to write to")
    demo.add_argument("--seed", type=int, default=0)
    demo.add_argument("--warmup", type=int, default=500, help="warm-up iterations in each chain")
    demo.add_argument("--draws", type=int, default=500, help="draws kept from each chain")
    options = parser.parse_args(arguments)

    matplotlib.use("Agg")
    try:
        run_demo(options.output, options.seed, options.warmup, options.draws)
    except (OSError, ValueError) as error:
        parser.exit(1, f"stcluster: {error}\n")

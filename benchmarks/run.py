"""Rerun the comparisons with the baselines, and print the tables of docs/performance.md.

python benchmarks/run.py [NAME ...]
"""

import argparse
import importlib
import sys
import traceback
from typing import Any

from common import DataAbsent, Row

COMPARISONS = {
    "pm10": "PM10 in Europe",
    "dynamic_mixture": "dynamic mixture",
    "dlnm": "DLNM",
    "car": "CAR",
    "allocation": "a user's mixture",
    "spanning_tree": "spanning tree",
}
# The last gives up all cores but one.
STUDIES = (
    "car_forms",
    "partition_fits",
    "point_estimate",
    "prediction",
    "two_cores",
    "partition_growth",
    "dlnm_growth",
    "scaling",
)
HEADER = (
    "| model | sampler | least ESS | CPU s | ESS a second | our ratio | compiling, s | peak GB "
    "| divergences |\n" + "| --- " * 9 + "|"
)


def table_lines(model: str, rows: list[Row]) -> list[str]:
    """Our row is the first."""
    lines = []
    for row in rows:
        cells = [
            model if row is rows[0] else "",
            row.sampler,
            "" if row.ess is None else f"{row.ess:,.0f}",
            f"{row.seconds:,.{2 if row.seconds < 10 else 0}f}",
            "" if row.ess is None else f"{row.speed:.3g}",
            "" if row is rows[0] else f"**{rows[0].speed / row.speed:.1f}**",
            f"{row.compiling:.0f}",
            f"{row.peak_gb:.1f}",
            "" if row.divergences is None else str(row.divergences),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return lines


def main() -> None:
    everything = [*COMPARISONS, *STUDIES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=everything, help=", ".join(everything))
    names = parser.parse_args().names
    if unknown := set(names) - set(everything):
        parser.error(f"unknown benchmarks {sorted(unknown)}; choose among {everything}")
    failed = []

    def attempt(name: str, function: str) -> Any:
        print(f"\n== {name}", flush=True)
        try:
            return getattr(importlib.import_module(name), function)()
        except DataAbsent as reason:
            print(reason)
        except Exception:  # the others' figures took too long to lose
            traceback.print_exc()
            failed.append(name)
        return []

    results = {COMPARISONS[name]: attempt(name, "compare") for name in names if name in COMPARISONS}
    if lines := [line for result in results.items() for line in table_lines(*result)]:
        print("", HEADER, *lines, sep="\n", flush=True)
    for name in (name for name in STUDIES if name in names):
        attempt(name, "main")
    if failed:
        sys.exit(f"These failed, as shown above: {failed}")


if __name__ == "__main__":
    main()

"""The files of neighbours that libpysal reads: GeoDa's, ArcGIS's, GeoBUGS's and others."""

import re
import tempfile
import warnings
from pathlib import Path

import numpy as np

from stcluster.util.ids import clean_ids
from stcluster.util.messages import warn_user

_SUFFIXES = {".gwt": "gwt", ".kwt": "gwt", ".swm": "swm", ".wk1": "wk1"}
_STARTS = {
    # A GAL file has the same header, and then lines of two fields.
    "gwt": re.compile(rb"0 \d+ \S+ [^\d\s]\S*\n\S+ \S+ \S+\n\S+ \S+ \S+\n"),
    "geobugs_text": re.compile(rb"list ?\(.*\b(?:num|adj)\s*=", re.DOTALL),
    "mat": re.compile(rb"MATLAB \d"),
    "mtx": re.compile(rb"%%MatrixMarket"),
}


def weights_format(content: bytes, path: Path) -> str | None:
    """libpysal's name for the format, told from the start of the file or else its suffix."""
    head = b"\n".join(b" ".join(line.split()) for line in content[:1000].strip().splitlines())
    known = (name for name, start in _STARTS.items() if start.match(head + b"\n"))
    return next(known, _SUFFIXES.get(path.suffix.lower()))


def read_weights(content: bytes, path: Path, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """The regions' ids, and the positions `(pairs, 2)` of each region and each neighbour."""
    import libpysal  # It takes seconds to import.

    if kind == "gwt":
        content, announced = _with_full_header(content)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        copy = Path(folder, f"weights.{kind}")
        copy.write_bytes(content)
        try:
            file = libpysal.io.open(str(copy), "r", kind)
            try:
                neighbours = file.read().neighbors
            finally:
                file.close()
        except Exception as error:  # Its readers fail in whatever way the line at hand does.
            raise ValueError(
                f"{path} cannot be read as a {kind} file of neighbours ({error!r}). Check that it "
                "is whole, or export the neighbours as a GAL file or an edge list."
            ) from error
    ends = [
        end for region, others in neighbours.items() for other in others for end in (region, other)
    ]
    ids, positions = np.unique(
        clean_ids([*ends, *neighbours], infer_integers=True), return_inverse=True
    )
    if kind == "gwt" and len(ids) != announced:
        warn_user(
            f"{path} announces {announced} regions but names {len(ids)}. This format cannot name "
            "an island: add each with graph.add_node(id), or check that the file is whole."
        )
    return ids, positions[: len(ends)].reshape(-1, 2)


def _with_full_header(content: bytes) -> tuple[bytes, int]:
    """libpysal wants four fields, where older files have only the number of regions."""
    header, *lines = (line for line in content.splitlines() if line.strip())
    fields = header.split()
    count = fields[min(1, len(fields) - 1)]
    return b"\n".join([b"0 0 map id", *lines]), int(count) if count.isdigit() else 0

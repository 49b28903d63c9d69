"""A run's folder of results: what goes in it, and that nothing in it is lost."""

import itertools
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from stcluster.fits import Fit
from stcluster.sampling.interrupts import counted_interrupts
from stcluster.storage import save

FIT, TABLE, LAYER, REPORT = "fit.nc", "regions.csv", "regions.gpkg", "report.html"
MADE_FROM_FIT = (TABLE, LAYER, REPORT)
PREDICTED = PREDICTED_DRAWS, PREDICTED_TABLE, HUBVERSE = (
    "predictions.nc",
    "predictions.csv",
    "hubverse.csv",
)
VALIDATED = SCORED_CELLS, SCORES, PIT = "validation.nc", "validation.csv", "validation.png"


def check_folder(
    folder: Path, names: Sequence[str], others: Mapping[str, Path], overwrite: bool
) -> None:
    """Refuse to write these files over earlier results or over the run's other files."""
    targets = [folder / name for name in names]
    for target, (key, other) in itertools.product(targets, others.items()):
        if target.resolve() == other.resolve():
            raise ValueError(
                f"{target} would be written, but it is also {key}. Rename that file, or choose "
                "another folder under [output]."
            )
    for target in targets:
        if target.is_dir():
            raise IsADirectoryError(f"{target} is a folder. Move it, or choose another [output].")
    taken = [target.name for target in targets if target.exists()]
    if taken and not overwrite:
        raise FileExistsError(
            f"{folder} already holds {', '.join(taken)}. Choose another folder under [output], "
            "or add --overwrite to replace those results."
        )


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"0")
    except OSError as error:
        raise OSError(
            f"Cannot write in {folder} ({error.strerror}). Choose another folder under [output]."
        ) from error


def free_name(wanted: Path) -> Path:
    """``wanted``, or else the first numbered name like it that no file has."""
    numbered = (wanted.with_stem(f"{wanted.stem}-{number}") for number in itertools.count(2))
    return next(path for path in itertools.chain([wanted], numbered) if not path.exists())


def save_somewhere(fit: Fit, target: Path) -> None:
    """Save the fit. If its disk has filled or gone during the run, try the temporary folder."""
    try:
        save(fit, target)
    except OSError as error:
        rescue = Path(tempfile.mkdtemp(prefix="stcluster-")) / target.name
        try:
            save(fit, rescue)
        except OSError:
            raise error from None
        raise OSError(
            f"Could not write {target} ({error}). The fit is in {rescue} instead: move it "
            "somewhere safe, and give its path to 'stcluster report' after the run's file."
        ) from error


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM until the block ends."""
    with counted_interrupts() as interrupts:
        yield
    if interrupts.count:
        raise KeyboardInterrupt

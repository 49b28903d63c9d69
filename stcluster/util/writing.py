"""Write a file whole or not at all, with a plain message if that fails."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def write_whole(content: bytes | memoryview, target: Path, what: str) -> None:
    """Replace `target` only once the new file is on the disk. `what` names it, as in "The fit"."""
    with drafting(target, what, len(content)) as draft:
        draft.write_bytes(content)


@contextmanager
def drafting(target: Path, what: str, size: int) -> Iterator[Path]:
    """A path to write about ``size`` bytes to, which then replaces `target`."""
    try:
        # A rename is atomic only within one file system, so the draft sits beside the target.
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".saving-") as folder:
            draft = Path(folder) / "draft"
            yield draft
            with draft.open("r+b") as file:
                # A network file system may report a full disk only now.
                os.fsync(file.fileno())
            draft.replace(target)
    except OSError as error:
        raise OSError(
            error.errno,
            f"{what} could not be saved as {target} ({error.strerror}). Any earlier file there "
            f"is whole. Save it again where you may write {size / 1e6:.3g} MB.",
        ) from error


def check_target(path: Path, example: str) -> None:
    """Refuse a path at which no file can be made."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file, such as {path / example}.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")

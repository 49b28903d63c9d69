"""A checkpoint's file: named sets of arrays, each stored as NPZ, in one SQLite database.

SQLite makes each write all or nothing, adds to a file without rewriting it, and holds a lock
that ends with its process. NPZ brings a checksum for each array.
"""

import errno
import io
import os
import sqlite3
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from stcluster.util.arrays import Arrays
from stcluster.util.writing import check_target

FORMAT_VERSION = 2
APPLICATION_ID = int.from_bytes(b"stcl")
PART_BYTES = 2**24  # SQLite limits the size of one value
_KEY_PREFIX = "_"  # keeps a key apart from the arguments of np.savez


class Archive:
    """Locked from opening to closing. A new file is removed again if nothing is written to it."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()
        check_target(self.path, "fit.checkpoint")
        with self._explained():
            self._database = sqlite3.connect(self.path, timeout=0, isolation_level=None)
            try:
                self.is_new = self._lock_and_check()
            except BaseException:
                self._database.close()
                raise

    def _lock_and_check(self) -> bool:
        self._database.execute("PRAGMA locking_mode = EXCLUSIVE")
        self._database.execute("PRAGMA secure_delete = OFF")
        # This also undoes a write that a killed run left unfinished.
        self._database.execute("BEGIN EXCLUSIVE")
        application, version, pages, page_size = (
            self._database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version", "page_count", "page_size")
        )
        self._database.execute("ROLLBACK")
        size = self.path.stat().st_size
        if size == 0:
            return True
        if application != APPLICATION_ID:
            raise self._not_a_checkpoint()
        if version > FORMAT_VERSION:
            raise ValueError(
                f"The checkpoint {self.path} has format version {version}, but this stcluster "
                f"reads up to version {FORMAT_VERSION}. Upgrade stcluster to resume it."
            )
        if size < pages * page_size:
            raise self._damaged()
        return False

    def names(self) -> list[str]:
        if self.is_new:
            return []
        with self._explained():
            return [name for (name,) in self._database.execute("SELECT DISTINCT name FROM parts")]

    def read(self, name: str) -> Arrays:
        with self._explained():
            query = "SELECT bytes FROM parts WHERE name = ? ORDER BY number"
            content = b"".join(part for (part,) in self._database.execute(query, (name,)))
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
                return {key.removeprefix(_KEY_PREFIX): arrays[key] for key in arrays.files}
        except (zipfile.BadZipFile, ValueError, EOFError) as error:
            raise self._damaged() from error

    def write(self, entries: Iterable[tuple[str, Arrays]]) -> None:
        """Add or replace all of these entries, or none."""
        with self._explained(), self._database:
            self._database.execute("BEGIN")
            self._database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            if self.is_new:
                self._database.execute(f"PRAGMA application_id = {APPLICATION_ID}")
                self._database.execute(
                    "CREATE TABLE parts (name, number, bytes, PRIMARY KEY (name, number))"
                )
            for name, arrays in entries:
                self._replace(name, arrays)
        self.is_new = False

    def _replace(self, name: str, arrays: Arrays) -> None:
        content = io.BytesIO()
        named: dict = {_KEY_PREFIX + key: array for key, array in arrays.items()}
        np.savez(content, **named)
        view = content.getbuffer()
        parts = ((name, at, view[at : at + PART_BYTES]) for at in range(0, len(view), PART_BYTES))
        self._database.execute("DELETE FROM parts WHERE name = ?", (name,))
        self._database.executemany("INSERT INTO parts VALUES (?, ?, ?)", parts)

    def close(self) -> None:
        if self.is_new:
            with suppress(OSError):
                self.path.unlink()
        self._database.close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_BUSY:
                raise BlockingIOError(
                    f"The checkpoint {self.path} is in use by another run. Wait for that run or "
                    "stop it, or give this one a path of its own."
                ) from error
            if code == sqlite3.SQLITE_NOTADB:
                raise self._not_a_checkpoint() from error
            if code in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_PERM):
                raise PermissionError(
                    f"The checkpoint {self.path} cannot be opened for writing. Check the "
                    "permissions of the file and of its folder, or give another path."
                ) from error
            if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
                raise OSError(
                    errno.ENOSPC if code == sqlite3.SQLITE_FULL else errno.EIO,
                    f"The checkpoint {self.path} could not be written ({error}): the disk may be "
                    "full or over quota. What it held before is whole. Free some space and repeat "
                    "the call to resume.",
                ) from error
            raise self._damaged() from error

    def _not_a_checkpoint(self) -> ValueError:
        return ValueError(
            f"{self.path} is not a checkpoint of stc.sample, and was left as it is. "
            "Give another path."
        )

    def _damaged(self) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} is cut short or damaged, and was left as it is. Restore "
            "it from a copy; or, to start afresh, delete it or give another path."
        )

"""A folder of Parquet parts, one for each table of another folder.

A part's own metadata says what it was made from, so it cannot be there without that record, and
the folder holds nothing that a reader would have to skip.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from belieftorch.batch import digest
from belieftorch.cli.parquet import write_parquet
from belieftorch.io.atomic import exiting_on_signals, remove_unfinished
from belieftorch.io.images import find_files
from belieftorch.runtime.optional import require

_KEY = b"belieftorch"


def data_files(folder: Path) -> list[str]:
    """The files under a folder, but for those that Parquet's readers skip, such as ``_SUCCESS``."""
    found = (path.relative_to(folder) for path in find_files(folder))
    return [f.as_posix() for f in found if not any(p.startswith((".", "_")) for p in f.parts)]


@dataclass(frozen=True)
class Parts:
    """The answers about the tables of one folder.

    Attributes:
        inputs: The folder of tables. A table is named by its path from there.
        folder: The folder of parts.
        job: All else that the answers depend on, as JSON values under the names that users know.
    """

    inputs: Path
    folder: Path
    job: dict[str, Any]

    def path(self, name: str) -> Path:
        """Where a table's part goes."""
        return self.folder / f"{name.removesuffix('.parquet')}.parquet"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other commands out of the folder, and remove what killed writers have left in it."""
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            held = FileLock(self.folder / ".lock").acquire(timeout=0)
        except Timeout:
            raise OSError(f"another command is writing to {self.folder}. Wait for it.") from None
        with held, exiting_on_signals():
            try:
                yield
            finally:
                remove_unfinished(self.folder, ".parquet")

    def write(self, name: str, frames: Iterator[Any], schema: Any) -> None:
        """Write a table's part from ``frames``, which reads that table only when it is iterated."""
        table = self.inputs / name
        stamp = _stamp(table)
        record = {"job": self.job, "table": name, "stamp": stamp, "sha256": digest(table)}

        def unchanged() -> Iterator[Any]:
            yield from frames
            if _stamp(table) != stamp:
                raise ValueError("it changed while it was read.")

        write_parquet(
            self.path(name), unchanged(), schema.with_metadata({_KEY: json.dumps(record)})
        )

    def finished(self) -> dict[str, Any]:
        """The schema of each table's part. Anything else in the folder is refused."""
        parquet = require("pyarrow.parquet", extra="formats", purpose="Writing Parquet")
        found = {}
        for part in (self.folder / name for name in data_files(self.folder)):
            try:
                schema = parquet.read_schema(part)
                record = json.loads(schema.metadata[_KEY])
                fault = self._fault(part, record)
            except (ValueError, LookupError, TypeError):
                fault = "is not a part that this command wrote"
            if fault:
                raise ValueError(f"{part} {fault}. Remove it, or give -o another folder.")
            found[record["table"]] = schema
        return found

    def _fault(self, part: Path, record: dict[str, Any]) -> str | None:
        table = self.inputs / record["table"]
        if changed := [key for key, value in self.job.items() if record["job"].get(key) != value]:
            return f"was written with another {changed[0]}, as any parts beside it were"
        if part != self.path(record["table"]):
            return "has been moved or copied"
        if not table.is_file():
            return f"answers {table}, which is not there"
        if record["stamp"] != _stamp(table) and record["sha256"] != digest(table):
            return f"answers {table}, which has changed since"
        return None


def _stamp(path: Path) -> list[int]:
    """What any write to a file changes. It spares reading the file again to compare it."""
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]

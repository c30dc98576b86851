"""A study's folder: a shelf for each cell, and the locks of those who write to it."""

import contextlib
import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jecga._store import files, locks
from jecga._store.archives import table_in, with_keys
from jecga._store.fingerprint import Witnesses
from jecga._store.run_store import RunStore
from jecga.studies._plan import Cell
from jecga.studies._sizing import Bisection


def slug(name: str) -> str:
    """A safe file name that differs for different names, on any file system."""
    readable = re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-")[:60]
    return f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


@contextlib.contextmanager
def writing(folder: Path, process: int, processes: int) -> Iterator[None]:
    """Hold this process's lock."""
    files.check_writable("The study's folder", folder / "runs.csv")
    refusal = (
        f"Another jecga study is writing to {folder}: wait for it to end, or choose another folder."
    )
    # A lone process also answers for those of a larger job that may still be alive.
    others = folder.glob("locks/process-lock.*") if processes == 1 else ()
    numbers = {process, *(int(path.suffix[1:].removesuffix("-marker")) for path in others)}
    with contextlib.ExitStack() as held:
        for number in sorted(numbers):
            held.enter_context(locks.locked(folder / "locks" / f"process-lock.{number}", refusal))
        if processes == 1:
            for leftover in (folder / "results").rglob(f".*{files.TEMPORARY_SUFFIX}"):
                leftover.unlink()
        yield


class CellShelf(RunStore):
    def __init__(self, folder: Path, cell: Cell) -> None:
        home = folder / "results" / slug("/".join(map(str, cell.label)))
        witnesses = Witnesses.of(cell.job) if cell.from_code else None
        super().__init__(home, cell.job, cell.label, cell.identity, witnesses)

    def bisections(self) -> dict[int, Bisection]:
        def read(text: bytes, _: Path) -> tuple[Any, tuple[int, Bisection]]:
            stored = table_in(text, "study", "index", "bisection")
            fields = with_keys(stored["bisection"], *Bisection._fields)
            bisection = Bisection(*(fields[name] for name in Bisection._fields))
            return stored["study"], (stored["index"], bisection)

        return dict(self.read_all("bisection-*.json", read))

    def add_bisection(self, index: int, bisection: Bisection, info: Mapping[str, Any]) -> None:
        self.add_witnesses()
        stored = {"study": self.stamp, "index": index, "bisection": bisection._asdict(), **info}
        files.write_text(self.folder / f"bisection-{index}.json", json.dumps(stored))

    def refusal(self, changes: str) -> str:
        return (
            f"The stored runs of {self.label} have other settings: {changes}. Change them back, "
            f"use a new label or output folder, or delete {self.folder}."
        )

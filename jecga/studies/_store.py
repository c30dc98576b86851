"""A study's folder: a run store for each cell, and the locks of those who write to it."""

import contextlib
import hashlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jecga._store import files, locks
from jecga._store.archives import Members, table_in
from jecga._store.fingerprint import Fingerprint
from jecga._store.run_store import RunStore
from jecga.studies._plan import Cell
from jecga.studies._sizing import Bisection


def slug(name: str) -> str:
    """Return a safe file name that differs for different names, on any file system."""
    readable = re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-")[:60]
    return f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


@contextlib.contextmanager
def writing(folder: Path, process: int, processes: int) -> Iterator[None]:
    """Hold the lock by which this one of so many `processes` may write to a study's folder."""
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
        for home in folder.glob("results/*") if processes == 1 else ():
            files.remove_leftovers(home)
        yield


def cell_store(folder: Path, cell: Cell) -> RunStore:
    """Return the run store of one cell of the study in `folder`."""
    home = folder / "results" / slug("/".join(map(str, cell.label)))
    fingerprint = Fingerprint(cell.job) if cell.from_code else None
    return RunStore(home, cell.job, cell.label, cell.identity, fingerprint)


def recognize(store: RunStore) -> None:
    """Refuse a cell whose stored runs cannot go on, or whose problem has changed since."""
    states = store.states()
    if store.fingerprint and ((results := store.results()) or states or bisections(store)):
        store.recognize(results, states)


def bisections(store: RunStore) -> dict[int, Bisection]:
    """Return the bisections that a cell of a sizing study has stored, by their numbers."""

    def read(text: bytes, path: Path) -> tuple[int, Bisection]:
        stored = table_in(text)
        store.check(stored["study"], path)
        fields = Members(stored["bisection"])
        return stored["index"], Bisection(*(fields[name] for name in Bisection._fields))

    return dict(store.read_all("bisection-*.json", read))


def add_bisection(store: RunStore, index: int, found: Bisection, info: dict[str, Any]) -> None:
    """Store a cell's bisection of that number, with the `info` of its runs."""
    store.add_fingerprint()
    stored = {"study": store.metadata, "index": index, "bisection": found._asdict(), **info}
    files.write_text(store.folder / f"bisection-{index}.json", json.dumps(stored))

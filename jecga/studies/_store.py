"""A study's folder: the names in it, its stored bisections, and the locks of its writers."""

import contextlib
import hashlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jecga._store import files, locks
from jecga._store.archives import table_in
from jecga._store.run_store import RunStore
from jecga.studies._sizing import Bisection


def slug(name: str) -> str:
    """Return a safe file name that differs for different names, on any file system."""
    readable = re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-")[:60]
    return f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


@contextlib.contextmanager
def writing(folder: Path, rank: int, world_size: int) -> Iterator[None]:
    """Hold the lock by which the process of this rank may write to a study's folder."""
    files.check_writable("The study's folder", folder / "runs.csv")
    refusal = (
        f"Another jecga study is writing to {folder}: wait for it to end, or choose another folder."
    )
    # A lone process also answers for those of a larger job that may still be alive.
    others = folder.glob("locks/process-lock.*") if world_size == 1 else ()
    names = {f"process-lock.{rank}", *(path.name.removesuffix("-marker") for path in others)}
    with contextlib.ExitStack() as held:
        for name in sorted(names):
            held.enter_context(locks.locked(folder / "locks" / name, refusal))
        for home in folder.glob("results/*") if world_size == 1 else ():
            files.remove_leftovers(home)
        yield


def bisections(store: RunStore) -> dict[int, Bisection]:
    """Return the bisections that a cell of a sizing study has stored, by their numbers."""

    def read(text: bytes, path: Path) -> tuple[int, Bisection]:
        stored = table_in(text)
        store.check(stored["study"], path)
        return stored["index"], Bisection(**stored["bisection"])

    return dict(store.read_all("bisection-*.json", read))


def add_bisection(store: RunStore, index: int, found: Bisection, info: dict[str, Any]) -> None:
    """Store a cell's bisection of that number, with the `info` of its runs."""
    store.add_fingerprint()
    stored = {"study": store.metadata, "index": index, "bisection": found._asdict(), **info}
    files.write_text(store.folder / f"bisection-{index}.json", json.dumps(stored))

"""A study's folder. Files are only ever added whole, and each says what it was computed with."""

import contextlib
import hashlib
import json
import re
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import filelock
import numpy as np

from jecga import _files
from jecga._batch.checkpoints import as_arrays, as_runs, revision_in
from jecga._checks import InputError
from jecga._result import DAMAGE, NewerFormat, Result, load
from jecga._run.engine import Run
from jecga.studies._plan import Cell
from jecga.studies._sizing import Bisection

FORMAT_VERSION = 2
T = TypeVar("T")


def slug(name: str) -> str:
    """A safe file name that differs for different names, on any file system."""
    readable = re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-")[:60]
    return f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


@contextlib.contextmanager
def writing(folder: Path, process: int, processes: int) -> Iterator[None]:
    """Hold this process's lock. The system frees it when its holder dies."""
    _files.check_writable("The study's folder", folder / "runs.csv")
    locks = folder / "locks"
    locks.mkdir(parents=True, exist_ok=True)
    # Process 0 also answers for processes of a larger job that may still be alive.
    strays = [path for path in locks.glob("process-*") if int(path.suffix[1:]) >= processes]
    with contextlib.ExitStack() as held:
        for path in [locks / f"process-lock.{process}", *(strays if process == 0 else [])]:
            try:
                held.enter_context(filelock.FileLock(path, timeout=0))
            except filelock.Timeout:
                raise InputError(
                    f"Another jecga study is writing to {folder}: wait for it to end, or choose "
                    "another folder."
                ) from None
        if processes == 1:
            for leftover in (folder / "results").rglob(f".*{_files.TEMPORARY_SUFFIX}"):
                leftover.unlink()
        yield


class Shelf:
    """The stored work of one cell."""

    def __init__(self, folder: Path, cell: Cell) -> None:
        self.cell = cell
        self.folder = folder / "results" / slug("/".join(map(str, cell.label)))
        self._stamp = {"version": FORMAT_VERSION, "label": cell.label, "identity": cell.identity}
        self._begun_by: dict[int, int] = {}  # the revision, for each seed with a checkpoint

    def results(self) -> list[Result]:
        def read(path: Path) -> tuple[Any, Result]:
            result = load(path)
            return result.info["study"], result

        return self._read_all("runs-*.npz", read)

    def add(self, result: Result) -> None:
        result.info["study"] = self._stamp
        result.info["revisions"] = [self._revisions(seed) for seed in result.seeds.tolist()]
        result.save(self.folder / f"runs-{result.seeds[0]}-{uuid.uuid4().hex[:8]}.npz")

    def bisections(self) -> dict[int, Bisection]:
        def read(path: Path) -> tuple[Any, tuple[int, Bisection]]:
            stored = json.loads(path.read_text())
            return stored["study"], (stored["index"], Bisection(**stored["bisection"]))

        return dict(self._read_all("bisection-*.json", read))

    def add_bisection(self, index: int, bisection: Bisection, info: Mapping[str, Any]) -> None:
        stored = {"study": self._stamp, "index": index, "bisection": bisection._asdict(), **info}
        _files.write_text(self.folder / f"bisection-{index}.json", json.dumps(stored))

    def checkpoints(self) -> dict[int, Run]:
        """The states of unfinished runs, by seed."""

        def read(path: Path) -> tuple[Any, dict[int, Run]]:
            with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
                stamp = json.loads(str(archive["study"]))
                self._check(stamp, path)
                seeds, runs = archive["seeds"].tolist(), as_runs(self.cell.job, archive, path)
                first = archive.get("first_revisions", [revision_in(archive)] * len(seeds))
                self._begun_by |= zip(seeds, map(int, first), strict=True)
                return stamp, dict(zip(seeds, runs, strict=True))

        found = [
            item for states in self._read_all("running-*.npz", read) for item in states.items()
        ]
        return dict(sorted(found, key=lambda item: item[1].steps))  # the furthest state wins

    def checkpoint(self, process: int, states: Mapping[int, Run]) -> None:
        path = self.folder / f"running-{process}.npz"
        if not states:
            path.unlink(missing_ok=True)
            return
        arrays = as_arrays(self.cell.job, list(states.values()))
        arrays["first_revisions"] = [self._revisions(seed)[0] for seed in states]
        with _files.replacing(path) as file:
            np.savez(file, study=json.dumps(self._stamp), seeds=list(states), **arrays)

    def _revisions(self, seed: int) -> list[int]:
        """Those that began the run and that go on with it."""
        current = self.cell.job.algorithm.revision
        return sorted({self._begun_by.get(seed, current), current})

    def _read_all(self, pattern: str, read: Callable[[Path], tuple[Any, T]]) -> list[T]:
        items = []
        for path in sorted(self.folder.glob(pattern)):
            try:
                stamp, item = read(path)
                self._check(stamp, path)
            except FileNotFoundError:  # another process of this job has just dealt with it
                continue
            except (NewerFormat, _Changed, PermissionError):
                raise
            except DAMAGE:
                with contextlib.suppress(FileNotFoundError):
                    path.replace(f"{path}.damaged")
                warnings.warn(
                    f"{path} is damaged. It was renamed to *.damaged, and its runs are redone.",
                    stacklevel=2,
                )
            else:
                items.append(item)
        return items

    def _check(self, stamp: Mapping[str, Any], path: Path) -> None:
        if stamp["version"] > FORMAT_VERSION:
            raise NewerFormat(f"{path} comes from a newer jecga: upgrade to resume this study.")
        stored = {"label": stamp["label"], **stamp["identity"]}
        wanted = {"label": list(self.cell.label), **self.cell.identity}
        # A setting that only a later release knows is no change.
        changes = [
            f"{key} was {stored[key]!r} and is now {value!r}"
            for key, value in wanted.items()
            if stored.get(key, value) != value
        ]
        if changes:
            raise _Changed(
                f"The stored runs of {self.cell.label} have other settings: {'; '.join(changes)}. "
                f"Change them back, use a new label or output folder, or delete {self.folder}."
            )


class _Changed(InputError):
    pass

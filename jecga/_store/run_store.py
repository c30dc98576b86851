"""A folder with one job's finished and unfinished runs, for `checkpoint=` and for studies.

Files are only ever replaced whole, and each has metadata that says what it was computed with.

| File | Holds |
| --- | --- |
| `runs-*.npz` | finished runs, as a `Result` |
| `running-*.npz` | the states of unfinished runs |
| `ended-*.npz` | the last states of finished runs, from which a larger budget goes on |
| `witnesses.npz` | the problem's `Fingerprint` |
"""

import contextlib
import dataclasses
import json
import uuid
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jecga._batch.job import Job
from jecga._batch.result_builder import ResultBuilder
from jecga._checks import InputError
from jecga._result import NewerFormat, Result, parsed
from jecga._run.engine import Run
from jecga._store import files
from jecga._store.archives import Damaged, Members, arrays_in, table_in
from jecga._store.checkpoints import as_arrays, as_runs
from jecga._store.fingerprint import Fingerprint, Sample, fixed_sample

FORMAT_VERSION = 3
_FINGERPRINT = "witnesses.npz"
T = TypeVar("T")


class Changed(InputError):
    """The stored runs are those of another job."""


@dataclasses.dataclass
class RunStore:
    """The stored runs of one job. Reading those of another raises `Changed`.

    A run is known by a number: in a study its seed, and in a batch its place among the seeds.

    Attributes:
        folder: where the files are.
        job: what the runs are of.
        label: names the job.
        identity: the settings and digests that stored runs must have too.
        fingerprint: knows the problem's functions again. None if `identity` names them in full.
        is_batch: whether it is the `checkpoint=` of a batch, which may be given a larger budget.
    """

    folder: Path
    job: Job
    label: Any
    identity: Mapping[str, Any]
    fingerprint: Fingerprint | None
    is_batch: bool = False
    _first_revisions: dict[int, int] = dataclasses.field(default_factory=dict)  # of resumed runs

    @property
    def metadata(self) -> dict[str, Any]:
        """Return what every file says of its job, under the key "study"."""
        return {"version": FORMAT_VERSION, "label": self.label, "identity": self.identity}

    def results(self) -> list[Result]:
        """Return the finished runs, as a result for each file, whose `seeds` are their numbers."""

        def read(stored: bytes, path: Path) -> Result:
            result = parsed(stored, path)
            if "study" not in result.info:
                raise InputError(
                    f"{path} is a result, but was not stored with the runs of that folder: rename "
                    "it, or move it elsewhere."
                )
            self.check(result.info["study"], path)
            return result

        return self.read_all("runs-*.npz", read)

    def states(self, ended: bool = False) -> dict[int, Run]:
        """Return the latest state of each unfinished run, and with `ended` of the finished too."""

        def read(stored: bytes, path: Path) -> list[tuple[int, Run]]:
            arrays = arrays_in(stored)
            self.check(metadata := table_in(str(arrays["study"])), path)
            numbers, revision = arrays["seeds"].tolist(), int(arrays.get("revision", 1))
            if revision > self.job.revision:
                raise NewerFormat(f"{path} comes from a newer jecga: upgrade to resume its runs.")
            first = arrays.get("first_revisions", [revision] * len(numbers))
            self._first_revisions |= zip(numbers, map(int, first), strict=True)
            budget = metadata["identity"]["budget"]
            runs = as_runs(self.job, arrays, path, budget, revision < self.job.revision)
            return list(zip(numbers, runs, strict=True))

        found = self.read_all("running-*.npz", read)
        found += self.read_all("ended-*.npz", read) if ended else []
        return dict(sorted((pair for own in found for pair in own), key=lambda pair: pair[1].steps))

    def recognize(
        self, results: Sequence[Result], states: Mapping[int, Run], logged: Sample | None = None
    ) -> None:
        """Raise `Changed` unless the problem still does what it did for these stored runs.

        Calls that were `logged` stand in if a kill came before any fingerprint was stored.
        """
        if (fingerprint := self.fingerprint) is None:
            return

        def read(stored: bytes, path: Path) -> None:
            arrays = arrays_in(stored)
            self.check(table_in(str(arrays["study"])), path)
            for name in fingerprint.load(arrays):
                raise self.refusal(f"{name} holds other numbers")

        self.read_all(_FINGERPRINT, read)
        if logged:
            fingerprint.samples.setdefault("spread", logged)
        try:
            change = fingerprint.change(results, states)
        except Exception as error:
            error.add_note(
                f"jecga: this call was to show that the runs in {self.folder} are of the same "
                "problem. They are as they were, and will go on once it works."
            )
            raise
        if change:
            raise self.refusal(change)

    def watched(self) -> Job:
        """Return the job as runs must be given it, so that its fingerprint is taken."""
        return self.fingerprint.watched() if self.fingerprint else self.job

    def add_fingerprint(self, builder: ResultBuilder | None = None) -> None:
        """Store the fingerprint if it has changed. Call this before storing any runs."""
        if fingerprint := self.fingerprint:
            fingerprint.follow(builder)
            if fingerprint.unsaved:
                self._write(_FINGERPRINT, np.savez, **fingerprint.as_arrays())
                fingerprint.unsaved = False

    def add_result(self, result: Result, states: Mapping[int, Run]) -> None:
        """Store finished runs, whose `seeds` are their numbers, after any of their last states."""
        numbers = result.seeds.tolist()
        name = f"{numbers[0]}-{uuid.uuid4().hex[:8]}.npz"
        self.add_states(f"ended-{name}", states, np.savez_compressed)
        result.info.update(study=self.metadata, revisions=list(map(self._revisions, numbers)))
        result.save(self.folder / f"runs-{name}")

    def add_states(self, name: str, states: Mapping[int, Run], save: Any = np.savez) -> None:
        """Replace the file `name` by one with these states, or delete it if there are none."""
        if not states:
            (self.folder / name).unlink(missing_ok=True)
            return
        first = [self._revisions(number)[0] for number in states]
        arrays = as_arrays(list(states.values())) | {"revision": self.job.revision}
        self._write(name, save, seeds=list(states), first_revisions=first, **arrays)

    def read_all(self, pattern: str, read: Callable[[bytes, Path], T]) -> list[T]:
        """Return what `read` gives for each file that matches. A damaged one is set aside."""
        items = []
        for path in sorted(self.folder.glob(pattern)):
            with contextlib.suppress(FileNotFoundError):  # another process has dealt with it
                try:
                    items.append(read(path.read_bytes(), path))
                except Damaged:
                    path.replace(f"{path}.damaged")
                    warnings.warn(
                        f"{path} is damaged. It was renamed to *.damaged, and what it held is made "
                        "anew.",
                        stacklevel=2,
                    )
        return items

    def check(self, metadata: Mapping[str, Any], path: Path) -> None:
        """Raise unless the metadata of the file at `path` is that of this job."""
        metadata = Members(metadata)
        if metadata["version"] > FORMAT_VERSION:
            raise NewerFormat(f"{path} comes from a newer jecga: upgrade to resume its runs.")
        stored = {"label": metadata["label"], "parallel": None, **metadata["identity"]}
        wanted = {"label": list(self.label), "parallel": None, **self.identity}
        if self.is_batch and stored["budget"] < self.job.budget:
            del stored["budget"]
        # A setting that only a later release knows is no change.
        if changes := [
            f"{key} was {stored[key]!r} and is now {value!r}"
            for key, value in wanted.items()
            if stored.get(key, value) != value
        ]:
            raise self.refusal("; ".join(changes))
        if self.fingerprint and "values" in metadata:  # all that the first releases stored of one
            self.fingerprint.samples.setdefault(
                "spread", fixed_sample(self.job, metadata["values"])
            )

    def refusal(self, changes: str) -> Changed:
        """Return the error which says that the stored runs differ from the job in `changes`."""
        return Changed(
            f"The runs in {self.folder} have other settings: {changes}. They were left as they "
            "are. Change those back, or use another folder, or in a study a new label."
        )

    def _write(self, name: str, save: Any, **arrays: Any) -> None:
        """Replace the file `name` by an archive of the metadata and the arrays, made by `save`."""
        with files.replacing(self.folder / name) as file:
            save(file, study=json.dumps(self.metadata), **arrays)

    def _revisions(self, number: int) -> list[int]:
        """Return the algorithm's revision that began a run, and then today's if that differs."""
        return sorted({self._first_revisions.get(number, self.job.revision), self.job.revision})

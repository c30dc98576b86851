"""A folder with one job's finished and unfinished runs.

Files are only ever added whole, and each says what it was computed with.
"""

import contextlib
import json
import uuid
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jecga._batch.job import Job
from jecga._batch.result_builder import ResultBuilder
from jecga._checks import InputError
from jecga._result import NewerFormat, Result, parsed
from jecga._run.engine import Run
from jecga._store import files
from jecga._store.archives import Damaged, arrays_in, table_in, with_keys
from jecga._store.checkpoints import as_arrays, as_runs, revision_in
from jecga._store.fingerprint import Sample, Witnesses, bests_among
from jecga._store.stored_names import in_version_3

FORMAT_VERSION = 3
_WITNESSES = "witnesses.npz"
T = TypeVar("T")


class Changed(InputError):
    """The stored runs are those of another job."""


def furthest(groups: Iterable[Mapping[int, Run]]) -> dict[int, Run]:
    """Each run's latest state."""
    found = [item for states in groups for item in states.items()]
    return dict(sorted(found, key=lambda item: item[1].steps))


class RunStore:
    """Runs are known by a number: a study's by their seeds.

    A problem that its `identity` names in full needs no `witnesses`.
    """

    def __init__(
        self,
        folder: Path,
        job: Job,
        label: Any,
        identity: Mapping[str, Any],
        witnesses: Witnesses | None = None,
    ) -> None:
        self.folder, self.job, self.label, self.witnesses = folder, job, label, witnesses
        self.stamp: dict[str, Any] = {
            "version": FORMAT_VERSION,
            "label": label,
            "identity": identity,
        }
        self._begun_by: dict[int, int] = {}  # the revision, for each run with a checkpoint

    def results(self) -> list[Result]:
        def read(stored: bytes, path: Path) -> tuple[Any, Result]:
            result = parsed(stored, path)
            if "study" not in result.info:
                raise InputError(
                    f"{path} is a result, but was not stored with the runs of that folder: rename "
                    "it, or move it elsewhere."
                )
            return result.info["study"], result

        return self.read_all("runs-*.npz", read)

    def add(self, result: Result) -> None:
        result.info["study"] = self.stamp
        result.info["revisions"] = [self._revisions(seed) for seed in result.seeds.tolist()]
        result.save(self.folder / f"runs-{result.seeds[0]}-{uuid.uuid4().hex[:8]}.npz")

    def checkpoints(self, pattern: str = "running-*.npz") -> dict[int, Run]:
        """The states of unfinished runs."""

        def read(stored: bytes, path: Path) -> tuple[Any, dict[int, Run]]:
            arrays = arrays_in(stored)
            self.check(stamp := table_in(str(arrays["study"])), path)
            if stamp["version"] < 3 and revision_in(arrays) <= self.job.revision:
                arrays = in_version_3(arrays)
            seeds = arrays["seeds"].tolist()
            runs = as_runs(self.job, arrays, path, self.budget_in(stamp))
            first = arrays.get("first_revisions", [revision_in(arrays)] * len(seeds))
            self._begun_by |= zip(seeds, map(int, first), strict=True)
            return stamp, dict(zip(seeds, runs, strict=True))

        return furthest(self.read_all(pattern, read))

    def budget_in(self, stamp: Mapping[str, Any]) -> int:
        return self.job.budget

    def add_last_states(self, states: Callable[[], Mapping[int, Run]]) -> None:
        """Of finished runs, if they may be given a larger budget later."""

    def checkpoint(self, part: int, states: Mapping[int, Run]) -> None:
        path = self.folder / f"running-{part}.npz"
        if not states:
            path.unlink(missing_ok=True)
        else:
            self.write_states(path, states, np.savez)

    def write_states(self, path: Path, states: Mapping[int, Run], save: Any) -> None:
        arrays = as_arrays(self.job, list(states.values()))
        arrays["first_revisions"] = [self._revisions(seed)[0] for seed in states]
        with files.replacing(path) as file:
            save(file, study=json.dumps(self.stamp), seeds=list(states), **arrays)

    def recognize(
        self, results: Sequence[Result], states: Mapping[int, Run], logged: Sample | None = None
    ) -> None:
        """Raise `Changed` unless the problem still does what it did for the stored runs.

        Calls that were `logged` stand in if a kill came before any witnesses were stored.
        """

        def read(stored: bytes, path: Path) -> tuple[Any, tuple[Any, ...]]:
            arrays = arrays_in(stored)
            self.check(stamp := table_in(str(arrays["study"])), path)
            samples = {
                name: Sample(*(arrays[f"{name} {part}"] for part in Sample._fields))
                for name in arrays["samples"].tolist()
            }
            return stamp, (samples, table_in(str(arrays["args"])) if "args" in arrays else None)

        if self.witnesses is None:
            return
        for samples, arguments in self.read_all(_WITNESSES, read):
            self.witnesses.samples, self.witnesses.unsaved = samples, arguments is None
            if arguments is not None:  # earlier releases stored none
                self.witnesses.arguments = arguments
        if logged is not None and "spread" not in self.witnesses.samples:
            self.witnesses.keep("spread", logged)
        try:
            change = self.witnesses.change(self._bests(results, states))
        except InputError:
            raise
        except Exception as error:
            if not self.witnesses.unsaved:  # a failure may have changed a count in `args`
                with contextlib.suppress(OSError):
                    self.add_witnesses()
            error.add_note(
                f"jecga: this call was to show that the runs in {self.folder} are of the same "
                "problem. They are as they were, and will go on once it works."
            )
            raise
        if change:
            raise Changed(self.refusal(change))

    def watched(self) -> Job:
        """The job as runs must be given it, if they are to be stored here."""
        return self.job if self.witnesses is None else self.witnesses.watched()

    def add_witnesses(self, builder: ResultBuilder | None = None) -> None:
        """Before the runs that they vouch for."""
        if self.witnesses is None:
            return
        self.witnesses.follow(builder)
        if self.witnesses.unsaved:
            samples = self.witnesses.samples
            arrays: dict[str, Any] = {
                f"{name} {part}": array
                for name, sample in samples.items()
                for part, array in sample._asdict().items()
            }
            arrays["args"] = json.dumps(self.witnesses.arguments)
            with files.replacing(self.folder / _WITNESSES) as file:
                np.savez(file, study=json.dumps(self.stamp), samples=list(samples), **arrays)
            self.witnesses.unsaved = False

    def read_all(self, pattern: str, read: Callable[[bytes, Path], tuple[Any, T]]) -> list[T]:
        """`read` gives a file's stamp and its content. Only bytes that do not parse are damage."""
        items = []
        for path in sorted(self.folder.glob(pattern)):
            try:
                stored = path.read_bytes()
            except FileNotFoundError:  # another process has just dealt with it
                continue
            try:
                stamp, item = read(stored, path)
                self.check(stamp, path)
            except Damaged:
                with contextlib.suppress(FileNotFoundError):
                    path.replace(f"{path}.damaged")
                loss = "it is made anew" if path.name == _WITNESSES else "its runs are redone"
                warnings.warn(
                    f"{path} is damaged. It was renamed to *.damaged, and {loss}.", stacklevel=2
                )
            else:
                items.append(item)
        return items

    def check(self, stamp: Mapping[str, Any], path: Path) -> None:
        if with_keys(stamp, "version")["version"] > FORMAT_VERSION:
            raise NewerFormat(f"{path} comes from a newer jecga: upgrade to resume its runs.")
        with_keys(stamp, "label", "identity")
        stored = {"label": stamp["label"], "parallel": None, **stamp["identity"]}
        wanted = {"label": list(self.label), "parallel": None, **self.stamp["identity"]}
        if self.budget_in(stamp) < self.job.budget:
            del stored["budget"]
        # A setting that only a later release knows is no change.
        changes = [
            f"{key} was {stored[key]!r} and is now {value!r}"
            for key, value in wanted.items()
            if stored.get(key, value) != value
        ]
        if changes:
            raise Changed(self.refusal("; ".join(changes)))

    def refusal(self, changes: str) -> str:
        return (
            f"The runs in {self.folder} have other settings: {changes}. They were left as they "
            "are. Change those back, or use another folder."
        )

    def _bests(self, results: Sequence[Result], states: Mapping[int, Run]) -> Sample:
        found: dict[int, tuple[Any, Any, Any]] = {}
        for number, run in states.items():
            history = run.history
            violation = 0 if history.violation is None else history.violation
            found[number] = history.best_point, history.best_value, violation
        for result in results:
            own = zip(result.best_solution, result.best_fitness, result.violation, strict=True)
            found |= zip(result.seeds.tolist(), own, strict=True)
        columns = ([best[part] for best in found.values()] for part in range(3))
        return bests_among(self.job, list(found), *columns)

    def _revisions(self, seed: int) -> list[int]:
        """Those that began the run and that go on with it."""
        return sorted({self._begun_by.get(seed, self.job.revision), self.job.revision})

"""Running what a study still lacks, and writing its outputs when it lacks nothing."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from tqdm import tqdm

from jecga._batch.cache.folder import persistent_cache
from jecga._batch.driver import driving
from jecga._batch.programs.placement import Placement, chunk_width, place
from jecga._batch.progress import progress_bar
from jecga._batch.result_builder import ResultBuilder, describe
from jecga._checks import flag, shown
from jecga._result import gather
from jecga._store import files, locks
from jecga._store.files import PathLike
from jecga._store.run_store import RunStore
from jecga._store.saving import saving
from jecga._user.problem import definition
from jecga.studies._plan import Keys, Plan, read_plan
from jecga.studies._processes import Process, own_devices, share_gpus
from jecga.studies._store import add_bisection, bisections, writing

_OUTPUT_SECONDS = 900  # that another process may take to write the outputs

Findings: TypeAlias = dict[tuple[str, int, str], Any] | None


def run_study(
    study: PathLike | Keys,
    out: PathLike,
    *,
    overrides: Keys | None = None,
    progress: bool | None = None,
    device: Any = None,
    cache: bool = True,
) -> Findings:
    """Run or resume a study, and write `runs.csv`, `report.html` and the rest to `out`.

    The tasks of an `srun` or of a job array share the work, as do processes that have called
    `jax.distributed.initialize()`. The last one to finish writes the outputs.

    Args:
        study: a TOML file, or a mapping with the same keys.
        out: the folder for the runs and the outputs. Processes that share a study must share it.
        overrides: keys that replace the study's own, such as `{"seeds": 5}`.
        progress: show a bar. By default one appears for long work in a terminal or notebook.
        device: as for `run_batch`. By default each problem and algorithm is placed by itself.
        cache: keep compiled programs on disk, in a folder that only you can read.

    Returns:
        For each (problem, dim, algorithm), its `Result`, or its list of `Bisection` in a sizing
        study. None while other processes are still at work.

    Raises:
        InputError: before any run, if the study has a mistake, if `out` holds runs with other
            settings under the same label, or if another study is writing to it.

    Example:
        >>> study = {"problems": ["sphere"], "dims": [2], "algorithms": ["sod"], "seeds": 3}
        >>> result = jecga.studies.run_study(study, "out")["sphere", 2, "sod"]
    """
    folder, cache = files.absolute("out", out), flag("cache", cache)
    return run_share(study, folder, overrides or {}, progress, Process.detected(), device, cache)


def run_share(
    study: Any,
    folder: Path,
    overrides: Keys,
    progress: bool | None,
    process: Process,
    device: Any,
    cache: bool,
    announce: Callable[[list[str]], None] = lambda _: None,
) -> Findings:
    """Do one process's work on a study, and return what `run_study` does.

    `announce` is given the names of the devices before any run begins.
    """
    share_gpus(process)
    with persistent_cache(cache):
        plan, (rank, world_size) = read_plan(study, overrides, folder), process
        # Cells are cut only if there are too few, since whole ones make the widest batches.
        parts = min(math.ceil(world_size / len(plan.cells)), len(plan.seeds))
        runs = plan.sizing.runs if plan.sizing else len(plan.seeds[::parts])
        pieces = []
        for cell in plan.cells:
            placement = place(cell.job, runs, own_devices(process, device))
            pieces += [_Piece(plan, cell, n, plan.seeds[n::parts], placement) for n in range(parts)]
        announce(sorted({str(piece.placement) for piece in pieces}))
        with writing(folder, *process):
            # All stored files are read first, so that a conflict stops the study before any run.
            total = sum(len(piece.missing()) * piece.cell.job.budget for piece in pieces)
            for cell in plan.cells:
                if (states := cell.states()) or _stored(plan, cell):
                    cell.recognize(cell.results(), states)
            if strays := set(folder.glob("results/*/")) - {cell.folder for cell in plan.cells}:
                warnings.warn(
                    f"{folder / 'results'} also holds runs that this study no longer lists. They "
                    f"are kept, but left out of the outputs: {shown({p.name for p in strays})}",
                    stacklevel=3,
                )
            # Its own share first. Then what the others have not reached, from the far end.
            waiting = list(dict.fromkeys(pieces[rank % world_size :: world_size] + pieces[::-1]))
            with progress_bar(progress, total // world_size, plan.title) as bar:
                # Again while any could be taken: the holders of the others may since have died.
                while (held := [p for p in waiting if not p.take(folder, bar)]) != waiting:
                    waiting = held
            refusal = f"Another process has long held the outputs of {folder}: run the study again."
            with locks.locked(folder / "locks" / "outputs", refusal, _OUTPUT_SECONDS):
                return _finish(plan, folder)


@dataclasses.dataclass(eq=False)
class _Piece:
    """What one process works on at a time: all the seeds of a cell, or one part of them."""

    plan: Plan
    cell: RunStore
    part: int
    seeds: list[int]
    placement: Placement

    def missing(self) -> list[int]:
        """Return those of its seeds that have no stored run or bisection."""
        stored = _stored(self.plan, self.cell)
        return [seed for seed in self.seeds if seed not in stored]

    def take(self, folder: Path, bar: tqdm) -> bool:
        """Compute what the piece lacks and return True, or False if another process has it."""
        plan, cell, part, placement = self.plan, self.cell, self.part, self.placement
        path = folder / "locks" / f"{cell.folder.name}.{part}"
        try:
            lock = locks.locked(path, f"{cell.label} is left to another process.")
        except locks.Held as refusal:
            if refusal.only_marked:
                warnings.warn(str(refusal), stacklevel=2)
            return False
        with lock:
            bar.set_description_str(str(cell.label))
            job, missing = cell.job, self.missing()
            if plan.sizing:
                for index in missing:
                    found = plan.sizing.bisect(cell.watched(), index, placement)
                    add_bisection(cell, index, found, describe(job, placement))
                    bar.update(job.budget)
            elif missing:
                # From all its seeds, not those that are left: another width rounds differently.
                width = chunk_width(job, len(self.seeds), placement)
                builder = ResultBuilder(job, np.array(missing), placement)
                with (
                    saving(cell, builder, cell.states(), part, plan.checkpoint_seconds) as save,
                    driving(builder, bar, None if width == 1 else width) as updates,
                ):
                    for _ in updates:
                        save()
        return True


def _stored(plan: Plan, cell: RunStore) -> dict[int, Any]:
    """Return, for each seed that a cell has finished, its bisection or the result that holds it."""
    if plan.sizing:
        return bisections(cell)
    return {seed: result for result in cell.results() for seed in result.seeds.tolist()}


def _finish(plan: Plan, folder: Path) -> Findings:
    """Write the outputs and return each cell's runs, or return None if any are still missing."""
    from jecga.studies._outputs import write_results, write_sizing  # plotting is slow to import

    complete: dict[Any, Any] = {}
    for cell in plan.cells:
        found: list[Any] = list(map(_stored(plan, cell).get, plan.seeds))
        if None in found:
            return None
        naming = definition(cell.job.problem).naming
        complete[cell.label] = (
            found if plan.sizing else gather(list(dict.fromkeys(found)), plan.seeds, naming)
        )
    (write_sizing if plan.sizing else write_results)(plan, complete, folder)
    return complete

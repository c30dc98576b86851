"""Running what a study still lacks, and writing its outputs when nothing is."""

import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np
from tqdm import tqdm

from jecga._batch.cache import persistent_cache
from jecga._batch.driver import driving, progress_bar
from jecga._batch.tally import Tally, describe
from jecga._batch.update import Update
from jecga._files import PathLike
from jecga._result import Result, gather
from jecga._run.engine import Run
from jecga.studies._plan import Label, Plan, read_plan
from jecga.studies._store import Shelf, writing

_FLUSH_SECONDS = 0.5


def run_study(
    study: PathLike | Mapping[str, Any],
    out: PathLike,
    *,
    overrides: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> dict[tuple[str, int, str], Any] | None:
    """Run or resume a study, and write `runs.csv`, `report.html` and the rest to `out`.

    After `jax.distributed.initialize()`, each process takes its share of the seeds, and the last
    one to finish writes the outputs. `out` must then be on a shared file system.

    Args:
        study: a TOML file, or a mapping with the same keys.
        overrides: keys that replace the study's own, such as `{"seeds": 5}`.

    Returns:
        For each (problem, dim, algorithm), its `Result`, or its list of `Bisection` in a sizing
        study. None while other processes are still at work.
    """
    folder = Path(out)
    with persistent_cache():
        plan = read_plan(study, overrides or {})
        process, processes = jax.process_index(), jax.process_count()
        with writing(folder, process, processes):
            shelves = [Shelf(folder, cell) for cell in plan.cells]
            # All stored files are read first, so that a conflict stops the study before any run.
            work = [
                (shelf, _missing(plan, shelf, index, process, processes), shelf.checkpoints())
                for index, shelf in enumerate(shelves)
            ]
            _mention_strays(folder, shelves)
            total = sum(len(missing) * shelf.cell.job.budget for shelf, missing, _ in work)
            with progress_bar(progress, total, plan.title) as bar:
                for shelf, missing, resumed in work:
                    bar.set_description_str(str(shelf.cell.label))
                    if plan.sizing is not None:
                        _bisect(plan, shelf, missing, bar)
                    elif missing:
                        _run(shelf, missing, resumed, process, plan.checkpoint_seconds, bar)
            with filelock.FileLock(folder / "locks" / "outputs"):
                return _finish(plan, shelves, folder)


def _missing(plan: Plan, shelf: Shelf, index: int, process: int, processes: int) -> list[int]:
    """This process's seeds or bisections that are not stored. Shares need no communication."""
    if plan.sizing is None:
        wanted, stored = plan.seeds, _stored_seeds(shelf.results())
    else:
        wanted, stored = list(range(plan.sizing.bisections)), set(shelf.bisections())
    return [
        item for item in wanted[(process + index) % processes :: processes] if item not in stored
    ]


def _stored_seeds(results: list[Result]) -> set[int]:
    return {seed for result in results for seed in result.seeds.tolist()}


def _run(
    shelf: Shelf, seeds: list[int], resumed: dict[int, Run], process: int, pause: float, bar: tqdm
) -> None:
    tally = Tally(shelf.cell.job, np.array(seeds))
    latest: dict[int, Update] = {}  # of each run that is under way
    saved = np.zeros(len(seeds), bool)
    flushed = checkpointed = time.perf_counter()

    def flush() -> None:
        nonlocal flushed
        if (unsaved := tally.finished & ~saved).any():
            result = tally.result(unsaved)
            result.info["seconds"] = time.perf_counter() - flushed
            shelf.add(result)
            saved[unsaved], flushed = True, time.perf_counter()

    def checkpoint() -> None:
        flush()
        states = {row: resumed[seed] for row, seed in enumerate(seeds) if seed in resumed}
        for update in {id(update): update for update in latest.values()}.values():
            states |= {
                row: run for row, run in update.states().items() if latest.get(row) is update
            }
        shelf.checkpoint(
            process, {seeds[row]: run for row, run in states.items() if not saved[row]}
        )

    try:
        with driving(tally, bar, resumed=resumed) as updates:
            for update in updates:
                for row in update.rows.tolist():
                    latest[row] = update
                    if tally.finished[row]:
                        del latest[row]
                if time.perf_counter() - checkpointed > pause:
                    checkpoint()
                    checkpointed = time.perf_counter()
                elif time.perf_counter() - flushed > _FLUSH_SECONDS:
                    flush()
    finally:
        checkpoint()


def _bisect(plan: Plan, shelf: Shelf, indices: list[int], bar: tqdm) -> None:
    assert plan.sizing is not None
    job = shelf.cell.job
    for index in indices:
        found = plan.sizing.bisect(job.problem, job.algorithm, job.target, index, job.precision)
        shelf.add_bisection(index, found, describe(job))
        bar.update(job.budget)


def _finish(plan: Plan, shelves: list[Shelf], folder: Path) -> dict[Any, Any] | None:
    from jecga.studies import _outputs  # plotting is slow to import

    complete: dict[Label, Any] = {}
    for shelf in shelves:
        if plan.sizing is None:
            results = shelf.results()
            if _stored_seeds(results).issuperset(plan.seeds):
                complete[shelf.cell.label] = gather(results, plan.seeds)
        else:
            stored, wanted = shelf.bisections(), range(plan.sizing.bisections)
            if all(index in stored for index in wanted):
                complete[shelf.cell.label] = [stored[index] for index in wanted]
    if len(complete) < len(shelves):
        return None
    write = _outputs.write_results if plan.sizing is None else _outputs.write_sizing
    write(plan, complete, folder)
    return complete


def _mention_strays(folder: Path, shelves: list[Shelf]) -> None:
    strays = set(folder.glob("results/*/")) - {shelf.folder for shelf in shelves}
    if strays:
        names = sorted(path.name for path in strays)
        warnings.warn(
            f"{folder / 'results'} also holds runs that this study no longer lists. They are kept, "
            f"but left out of the outputs: {', '.join(names[:5])}{', ...' * (len(names) > 5)}",
            stacklevel=3,
        )

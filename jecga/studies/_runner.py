"""Running what a study still lacks, and writing its outputs when nothing is."""

import contextlib
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from jecga import _checks
from jecga._batch.cache.folder import persistent_cache
from jecga._batch.driver import driving
from jecga._batch.programs.placement import Placement, chunk_width, place
from jecga._batch.progress import progress_bar
from jecga._batch.result_builder import ResultBuilder, describe
from jecga._result import Result, gather, keep_naming
from jecga._store import files, locks
from jecga._store.checkpointer import Checkpointer
from jecga._store.files import PathLike
from jecga._user.problem import definition
from jecga.studies._plan import Label, Plan, read_plan
from jecga.studies._store import CellShelf, writing
from jecga.studies._team import Team, own_devices, share_gpus

_OUTPUT_SECONDS = 900  # that another process may take to write the outputs


class _Piece(NamedTuple):
    """What one process works on at a time: a cell, or a part of one."""

    store: CellShelf
    part: int
    items: list[int]  # seeds, or the numbers of bisections
    placement: Placement


def run_study(
    study: PathLike | Mapping[str, Any],
    out: PathLike,
    *,
    overrides: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    device: Any = None,
    cache: bool = True,
) -> dict[tuple[str, int, str], Any] | None:
    """Run or resume a study, and write `runs.csv`, `report.html` and the rest to `out`.

    The tasks of an `srun` or of a job array share the work, as do processes that have called
    `jax.distributed.initialize()`. The last one to finish writes the outputs. `out` must then be
    on a shared file system.

    Args:
        study: a TOML file, or a mapping with the same keys.
        overrides: keys that replace the study's own, such as `{"seeds": 5}`.
        device: as for `run_batch`. By default each problem and algorithm is placed by itself.
        cache: keep compiled programs on disk, in a folder that only you can read.

    Returns:
        For each (problem, dim, algorithm), its `Result`, or its list of `Bisection` in a sizing
        study. None while other processes are still at work.
    """
    folder, cache = files.absolute("out", out), _checks.flag("cache", cache)
    return run_share(study, folder, overrides or {}, progress, Team.detected(), device, cache)


def run_share(
    study: Any,
    folder: Path,
    overrides: Mapping[str, Any],
    progress: bool | None,
    team: Team,
    device: Any,
    cache: bool,
    announce: Callable[[list[str]], None] = lambda _: None,
) -> dict[tuple[str, int, str], Any] | None:
    """`announce` is told where the runs will be, before any begins."""
    share_gpus(team)
    with persistent_cache(cache):
        plan = read_plan(study, overrides)
        items = plan.seeds if plan.sizing is None else list(range(plan.sizing.bisections))
        parts, request = team.parts(len(plan.cells), len(items)), own_devices(team, device)
        runs = -(-len(items) // parts) if plan.sizing is None else plan.sizing.runs
        placements = [place(cell.job, runs, request) for cell in plan.cells]
        announce(sorted({str(placement) for placement in placements}))
        with writing(folder, *team):
            shelves = [CellShelf(folder, cell) for cell in plan.cells]
            pieces = [
                _Piece(store, part, items[part::parts], placement)
                for store, placement in zip(shelves, placements, strict=True)
                for part in range(parts)
            ]
            # All stored files are read first, so that a conflict stops the study before any run.
            total = sum(len(_missing(plan, piece)) * piece.store.job.budget for piece in pieces)
            for store in shelves:
                _recognize(store)
            _mention_strays(folder, shelves)
            waiting = [pieces[index] for index in team.order(len(pieces))]
            with progress_bar(progress, total // team.processes, plan.title) as bar:
                _work_through(plan, waiting, folder, bar)
            refusal = (
                f"Another process has held the outputs of {folder} for too long: run it again."
            )
            with locks.locked(folder / "locks" / "outputs", refusal, _OUTPUT_SECONDS):
                return _finish(plan, shelves, folder)


def _recognize(store: CellShelf) -> None:
    states = store.checkpoints()
    if store.witnesses is not None and ((runs := store.results()) or states or store.bisections()):
        store.recognize(runs, states)


def _work_through(plan: Plan, waiting: list[_Piece], folder: Path, bar: tqdm) -> None:
    """Again while any could be taken: the holders of the others may since have died."""
    while True:
        held = [piece for piece in waiting if not _took(plan, piece, folder, bar)]
        if len(held) == len(waiting):
            return
        waiting = held


def _took(plan: Plan, piece: _Piece, folder: Path, bar: tqdm) -> bool:
    """Do what it lacks, unless another process is at it."""
    lock = folder / "locks" / f"{piece.store.folder.name}.{piece.part}"
    with contextlib.ExitStack() as held:
        try:
            held.enter_context(
                locks.locked(lock, f"{piece.store.label} is left to another process.")
            )
        except locks.Held as refusal:
            if refusal.only_marked:
                warnings.warn(str(refusal), stacklevel=2)
            return False
        bar.set_description_str(str(piece.store.label))
        missing = _missing(plan, piece)
        if plan.sizing is not None:
            _bisect(plan, piece, missing, bar)
        elif missing:
            _run(piece, np.array(missing), plan.checkpoint_seconds, bar)
    return True


def _missing(plan: Plan, piece: _Piece) -> list[int]:
    store = piece.store
    stored = _stored_seeds(store.results()) if plan.sizing is None else set(store.bisections())
    return [item for item in piece.items if item not in stored]


def _stored_seeds(results: list[Result]) -> set[int]:
    return {seed for result in results for seed in result.seeds.tolist()}


def _run(piece: _Piece, seeds: np.ndarray, pause: float, bar: tqdm) -> None:
    job = piece.store.job
    # From all its seeds, and not those that are left: another width would round differently.
    width = chunk_width(job, len(piece.items), piece.placement)
    builder = ResultBuilder(job, seeds, piece.placement)
    checkpointer = Checkpointer(piece.store, builder, seeds, piece.part, pause)
    with (
        checkpointer.saving_at_the_end(),
        driving(builder, bar, None if width == 1 else width, checkpointer=checkpointer) as updates,
    ):
        for _ in updates:
            pass


def _bisect(plan: Plan, piece: _Piece, indices: list[int], bar: tqdm) -> None:
    assert plan.sizing is not None
    for index in indices:
        job, placement = piece.store.watched(), piece.placement
        found = plan.sizing.bisect(job, index, placement)
        piece.store.add_bisection(index, found, describe(job, placement))
        bar.update(job.budget)


def _finish(plan: Plan, shelves: list[CellShelf], folder: Path) -> dict[Any, Any] | None:
    from jecga.studies import _outputs  # plotting is slow to import

    complete: dict[Label, Any] = {}
    for store in shelves:
        if plan.sizing is None:
            results = store.results()
            if _stored_seeds(results).issuperset(plan.seeds):
                complete[store.label] = keep_naming(
                    gather(results, plan.seeds), definition(store.job.problem).naming
                )
        else:
            stored, wanted = store.bisections(), range(plan.sizing.bisections)
            if all(index in stored for index in wanted):
                complete[store.label] = [stored[index] for index in wanted]
    if len(complete) < len(shelves):
        return None
    write = _outputs.write_results if plan.sizing is None else _outputs.write_sizing
    write(plan, complete, folder)
    return complete


def _mention_strays(folder: Path, shelves: list[CellShelf]) -> None:
    strays = set(folder.glob("results/*/")) - {store.folder for store in shelves}
    if strays:
        names = sorted(path.name for path in strays)
        warnings.warn(
            f"{folder / 'results'} also holds runs that this study no longer lists. They are kept, "
            f"but left out of the outputs: {', '.join(names[:5])}{', ...' * (len(names) > 5)}",
            stacklevel=3,
        )

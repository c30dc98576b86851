"""Which of several processes this is. They share a folder, and never talk to each other."""

import glob
import os
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax

from jecga._batch.devices import Request, requested
from jecga._host.calls.forks import jax_has_started

T = TypeVar("T")

_DEALT = "JECGA_GPUS_BEFORE_DEALING"  # so that a second study, or a child, does not deal again
_CARD_FILES = "/dev/nvidia[0-9]*"
_MEMORY_LIMITS = "XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION"  # JAX refuses both
_USUAL_MEMORY = 0.75


class Team(NamedTuple):
    process: int = 0
    processes: int = 1

    @classmethod
    def detected(cls) -> "Team":
        """From SLURM's tasks and job arrays, or from JAX if the user has joined a cluster."""
        if jax.distributed.is_initialized():
            return cls(jax.process_index(), jax.process_count())
        tasks = _number("SLURM_STEP_NUM_TASKS", 1)
        task = _number("SLURM_PROCID", 0) if tasks > 1 else 0
        # Indices may have gaps. That only shifts the cell with which a process starts.
        job = _number("SLURM_ARRAY_TASK_ID", 0)
        return cls(job * tasks + task, _number("SLURM_ARRAY_TASK_COUNT", 1) * tasks)

    def parts(self, cells: int, items: int) -> int:
        """Into how many each cell is cut: whole cells make the widest batches."""
        return min(-(-self.processes // cells), items)

    def order(self, count: int) -> list[int]:
        """Its own share first. Then it takes what the others have not reached, from the far end."""
        own = range(self.process % self.processes, count, self.processes)
        return [*own, *(index for index in reversed(range(count)) if index not in own)]


def share_gpus(team: Team) -> None:
    """Hides the other processes' GPUs, and limits the memory of one that several must share.

    JAX reads both settings when it starts, and would take 75% of each card that it uses.
    """
    if _DEALT in os.environ or jax_has_started():
        return
    present = ",".join(str(number) for number, _ in enumerate(glob.glob(_CARD_FILES)))
    listed = os.environ.get("CUDA_VISIBLE_DEVICES", present)
    visible = listed.split(",")  # cards that cannot be counted are taken for one
    own, sharers = _deal(team, visible)
    if len(own) < len(visible):
        os.environ.update({"CUDA_VISIBLE_DEVICES": ",".join(own), _DEALT: listed})
    if sharers > 1 and os.environ.keys().isdisjoint(_MEMORY_LIMITS):
        os.environ[_MEMORY_LIMITS[0]] = f"{_USUAL_MEMORY / sharers:.4f}"


def own_devices(team: Team, device: Any) -> Request:
    """Checks `device`. Of GPUs that could not be hidden in time, a process uses only its own."""
    request, named = requested(device), device is None or isinstance(device, str)
    if named and request.devices[0].platform == "gpu" and _DEALT not in os.environ:
        return request._replace(devices=tuple(_deal(team, request.devices)[0]))
    return request


def _deal(team: Team, visible: Sequence[T]) -> tuple[Sequence[T], int]:
    """Returns this process's GPUs, and how many processes use each of them.

    SLURM says which tasks share a node, and a task keeps the GPUs that it bound to it. Processes
    that were numbered by hand are taken to share one machine.
    """
    place, neighbours = team
    if team.processes == 1 or jax.distributed.is_initialized() or Team.detected().processes > 1:
        place = _number("SLURM_LOCALID", 0)
        neighbours = len(os.environ.get("SLURM_GTIDS", "").split(","))
        if _gpus_are_bound():
            sharers = -(-neighbours // max(1, _number("SLURM_GPUS_ON_NODE", neighbours)))
            return visible, _number("SLURM_NTASKS_PER_GPU", sharers)
    first = place % len(visible)
    return visible[first::neighbours], len(range(first, neighbours, len(visible)))


def _gpus_are_bound() -> bool:
    """--gres=gpu:N, --gpus and --gpus-per-node bind none, and a count for each task implies it."""

    def setting(name: str) -> str:
        return os.environ.get(f"SLURM_{name}", "")

    if binding := setting("GPU_BIND") or setting("TRES_BIND").partition("gpu")[2]:
        return "none" not in binding
    return bool(
        setting("GPUS_PER_TASK") or setting("NTASKS_PER_GPU") or "gpu" in setting("TRES_PER_TASK")
    )


def _number(name: str, default: int) -> int:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else default

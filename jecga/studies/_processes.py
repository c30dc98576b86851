"""Which of a study's processes this is, and which GPUs are its own.

The processes share a folder, and never talk to each other.
"""

import glob
import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from jecga._batch.devices import Request, requested
from jecga._host.calls.forks import jax_has_started

_DEALT = "JECGA_GPUS_BEFORE_DEALING"  # so that a second study, or a child, does not deal again
_CARD_FILES = "/dev/nvidia[0-9]*"
_MEMORY_LIMITS = "XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION"  # JAX refuses both
_USUAL_MEMORY = 0.75


class Process(NamedTuple):
    """One of the `world_size` processes that share a study, which is known by its `rank`."""

    rank: int
    world_size: int

    @classmethod
    def detected(cls) -> "Process":
        """Return this process as JAX's cluster numbers it, or else SLURM's tasks and arrays."""
        if jax.distributed.is_initialized():
            return cls(jax.process_index(), jax.process_count())
        tasks = int(_slurm("STEP_NUM_TASKS") or 1)
        # An array's indices may have gaps. That only shifts the cell with which a process starts.
        rank = int(_slurm("ARRAY_TASK_ID") or 0) * tasks + int(_slurm("PROCID") or 0) % tasks
        return cls(rank, int(_slurm("ARRAY_TASK_COUNT") or 1) * tasks)


def share_gpus(process: Process) -> None:
    """Hide the other processes' GPUs, and limit the memory of one that several must share.

    JAX reads both settings when it starts, and would take 75% of each card that it uses.
    """
    if _DEALT in os.environ or jax_has_started():
        return
    present = ",".join(map(str, range(len(glob.glob(_CARD_FILES)))))
    listed = os.getenv("CUDA_VISIBLE_DEVICES", present)
    visible = listed.split(",")  # cards that cannot be counted are taken for one
    own, sharers = _deal(process, visible)
    if own != visible:
        os.environ.update({"CUDA_VISIBLE_DEVICES": ",".join(own), _DEALT: listed})
    if sharers > 1 and os.environ.keys().isdisjoint(_MEMORY_LIMITS):
        os.environ[_MEMORY_LIMITS[0]] = f"{_USUAL_MEMORY / sharers:.4f}"


def own_devices(process: Process, device: Any) -> Request:
    """Return the devices that the user's `device=` asks for, less other processes' GPUs."""
    request = requested(device)
    hidden_or_chosen = _DEALT in os.environ or not isinstance(device, str | None)
    if hidden_or_chosen or request.devices[0].platform != "gpu":
        return request
    return request._replace(devices=_deal(process, request.devices)[0])


def _deal(process: Process, visible: Sequence[Any]) -> tuple[Any, int]:
    """Return this process's share of the visible GPUs, and how many processes use each of them.

    SLURM says which tasks share a node, and a task keeps the GPUs that it bound to it. Processes
    that were numbered by hand are taken to share one machine.
    """
    local_rank, neighbours = process
    if neighbours == 1 or Process.detected().world_size > 1:
        local_rank, neighbours = int(_slurm("LOCALID") or 0), len(_slurm("GTIDS").split(","))
        if _gpus_are_bound():
            sharers = math.ceil(neighbours / (int(_slurm("GPUS_ON_NODE") or 0) or neighbours))
            return visible, int(_slurm("NTASKS_PER_GPU") or sharers)
    first = local_rank % len(visible)
    return visible[first::neighbours], len(range(first, neighbours, len(visible)))


def _gpus_are_bound() -> bool:
    """Tell whether SLURM has bound GPUs to this task, as a count for each task implies.

    --gres=gpu:N, --gpus and --gpus-per-node bind none.
    """
    if binding := _slurm("GPU_BIND") or _slurm("TRES_BIND").partition("gpu")[2]:
        return "none" not in binding
    return "gpu" in _slurm("TRES_PER_TASK") or any(map(_slurm, ["GPUS_PER_TASK", "NTASKS_PER_GPU"]))


def _slurm(name: str) -> str:
    """Return the environment variable SLURM_<name>, or "" if it is not set."""
    return os.getenv(f"SLURM_{name}", "")

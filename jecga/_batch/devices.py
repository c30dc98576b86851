"""What the local devices can take: how wide a chunk of runs, and how many chunks at once."""

import functools
import math
import os
from typing import Any

import jax
from jaxlib import xla_client

from jecga._batch import programs
from jecga._batch.cache import trace_folder
from jecga._batch.job import Job

_PROBE_WIDTH = 8
_MEMORY_SHARE = 0.6
_ASSUMED_MEMORY = 4 << 30  # for a device that does not report its own


def memory_needed(job: Job) -> tuple[int, int]:
    """Bytes for what all runs share, and for each run: by the compiler's analysis of a few."""
    with job.scope():
        arguments = programs.advance_arguments(job, _PROBE_WIDTH)
        program = programs.advance_program(job, trace_folder.get(), arguments)
        usage = program.lower(*arguments).compile().memory_analysis()
        shared = sum(
            math.prod(t.shape) * t.dtype.itemsize
            for t in map(jax.typeof, jax.tree.leaves(job.task))
        )
    # The states before a segment and after it, those of newcomers, and those being reported.
    states = 4 * usage.output_size_in_bytes
    return shared, (usage.temp_size_in_bytes + states) // _PROBE_WIDTH + 1


def chunk_width(job: Job, runs: int, devices: list[Any]) -> int:
    """On a CPU one run, which takes only its own branches. Elsewhere, all that memory holds."""
    if devices[0].platform == "cpu" or runs <= len(devices):
        return 1
    memory = (devices[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)
    shared, each = memory_needed(job)
    fitting = max(1, int(_MEMORY_SHARE * (memory - shared)) // each)
    share = -(-runs // len(devices))
    # Powers of two, so that a slightly different number of seeds compiles nothing.
    return min(1 << (share - 1).bit_length(), 1 << (fitting.bit_length() - 1))


def worker_count(devices: list[Any]) -> int:
    if devices[0].platform != "cpu":
        return len(devices)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


@functools.cache
def host_device() -> Any:
    """Where the runs of a Python objective step: on a CPU, and in the caller's own thread.

    JAX hands every call to another thread, and waking that one costs more than a step. Its switch
    for this is global, so this is a client of our own.
    """
    try:
        client: Any = xla_client.make_cpu_client(asynchronous=False)
        return client.local_devices()[0]
    except (AttributeError, TypeError):  # jaxlib does not promise this function
        return jax.local_devices()[0]


def describe_devices(on_host: bool = False) -> str:
    devices = [host_device()] if on_host else jax.local_devices()
    if devices[0].platform == "cpu":
        cores = worker_count(devices)
        return f"cpu ({cores} core{'s' * (cores > 1)})"
    return f"{devices[0].platform} ({len(devices)} x {devices[0].device_kind})"

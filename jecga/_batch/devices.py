"""What the local devices can take: how wide a chunk of runs, and how many chunks at once."""

import os
from typing import Any

import jax

from jecga._batch.job import Job
from jecga._batch.programs import advance_arguments, advance_program

_PROBE_WIDTH = 8
_MEMORY_SHARE = 0.6
_ASSUMED_MEMORY = 4 << 30  # for a device that does not report its own


def bytes_per_run(job: Job) -> int:
    """From the compiler's own analysis of a narrow chunk."""
    with job.scope():
        lowered = advance_program().lower(*advance_arguments(job, _PROBE_WIDTH))
    usage = lowered.compile().memory_analysis()
    assert usage is not None
    # Twice the states: one chunk runs while the next waits.
    states = 2 * (usage.argument_size_in_bytes + usage.output_size_in_bytes)
    return (usage.temp_size_in_bytes + states) // _PROBE_WIDTH + 1


def chunk_width(job: Job, runs: int, devices: list[Any]) -> int:
    """On a CPU one run, which waits for no other. Elsewhere, all that memory holds."""
    if devices[0].platform == "cpu":
        return 1
    memory = (devices[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)
    fitting = max(1, int(_MEMORY_SHARE * memory) // bytes_per_run(job))
    share = -(-runs // len(devices))
    # Powers of two, so that a slightly different number of seeds compiles nothing.
    return min(1 << (share - 1).bit_length(), 1 << (fitting.bit_length() - 1))


def worker_count(devices: list[Any]) -> int:
    if devices[0].platform != "cpu":
        return len(devices)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def describe_devices() -> str:
    devices = jax.local_devices()
    if devices[0].platform == "cpu":
        cores = worker_count(devices)
        return f"cpu ({cores} core{'s' * (cores > 1)})"
    return f"{devices[0].platform} ({len(devices)} x {devices[0].device_kind})"

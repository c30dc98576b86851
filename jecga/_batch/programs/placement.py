"""Where a batch runs, in which shape of program, and how wide. docs/gpu.md has the rule."""

import math
from typing import Any, NamedTuple

from jecga._algorithms.papers.ecga import ECGA
from jecga._algorithms.portfolio.algorithm import Auto
from jecga._algorithms.portfolio.parallel import ParallelAuto
from jecga._batch import devices
from jecga._batch.cache.folder import trace_folder
from jecga._batch.devices import Request
from jecga._batch.job import Job
from jecga._batch.programs import compiling
from jecga._batch.programs.cost import Cost, cost_of, lowers_for
from jecga._batch.progress import say_once
from jecga._checks import InputError
from jecga._host.calls.cores import cores
from jecga._host.calls.forks import note_start_of_jax
from jecga._run.stepping import Style

# Measured on a CPU core: its rate, and a search's own work for each variable of a point.
_OPERATIONS_PER_MICROSECOND, _OWN_OPERATIONS = 4000, 100
# Microseconds on a GPU at any width, estimated from the launches, in the GPU's favour.
_GENERATION, _SIMPLEX_POINT, _AUTO_POINT, _PARALLEL_STEP = 1000, 40, 70, 1000

# Handing a run to a thread costs as much as some thousand cheap evaluations.
_SHORT_BUDGET, _MANY_RUNS, _LIGHT_BYTES = 20_000, 512, 1 << 20
SEQUENTIAL_LANES = 64

_PROBE_WIDTH = 8
_MEMORY_SHARE = 0.6
_ASSUMED_MEMORY = 4 << 30  # for a device that does not report its own


class Placement(NamedTuple):
    """The devices that a batch runs on, and the shape of program that they get."""

    devices: tuple[Any, ...]
    style: Style = Style.CPU

    @property
    def workers(self) -> int:
        """Return how many chunks advance at once."""
        return cores() if self.style is Style.CPU else len(self.devices)

    def __str__(self) -> str:
        """Name the devices, as a result's `info` and the command line do."""
        first, count = self.devices[0], cores()
        if first.platform != "cpu":
            return f"{first.platform} ({len(self.devices)} x {first.device_kind})"
        forced = "" if self.style is Style.CPU else ", stepping as a GPU would"
        return f"cpu ({count} core{'s' * (count > 1)}{forced})"


def place(job: Job, runs: int, request: Request | None = None) -> Placement:
    """Decide where so many runs of the job go, within what the user's `device=` requests."""
    note_start_of_jax()
    if job.on_host:
        if request is not None and request.given and request.gpu_step:
            raise InputError(
                f"{job.problem.name} is a Python objective, whose runs always step on the CPU: "
                "leave device out, or write it in jax.numpy and give it to jecga.Problem."
            )
        return Placement((devices.host_device(),))
    request = (request or devices.requested()).for_precision(job.precision)
    if not request.gpu_step:
        if not request.binding:
            devices.mention_unused_gpu()
        return Placement(request.devices)
    cpu = devices.devices_of("cpu")
    cost = cost_of(job, (cpu or request.devices)[0])
    if cpu and cost.portable and not request.given:
        platform = devices.lowering_platform(request.devices[0])
        wanted = request.binding or _gpu_may_win(job, runs, cost)
        if not (wanted and lowers_for(job, platform, cpu[0])):
            return Placement(cpu)
    if isinstance(job.algorithm, Auto) and request.devices[0].platform == "gpu":
        say_once(
            "auto asks for few points at a time. On a GPU, algorithm=jecga.preset('auto', "
            "parallel=128), or --set parallel=128, takes far fewer steps."
        )
    return Placement(request.devices, Style.GPU_PADDED if cost.cheap else Style.GPU_PACKED)


def _gpu_may_win(job: Job, runs: int, cost: Cost) -> bool:
    """Tell whether a GPU may take less time than the CPU to get all runs an evaluation further."""
    runs = 1 if job.calls_back else runs  # a host callback takes as long on either
    operations = cost.operations + _OWN_OPERATIONS * job.problem.dim
    on_cpu = math.ceil(runs / cores()) * operations / _OPERATIONS_PER_MICROSECOND
    if isinstance(algorithm := job.algorithm, ParallelAuto):
        return on_cpu > _PARALLEL_STEP / algorithm.parallel
    if not isinstance(algorithm, ECGA):
        return on_cpu > _AUTO_POINT
    polish = _SIMPLEX_POINT * algorithm.polish_share * (algorithm.local_search is not None)
    return on_cpu > _GENERATION / algorithm.evolution.population_size + polish


def is_sequential(job: Job, runs: int, placement: Placement) -> bool:
    """Tell whether a CPU's chunks should hold many runs that advance one after another.

    That is for many short runs, whose own data are so small that each core may hold copies.
    """
    light = job.data is None or compiling.bytes_in(job.data.mapped) <= _LIGHT_BYTES * runs
    return (
        placement.style is Style.CPU
        and job.budget <= _SHORT_BUDGET
        and runs >= _MANY_RUNS
        and light
    )


def chunk_width(job: Job, runs: int, placement: Placement) -> int:
    """Return how many runs advance together: one on a CPU, and on a GPU all that memory holds.

    A lone run takes only its own branches, where a `vmap` computes those of every lane.
    """
    if placement.style is Style.CPU or runs <= len(placement.devices):
        return 1
    memory = min(
        (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)
        for device in placement.devices
    )
    shared, each = memory_needed(job, placement)
    fitting = max(1, int(_MEMORY_SHARE * (memory - shared)) // each)
    share = -(-runs // len(placement.devices))
    # Powers of two, so that a slightly different number of seeds compiles nothing.
    return min(1 << (share - 1).bit_length(), 1 << (fitting.bit_length() - 1))


def memory_needed(job: Job, placement: Placement) -> tuple[int, int]:
    """Return the bytes for what all runs share, and for each run, by compiling for a few."""
    device = placement.devices[0]
    with job.scope():
        arguments = compiling.advance_arguments(job, _PROBE_WIDTH, device)
        program = compiling.advance_program(
            job, placement.style, device, trace_folder.get(), arguments
        )
        usage = program.lower(*arguments).compile().memory_analysis()
    _, task, *_, data_sets = arguments
    # The states before a segment and after it, those of newcomers, and those being reported.
    states = 4 * usage.output_size_in_bytes
    # A refill's data sets arrive before the old ones are freed.
    data = 2 * compiling.bytes_in(data_sets)
    return compiling.bytes_in(task), (usage.temp_size_in_bytes + states + data) // _PROBE_WIDTH + 1

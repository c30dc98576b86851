"""Stepping a chunk of runs until it pauses: which phase runs next, and for how long.

Which lanes step, and in which tiles, depends on the chunk alone. So pausing changes no result.
"""

import contextlib
import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jecga._kernels.fuse import one_kernel, without_kernels
from jecga._kernels.lapack import without_deadlocks
from jecga._kernels.order import argmax
from jecga._kernels.packing import Packing
from jecga._kernels.shapes import BoolScalar, IntScalar
from jecga._kernels.target import for_gpu, tracing_for
from jecga._run.algorithm import Algorithm
from jecga._run.steps import Chunk, Stepper, waiting_in
from jecga._run.task import Task
from jecga._user.functions import PointFunction

_LARGEST_PACKED = 160  # so that a run's history is, and its population is not


class Style(enum.Enum):
    """The shape of a program. Rounding aside, a seed gives the same run in each."""

    CPU = enum.auto()
    GPU_PACKED = enum.auto()  # for an objective that is heavy, or whose cost is unknown
    GPU_PADDED = enum.auto()


class Pause(NamedTuple):
    """When `advance` is to hand its chunk back, at the latest."""

    evaluations: IntScalar  # once any run has spent so many more
    live: IntScalar  # or once no more than so many are unfinished


@without_deadlocks
def advance(
    style: Style,
    objective: PointFunction,
    repair: PointFunction | None,
    algorithm: Algorithm,
    task: Task,
    chunk: Chunk,
    pause: Pause,
    data: Any = None,
) -> Chunk:
    """Step a chunk of runs of a JAX objective until the `pause`, and return it.

    `data` is the half of the args that has an entry for each lane.
    """
    stepper, phases = Stepper(objective, repair, algorithm, task, data), algorithm.phases()
    # A lone run skips `vmap`: that traces faster, takes real branches and needs no gathers.
    if alone := len(chunk.runs.steps) == 1:
        runs, own = jax.tree.map(lambda leaf: leaf[0], (chunk.runs, data))
        stepper, chunk = stepper.of_lane(own), chunk._replace(runs=runs)
    step, blocks = stepper.alone if alone else stepper.packed, [1] * len(phases)
    if style is Style.GPU_PADDED or (alone and phases[0].full):
        step, blocks = stepper.padded, [phase.block for phase in phases]
    work, gpu = functools.partial(_to_the_pause, step, blocks, chunk, pause), style is not Style.CPU
    with tracing_for(gpu), without_kernels() if gpu else contextlib.nullcontext():
        # Beside a tiny objective, crossing between kernels would be half of the time.
        ended = one_kernel(work) if alone and stepper.tiny else work()
    return ended._replace(runs=jax.tree.map(lambda x: x[None], ended.runs)) if alone else ended


def advance_sequentially(style: Style, *arguments: Any) -> Chunk:
    """Do as `advance` does, with the same arguments, but for one lane after another."""
    *shared, chunk, pause, data = arguments

    def lone(lane: tuple[Any, Any]) -> Any:
        runs, own = jax.tree.map(lambda leaf: leaf[None], lane)
        ended = advance(style, *(*shared, chunk._replace(runs=runs), pause, own))
        return jax.tree.map(lambda leaf: leaf[0], ended.runs)

    return chunk._replace(runs=lax.map(lone, (chunk.runs, data)))


def _to_the_pause(
    step: Callable[[int, Chunk], Chunk], blocks: list[int], chunk: Chunk, pause: Pause
) -> Chunk:
    """Repeat `step` until the pause, each phase for as long as most lanes wait in it.

    `blocks` has for each phase the number of steps that are taken at a stretch.
    """
    phases, started = range(len(blocks)), chunk.runs.history.evaluations
    pack, unpack = _loop_carry(chunk)

    def going(carry: Any) -> BoolScalar:
        """Tell whether the pause is still ahead."""
        runs = unpack(carry).runs
        spent = jnp.max(runs.history.evaluations - started)
        return (jnp.sum(~runs.finished) > pause.live) & (spent < pause.evaluations)

    def is_due(phase: int, carry: Any) -> BoolScalar:
        """Tell whether this phase is to take the next block of steps."""
        runs = unpack(carry).runs
        if not started.ndim:
            return going(carry) & (runs.state.phase == phase)
        lanes = jnp.stack([waiting_in(other, runs).sum() for other in phases])
        return going(carry) & (argmax(lanes) == phase)

    def block(phase: int, carry: Any) -> Any:
        """Take one block of steps of a phase."""

        def once(_: Any, carry: Any) -> Any:
            return pack(step(phase, unpack(carry)))

        # A GPU runs a loop of a fixed length without asking the host.
        return lax.fori_loop(0, blocks[phase], once, carry) if blocks[phase] > 1 else once(0, carry)

    def each_phase(carry: Any) -> Any:
        """Give each phase a turn, for as long as it is due."""
        for phase in phases:
            due = functools.partial(is_due, phase)
            carry = lax.while_loop(due, functools.partial(block, phase), carry)
        return carry

    # Phases that step in blocks run seldom and long, so the caller can begin each round.
    if all(length > 1 for length in blocks[1:]):
        return unpack(each_phase(pack(chunk)))
    return unpack(lax.while_loop(going, each_phase, pack(chunk)))


def _loop_carry(chunk: Chunk) -> tuple[Callable[[Chunk], Any], Callable[[Any], Chunk]]:
    """Return functions to and from the form in which loops carry a chunk.

    For a GPU its small arrays are packed into one, since XLA would copy each by itself.
    """
    if not for_gpu():
        return lambda chunk: chunk, lambda carry: carry
    wide = chunk.runs.steps.ndim > 0
    run = jax.tree.map(lambda leaf: leaf[0], chunk.runs) if wide else chunk.runs
    packing = Packing.of(run, _LARGEST_PACKED)
    pack = jax.vmap(packing.pack) if wide else packing.pack
    return (
        lambda chunk: (pack(chunk.runs), chunk.spare),
        lambda carry: Chunk(packing.unpack(carry[0]), carry[1]),
    )

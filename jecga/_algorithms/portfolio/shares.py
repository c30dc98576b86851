"""The arms of a run of many variables, and the weight that each has while it gains nothing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jecga._algorithms.linkage.bisection import BisectionGrouping
from jecga._algorithms.protocol import Search
from jecga._algorithms.searches.contexts import BlockContext
from jecga._algorithms.searches.coordinate import CoordinateSearch
from jecga._algorithms.searches.initial_design import InitialDesign
from jecga._algorithms.searches.lbfgs import Lbfgs
from jecga._algorithms.searches.ma_es.blocks import BlockMaEs
from jecga._algorithms.searches.ma_es.lm_ma_es import LmMaEs
from jecga._algorithms.searches.ma_es.restarts import BlockRestarts
from jecga._algorithms.searches.sqp import SqpSearch
from jecga._algorithms.searches.transfers import Transfers
from jecga._kernels.shapes import BoolScalar

_TRIAL = 0.1  # of its share: what an arm gets without gains, to show whether it would have some

Stalled = BoolScalar  # no arm is gaining much


class SlicedArm(NamedTuple):
    """A search that takes time slices, with the weight that it has while it gains nothing."""

    name: str
    search: type[Search[Any]]
    weight: Callable[[BlockContext, Stalled], Array | float]
    local: bool = False  # it refines, and gets a time slice before any arm has its second
    # Its trials each change a few variables, and it suggests all changes that gained at once.
    suggests: bool = False
    with_noise: bool = False  # it only ranks a population, which is all that works then
    fill: float = 0  # with `parallel`, each arm has one slot


def _local(multiple: float) -> Callable[[BlockContext, Stalled], Array]:
    """Return a weight that is always this multiple of `local_share`."""
    return lambda context, stalled: multiple * context.schedule.local


def _learning(context: BlockContext, stalled: Stalled) -> Array:
    """Return the weight of MA-ES on blocks, whose matrices gain little until they are learned."""
    return jnp.where(context.blocks.probed & ~stalled, 4, _TRIAL) * context.schedule.local


def _jumps(context: BlockContext, stalled: Stalled) -> Array:
    """Return the weight of coordinate jumps, which explore once the run has stalled."""
    return jnp.where(stalled, 1, _TRIAL**2) * context.schedule.mixing_share


def _global(context: BlockContext, stalled: Stalled) -> Array:
    """Return the weight of an evolution strategy that explores once the run has stalled."""
    return jnp.where(stalled, 1, _TRIAL**2) * context.schedule.global_share


def _lm_ma_es(context: BlockContext, stalled: Stalled) -> Array:
    """Return the weight of LM-MA-ES, which is for groups that are too large for a matrix."""
    usual = _global(context, stalled)
    least = _TRIAL * context.schedule.global_share
    return jnp.where(context.blocks.large.any(), least + usual, _TRIAL * usual)


def _restarts(context: BlockContext, stalled: Stalled) -> Array:
    """Return the weight of restarts of blocks, which is small if the blocks are only guessed."""
    return jnp.where(context.blocks.probed, 1, _TRIAL) * _global(context, stalled)


SLICED_ARMS = (
    SlicedArm("initial design", InitialDesign, _local(0)),
    SlicedArm("differential grouping", BisectionGrouping, _local(0)),
    SlicedArm("L-BFGS", Lbfgs, _local(_TRIAL), local=True),
    SlicedArm("coordinates", CoordinateSearch, _local(_TRIAL), local=True, suggests=True),
    SlicedArm("MA-ES", BlockMaEs, _learning, local=True, suggests=True),
    SlicedArm("LM-MA-ES", LmMaEs, _lm_ma_es, with_noise=True),
    SlicedArm("coordinate jumps", CoordinateSearch, _jumps, suggests=True),
    SlicedArm("MA-ES restarts", BlockRestarts, _restarts),
    # Its last gains are rare, and no other search can make them.
    SlicedArm("transfers", Transfers, _local(1 / _TRIAL), local=True),
    SlicedArm("SQP", SqpSearch, _local(1), local=True),
)

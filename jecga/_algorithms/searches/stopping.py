"""When a restart of an evolution strategy is over, among few variables."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.numerics.bounds import COLLAPSED, fold
from jecga._algorithms.numerics.rounding import blur
from jecga._algorithms.numerics.sizes import slowness
from jecga._algorithms.numerics.stagnation import Stagnation
from jecga._algorithms.protocol import Status
from jecga._algorithms.searches.contexts import RestartContext
from jecga.parts import Space

_UNGROUPED_EVERY = 3  # so many restarts, one ignores the groups: the probes may have missed a link
_ABANDON = 20  # times `abandon`: the share of its gap to the best that a spread must exceed
# Small populations are noisy, so these generations grow by a `patience` of 10 D / size.
_PATIENCE, _STAGNANT, _STAGNANT_PATIENCES = 10, 35, 5
_STAGNANT_IN_NOISE = 120  # for the first restart: its points go on to improve their average
_NARROW = 0.025  # of the range: the geometric mean of the deviations
_WIDENING = 1.08
_BESIDE_A_REPAIR = 0.2  # of the budget: a local restart that crawls on would leave mixing none
_LAST_DIGITS = 1e-15  # of the range: a run that stops by itself has the budget for them


class Shape(NamedTuple):
    """Of its distribution, in units of the range."""

    mean: Float[Array, " D"]
    deviation: Float[Array, " D"]
    population: Int[Array, ""]
    broken: Bool[Array, ""]  # floats can no longer hold it

    def is_narrow(self, space: Space) -> Bool[Array, ""]:
        return jnp.sum((space.width > 0) * jnp.log(self.deviation / _NARROW)) < 0


def uses_groups(context: RestartContext) -> Bool[Array, ""]:
    return context.probes.finished & ((context.restart.number + 1) % _UNGROUPED_EVERY > 0)


def widening(stagnation: Stagnation, shape: Shape, context: RestartContext) -> Float[Array, ""]:
    """A factor for the step size. In noise that would collapse, though longer steps still see.

    A wide distribution stalls on ripples and not on noise, and has to shrink.
    """
    stalled = context.task.noisy & context.restart.patient & (stagnation.generations > 1)
    return jnp.where(stalled & shape.is_narrow(context.space), _WIDENING, jnp.ones(()))


def judged(
    stagnation: Stagnation,
    quiet: Int[Array, ""],
    best: Float[Array, ""],
    median: Float[Array, ""],
    shape: Shape,
    context: RestartContext,
) -> tuple[Stagnation, Int[Array, ""], Status]:
    """After a generation. `quiet` counts those in a row with too little spread to matter."""
    task, space, own_best = context.task, context.space, context.restart.best
    stagnation, slow = stagnation.after(median), slowness(space.dim)
    # On a plateau far above the best, the values of a wide one differ little and still lead on.
    gap = jnp.where(shape.is_narrow(space), own_best - context.history.best_fitness, 0)
    matters = jnp.maximum(_ABANDON * context.schedule.abandon / slow * gap, blur(own_best))
    quiet = jnp.where(median - best > matters, 0, quiet + 1)
    patience = _PATIENCE * space.dim / shape.population
    done = quiet > 1 + patience
    stagnant = jnp.where(task.noisy & context.restart.opening, _STAGNANT_IN_NOISE, _STAGNANT)
    done |= stagnation.generations > stagnant * slow + _STAGNANT_PATIENCES * patience

    centre = fold(shape.mean, space)
    returned = context.returning(stagnation.first_median, median, centre, shape.deviation)
    returned &= context.restart.polished
    done |= returned | context.crawling
    if task.repaired is not None and not context.frugal:
        done |= context.local & (context.spent > _BESIDE_A_REPAIR * task.budget)
    finest = space.resolution(centre, COLLAPSED if task.patience is None else _LAST_DIGITS)
    done |= shape.broken | jnp.all(3 * shape.deviation * space.width <= finest)
    return stagnation, quiet, Status(done, returned=returned)

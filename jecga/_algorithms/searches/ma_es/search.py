"""MA-ES among few variables, with a matrix for each group.

`distribution.py` has its source. A generation that is too large for one step takes several, whose
members are each ranked among themselves. A restart is abandoned once its values spread far less
than they lag behind the best.
"""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jecga._algorithms.numerics.bounds import COLLAPSED, fold
from jecga._algorithms.numerics.rounding import blur
from jecga._algorithms.numerics.sizes import USUAL_DIM, default_population, multiple_of, slowness
from jecga._algorithms.protocol import Search, Start, Status, Step
from jecga._algorithms.searches.contexts import RestartContext, beats
from jecga._algorithms.searches.ma_es.distribution import Distribution, Recombined
from jecga._algorithms.searches.ma_es.ranks import Ranks, Stagnation
from jecga._kernels import draw
from jecga._kernels.control import when, zeros_like_result
from jecga._kernels.fuse import kernel_of
from jecga._kernels.index import iota
from jecga._kernels.shapes import BoolScalar, IntScalar, Points, Scalar
from jecga.parts import Evaluated

T = TypeVar("T")

UNGROUPED_EVERY = 3  # so many restarts, one ignores the groups: the grouping may have missed a link
_ABANDON = 20  # times `abandon`: the share of its gap to the best that a spread must exceed
# Small populations are noisy, so these generations grow by a `patience` of 10 D / size.
_PATIENCE, _STAGNANT = 10, 35
_NARROW = 0.025  # of the range: the geometric mean of the deviations
_WIDENING = 1.08
_LAST_DIGITS = 1e-15  # of the range: a run that stops by itself has the budget for them


class MaEs(Search[RestartContext]):
    """The state of MA-ES."""

    distribution: Distribution
    sums: Recombined  # of this generation's steps so far
    size: IntScalar  # the members in one step
    steps: IntScalar  # in one generation
    told: IntScalar  # of those
    stagnation: Stagnation
    quiet: IntScalar  # generations in a row with too little spread to matter

    @classmethod
    def applies(cls, step: Step) -> bool:
        """Return whether the variant with a surrogate does not take this search's place."""
        return not has_a_surrogate(step)

    @classmethod
    def init(cls, step: Step) -> Self:
        """Return a state with a round distribution and no generation under way."""
        space, zero, square = step.space, jnp.int32(0), jnp.zeros((step.space.dim,) * 2)
        distribution = Distribution.around(space.start_lower, jnp.ones(()), space)
        sums = Recombined(square[0, 0], square[0], square, square)
        return cls(distribution, sums, zero, zero, zero, Stagnation.begin(), zero)

    def start(self, start: Start, context: RestartContext) -> Self:
        """Begin a restart, dividing its population into equal steps that fit the rows."""
        steps, space = -(-start.population // context.rows), context.space
        return self.init(context)._replace(
            distribution=Distribution.around(start.point, start.step, space),
            size=multiple_of(default_population(space.dim), start.population // steps),
            steps=steps,
        )

    def ask(self, context: RestartContext) -> tuple[Points, IntScalar]:
        """Return one step's members of the generation, and their number."""

        def sampled(draws: Float[Array, "n D"]) -> Points:
            points = self.distribution.sample(draws, context.space)
            return jnp.pad(points, ((0, context.rows - len(draws)), (0, 0)))

        return self._of_draws(sampled, context), self.size

    def tell(self, batch: Evaluated, context: RestartContext) -> tuple[Self, Status]:
        """Add a step's ranked members to the generation's sums, and adapt after its last."""

        def recombined(draws: Float[Array, "n D"]) -> tuple[Recombined, Array, Array]:
            ranks = Ranks.of(batch.fitness[: len(draws)], iota(len(draws)) < self.size)
            return Recombined.of(draws, ranks, self.steps), ranks.best, ranks.median

        sums, best, median = self._of_draws(recombined, context)
        told = self._replace(sums=jax.tree.map(jnp.add, self.sums, sums), told=self.told + 1)
        adapt = kernel_of(lambda old: old[0].adapted(best, median, context))
        no = jnp.array(False)
        return when(context.active & (told.told >= self.steps), adapt, (told, Status(no, no, no)))

    def adapted(self, best: Scalar, median: Scalar, context: RestartContext) -> tuple[Self, Status]:
        """Learn from a whole generation with this best and median fitness, and decide on ending."""
        task, space, restart = context.task, context.space, context.slot
        groups = groups_of(context)
        new = self.distribution.adapted(self.sums, groups[:, None] == groups, space)
        stagnation, deviation, slow = (
            self.stagnation.after(median),
            new.deviation,
            slowness(space.dim),
        )

        # On a plateau far above the best, the values of a wide one differ little and still lead on.
        narrow = jnp.sum((space.width > 0) * jnp.log(deviation / _NARROW)) < 0
        gap = jnp.where(narrow, restart.best - context.history.best_fitness, 0)
        matters = jnp.maximum(_ABANDON * context.schedule.abandon / slow * gap, blur(restart.best))
        quiet = jnp.where(median - best > matters, 0, self.quiet + 1)
        patience = _PATIENCE * space.dim / (self.size * self.steps)
        # In noise its steps would collapse, though longer ones still see. So they are widened, and
        # it goes on for longer, since its points improve their average.
        in_noise = task.noisy & restart.patient
        stagnant = _STAGNANT * slow * (1 + 2 * (in_noise & (restart.number == 0))) + 5 * patience
        widens = in_noise & narrow & (stagnation.generations > 1)

        centre = fold(new.mean, space)
        returned = context.returning(stagnation.first_median, median, centre, deviation)
        # It goes on if no evolution strategy has converged there, since it may get further.
        returned &= ~beats(context.history.best_fitness, context.state.shared.converged)
        finest = space.resolution(centre, COLLAPSED if task.patience is None else _LAST_DIGITS)
        done = (quiet > 1 + patience) | (stagnation.generations > stagnant) | context.crawling
        done |= returned | ~jnp.any(3 * deviation * space.width > finest)
        told = self._replace(
            distribution=new._replace(sigma=new.sigma * jnp.where(widens, _WIDENING, 1)),
            sums=jax.tree.map(jnp.zeros_like, self.sums),
            told=jnp.int32(0),
            stagnation=stagnation,
            quiet=quiet,
        )
        return told, Status(done, jnp.array(True), returned)

    def _of_draws(self, compute: Callable[[Float[Array, "n D"]], T], context: RestartContext) -> T:
        """Return `compute` of this step's draws. A small population does not pay for all rows."""
        dim, few = context.space.dim, default_population(context.space.dim)

        def of_rows(rows: int) -> Callable[[Any], T]:
            return kernel_of(lambda _: compute(draw.normal_rows(context.key, iota(rows), dim)))

        if context.parallel:
            return of_rows(context.rows)(None)
        small: BoolScalar = self.size <= few
        result = when(context.active & small, of_rows(few), zeros_like_result(of_rows(few), None))
        return when(context.active & ~small, of_rows(context.rows), result)


def groups_of(context: RestartContext) -> Int[Array, " D"]:
    """Return the groups within which this restart learns correlations."""
    return context.groups * ((context.slot.number + 1) % UNGROUPED_EVERY > 0)


def has_a_surrogate(step: Step) -> bool:
    """Return whether a model ranks MA-ES's generations, as it does on a small budget.

    With more variables, such a budget ends before the model has enough points.
    """
    return step.small_budget and step.space.dim <= USUAL_DIM and not step.constrained

"""CMA-ES, with a covariance matrix for each group.

The updates are those of Hansen, "The CMA Evolution Strategy: A Tutorial" (2016). We depart from it
in these ways. The matrix is kept block-diagonal, and learns as fast as its fewer entries allow. Its
Cholesky factor stands in for the symmetric root. A restart is abandoned once its values spread far
less than they lag behind the best. BFGS may `finish` its work, and on a small budget a `surrogate`
ranks its generations.
"""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.numerics.sizes import default_population
from jecga._algorithms.numerics.stagnation import Stagnation
from jecga._algorithms.protocol import Search, Start, Status, Step
from jecga._algorithms.searches import stopping
from jecga._algorithms.searches.cma_es.distribution import Distribution
from jecga._algorithms.searches.cma_es.finish import Finish
from jecga._algorithms.searches.cma_es.generation import Generation, Outcome
from jecga._algorithms.searches.cma_es.surrogate import MOST_VARIABLES, Surrogate
from jecga._algorithms.searches.contexts import RestartContext
from jecga._kernels.control import pick, when, zeros_like_result
from jecga._kernels.fuse import kernel_of
from jecga.parts import Evaluated


class CmaEs(Search[RestartContext]):
    generation: Generation
    stagnation: Stagnation
    quiet: Int[Array, ""]  # generations in a row with too little spread to matter
    finish: Finish | None
    surrogate: Surrogate | None

    @classmethod
    def init(cls, step: Step) -> Self:
        task, space, zero = step.task, step.space, jnp.int32(0)
        # Under constraints the fitness is only a ranking, which no quadratic would fit.
        modelled = task.limits is None
        helped = modelled and step.frugal and space.dim <= MOST_VARIABLES
        finishes = modelled and not step.frugal and space.integer is None and task.repaired is None
        groups = jnp.zeros(space.dim, np.int32)
        blank = Distribution.around(space.start_lower, jnp.ones(()), groups, space)
        return cls(
            zeros_like_result(Generation.begin, step.key, blank, zero),
            Stagnation.begin(),
            zero,
            Finish.begin(space) if finishes else None,
            Surrogate.begin(space.dim) if helped else None,
        )

    def start(self, start: Start, context: RestartContext) -> Self:
        groups, new = context.groups * stopping.uses_groups(context), self.init(context)
        distribution = Distribution.around(start.point, start.step, groups, context.space)
        if new.surrogate is not None and context.task.known is not None:
            # Only for the first restart, which begins among them: they would hold others there.
            known = new.surrogate.knowing(context.task, context.restart.logs)
            new = new._replace(surrogate=pick(context.restart.number == 0, known, new.surrogate))
        size = start.population if new.surrogate is None else new.surrogate.wanted
        return new._replace(generation=Generation.begin(start.key, distribution, size))

    def ask(self, context: RestartContext) -> tuple[Float[Array, "N D"], Int[Array, ""]]:
        generation, space, rows = self.generation, context.space, context.rows
        if self.surrogate is not None:
            return self.surrogate.ask(generation, space), self.surrogate.wanted

        def filled(due: Array, ask: Callable[[], Array], points: Array) -> Array:
            due &= context.active
            return when(due, lambda old: lax.dynamic_update_slice(old, ask(), (0, 0)), points)

        # A step of a small population should not pay for the rows of a large one.
        wanted, few, samples = generation.wanted, default_population(space.dim), ~self._finishing
        points = jnp.zeros((rows, space.dim))
        points = filled(samples & (wanted <= few), lambda: generation.ask(few, space), points)
        points = filled(samples & (wanted > few), lambda: generation.ask(rows, space), points)
        if (finish := self.finish) is None:
            return points, wanted
        points = filled(~samples, lambda: finish.bfgs.ask(context)[0], points)
        return points, jnp.where(samples, wanted, finish.bfgs.ask(context)[1])

    def tell(self, batch: Evaluated, context: RestartContext) -> tuple[Self, Status]:
        """Each part is a kernel, for where the whole is too large to be one."""
        space, no = context.space, jnp.array(False)
        if self.surrogate is not None:
            unit = default_population(space.dim) if context.in_tiles else 1
            model, generation, outcome = self.surrogate.tell(self.generation, batch, unit, space)
            return self._replace(surrogate=model, generation=generation)._judged(outcome, context)

        def adapt(old: tuple[Self, Status]) -> tuple[Self, Status]:
            generation, outcome = old[0].generation.following(complete, space)
            return kernel_of(old[0]._replace(generation=generation)._judged)(outcome, context)

        told = self._replace(generation=self.generation.tell(batch)), Status(no, no, no)
        finishing = context.active & self._finishing
        complete = context.active & ~finishing & told[0].generation.complete
        told = when(complete, kernel_of(adapt), told)
        if self.finish is None:
            return told
        finished = kernel_of(lambda old: old[0]._finished(batch, context))
        search, status = when(finishing, finished, told)
        assert search.finish is not None
        begins = complete & self.finish.due(search.generation.distribution, context)
        switches = (begins | finishing & search.finish.at_an_end) & ~status.done
        return when(switches, kernel_of(lambda old: old._switched(context)), search), status

    @property
    def _finishing(self) -> Bool[Array, ""]:
        return jnp.array(False) if self.finish is None else self.finish.under_way > 0

    def _judged(self, outcome: Outcome, context: RestartContext) -> tuple[Self, Status]:
        """After a generation."""
        own, size = self.generation.distribution, self.generation.size
        shape = stopping.Shape(own.mean, own.deviation, size, own.broken)
        stagnation, quiet, status = stopping.judged(
            self.stagnation, self.quiet, *outcome, shape, context
        )
        own = own._replace(sigma=own.sigma * stopping.widening(stagnation, shape, context))
        generation = self.generation._replace(distribution=own)
        return self._replace(generation=generation, stagnation=stagnation, quiet=quiet), status

    def _finished(self, batch: Evaluated, context: RestartContext) -> tuple[Self, Status]:
        """After a step of the finish."""
        assert self.finish is not None
        best, space = context.history.best_fitness, context.space
        finish = self.finish.tell(batch, best, space)
        agreed = finish.agrees(self.generation.distribution, best, space)
        return self._replace(finish=finish), Status(agreed)

    def _switched(self, context: RestartContext) -> Self:
        """To the finish's next run of BFGS or, after both, back to sampling."""
        assert self.finish is not None
        finish = self.finish.following(self.generation.distribution, context.space)
        return self._replace(finish=finish, generation=self.generation._replace(told=jnp.int32(0)))

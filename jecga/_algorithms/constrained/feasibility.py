"""Ranking points under constraints with one number, which is all that a search understands."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jecga._kernels.index import take
from jecga._kernels.order import argmin
from jecga._run.history import RunHistory
from jecga._run.limits import ConstrainedBatch, Limits
from jecga.parts import Evaluated


def feasible_below(like: Array) -> float:
    """The fitness that parts feasible points from the others."""
    return float(jnp.finfo(like.dtype).max) ** 0.5


def violation_in(fitness: Float[Array, "..."]) -> Float[Array, "..."]:
    """What `FeasibilityRanking` has put into a fitness, or 0 for a feasible point."""
    border = feasible_below(fitness)
    return jnp.maximum(fitness / border - 2, 0) / border**0.5


def raw_answers(judged: ConstrainedBatch) -> Float[Array, "N 1+M"]:
    """What SQP takes in place of a ranking: the fitness, NaN for a failure, and the constraints."""
    fitness, far = judged.batch.fitness, feasible_below(judged.constraints)
    fitness = jnp.where(abs(fitness) < far, fitness, jnp.nan)
    return jnp.column_stack([fitness, judged.constraints.clip(-far, far)])


class FeasibilityRanking(NamedTuple):
    """Deb's rules: feasible points rank by value, and all others behind them by violation.

    Each constraint counts in units of its first values that were not zero. Those never change, so
    a fitness that a search has stored stays true.
    """

    units: Float[Array, " M"]
    best_point: Float[Array, " D"]
    best_fitness: Float[Array, ""]

    @classmethod
    def blank(cls, count: int, point: Float[Array, " D"]) -> "FeasibilityRanking":
        return cls(jnp.zeros(count), point, jnp.full((), jnp.inf, float))

    def ranked(
        self, judged: ConstrainedBatch, limits: Limits
    ) -> tuple["FeasibilityRanking", Evaluated]:
        batch, constraints = judged
        known = batch.counted[:, None] & jnp.isfinite(constraints)
        sizes = jnp.where(known, abs(constraints), 0)
        # A geometric mean, so that one wild value does not silence a constraint.
        logs = jnp.sum(jnp.log(jnp.where(sizes > 0, sizes, 1)), axis=0)
        typical = jnp.exp(logs / jnp.sum(sizes > 0, axis=0, dtype=logs.dtype))
        units = jnp.where(self.units > 0, self.units, jnp.nan_to_num(typical))

        excess = limits.excess(constraints)
        violation = jnp.sum(excess / jnp.where(units > 0, units, 1), axis=1)
        border, worst = feasible_below(violation), jnp.finfo(violation.dtype).max
        behind = jnp.minimum(border * (2 + border**0.5 * violation), worst)
        failed = ~(batch.fitness < worst)
        fitness = jnp.where(failed, batch.fitness, jnp.minimum(batch.fitness, border))
        fitness = jnp.where(batch.counted & excess.any(axis=1), behind, fitness)
        row = argmin(fitness)
        better = take(fitness, row) < self.best_fitness
        ranking = FeasibilityRanking(
            units,
            jnp.where(better, take(batch.points, row), self.best_point),
            jnp.minimum(take(fitness, row), self.best_fitness),
        )
        return ranking, batch._replace(fitness=fitness)

    def knowing(self, history: RunHistory) -> "FeasibilityRanking":
        """The history's best point, which has a finite fitness only if it is feasible."""
        return self._replace(best_point=history.best_point, best_fitness=history.best_fitness)

    def shown_in(self, history: RunHistory) -> RunHistory:
        return history._replace(best_point=self.best_point, best_fitness=self.best_fitness)

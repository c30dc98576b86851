"""Ranking points under constraints with one number, which is all that a search understands."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jecga._kernels.control import pick
from jecga._kernels.index import take
from jecga._kernels.order import argmin
from jecga._kernels.shapes import Point, Scalar
from jecga._run.history import RunHistory
from jecga._run.limits import ConstrainedBatch, Limits
from jecga.parts import Evaluated


def feasible_below(like: Array) -> float:
    """Return the fitness that parts feasible points from the others, in the precision of `like`."""
    return float(jnp.finfo(like.dtype).max) ** 0.5


def violation_in(fitness: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return the violation that a ranked fitness holds, up to a factor, or 0 if it is feasible."""
    return jnp.maximum(fitness / feasible_below(fitness) - 2, 0)


def raw_answers(told: ConstrainedBatch) -> Float[Array, "N 1+M"]:
    """Return what SQP takes in place of a ranking: the fitness or NaN, and then the constraints."""
    fitness, far = told.batch.fitness, feasible_below(told.constraints)
    fitness = jnp.where(abs(fitness) < far, fitness, jnp.nan)
    return jnp.column_stack([fitness, told.constraints.clip(-far, far)])


class FeasibilityRanking(NamedTuple):
    """Deb's rules: feasible points rank by value, and all others behind them by violation.

    Each constraint counts in units of its first values that were not zero. Those never change, so
    a fitness that a search has stored stays true.
    """

    units: Float[Array, " M"]
    best_point: Point
    best_fitness: Scalar

    @classmethod
    def blank(cls, count: int, point: Point) -> "FeasibilityRanking":
        """Return the ranking for `count` constraints before any evaluation."""
        return cls(jnp.zeros(count), point, jnp.full((), jnp.inf, float))

    def ranked(
        self, told: ConstrainedBatch, limits: Limits
    ) -> tuple["FeasibilityRanking", Evaluated]:
        """Return the ranking after a batch, and the batch with its ranks as its fitness."""
        batch, constraints = told
        # A geometric mean, so that one wild value does not silence a constraint.
        logs = jnp.log(abs(constraints))
        typical = jnp.exp(logs.mean(axis=0, where=batch.counted[:, None] & jnp.isfinite(logs)))
        units = jnp.where(self.units > 0, self.units, jnp.nan_to_num(typical))

        excess = limits.excess(constraints)
        violation = jnp.sum(excess / jnp.where(units > 0, units, 1), axis=1)
        border, worst = feasible_below(violation), jnp.finfo(violation.dtype).max
        behind = jnp.minimum(border * (2 + border**0.5 * violation), worst)
        fitness = jnp.where(batch.fitness < worst, batch.fitness.clip(max=border), batch.fitness)
        fitness = jnp.where(batch.counted & excess.any(axis=1), behind, fitness)
        best = take(batch.points, argmin(fitness)), fitness.min()
        best = pick(best[1] < self.best_fitness, best, self[1:])
        return FeasibilityRanking(units, *best), batch._replace(fitness=fitness)

    def knowing(self, history: RunHistory) -> "FeasibilityRanking":
        """Take over the history's best point, which has a finite fitness only if it is feasible."""
        return self._replace(best_point=history.best_point, best_fitness=history.best_fitness)

    def shown_in(self, history: RunHistory) -> RunHistory:
        """Return the history as a search is to see it, with the best point by this ranking."""
        return history._replace(best_point=self.best_point, best_fitness=self.best_fitness)

"""What each of the two schedulers tells its searches, beyond the plain `Context`."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.linkage.bisection import BisectionProbes
from jecga._algorithms.linkage.blocks import Blocks
from jecga._algorithms.linkage.pairwise import PairwiseProbes
from jecga._algorithms.protocol import Context
from jecga._kernels.index import take
from jecga.parts import Space

_SAME_VALUE = 1e-6  # relative
# A restart is returning to the incumbent once it has closed all but so much of its first gap, and
# is so near in the range. Neither alone would do: penalties inflate gaps, wide bounds hide basins.
_CLOSED, _NEAR = 1e-5, 0.01
_CRAWL = 80  # times D^2 evaluations: several times what learning a covariance takes


def same_value(fitness: Float[Array, "..."], best: Float[Array, "..."]) -> Bool[Array, "..."]:
    return abs(fitness - best) <= _SAME_VALUE * abs(best)


class Restart(NamedTuple):
    """The one under way, among few variables."""

    arm: Int[Array, ""]
    number: Int[Array, ""]  # that arm's earlier restarts
    opening: Bool[Array, ""]  # no arm has had one before
    local: Bool[Array, ""]
    patient: Bool[Array, ""]  # it goes on with small gains, and where it seems to be returning
    logs: Bool[Array, " D"]  # the variables that it sees on a logarithmic scale
    began: Int[Array, ""]
    incumbent: Float[Array, " D"]  # the run's best point when it began, on those scales
    incumbent_fitness: Float[Array, ""]
    polished: Bool[Array, ""]  # CMA-ES has converged on the incumbent
    best: Float[Array, ""]  # its own best fitness

    @classmethod
    def before_any(cls, arm: int, space: Space) -> "Restart":
        zero, no, worst = jnp.int32(0), jnp.array(False), jnp.full((), jnp.inf, float)
        logs, point = jnp.zeros(space.dim, bool), space.start_lower
        return cls(zero + arm, zero, no, no, no, logs, zero, point, worst, no, worst)

    @property
    def won(self) -> Bool[Array, ""]:
        return self.incumbent_fitness - self.best > _SAME_VALUE * abs(self.best)

    @property
    def tied(self) -> Bool[Array, ""]:
        return same_value(self.best, self.incumbent_fitness)


@dataclasses.dataclass(frozen=True)
class RestartContext(Context):
    """Among few variables. The incumbent stays the same throughout a restart."""

    restart: Restart
    probes: PairwiseProbes

    def returning(
        self, first: Array, now: Array, point: Array, spread: Array | float
    ) -> Bool[Array, ""]:
        """Whether it is only finding the incumbent again. `spread` is a share of the range."""
        near = jnp.all(abs(point - self.incumbent) / self.space.scale + spread < _NEAR)
        closed = now - self.incumbent_fitness < _CLOSED * (first - self.incumbent_fitness)
        return ~self.restart.patient & (self.restart.best > self.incumbent_fitness) & closed & near

    @property
    def crawling(self) -> Bool[Array, ""]:
        """Whether a local search has gone on for too long."""
        share = self.schedule.local_share * self.task.budget
        return self.local & (self.spent > jnp.maximum(share, _CRAWL * self.space.dim**2))


@dataclasses.dataclass(frozen=True)
class BlockContext(Context):
    """Among many variables. The key and the incumbent are the same in an `ask` and its `tell`.

    The incumbent is the context vector of cooperative coevolution: it supplies the variables that
    a trial leaves alone. It has all suggestions so far, so it may not have been evaluated, and
    `incumbent_fitness` is the run's best before the step.
    """

    blocks: Blocks
    block_weights: Float[Array, " D"]  # by name: how much each block's values spread at first
    probes: BisectionProbes

    def part(self, variables: Int[Array, "..."]) -> Space:
        return jax.tree.map(lambda side: take(side, variables), self.space)

    def trials(
        self, variables: Int[Array, "N K"], values: Float[Array, "N K"], real: Bool[Array, "N K"]
    ) -> Float[Array, "N D"]:
        """Copies of the incumbent, each with some variables changed."""
        rows, dim = len(values), self.space.dim
        places = jnp.where(real, variables + dim * lax.iota(np.int32, rows)[:, None], rows * dim)
        flat = jnp.tile(self.incumbent, rows).at[places.ravel()].set(values.ravel(), mode="drop")
        return flat.reshape(rows, dim)


def suggestion_of(points: Array, rows: Array, variables: Array, won: Array) -> Float[Array, " D"]:
    """The values with which variables `won` in those `rows`. The last three have one shape."""
    dim = points.shape[1]
    values = take(points.ravel(), rows * dim + variables)
    none = jnp.full(dim, jnp.nan, points.dtype)
    return none.at[jnp.where(won, variables, dim).ravel()].set(values.ravel(), mode="drop")

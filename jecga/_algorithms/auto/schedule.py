"""How `auto` shares its budget: when an epoch ends, and which search gets the next one."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jecga._kernels import order
from jecga._kernels.index import take
from jecga._run.ledger import Ledger
from jecga._run.task import Task
from jecga.parts import Population
from jecga.parts._settings import Part, number

LOCAL, MIXING, GLOBAL = range(3)
LARGEST_POPULATION = 512


class Epoch(NamedTuple):
    """One start of one search."""

    began: Int[Array, ""]  # the run's evaluations at that time
    record: Float[Array, ""]  # the run's best fitness at that time
    best: Float[Array, ""]
    best_median: Float[Array, ""]
    stagnant: Int[Array, ""]  # generations since the best median
    quiet: Int[Array, ""]  # generations in a row with too little spread to matter

    @classmethod
    def begin(cls, evaluations: Array, record: Array) -> "Epoch":
        worst = jnp.full_like(record, jnp.inf)
        return cls(evaluations, record, worst, worst, jnp.int32(0), jnp.int32(0))


class Accounts(NamedTuple):
    """For each search."""

    epochs: Int[Array, " 3"]
    spent: Int[Array, " 3"]
    best: Float[Array, " 3"]

    @classmethod
    def empty(cls) -> "Accounts":
        return cls(jnp.zeros(3, np.int32), jnp.zeros(3, np.int32), jnp.full(3, jnp.inf, float))

    def closed(self, search: Array, epoch: Epoch, ledger: Ledger) -> "Accounts":
        own = np.arange(3) == search
        return Accounts(
            self.epochs + own,
            self.spent + own * (ledger.evaluations - epoch.began),
            jnp.where(own, jnp.minimum(self.best, epoch.best), self.best),
        )


class Schedule(Part):
    """The shares are weights; a share of 0 turns that search off after the first local epoch.

    The search that holds the best value has its weight multiplied by `leader_bonus`. A Gaussian
    is abandoned once its spread of values is below `abandon` times its distance from that value.
    """

    local_share: float = number(0.15, 0, 1, above=True)
    mixing_share: float = number(0.2, 0, 1)
    global_share: float = number(0.65, 0, 1)
    leader_bonus: float = number(3.0, 1, 1000)
    abandon: float = number(0.01, 0, 1)

    def next_search(self, accounts: Accounts, task: Task, ledger: Ledger) -> Int[Array, ""]:
        """The one that is furthest behind its share, among those that still have time to finish."""
        dim, left = task.space.dim, task.budget - ledger.evaluations
        weights = jnp.stack([self.local_share, self.mixing_share, self.global_share])
        alone_in_front = jnp.sum(accounts.best[:, None] >= accounts.best, axis=1) == 1
        weights = jnp.where(alone_in_front, self.leader_bonus * weights, weights)
        fits = jnp.stack(
            [True, left >= 50 * dim, self.global_size(accounts, left, dim) >= 3 * local_size(dim)]
        )
        return order.argmin(jnp.where(fits & (weights > 0), accounts.spent / weights, jnp.inf))

    def global_size(self, accounts: Accounts, left: Int[Array, ""], dim: int) -> Int[Array, ""]:
        """It grows with each epoch, as far as leaves enough generations to converge.

        Around the best point it must average over the nearby basins, which takes more.
        """
        epochs = accounts.epochs[GLOBAL]
        wanted = jnp.where(epochs % 2 == 0, 20, 6) * local_size(dim) * 1.4 ** epochs.astype(float)
        affordable = jnp.minimum(left / (40 + 8 * dim), LARGEST_POPULATION)
        return jnp.minimum(wanted, affordable).astype(np.int32)

    def mixing_length(self, epoch: Epoch, task: Task) -> Float[Array, ""]:
        """The evaluations over which the mixing population shrinks."""
        wanted = jnp.maximum(self.mixing_share * task.budget, 500 * task.space.dim)
        return jnp.minimum(wanted, task.budget - epoch.began)

    def crawling(self, epoch: Epoch, task: Task, ledger: Ledger) -> Bool[Array, ""]:
        """Whether a local epoch has had several times what learning a covariance takes."""
        allowed = jnp.maximum(self.local_share * task.budget, 80 * task.space.dim**2)
        return ledger.evaluations - epoch.began > allowed

    def watched(
        self, epoch: Epoch, population: Population, ledger: Ledger
    ) -> tuple[Epoch, Bool[Array, ""]]:
        """The epoch after one more generation of a Gaussian, and whether it has stalled."""
        fitness = order.sort(jnp.where(population.valid, population.fitness, jnp.inf))
        best, median = jnp.minimum(epoch.best, fitness[0]), take(fitness, population.size // 2)
        rounding = 4 * jnp.finfo(best.dtype).eps * abs(best)
        matters = jnp.maximum(self.abandon * (best - ledger.best_fitness), rounding)
        epoch = epoch._replace(
            best=best,
            best_median=jnp.minimum(epoch.best_median, median),
            stagnant=jnp.where(median < epoch.best_median, 0, epoch.stagnant + 1),
            quiet=jnp.where(median - fitness[0] > matters, 0, epoch.quiet + 1),
        )
        patience = 10 * population.points.shape[1] / population.size
        return epoch, (epoch.quiet > 1 + patience) | (epoch.stagnant > 60 + 5 * patience)


def local_size(dim: int) -> int:
    return 4 + int(3 * np.log(max(dim, 2)))

"""Choosing the individuals that the model is fitted to."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from jecga._kernels import draw
from jecga._kernels.index import add_at, running_total
from jecga.parts._settings import Part, count, number


class Selection(Part):
    """Selection sees only ranks, where 0 is the best."""

    def select(
        self, key: PRNGKeyArray, size: Int[Array, ""], capacity: int
    ) -> tuple[Int[Array, " N"], Int[Array, ""]]:
        """The chosen ranks in ascending order, padded to `capacity`, and how many there are."""
        raise NotImplementedError


class Tournament(Selection):
    """Without replacement: everyone plays in exactly `tournament_size` tournaments."""

    tournament_size: int = count(8, 1, 256)

    def select(
        self, key: PRNGKeyArray, size: Int[Array, ""], capacity: int
    ) -> tuple[Int[Array, " N"], Int[Array, ""]]:
        ranks = lax.iota(np.int32, capacity)
        players = draw.rotations(key, size, ranks, lax.iota(np.int32, self.tournament_size))
        winners = jnp.where(ranks < size, players.min(axis=0), size - 1)
        # A counting sort: rank r starts where the wins of all better ranks end.
        ends = running_total(add_at(jnp.zeros(capacity, np.int32), winners, jnp.int32(1)))
        steps = add_at(jnp.zeros(capacity + 1, np.int32), ends, jnp.int32(1))
        return running_total(steps[:-1]), size


class Truncation(Selection):
    """The best `truncation_share` of the population."""

    truncation_share: float = number(0.5, 0, 1, above=True)

    def select(
        self, key: PRNGKeyArray, size: Int[Array, ""], capacity: int
    ) -> tuple[Int[Array, " N"], Int[Array, ""]]:
        kept = jnp.maximum(jnp.round(self.truncation_share * size).astype(np.int32), 1)
        return jnp.minimum(lax.iota(np.int32, capacity), kept - 1), kept


def most_distinct(selection: Selection, capacity: int) -> int:
    """Room for the different ranks chosen: for tournaments, the mean and seven deviations."""
    if type(selection) is not Tournament:  # a subclass may choose otherwise
        return capacity
    players, beaten = selection.tournament_size, (np.arange(capacity) + 0.5) / capacity
    expected = np.sum(1 - (1 - beaten ** (players - 1)) ** players)
    return min(capacity, 8 * math.ceil((expected + 2 * math.sqrt(capacity)) / 8))


SELECTIONS = {"tournament": Tournament(), "truncation": Truncation()}

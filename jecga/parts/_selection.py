"""Choosing the individuals that the model is fitted to."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jecga._kernels import draw
from jecga._kernels.index import add_at, iota, running_total
from jecga._kernels.shapes import Indices, IntScalar
from jecga.parts._settings import Part, count, number


class Selection(Part):
    """The base of the parts that choose parents. They see only ranks, where 0 is the best."""

    def select(
        self, key: PRNGKeyArray, size: IntScalar, capacity: int
    ) -> tuple[Indices, IntScalar]:
        """Choose the ranks of the individuals that the model is fitted to.

        Args:
            key: a JAX random key.
            size: the number of individuals in the population.
            capacity: the length of the array to return.

        Returns:
            The chosen ranks in ascending order, padded to `capacity`, and how many there are.
        """
        raise NotImplementedError


class Tournament(Selection):
    """Tournament selection without replacement, which chooses as many as there are.

    Args:
        tournament_size: the players in a tournament, and the tournaments that each plays in.
    """

    tournament_size: int = count(8, 1, 256)

    def select(
        self, key: PRNGKeyArray, size: IntScalar, capacity: int
    ) -> tuple[Indices, IntScalar]:
        """Return the ranks of the winners of `size` tournaments, in ascending order, and `size`."""
        ranks = iota(capacity)
        players = draw.rotations(key, size, ranks, iota(self.tournament_size))
        winners = jnp.where(ranks < size, players.min(axis=0), size - 1)
        # A counting sort: rank r starts where the wins of all better ranks end.
        ends = running_total(add_at(jnp.zeros(capacity, np.int32), winners, jnp.int32(1)))
        steps = add_at(jnp.zeros(capacity + 1, np.int32), ends, jnp.int32(1))
        return running_total(steps[:-1]), size


class Truncation(Selection):
    """Selection of the best individuals, once each.

    Args:
        truncation_share: the share of the population that is chosen.
    """

    truncation_share: float = number(0.5, 0, 1, above=True)

    def select(
        self, key: PRNGKeyArray, size: IntScalar, capacity: int
    ) -> tuple[Indices, IntScalar]:
        """Return the best ranks, padded with the last of them, and how many they are."""
        kept = jnp.maximum(jnp.round(self.truncation_share * size).astype(np.int32), 1)
        return jnp.minimum(iota(capacity), kept - 1), kept


def most_distinct(selection: Selection, capacity: int) -> int:
    """Return a bound on the number of different ranks that a selection chooses.

    For tournaments it is the mean and seven standard deviations.
    """
    if type(selection) is not Tournament:  # a subclass may choose otherwise
        return capacity
    players, beaten = selection.tournament_size, (np.arange(capacity) + 0.5) / capacity
    expected = np.sum(1 - (1 - beaten ** (players - 1)) ** players)
    return min(capacity, 8 * math.ceil((expected + 2 * math.sqrt(capacity)) / 8))


SELECTIONS = {"tournament": Tournament(), "truncation": Truncation()}

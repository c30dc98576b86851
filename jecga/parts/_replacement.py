"""How offspring enter the population."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jecga._kernels import draw
from jecga._kernels.index import iota, take
from jecga._kernels.shapes import Indices, IntScalar, Values
from jecga.parts._settings import Part, number, optional, setting, whole
from jecga.parts._types import Evaluated, Population, Space

_WINDOW_BLOCK = 1 << 22  # distances are computed about this many genes at a time


class Replacement(Part):
    """The base of the parts that decide how offspring enter the population."""

    def survivors(
        self, population: Population, selected: Population
    ) -> tuple[Population, IntScalar]:
        """Choose the individuals that the offspring will meet.

        Args:
            population: the present generation.
            selected: the individuals that the model is fitted to, best first.

        Returns:
            Those, by default the population, and how many leading rows get no offspring.
        """
        return population, jnp.int32(0)

    def merge(
        self, key: PRNGKeyArray, survivors: Population, offspring: Evaluated, space: Space
    ) -> Population:
        """Return the next population.

        Args:
            key: a JAX random key.
            survivors: the individuals that `survivors` chose.
            offspring: the evaluated offspring, in as many rows.
            space: the variables' ranges.
        """
        raise NotImplementedError


class Generational(Replacement):
    """Replacement of the whole population by offspring, but for the best selected.

    Args:
        crossover_probability: the share of the rows that offspring fill.
    """

    crossover_probability: float = number(0.975, 0, 1, above=True)

    def survivors(
        self, population: Population, selected: Population
    ) -> tuple[Population, IntScalar]:
        """Return the selected individuals, and how many of the best keep their rows."""
        elites = jnp.round((1 - self.crossover_probability) * population.size).astype(np.int32)
        survivors = Population(selected.points, selected.fitness, population.size)
        return survivors, jnp.minimum(elites, population.size - 1)

    def merge(
        self, key: PRNGKeyArray, survivors: Population, offspring: Evaluated, space: Space
    ) -> Population:
        """Return the survivors with each evaluated offspring in its own row."""
        return overwrite(survivors, offspring, offspring.counted)


class RestrictedTournament(Replacement):
    """Replacement in which each offspring competes with a similar individual.

    All offspring play at once against the old population, and where several beat one individual
    the best gets its place.

    Args:
        window: the number of random individuals of which an offspring meets the nearest. The
            default is Pelikan's, min(D, population size / 20).
    """

    window: int | None = setting(None, optional(whole(1, 10_000)))

    def merge(
        self, key: PRNGKeyArray, survivors: Population, offspring: Evaluated, space: Space
    ) -> Population:
        """Replace each individual by the best of the offspring that have met and beaten it."""
        capacity = survivors.capacity
        row = iota(capacity)
        seats = iota(self.window or space.dim)
        windows = draw.rotations(key, survivors.size, row, seats)
        if self.window is None:
            windows = jnp.where(seats[:, None] < survivors.size // 20, windows, windows[0])
        old, new = (
            (side.points - space.frame_lower) / space.scale for side in (survivors, offspring)
        )

        def distance(rivals: Indices) -> Values:
            return jnp.sum((take(old, rivals) - new) ** 2, axis=1)

        block = min(len(seats), max(1, _WINDOW_BLOCK // old.size))
        nearest = jnp.argmin(lax.map(distance, windows, batch_size=block), axis=0)
        rival = windows[nearest, row]
        best = survivors.fitness.at[rival].min(offspring.fitness)
        wins = (offspring.fitness == best[rival]) & (offspring.fitness < survivors.fitness[rival])
        winner = jnp.full(capacity, -1, np.int32).at[rival].max(jnp.where(wins, row, -1))
        moved = offspring._replace(points=offspring.points[winner], fitness=best)
        return overwrite(survivors, moved, winner >= 0)


def overwrite(population: Population, offspring: Evaluated, rows: Array) -> Population:
    """Return the population with offspring in the rows that the mask `rows` marks."""
    return Population(
        jnp.where(rows[:, None], offspring.points, population.points),
        jnp.where(rows, offspring.fitness, population.fitness),
        population.size,
    )


REPLACEMENTS = {"generational": Generational(), "rtr": RestrictedTournament()}

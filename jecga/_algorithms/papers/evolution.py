"""The generation loop: select, fit a model, sample, replace. All the papers' presets use it."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jecga._algorithms.ranges import anywhere
from jecga._checks import MAX_DIM, MAX_GENES, MAX_PAPER_DIM, MAX_POPULATION, InputError
from jecga._kernels import draw
from jecga._kernels.control import pick, when_cheap
from jecga._kernels.distinct import Distinct
from jecga._kernels.index import take
from jecga._kernels.order import extent, ranking, to_ordinal
from jecga._kernels.shapes import BoolScalar, IntScalar, Point
from jecga._run.algorithm import Learned, Proposal
from jecga.parts import (
    Evaluated,
    Generational,
    Histogram,
    Mixture,
    Model,
    Population,
    Replacement,
    Selection,
    Space,
    Tournament,
)
from jecga.parts._replacement import REPLACEMENTS, overwrite
from jecga.parts._selection import SELECTIONS, most_distinct
from jecga.parts._settings import Part, count, optional, real, setting, slot

_MODELS = {"histogram": Histogram(), "mixture": Mixture()}


class Generation(NamedTuple):
    """A population, with what its model remembers and has learned."""

    population: Population
    number: IntScalar  # how many have been evaluated; the first is the random one
    memory: Any
    learned: Learned


class Evolution(Part):
    """The settings and the steps of the generation loop.

    A population has converged when every variable's spread is within `tolerance` of its range.
    """

    population_size: int = count(250, 2, MAX_POPULATION, traced=True)
    selection: Selection = slot(Tournament(), Selection, SELECTIONS)
    model: Model = slot(Histogram(), Model, _MODELS)
    replacement: Replacement = slot(Generational(), Replacement, REPLACEMENTS)
    tolerance: float | None = setting(1e-12, optional(real(0, 1)), traced=True)
    _capacity: int = 0

    @property
    def capacity(self) -> int:
        """The rows to which the population is padded, or 0 before `prepared`."""
        return self._capacity

    def prepared(self, dim: int) -> Self:
        """Check the settings against the number of variables, and fix the capacity."""
        size = self.population_size
        if dim > MAX_PAPER_DIM:
            raise InputError(
                f"dim={dim} is past the limit of {MAX_PAPER_DIM:,} for the papers' algorithms, "
                f"which look at every pair of variables: use algorithm='auto', which takes up to "
                f"{MAX_DIM:,}."
            )
        if size * dim > MAX_GENES:
            raise InputError(
                f"population_size={size:,} with dim={dim} is past the limit of {MAX_GENES:,} for "
                f"their product: use a population of at most {MAX_GENES // dim:,}."
            )
        if (players := getattr(self.selection, "tournament_size", 1)) > size:
            raise InputError(
                f"tournament_size={players} is above population_size={size}: "
                "use a smaller tournament or a larger population."
            )
        known = () if isinstance(self.model.linkage, bool) else self.model.linkage
        if (highest := max((group[-1] for group in known), default=0)) >= dim:
            raise InputError(
                f"linkage names variable {highest}, but dim={dim}: count them from 0 to {dim - 1}."
            )
        return dataclasses.replace(self, _capacity=max(self._capacity, capacity_for(size)))

    def init(
        self,
        key: PRNGKeyArray,
        space: Space,
        initial: Float[Array, "M D"] | None,
        given: Any = None,
    ) -> Generation:
        """Return a random population that starts with the first `given` rows of `initial`.

        By default all rows of `initial` count.
        """
        points = anywhere(key, self._capacity, space)
        if initial is not None:
            initial = initial[: self._capacity]
            real = np.arange(len(initial))[:, None] < (len(initial) if given is None else given)
            points = points.at[: len(initial)].set(jnp.where(real, initial, points[: len(initial)]))
        fitness = jnp.full(self._capacity, jnp.inf, float)
        return Generation(
            Population(points, fitness, jnp.int32(self.population_size)),
            jnp.int32(0),
            self.model.init(space),
            Learned(jnp.zeros((space.dim, space.dim), np.int32), jnp.array(False)),
        )

    def select(self, key: PRNGKeyArray, population: Population) -> tuple[Population, PRNGKeyArray]:
        """Return the selected individuals, best first, and the key that the model gets."""
        tie_key, selection_key, model_key = draw.split(key, 3)
        size = population.size
        order = ranking(population.fitness, size, draw.below(tie_key, (), size))
        ranks, chosen = self.selection.select(selection_key, size, population.capacity)
        selected = population.rows(take(order, ranks), chosen)
        if (most := most_distinct(self.selection, population.capacity)) < population.capacity:
            selected = selected._replace(distinct=Distinct.among(ranks, chosen, most))
        return selected, model_key

    def ask(
        self, key: PRNGKeyArray, state: Generation, space: Space
    ) -> tuple[Proposal, Generation]:
        """Return the points to evaluate, with the survivors that they will meet.

        They are the random population at first, and from then on offspring of the selected.
        """

        def breed(unbred: tuple[Proposal, Generation]) -> tuple[Proposal, Generation]:
            """Select, fit the model, and sample the offspring."""
            population, number, memory, learned = unbred[1]
            selected, model_key = self.select(key, population)
            offspring = self.model.breed(
                model_key, selected, population.size, number - 1, space, memory
            )
            survivors, elites = self.replacement.survivors(population, selected)
            learned = Learned(
                learned.together + (offspring.groups[:, None] == offspring.groups),
                learned.overflow | offspring.overflow,
            )
            return (
                Proposal(offspring.points, elites, population.size),
                Generation(survivors, number, offspring.memory, learned),
            )

        everyone = Proposal(state.population.points, jnp.int32(0), state.population.size)
        return when_cheap(state.number > 0, breed, (everyone, state))

    def tell(
        self, key: PRNGKeyArray, state: Generation, batch: Evaluated, space: Space
    ) -> Generation:
        """Return the next generation, from the points that `ask` gave with their fitness."""
        population = pick(
            state.number == 0,
            overwrite(state.population, batch, batch.counted),
            self.replacement.merge(key, state.population, batch, space),
        )
        return state._replace(population=population, number=state.number + 1)

    def converged(self, state: Generation, space: Space) -> BoolScalar:
        """Tell whether all individuals lie within `tolerance` of the first."""
        if self.tolerance is None:
            return jnp.array(False)
        points = state.population.points
        close = abs(points - points[0]) <= space.resolution(points[0], self.tolerance)
        return jnp.all(close | ~state.population.valid[:, None])


def spread(population: Population) -> Point:
    """Return the distance from the least to the greatest value of each variable in a population."""
    least, greatest = extent(to_ordinal(population.points.T), population.valid)
    return greatest - least


def capacity_for(size: int) -> int:
    """Round a size up to one of four in each doubling, so that near sizes share a program."""
    step = max(8, 1 << max(0, (size - 1).bit_length() - 3))
    return -(-size // step) * step

"""Cooperative coevolution (Potter and De Jong, 1994), with one MA-ES for each block.

A trial changes one block of the incumbent. We depart from going round the blocks one by one: a step
has a generation of several, and blocks get generations in proportion to the spread of their values,
which is the scale of what they can still gain.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.numerics.bounds import unfold
from jecga._algorithms.numerics.recombination import Ranks
from jecga._algorithms.numerics.rounding import blur
from jecga._algorithms.numerics.sizes import LARGEST_BLOCK
from jecga._algorithms.protocol import Regrouping, Search, Start, Status, Step
from jecga._algorithms.searches.contexts import BlockContext, suggestion_of
from jecga._algorithms.searches.ma_es.distribution import Distribution
from jecga._kernels import draw
from jecga._kernels.control import pick, when
from jecga._kernels.index import add_at, take
from jecga._kernels.order import argmax, argmin
from jecga.parts import Evaluated, Space


class _Class(NamedTuple):
    """Blocks of up to `capacity` variables, which share a step."""

    capacity: int
    population: int
    slots: int  # blocks in one step


def _classes(step: Step) -> list[_Class]:
    """Small populations take the fewest evaluations, so they grow only into rows that are idle.

    A slot has each class again with larger ones, for when few blocks are left.
    """
    usual = max(2 * step.rows // step.space.dim, 1)
    multiples = [usual, min(_LARGER * usual, step.rows // _POPULATIONS[LARGEST_BLOCK])]
    multiples = multiples if step.parallel else multiples[:1]
    sizes = [(capacity, m * size) for m in multiples for capacity, size in _POPULATIONS.items()]
    return [_Class(capacity, size, step.rows // size) for capacity, size in sizes]


_POPULATIONS = {8: 8, 32: 12, LARGEST_BLOCK: 24}  # by capacity
_LARGER = 3
_EVEN_SHARE = 0.2  # beside the neediest block's 1, shared by all: spreads can mislead
_SETTLED = 1e-8  # of the largest stake: a block above it may still be learning its matrix
_COMPANY = 0.1  # of the first block's credit, that another needs to join its step
_MEMORY = 0.7  # of a block's stake, from one generation to the next
_WIDENING = 1.5  # of a distribution whose values cannot be told apart
_PATIENCE, _PATIENCE_PER_VARIABLE = 40, 3  # generations without a gain, before it goes back
_RETREAT = 0.1  # of its sigma, when it goes back; and of the way, when another search moves it


class _Books(NamedTuple):
    """For each block, by name."""

    sigma: Float[Array, " D"]
    stake: Float[Array, " D"]  # the recent spread of its values
    weight: Float[Array, " D"]  # the first spread, or NaN before its first generation
    idle: Int[Array, " D"]  # generations since it beat the incumbent


class BlockMaEs(Search[BlockContext]):
    mean: Float[Array, " D"]
    path: Float[Array, " D"]
    factors: Float[Array, "D K"]  # each variable's row of its block's factor
    books: _Books
    credit: Float[Array, " D"]
    seen: Float[Array, " D"]  # the incumbent when its last time slice ended
    chosen: Int[Array, " S"]  # the blocks of this step
    filled: Int[Array, ""]  # of those
    kind: Int[Array, ""]  # their class

    @classmethod
    def init(cls, step: Step) -> Self:
        dim = step.space.dim
        none, zero = jnp.zeros(dim), jnp.int32(0)
        books = _Books(none, none, none, jnp.zeros(dim, np.int32))
        factors = jnp.zeros((dim, LARGEST_BLOCK))
        chosen = jnp.zeros(_classes(step)[0].slots, np.int32)
        return cls(none, none, factors, books, none, none, chosen, zero, zero)

    def regroup(self, change: Regrouping, context: BlockContext) -> Self:
        """New blocks start at the best point. The others keep what they have learned."""
        blocks, new, point = context.blocks, change.in_new_block, context.history.best_point
        fresh = _Books(change.step, jnp.zeros(()), jnp.full((), jnp.nan), jnp.int32(0))
        column = blocks.first - take(blocks.first, blocks.block)
        identity = column[:, None] == np.arange(LARGEST_BLOCK)
        return self._replace(
            mean=jnp.where(new, unfold(point, context.space), self.mean),
            path=self.path * ~new,
            factors=jnp.where(new[:, None], identity, self.factors),
            books=pick(new, fresh, self.books),
            seen=jnp.where(new, point, self.seen),
        )

    def able(self, context: BlockContext) -> Bool[Array, ""]:
        return jnp.any(context.blocks.size > 0)

    def start(self, start: Start, context: BlockContext) -> Self:
        """Blocks follow where other searches have moved them."""
        blocks, space = context.blocks, context.space
        way = ((context.incumbent - self.seen) / space.scale) ** 2
        way = jnp.sqrt(add_at(jnp.zeros_like(way), blocks.block, way) / blocks.size.clip(1))
        here = unfold(context.incumbent, space)
        # A mean is better than its best sample, so it keeps its offset unless the move was far.
        kept = self.mean + (here - unfold(self.seen, space))
        mean = jnp.where(take(way > self.books.sigma, blocks.block), here, kept)
        books = self.books._replace(sigma=jnp.maximum(self.books.sigma, _RETREAT * way))
        return self._replace(mean=mean, books=books)._dealt(context)

    def pause(self, context: BlockContext) -> Self:
        return self._replace(seen=context.incumbent)

    def ask(self, context: BlockContext) -> tuple[Float[Array, "N D"], Int[Array, ""]]:
        """The first row is the incumbent itself."""

        def trials(kind: _Class, _: Array) -> Array:
            members, real, models, draws = self._gathered(kind, context)
            values = jax.vmap(Distribution.sample)(models, draws, context.part(members))
            members, real = (jnp.repeat(each, kind.population, axis=0) for each in (members, real))
            real &= (np.arange(len(real)) > 0)[:, None]
            points = context.trials(members, values.reshape(real.shape), real)
            return jnp.pad(points, ((0, context.rows - len(points)), (0, 0)))

        points, classes = jnp.zeros((context.rows, context.space.dim)), _classes(context)
        for number, kind in enumerate(classes):
            due = context.active & (self.kind == number)
            points = when(due, functools.partial(trials, kind), points)
        populations = jnp.array([kind.population for kind in classes], np.int32)
        return points, self.filled * populations[self.kind]

    def tell(self, batch: Evaluated, context: BlockContext) -> tuple[Self, Status]:
        def learn(kind: _Class, before: tuple[Self, Array]) -> tuple[Self, Array]:
            return before[0]._learned(kind, context, batch)

        told = self, jnp.full_like(self.mean, jnp.nan)
        for number, kind in enumerate(_classes(context)):
            due = context.active & (self.kind == number)
            told = when(due, functools.partial(learn, kind), told)
        return told[0], Status(False, suggestion=told[1])

    def _gathered(
        self, kind: _Class, context: BlockContext
    ) -> tuple[Array, Array, Distribution, Array]:
        names = self.chosen[: kind.slots]
        members, real = jax.vmap(lambda name: context.blocks.members(name, kind.capacity))(names)
        real &= (np.arange(kind.slots) < self.filled)[:, None]
        factors = self.factors[members, : kind.capacity] * real[..., None]
        sigma = take(self.books.sigma, names)
        models = Distribution(take(self.mean, members), sigma, factors, take(self.path, members))
        rows = lax.iota(np.int32, kind.slots * kind.population)
        draws = draw.normal_rows(context.key, rows, kind.capacity)
        return members, real, models, draws.reshape(kind.slots, -1, kind.capacity) * real[:, None]

    def _learned(self, kind: _Class, context: BlockContext, batch: Evaluated) -> tuple[Self, Array]:
        names, dim = self.chosen[: kind.slots], context.space.dim
        members, real, models, draws = self._gathered(kind, context)
        rows = lax.iota(np.int32, kind.slots * kind.population).reshape(kind.slots, -1)
        fitness = jnp.where(rows > 0, batch.fitness[: rows.size].reshape(rows.shape), jnp.inf)
        ranks = jax.vmap(Ranks.of)(fitness, rows > 0)
        models, books = jax.vmap(functools.partial(_generation, batch.fitness[0]))(
            models,
            jax.tree.map(lambda column: take(column, names), self.books),
            draws,
            ranks,
            real,
            take(context.incumbent, members),
            context.part(members),
        )
        variables = jnp.where(real, members, dim)
        names = jnp.where(real[:, 0], names, dim)
        learned = self._replace(
            mean=self.mean.at[variables].set(models.mean, mode="drop"),
            path=self.path.at[variables].set(models.path, mode="drop"),
            factors=self.factors.at[variables, : kind.capacity].set(models.factor, mode="drop"),
            books=jax.tree.map(lambda a, b: a.at[names].set(b, mode="drop"), self.books, books),
            credit=self.credit.at[names].set(0, mode="drop"),
        )
        winners = (rows[:, 0] + jax.vmap(argmin)(fitness))[:, None]
        won = real & (ranks.best < batch.fitness[0])[:, None]
        return learned._dealt(context), suggestion_of(batch.points, winners, members, won)

    def _dealt(self, context: BlockContext) -> Self:
        """With the next step given to the block with most credit, and to others of its class."""
        blocks, classes = context.blocks, _classes(context)
        exists, stake = blocks.size > 0, self.books.stake
        need = jnp.nan_to_num(stake / jnp.max(stake * exists))
        if context.parallel:
            # The blocks that take most generations set the time, and must begin them early.
            generations = (blocks.size / blocks.size.max().clip(1)) ** 2
            need = jnp.maximum(need, generations * (need > _SETTLED))
        need = jnp.where(jnp.isnan(self.books.weight), 1, need)
        credit = exists * (self.credit + need + _EVEN_SHARE / exists.sum(dtype=float).clip(1))
        kinds = sum(
            (blocks.size > capacity).astype(np.int32) for capacity in list(_POPULATIONS)[:-1]
        )
        kind = take(kinds, argmax(credit))
        most, chosen = lax.top_k((credit * (kinds == kind)).astype(np.float32), len(self.chosen))
        slots = jnp.array([each.slots for each in classes], np.int32)
        company = jnp.sum(most > _COMPANY * most[0], dtype=np.int32)
        if context.parallel:
            kind = jnp.where(2 * company <= slots[kind], kind + len(_POPULATIONS), kind)
        filled = jnp.minimum(company, slots[kind])
        return self._replace(credit=credit, chosen=chosen, filled=filled, kind=kind)


def _generation(
    incumbent_value: Float[Array, ""],
    distribution: Distribution,
    books: _Books,
    draws: Float[Array, "N K"],
    ranks: Ranks,
    real: Bool[Array, " K"],
    incumbent: Float[Array, " K"],
    space: Space,
) -> tuple[Distribution, _Books]:
    """One block after one generation."""
    flat = ranks.spread <= blur(ranks.best)
    adapted = distribution.adapted(draws, ranks, real, space)
    widened = distribution._replace(sigma=_WIDENING * distribution.sigma).within(real, space)
    distribution = pick(flat | ~jnp.isfinite(adapted.factor).all(), widened, adapted)

    idle = jnp.where(ranks.best < incumbent_value, 0, books.idle + 1)
    lost = idle > _PATIENCE + _PATIENCE_PER_VARIABLE * real.sum()
    least = jnp.finfo(distribution.sigma.dtype).eps ** 2
    sigma = (_RETREAT * distribution.sigma).clip(least)
    back = distribution._replace(mean=unfold(incumbent, space), sigma=sigma)
    distribution = pick(lost, back, distribution)

    spread = jnp.where(ranks.median < jnp.finfo(ranks.median.dtype).max, ranks.spread, books.stake)
    stake = _MEMORY * books.stake + (1 - _MEMORY) * spread
    weight = jnp.where(jnp.isnan(books.weight), spread, books.weight)
    return distribution, _Books(distribution.sigma, stake, weight, idle * ~lost)

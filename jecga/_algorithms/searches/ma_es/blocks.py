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
from jecga._algorithms.numerics.rounding import blur
from jecga._algorithms.numerics.sizes import LARGEST_BLOCK
from jecga._algorithms.protocol import Search, Start, Status, Step
from jecga._algorithms.searches.contexts import BlockContext, suggestion_of
from jecga._algorithms.searches.ma_es.distribution import Distribution, Recombined
from jecga._algorithms.searches.ma_es.ranks import Ranks
from jecga._kernels import draw
from jecga._kernels.control import pick, when
from jecga._kernels.index import add_at, iota, take
from jecga._kernels.order import argmax, argmin
from jecga._kernels.shapes import BoolScalar, IntScalar, Point, Points, Scalar
from jecga.parts import Evaluated, Space

_POPULATIONS = {8: 8, 32: 12, LARGEST_BLOCK: 24}  # by the most variables of a block
_EVEN_SHARE = 0.2  # beside the neediest block's 1, shared by all: spreads can mislead
_SETTLED = 1e-8  # of the largest stake: a block above it may still be learning its matrix
_COMPANY = 0.1  # of the first block's credit, that another needs to join its step
_MEMORY = 0.7  # of a block's stake, from one generation to the next
_WIDENING = 1.5  # of a distribution whose values cannot be told apart
PATIENCE = 40  # generations without a gain, beside some for each variable
_RETREAT = 0.1  # of its sigma, when it goes back; and of the way, when another search moves it


class _SizeClass(NamedTuple):
    """Blocks of up to `capacity` variables, which share a step."""

    capacity: int
    population: int
    slots: int  # blocks in one step


def _size_classes(step: Step) -> list[_SizeClass]:
    """Return the classes into which blocks are sorted by their sizes.

    Small populations take the fewest evaluations, so they grow only into rows that are idle. With
    `parallel` each class comes again with larger ones, for when few blocks are left.
    """
    usual = max(2 * step.rows // step.space.dim, 1)
    multiples = [usual, min(3 * usual, step.rows // _POPULATIONS[LARGEST_BLOCK])]
    multiples = multiples if step.parallel else multiples[:1]
    sizes = [(capacity, m * size) for m in multiples for capacity, size in _POPULATIONS.items()]
    return [_SizeClass(capacity, size, step.rows // size) for capacity, size in sizes]


class _Accounts(NamedTuple):
    """The step size and the progress of each block, by its name."""

    sigma: Float[Array, "*D"]
    stake: Float[Array, "*D"]  # the recent spread of its values
    weight: Float[Array, "*D"]  # the first spread, or NaN before its first generation
    idle: Int[Array, "*D"]  # generations since it beat the incumbent


class BlockMaEs(Search[BlockContext]):
    """The distributions of all blocks, stored by variable, and the blocks of the next step."""

    mean: Point
    path: Point
    factors: Float[Array, "D K"]  # each variable's row of its block's factor
    accounts: _Accounts
    credit: Point
    seen: Point  # the incumbent as its last step left it
    chosen: Int[Array, " S"]  # the blocks of this step
    filled: IntScalar  # of those
    kind: IntScalar  # their size class

    @classmethod
    def init(cls, step: Step) -> Self:
        """Return a state with placeholders for the blocks' distributions."""
        dim = step.space.dim
        none, zero = jnp.zeros(dim), jnp.int32(0)
        accounts = _Accounts(none, none, none + jnp.nan, jnp.zeros(dim, np.int32))
        factors = jnp.zeros((dim, LARGEST_BLOCK))
        chosen = jnp.zeros(_size_classes(step)[0].slots, np.int32)
        return cls(none, none, factors, accounts, none, none, chosen, zero, zero)

    def prepare(self, context: BlockContext) -> Self:
        """Give every block a round distribution at the best point."""
        column = context.blocks.first - take(context.blocks.first, context.blocks.block)
        return self._replace(
            mean=unfold(context.incumbent, context.space),
            factors=jax.nn.one_hot(column, LARGEST_BLOCK),
            accounts=self.accounts._replace(sigma=self.accounts.sigma + context.first_step),
            seen=context.incumbent,
        )

    def able(self, context: BlockContext) -> BoolScalar:
        """Return whether there is any block."""
        return jnp.any(context.blocks.size > 0)

    def start(self, start: Start, context: BlockContext) -> Self:
        """Resume, with each block's mean moved to where other searches have taken it."""
        blocks, space = context.blocks, context.space
        way = ((context.incumbent - self.seen) / space.scale) ** 2
        way = jnp.sqrt(add_at(jnp.zeros_like(way), blocks.block, way) / blocks.size.clip(1))
        here = unfold(context.incumbent, space)
        # A mean is better than its best sample, so it keeps its offset unless the move was far.
        kept = self.mean + (here - unfold(self.seen, space))
        mean = jnp.where(take(way > self.accounts.sigma, blocks.block), here, kept)
        accounts = self.accounts._replace(sigma=jnp.maximum(self.accounts.sigma, _RETREAT * way))
        return self._replace(mean=mean, accounts=accounts)._dealt(context)

    def ask(self, context: BlockContext) -> tuple[Points, IntScalar]:
        """Return the incumbent, and then a generation for each of the chosen blocks."""

        def trials(kind: _SizeClass, _: Array) -> Array:
            members, real, models, draws = self._gathered(kind, context)
            values = jax.vmap(Distribution.sample)(models, draws, context.part(members))
            members, real = (jnp.repeat(each, kind.population, axis=0) for each in (members, real))
            real &= (np.arange(len(real)) > 0)[:, None]
            points = context.trials(members, values.reshape(real.shape), real)
            return jnp.pad(points, ((0, context.rows - len(points)), (0, 0)))

        points, classes = jnp.zeros((context.rows, context.space.dim)), _size_classes(context)
        for number, kind in enumerate(classes):
            due = context.active & (self.kind == number)
            points = when(due, functools.partial(trials, kind), points)
        populations = jnp.array([kind.population for kind in classes], np.int32)
        return points, self.filled * populations[self.kind]

    def tell(self, batch: Evaluated, context: BlockContext) -> tuple[Self, Status]:
        """Adapt the chosen blocks' distributions, and suggest the changes that gained."""

        def learn(kind: _SizeClass, before: tuple[Self, Array]) -> tuple[Self, Array]:
            return before[0]._learned(kind, context, batch)

        told = self, jnp.full_like(self.mean, jnp.nan)
        for number, kind in enumerate(_size_classes(context)):
            due = context.active & (self.kind == number)
            told = when(due, functools.partial(learn, kind), told)
        seen = jnp.where(jnp.isnan(told[1]), context.incumbent, told[1])
        return told[0]._replace(seen=seen), Status(False, suggestion=told[1])

    def _gathered(
        self, kind: _SizeClass, context: BlockContext
    ) -> tuple[Array, Array, Distribution, Array]:
        """Return the chosen blocks' padded variables, which are real, distributions and draws."""
        names = self.chosen[: kind.slots]
        members, real = jax.vmap(lambda name: context.blocks.members(name, kind.capacity))(names)
        real &= (np.arange(kind.slots) < self.filled)[:, None]
        factors = self.factors[members, : kind.capacity] * real[..., None]
        sigma = take(self.accounts.sigma, names)
        models = Distribution(take(self.mean, members), sigma, factors, take(self.path, members))
        rows = iota(kind.slots * kind.population)
        draws = draw.normal_rows(context.key, rows, kind.capacity)
        return members, real, models, draws.reshape(kind.slots, -1, kind.capacity) * real[:, None]

    def _learned(
        self, kind: _SizeClass, context: BlockContext, batch: Evaluated
    ) -> tuple[Self, Array]:
        """Return the search after a generation of each chosen block, and the gainful changes."""
        names, dim = self.chosen[: kind.slots], context.space.dim
        members, real, models, draws = self._gathered(kind, context)
        rows = iota(kind.slots * kind.population).reshape(kind.slots, -1)
        fitness = jnp.where(rows > 0, batch.fitness[: rows.size].reshape(rows.shape), jnp.inf)
        ranks = jax.vmap(Ranks.of)(fitness, rows > 0)
        models, accounts = jax.vmap(functools.partial(_generation, batch.fitness[0]))(
            models,
            jax.tree.map(lambda column: take(column, names), self.accounts),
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
            accounts=jax.tree.map(
                lambda a, b: a.at[names].set(b, mode="drop"), self.accounts, accounts
            ),
            credit=self.credit.at[names].set(0, mode="drop"),
        )
        winners = (rows[:, 0] + jax.vmap(argmin)(fitness))[:, None]
        won = real & (ranks.best < batch.fitness[0])[:, None]
        return learned._dealt(context), suggestion_of(batch.points, winners, members, won)

    def _dealt(self, context: BlockContext) -> Self:
        """Return the state with each block's credit raised by its need, and the next ones chosen.

        Those are the block with most credit, and others of its size class that have enough.
        """
        blocks, classes = context.blocks, _size_classes(context)
        exists, stake = blocks.size > 0, self.accounts.stake
        need = jnp.nan_to_num(stake / jnp.max(stake * exists))
        if context.parallel:
            # The blocks that take most generations set the time, and must begin them early.
            generations = (blocks.size / blocks.size.max().clip(1)) ** 2
            need = jnp.maximum(need, generations * (need > _SETTLED))
        need = jnp.where(jnp.isnan(self.accounts.weight), 1, need)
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
    incumbent_value: Scalar,
    distribution: Distribution,
    accounts: _Accounts,
    draws: Float[Array, "N K"],
    ranks: Ranks,
    real: Bool[Array, " K"],
    incumbent: Float[Array, " K"],
    space: Space,
) -> tuple[Distribution, _Accounts]:
    """Return one block's distribution and accounts after one generation.

    It widens where its values are flat, and goes back to the incumbent after long without a gain.
    """
    flat = ranks.spread <= blur(ranks.best)
    adapted = distribution.adapted(Recombined.of(draws, ranks), real[:, None] & real, space)
    widened = distribution._replace(sigma=_WIDENING * distribution.sigma).within(real, space)
    distribution = pick(flat | ~jnp.isfinite(adapted.factor).all(), widened, adapted)

    idle = jnp.where(ranks.best < incumbent_value, 0, accounts.idle + 1)
    lost = idle > PATIENCE + 3 * real.sum()
    least = jnp.finfo(distribution.sigma.dtype).eps ** 2
    sigma = (_RETREAT * distribution.sigma).clip(least)
    back = distribution._replace(mean=unfold(incumbent, space), sigma=sigma)
    distribution = pick(lost, back, distribution)

    spread = jnp.where(
        ranks.median < jnp.finfo(ranks.median.dtype).max, ranks.spread, accounts.stake
    )
    stake = _MEMORY * accounts.stake + (1 - _MEMORY) * spread
    weight = jnp.where(jnp.isnan(accounts.weight), spread, accounts.weight)
    return distribution, _Accounts(distribution.sigma, stake, weight, idle * ~lost)

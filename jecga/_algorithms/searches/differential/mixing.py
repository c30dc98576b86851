"""Mixing: a population whose trials each redraw one variable, or that variable's group.

The new values come from a step of differential evolution, from near another member's, or from
anywhere. Like ECGA it passes good groups between members, but it needs no model for that, since the
groups are known. Under a repair its trials change more at once and keep the sum that the repair
conserves, and each competes with the nearest member, as in restricted tournament replacement.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jecga._algorithms.numerics import scales
from jecga._algorithms.numerics.sizes import default_population, multiple_of
from jecga._algorithms.protocol import Search, Start, Status, Step
from jecga._algorithms.searches.contexts import RestartContext
from jecga._algorithms.searches.differential.conserved import Conserved
from jecga._algorithms.searches.differential.population import (
    Members,
    halfway_inside,
    scale_factors,
)
from jecga._kernels import draw
from jecga._kernels.control import zeros_like_result
from jecga._kernels.index import running_total, take
from jecga._kernels.shapes import IntScalar, Points, Scalar
from jecga.parts import Evaluated

_SHORTEST, _LEAST_SHARE = 500, 0.1  # a restart's evaluations for each variable, and of the budget
_PER_MEMBER = 35  # evaluations for each variable
# Of the trials: those from anywhere, and those from a donor. Of the variables: those that a
# scattered trial changes as well.
_RARE = 0.1
_SCALE, _SCALE_WIDTH = 0.6, 0.45  # spread widely, since nothing adapts it
_WHOLE_GROUP = 0.05, 0.6  # the chance to change a group, which gains less often the larger it is
_SCATTERED = 0.25  # of the trials, and all of them under a repair
_CROWDED = 0.8  # of a restart under a repair: the rest is for converging
_LEVEL = 1e-10  # relative


class Mixing(Search[RestartContext]):
    """The state of mixing."""

    members: Members
    conserved: Conserved | None  # only with a repair

    @staticmethod
    def shortest(step: Step) -> Scalar:
        """Return the evaluations of the shortest restart, if the budget has them left."""
        return jnp.maximum(_LEAST_SHARE * step.task.budget, _SHORTEST * step.space.dim)

    @classmethod
    def init(cls, step: Step) -> Self:
        """Return a state with a placeholder for the population."""
        one = jnp.ones(())
        blank = zeros_like_result(lambda: Members.begin(step.key, step.rows, one, one, step.space))
        return cls(blank, Conserved.begin(step.space) if step.repaired else None)

    def start(self, start: Start, context: RestartContext) -> Self:
        """Begin a restart from random members, among them any that the user gave.

        After a short trial it takes all that it is owed, since one long restart does better than
        several.
        """
        task, space, again = context.task, context.space, context.slot.number > 0
        length = jnp.maximum((again | context.repaired) * start.budget, self.shortest(context))
        length = jnp.minimum(length, context.left.clip(1))
        size = length / (_PER_MEMBER * space.dim)
        members = Members.begin(context.key, context.rows, size, length, space)
        points, row = members.points, np.arange(context.rows)[:, None]
        if task.initial is not None:
            given = scales.straightened(task.with_given(points), context.slot.logs, space)
            points = jnp.where((row < task.given) & (4 * row < context.rows), given, points)
        # Where groups are independent, the best point's good ones are worth inheriting.
        heir = jnp.any(context.groups > 0) & again & (row == 0)
        points = jnp.where(heir, context.incumbent, points)
        return self._replace(members=members._replace(points=points))

    def ask(self, context: RestartContext) -> tuple[Points, IntScalar]:
        """Return a trial for each of the next members, with one variable or group redrawn."""
        members, space, rows = self.members, context.space, context.rows
        partner_key, choice_key, value_key, mask_key, balance_key = draw.split(context.key, 5)
        own = take(members.points, members.parents(rows))
        one, other, leader = (take(members.points, x) for x in members.partners(partner_key, rows))
        source, chance = draw.uniform(choice_key, (2, rows, 1))
        share = draw.uniform(value_key, own.shape)
        anywhere = space.frame_lower + share * space.width
        drawn = own + scale_factors(_SCALE, _SCALE_WIDTH, chance) * (one - other + leader - own)
        # Where variables share a total, many are best on a bound.
        drawn = drawn if context.repaired else halfway_inside(drawn, own, space)
        drawn = jnp.where(source < _RARE, anywhere, drawn)
        drawn = jnp.where(source > 1 - _RARE, _near(one, (other, leader, own), share), drawn)
        if context.task.unordered is not None:  # choices have no nearness, and no difference
            chosen = jnp.where((source > 0.5) & (leader != own), leader, anywhere)
            drawn = jnp.where(context.task.unordered, chosen, drawn)
        trials = members.trials(_changed_variables(mask_key, context), drawn)
        if self.conserved is not None:
            trials = self.conserved.balanced(balance_key, trials, members, space)
        tile = default_population(space.dim)
        wanted = jnp.maximum(members.size + tile // 2, context.slot.start.population)
        return trials, multiple_of(tile, jnp.minimum(wanted, rows))

    def tell(self, batch: Evaluated, context: RestartContext) -> tuple[Self, Status]:
        """Let the trials replace their rivals, shrink the population, and decide on ending."""
        old, conserved, space = self.members, self.conserved, context.space
        rivals = old.parents(context.rows)
        if conserved is not None:
            crowds = (old.told >= old.size) & (old.told <= _CROWDED * old.length)
            rivals = jnp.where(crowds, old.nearest(batch.points, space), rivals)
            conserved = conserved.tell(batch, old, space)
        members = old.selected(batch, rivals).shrunk()
        done = (members.told >= members.length) | members.collapsed(space)
        done |= members.level(_LEVEL) == 1
        return type(self)(members, conserved), Status(done)


def _near(donor: Points, others: tuple[Array, ...], share: Points) -> Points:
    """Return values in the donor's bin, which ends halfway to the nearest of three other values."""
    gaps = [jnp.where(other == donor, jnp.inf, abs(other - donor)) for other in others]
    gap = jnp.minimum(jnp.minimum(gaps[0], gaps[1]), gaps[2])
    return donor + (share - 0.5) * jnp.where(gap < jnp.inf, gap, 0)


def _changed_variables(key: PRNGKeyArray, context: RestartContext) -> Bool[Array, "N D"]:
    """Return what each trial changes: one variable, and perhaps its group or some others."""
    (choice_key, scatter_key), space, groups = draw.split(key), context.space, context.groups
    place, whole, scattered = draw.uniform(choice_key, (3, context.rows, 1))
    free = running_total(space.width > 0)
    variable = jnp.minimum(jnp.sum(free <= place * free[-1], axis=1, keepdims=True), space.dim - 1)
    group = groups == take(groups, variable)
    whole = whole < jnp.clip(2 / group.sum(axis=1, keepdims=True), *_WHOLE_GROUP)
    further = draw.uniform(scatter_key, group.shape) < _RARE
    further &= (scattered < _SCATTERED) | context.repaired
    return (jnp.arange(space.dim) == variable) | (whole & group) | further

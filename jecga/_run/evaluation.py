"""What happens to a point between `ask` and `tell`: repair, then the objective."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Key

from jecga._kernels.shapes import Points
from jecga._run.task import Task
from jecga._user.callbacks import call_in_64_bits
from jecga._user.functions import PointFunction


class Answers(NamedTuple):
    """What evaluating some points gave, with None for what was not wanted."""

    values: Float[Array, "N ..."]  # see `Task.answer_shape`
    repaired: Points | None
    gradient: Points | None


def evaluate(
    objective: PointFunction,
    repair: PointFunction | None,
    gradient: bool,
    task: Task,
    points: Points,
    repair_keys: Key[Array, " N"],
    noise_keys: Key[Array, " N"],
    own: Any = None,
) -> Answers:
    """Repair the points and evaluate them, with the objective's `gradient` if that is wanted.

    Each point has its own key of each kind, and its entry of `own`, the mapped half of the args.
    """

    def at_rows(function: PointFunction, points: Array, keys: Array = noise_keys) -> Array:
        return function.over_rows(keys, points, task.args, own)

    feasible = jnp.array(True)
    if repair is not None:
        points, feasible = settle_repaired(task, at_rows(repair, points, repair_keys))
        points = lax.optimization_barrier(points)  # or it may be rounded in two ways
    if gradient:

        def with_slopes(points: Points) -> tuple[Array, Array]:
            values, pull_back = jax.vjp(lambda x: at_rows(objective.alone, x), points)
            return values, pull_back(jnp.ones_like(values))[0]

        # The callbacks in a custom derivative rule show only once it has been applied.
        values, gradients = call_in_64_bits(with_slopes, points)
        if others := [at_rows(each, points) for each in objective.constraints]:
            values = jnp.column_stack([values, *others])
    else:
        values, gradients = lax.optimization_barrier(at_rows(objective, points)), None
    values = jnp.where(feasible, values.T, jnp.nan).T  # such a point must not be the best
    return Answers(values, None if repair is None else points, gradients)


def settle_repaired(
    task: Task, points: Float[Array, "... D"]
) -> tuple[Float[Array, "... D"], Bool[Array, "..."]]:
    """Return a repair's points back within the bounds, and a mask of those without NaN."""
    return task.space.confine(points), ~jnp.isnan(points).any(axis=-1)

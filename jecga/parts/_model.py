"""What a model is, and what all models share: groups of variables, and how they mix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jecga._checks import InputError, shown
from jecga._kernels import draw
from jecga._kernels.index import take
from jecga.parts._settings import Part, setting
from jecga.parts._types import Population, Space

Groups = tuple[tuple[int, ...], ...]


class Offspring(NamedTuple):
    points: Float[Array, "N D"]  # may lie outside the bounds; they are clipped later
    groups: Int[Array, " D"]  # for each variable, the lowest variable of its group
    memory: Any
    overflow: Bool[Array, ""] | bool = False


def _checked_linkage(name: str, value: Any) -> bool | Groups:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    try:
        groups = [list(group) for group in value]
    except TypeError:
        groups = [[None]]
    members = [variable for group in groups for variable in group]
    indices = all(isinstance(v, int | np.integer) and v >= 0 for v in members)
    if not indices or len(set(members)) < len(members):
        raise InputError(
            f"{name}={shown(value)} is not allowed: give True to learn groups, False for none, or "
            "known groups such as [[0, 1], [2, 3]], with no variable in two of them."
        )
    return tuple(sorted(tuple(sorted(map(int, group))) for group in groups if group))


class Model(Part):
    """A distribution that is fitted to the selected individuals and sampled, group by group.

    `linkage` is True to learn the groups, False to keep all variables apart, or known groups.
    """

    linkage: bool | Groups = setting(True, _checked_linkage)

    def init(self, space: Space) -> Any:
        """What to remember between generations: a pytree of fixed shapes, or None."""
        return None

    def breed(
        self,
        key: PRNGKeyArray,
        selected: Population,
        size: Int[Array, ""],
        generation: Int[Array, ""],
        space: Space,
        memory: Any,
    ) -> Offspring:
        """Fit to `selected`, whose best come first, and sample `size` points in as many rows."""
        raise NotImplementedError

    def groups(self, dim: int, learn: Callable[[], Int[Array, " D"]]) -> Int[Array, " D"]:
        """The labels that `linkage` asks for; `learn` is called only if it is True."""
        if self.linkage is True:
            return learn()
        labels = np.arange(dim, dtype=np.int32)
        for group in self.linkage or ():
            labels[list(group)] = group[0]
        return jnp.asarray(labels)


def shuffle_parents(
    key: PRNGKeyArray,
    selected: Population,
    size: Int[Array, ""],
    groups: Int[Array, " D"],
    labels: Int[Array, " N"] | None = None,
) -> Int[Array, "D N"]:
    """The selected row that hands each variable to each offspring: one row for a whole group.

    As in Harik's ECGA, groups are shuffled and not drawn, so that frequencies do not drift.
    With `labels`, each row is given by its label.
    """
    slot = jnp.arange(selected.capacity) + 0.5
    rows = jnp.minimum((slot * (selected.size / size)).astype(np.int32), selected.size - 1)
    return draw.rotations(key, size, rows if labels is None else take(labels, rows), groups)

"""What a model is, and what all models share: groups of variables, and how they mix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jecga._checks import InputError, shown
from jecga._kernels import draw
from jecga._kernels.index import take
from jecga._kernels.shapes import BoolScalar, Indices, IntScalar, Labels, Points
from jecga.parts._settings import Part, setting
from jecga.parts._types import Population, Space

Groups = tuple[tuple[int, ...], ...]


class Offspring(NamedTuple):
    """What `Model.breed` returns.

    Attributes:
        points: the new points. They may lie outside the bounds, and are clipped later.
        groups: for each variable, the lowest variable of its group.
        memory: what the next generation's `breed` gets.
        overflow: whether a table of bins was too small, which the run's status then says.
    """

    points: Points  # may lie outside the bounds; they are clipped later
    groups: Labels  # for each variable, the lowest variable of its group
    memory: Any
    overflow: BoolScalar | bool = False


def _checked_linkage(name: str, value: Any) -> bool | Groups:
    """Return the setting `linkage` as a bool or as sorted groups, or refuse it."""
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
    """The base of the distributions that are fitted to the selected and sampled, group by group.

    Args:
        linkage: True to learn the groups, False to keep all variables apart, or known groups such
            as `[[0, 1], [2, 3]]`.
    """

    linkage: bool | Groups = setting(True, _checked_linkage)

    def init(self, space: Space) -> Any:
        """Return what to remember between generations: a pytree of fixed shapes, or None.

        Args:
            space: the variables' ranges.
        """
        return None

    def breed(
        self,
        key: PRNGKeyArray,
        selected: Population,
        size: IntScalar,
        generation: IntScalar,
        space: Space,
        memory: Any,
    ) -> Offspring:
        """Fit the model to the selected individuals, and sample offspring from it.

        Args:
            key: a JAX random key.
            selected: the individuals, best first.
            size: the number of points to sample.
            generation: the number of models before this one.
            space: the variables' ranges.
            memory: what `init` or the last `breed` returned.

        Returns:
            The offspring, in as many rows as `selected` has.
        """
        raise NotImplementedError

    def groups(self, dim: int, learn: Callable[[], Labels]) -> Labels:
        """Return for each variable the lowest one of its group, as `linkage` says.

        Args:
            dim: the number of variables.
            learn: returns such labels. It is called only if `linkage` is True.
        """
        if self.linkage is True:
            return learn()
        labels = np.arange(dim, dtype=np.int32)
        for group in self.linkage or ():
            labels[list(group)] = group[0]
        return jnp.asarray(labels)


def shuffle_parents(
    key: PRNGKeyArray,
    selected: Population,
    size: IntScalar,
    groups: Labels,
    labels: Indices | None = None,
) -> Int[Array, "D N"]:
    """Return the selected row that hands each variable to each offspring, one for a group.

    As in Harik's ECGA, groups are shuffled and not drawn, so that frequencies do not drift.
    With `labels`, each row is given by its label.
    """
    slot = jnp.arange(selected.capacity) + 0.5
    rows = jnp.minimum((slot * (selected.size / size)).astype(np.int32), selected.size - 1)
    return draw.rotations(key, size, rows if labels is None else take(labels, rows), groups)

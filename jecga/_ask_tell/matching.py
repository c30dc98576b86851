"""Finding which asked point each told one stands for, when `auto` is told them in another order.

Rounding, clipping and any other projection leave a point nearer to its own image than to any
other. Other repairs need not, and can look like another order. So rows are moved only once the
caller has been seen to reorder them, by signs that a repair would not give.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.ranges import movable
from jecga._kernels.shapes import BoolScalar, IntScalar
from jecga.parts import Space

_FAR = 1e12  # ranges, beyond which all gaps count alike, so that their squares stay finite
# The digits by which a point agrees better with another row than with its own. So many leave no
# doubt if all others are accounted for.
_CERTAIN = 5
# Otherwise each point has a vote for its digits between these, and no one point has enough.
_DIGITS, _ENOUGH_DIGITS = (2, 5), 4
_MOST_NUMBERS = 1 << 23  # in memory at once, while all points are compared with all
_LONG_STREAK = 32  # each has at best even odds of fitting by chance


class Evidence(NamedTuple):
    """What the calls so far have shown about whether the caller reorders the points."""

    reorders: BoolScalar
    streak: IntScalar  # points that fitted another row, since one last fitted none

    @classmethod
    def none(cls) -> "Evidence":
        """Return the evidence before the first call."""
        return cls(jnp.array(False, bool), jnp.int32(0))


def matched(
    asked: Float[Array, "B D"],
    wanted: Bool[Array, " B"],
    told: Float[Array, "B D"],
    evidence: Evidence,
    space: Space,
) -> tuple[Int[Array, " B"], Evidence]:
    """Return the told row that stands for each asked one, and the updated evidence.

    Asked rows that are not `wanted` get the told rows that are left over.
    """
    eps, own = jnp.finfo(told.dtype).eps, np.eye(len(told), dtype=bool)

    def gap(one: Array, other: Array) -> Array:
        return jnp.clip((one - other) / space.scale, -_FAR, _FAR)

    told = jnp.nan_to_num(told)

    def compared(point: Array, own_told: Array) -> tuple[Array, ...]:
        """Compare an asked point with all told ones, and find the first copy of its row's."""
        gaps = gap(point, told)
        near = told[jnp.argmin(jnp.sum(gaps**2, axis=1))]
        offset = gap(point, near)
        # Squared distances, less that to `near`. Thus a long way back to a bound cancels exactly,
        # and does not drown a step of finite differences in another variable.
        excess = jnp.sum(gap(near, told) * (gaps + offset), axis=1)
        return near, offset, excess, jnp.argmax(jnp.all(told == own_told, axis=1))

    at_once = int(np.clip(_MOST_NUMBERS // told.size, 1, len(told)))
    near, offset, excess, copy_of = lax.map(
        lambda pair: compared(*pair), (asked, told), batch_size=at_once
    )
    rounding = 4 * eps * jnp.sum(abs(offset * gap(near, jnp.zeros(()))) * (near != told), axis=1)
    least, distance = excess.min(axis=1), jnp.sum(offset**2, axis=1)
    strayed = wanted & (jnp.where(own, excess, 0).sum(axis=1) - least > rounding)
    rows, assigned = _assignment(excess, distance + least, copy_of, wanted)

    def digits(variables: Array | bool) -> Float[Array, " B"]:
        """Return by how many digits each point agrees better with its match than its own row."""
        mine, found = (jnp.sum(variables * gap(asked, t) ** 2, axis=1) for t in (told, told[rows]))
        mine = jnp.minimum(mine, 1)  # or any row would seem near beside one far out of bounds
        return jnp.where(strayed & assigned & (mine > 0), jnp.log10(mine / found) / 2, 0)

    fits, count = jnp.all(assigned | ~wanted), strayed.sum(dtype=np.int32)
    streak = jnp.where(fits, jnp.minimum(evidence.streak + count * wanted.all(), _LONG_STREAK), 0)
    certain = fits & (count > 0) & jnp.all(~strayed | (digits(True) >= _CERTAIN))
    # Integers often agree by chance, and a row that suits its own point has no vote.
    votes = (digits(movable(space)).clip(*_DIGITS) - _DIGITS[0]) * (strayed | ~wanted)[rows]
    reorders = (
        evidence.reorders | certain | (votes.sum() >= _ENOUGH_DIGITS) | (streak >= _LONG_STREAK)
    )
    rows = jnp.where(reorders & (count > 0), rows, np.arange(len(told), dtype=np.int32))
    return rows, Evidence(reorders, streak)


def _assignment(
    excess: Float[Array, "B B"],
    distance: Float[Array, " B"],
    copy_of: Int[Array, " B"],
    wanted: Bool[Array, " B"],
) -> tuple[Int[Array, " B"], Bool[Array, " B"]]:
    """Return a permutation of the told rows, and the asked rows that get their nearest one.

    `excess` ranks the told rows for each asked one. Equal told points are interchangeable, and
    `copy_of` names the first of them. If there are too few for all asked points that choose them,
    those at the least `distance` get one.
    """
    earlier = np.tri(len(excess), k=-1, dtype=bool)
    choice = jnp.where(wanted, jnp.argmin(excess, axis=1), -1)
    ahead = (distance < distance[:, None]) | (distance == distance[:, None]) & earlier
    rivals = jnp.sum((choice == choice[:, None]) & ahead, axis=1)
    assigned = rivals < jnp.sum(copy_of == choice[:, None], axis=1)
    choice = jnp.where(assigned, choice, -1)

    def place(labels: Int[Array, " B"]) -> Int[Array, " B"]:
        """Count for each row the earlier rows that have its label."""
        return jnp.sum((labels == labels[:, None]) & earlier, axis=1)

    copy_of = jnp.where(place(copy_of) < jnp.sum(choice == copy_of[:, None], axis=1), copy_of, -1)
    pairs = (choice[:, None] == copy_of) & (place(choice)[:, None] == place(copy_of))
    return jnp.argmax(pairs, axis=1).astype(np.int32), assigned

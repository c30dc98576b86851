"""Clustering the individuals within every group of variables at once.

`same` marks the pairs of variables that share a group. The result has a column for each
variable, and the columns of one group are equal. Points come in random order.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jecga._kernels.control import repeat_while, while_any
from jecga._kernels.shapes import IntScalar, Mask, Points

_MAX_LLOYD_STEPS = 10


class _Nearest(NamedTuple):
    """For each point and variable, the nearest of the centres that have been offered so far."""

    cluster: Int[Array, "N D"]
    distance: Points  # the mean square over the group's variables
    centres: IntScalar

    def offer(self, distance: Points) -> "_Nearest":
        """Add a centre at this `distance`, and move to it the points that it is nearest to."""
        closer = distance < self.distance
        return _Nearest(
            jnp.where(closer, self.centres, self.cluster),
            jnp.where(closer, distance, self.distance),
            self.centres + 1,
        )


def leader_clusters(
    points: Points,
    valid: Mask,
    same: Bool[Array, "D D"],
    threshold: Array | float,
    limit: Array | int,
) -> Int[Array, "N D"]:
    """Return each point's cluster by the leader algorithm, with at most `limit` leaders.

    A point farther than `threshold` from all earlier leaders leads, and all join the nearest. One
    pass finds one more leader in each group, so the loop is over leaders and not points.
    """

    def uncovered(nearest: _Nearest) -> Bool[Array, "N D"]:
        return valid[:, None] & (nearest.distance > threshold**2) & (nearest.centres < limit)

    def add_leader(nearest: _Nearest) -> _Nearest:
        open_rows = uncovered(nearest)
        leader = jnp.take_along_axis(points, jnp.argmax(open_rows, axis=0)[None], axis=0)
        distance = _distance(points, leader, same)
        return nearest.offer(jnp.where(open_rows.any(axis=0), distance, jnp.inf))

    return while_any(uncovered, add_leader, _unassigned(points)).cluster


def kmeans_clusters(
    points: Points, valid: Mask, same: Bool[Array, "D D"], k: int
) -> Int[Array, "N D"]:
    """Return each point's cluster after up to ten of Lloyd's steps from the first `k`."""
    if k == 1:
        return jnp.zeros(points.shape, np.int32)

    def assign(centres: Float[Array, "K D"]) -> Int[Array, "N D"]:
        def offer(nearest: _Nearest, centre: Array) -> tuple[_Nearest, None]:
            return nearest.offer(_distance(points, centre, same)), None

        return lax.scan(offer, _unassigned(points), centres)[0].cluster

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Assign the points to the centres, and move each centre to its members' mean."""
        centres, cluster, _, steps = state
        new = assign(centres)
        means, members = cluster_means(points, valid, new, len(centres))
        changed = jnp.any((new != cluster) & valid[:, None])
        return jnp.where(members > 0, means, centres), new, changed, steps + 1

    centres = jnp.where(valid[:k, None], points[:k], points[0])
    start: Any = centres, jnp.full(points.shape, -1, np.int32), jnp.array(True), jnp.int32(0)
    return repeat_while(lambda s: s[2] & (s[3] < _MAX_LLOYD_STEPS), step, start)[1]


def cluster_means(
    points: Points, valid: Mask, cluster: Int[Array, "N D"], k: int
) -> tuple[Float[Array, "K D"], Float[Array, "K D"]]:
    """Return each cluster's mean and its number of members, for each variable."""
    add_up = jax.vmap(lambda x, c: jnp.zeros(k).at[c].add(jnp.where(valid, x, 0)), 1, 1)
    members = add_up(jnp.ones_like(points), cluster)
    return add_up(points, cluster) / jnp.maximum(members, 1), members


def _distance(points: Points, centre: Array, same: Array) -> Points:
    """Return each point's mean square distance from a centre, within each variable's group."""
    return (points - centre) ** 2 @ (same / same.sum(axis=0, dtype=points.dtype))


def _unassigned(points: Points) -> _Nearest:
    """Return the state in which no centre has been offered yet."""
    return _Nearest(jnp.zeros(points.shape, np.int32), jnp.full_like(points, jnp.inf), jnp.int32(0))

"""Lanzi et al.'s model: a mixture of normal distributions for each group, with no bins."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jecga._kernels import draw
from jecga._kernels.control import count_up
from jecga._kernels.shapes import IntScalar, Mask, Matrix, Point, Points
from jecga.parts._clustering import kmeans_clusters, leader_clusters
from jecga.parts._gaussian_groups import correlation, search_gaussian_groups
from jecga.parts._model import Model, Offspring, shuffle_parents
from jecga.parts._settings import choice, number, optional, setting, whole
from jecga.parts._types import Population, Space


class Mixture(Model):
    """Lanzi et al.'s model, which has a mixture of normal distributions for each group.

    It clusters once on all variables to select the groups, and then again in each group to fit it.

    Args:
        linkage: True to learn the groups, False to keep all variables apart, or known groups.
        selection_clustering: "kmeans" or "leader", for selecting the groups.
        selection_clusters: k, by default 1, or the most leaders, by default 100.
        fitting_clustering: "kmeans" or "leader", for fitting each group.
        fitting_clusters: k, by default 20, or the most leaders, by default 100.
        leader_threshold: the root mean square distance between leaders, in widths of the bounds.
        complexity_weight: the paper's lambda, which weighs the number of parameters.
    """

    selection_clustering: str = choice("kmeans", "kmeans", "leader")
    selection_clusters: int | None = setting(None, optional(whole(1, 1000)))
    fitting_clustering: str = choice("leader", "kmeans", "leader")
    fitting_clusters: int | None = setting(None, optional(whole(1, 1000)))
    leader_threshold: float = number(0.3, 0, 1, above=True)
    complexity_weight: float = number(0.5, 0, 1e6)

    def breed(
        self,
        key: PRNGKeyArray,
        selected: Population,
        size: IntScalar,
        generation: IntScalar,
        space: Space,
        memory: None,
    ) -> Offspring:
        """Find the groups, fit a mixture to each, and sample offspring from those."""
        order_key, shuffle_key, normal_key = draw.split(key, 3)
        origin, valid = selected.points[0], selected.valid
        order = draw.permutation(order_key, selected.size, selected.capacity)
        points = (selected.points[order] - origin) / space.scale
        groups = self.groups(space.dim, lambda: self._select_groups(points, valid))
        same = groups[:, None] == groups
        cluster, _ = self._cluster(
            self.fitting_clustering, self.fitting_clusters, 20, points, valid, same
        )
        cluster = cluster[:, groups]
        parents = shuffle_parents(shuffle_key, selected, size, groups).T
        chosen = jnp.take_along_axis(cluster, parents, axis=0)
        noise = draw.normal(normal_key, points.shape)

        def sample(index: Array, samples: Points) -> Points:
            """Draw from the cluster of this `index` wherever a parent belongs to it."""
            mean, covariance = _moments(points, valid[:, None] & (cluster == index))
            matrix, deviation = correlation(jnp.where(same, covariance, 0))
            factor = jnp.linalg.cholesky(matrix)
            factor = jnp.where(jnp.isfinite(factor).all(), factor, jnp.eye(space.dim))
            return jnp.where(chosen == index, mean + noise @ factor.T * deviation, samples)

        samples = count_up(cluster.max() + 1, sample, points)
        return Offspring(origin + samples * space.width, groups, None)

    def _select_groups(self, points: Points, valid: Mask) -> Array:
        """Return each variable's group, from the correlations within clusters of the points."""
        dim = points.shape[1]
        together = jnp.ones((dim, dim), bool)
        cluster, limit = self._cluster(
            self.selection_clustering, self.selection_clusters, 1, points, valid, together
        )
        cluster = cluster[:, :1]

        def describe(index: Array, tables: tuple[Array, Array]) -> tuple[Array, Array]:
            inside = valid[:, None] & (cluster == index)
            matrix = correlation(_moments(points, inside)[1])[0]
            return tables[0].at[index].set(matrix), tables[1].at[index].set(inside.sum(dtype=float))

        empty = jnp.zeros((limit, dim, dim)), jnp.zeros(limit)
        matrices, members = count_up(cluster.max() + 1, describe, empty)
        return search_gaussian_groups(matrices, members, self.complexity_weight)

    def _cluster(
        self, method: str, limit: int | None, k: int, points: Array, valid: Array, same: Array
    ) -> tuple[Int[Array, "N D"], int]:
        """Cluster the points in each group by `method`, and also return the most clusters.

        That is `limit`, or by default `k` for k-means and 100 for leaders.
        """
        if method == "kmeans":
            return kmeans_clusters(points, valid, same, limit or k), limit or k
        limit = limit or 100
        return leader_clusters(points, valid, same, self.leader_threshold, limit), limit


def _moments(points: Points, inside: Bool[Array, "N #D"]) -> tuple[Point, Matrix]:
    """Return the maximum-likelihood mean and covariance of the rows that are `inside`.

    The covariance is right for pairs of variables that have the same rows inside.
    """
    members = jnp.maximum(inside.sum(axis=0, dtype=points.dtype), 1)
    mean = jnp.where(inside, points, 0).sum(axis=0) / members
    centred = jnp.where(inside, points - mean, 0)
    return mean, centred.T @ centred / members

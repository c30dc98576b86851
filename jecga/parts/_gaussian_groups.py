"""The greedy search for groups under Lanzi et al.'s score for normal distributions.

With each individual assigned to its cluster c, joining groups a and b saves

    sum_c n_c / 2 (ln det C_a + ln det C_b - ln det C_ab) - lambda ln(N) K |a| |b|,

where |a| |b| is the growth of |S|^2 / 2 + 3 |S| / 2, the parameters of their equation 1.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jecga._kernels.control import count_up, repeat_while
from jecga._kernels.index import iota, take
from jecga._kernels.order import argmax
from jecga._kernels.shapes import Labels, Matrix, Point


def correlation(covariance: Matrix) -> tuple[Matrix, Point]:
    """Return a safely positive definite correlation matrix, and the standard deviations."""
    deviation = jnp.sqrt(jnp.diag(covariance))
    divisor = jnp.where(deviation > 0, deviation, 1)
    shrink = 1 - 100 * len(deviation) * jnp.finfo(deviation.dtype).eps
    scaled = jnp.clip(covariance / divisor / divisor[:, None], -1, 1) * shrink
    return jnp.where(jnp.eye(len(deviation), dtype=bool), 1, scaled), deviation


def search_gaussian_groups(
    correlations: Float[Array, "K D D"],
    members: Float[Array, " K"],
    complexity_weight: Array | float,
) -> Labels:
    """Return each variable's group, by joining the best pair for as long as that pays.

    Each cluster has its `correlations` and its number of `members`. Empty ones are skipped.
    """
    dim = correlations.shape[1]
    variable = iota(dim)
    cost = complexity_weight * jnp.log(members.sum()) * jnp.sum(members > 0)
    last = jnp.max(jnp.where(members > 0, jnp.arange(len(members)), 0))

    def merge_best(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Join the two groups that gain most, and score the new one against all."""
        groups, gain = state
        a, b = jnp.divmod(argmax(gain.ravel()), dim)
        groups = jnp.where(groups == b, a, groups)
        sizes = jnp.sum(groups == variable[:, None], axis=1)

        def add_cluster(index: Array, saved: Point) -> Point:
            shared = _shared_information(take(correlations, index), groups, groups == a)
            # A cluster too small to span the joined group would look perfectly dependent.
            spans = take(members, index) > sizes + sizes[a]
            return saved + jnp.where(spans, take(members, index) * shared, 0)

        saved = count_up(last + 1, add_cluster, jnp.zeros(dim))
        row = jnp.where((sizes > 0) & (variable != a), saved - cost * sizes * sizes[a], 0)
        gain = jnp.triu(gain.at[a].set(row).at[:, a].set(row), 1)
        return groups, gain.at[b].set(0).at[:, b].set(0)

    pairs = -0.5 * jnp.log1p(-(jnp.triu(correlations, 1) ** 2))
    gain = jnp.triu(jnp.tensordot(jnp.where(members > 2, members, 0), pairs, 1) - cost, 1)
    return repeat_while(lambda state: jnp.any(state[1] > 0), merge_best, (variable, gain))[0]


def _shared_information(matrix: Matrix, groups: Labels, given: Bool[Array, " D"]) -> Point:
    """Return the mutual information of the `given` group with every other, by label."""
    identity = jnp.eye(len(groups))
    same = groups[:, None] == groups
    factor = jnp.linalg.cholesky(jnp.where(same, matrix, 0))
    explained = jax.scipy.linalg.solve_triangular(factor, matrix * given[:, None], lower=True)
    residual = jnp.where(same & ~given, matrix - explained.T @ explained, identity)
    drop = jnp.log(jnp.diag(factor)) - jnp.log(jnp.diag(jnp.linalg.cholesky(residual)))
    return jnp.zeros(len(groups)).at[groups].add(jnp.where(jnp.isfinite(drop), drop, 0))

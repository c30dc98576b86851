"""Repairs that make the units' outputs meet the demand, also with losses and prohibited zones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jecga.problems._dispatch.model import Losses, Units, delivered
from jecga.problems._formulas import Vector

Indices = Int[Array, " D"]


class Network(NamedTuple):
    """What limits a schedule beyond the units' own ranges: ramps, zones and losses."""

    # The segments of output that ramps and zones allow, ascending. A unit's last one is repeated.
    lows: Float[np.ndarray, "D S"]
    highs: Float[np.ndarray, "D S"]
    feasible: Int[np.ndarray, " D"]  # one segment of each unit, within which the demand can be met
    losses: Losses | None


def balance(power: Vector, key: PRNGKeyArray, units: Units, demand: Array) -> Vector:
    """Return outputs that add up to the demand, by equation 5 of Chen & Chen 2010.

    In a random order, each unit takes all of the remaining imbalance that its limits allow.
    """
    return _absorb_imbalance(power, _random_order(key, len(power)), units.pmin, units.pmax, demand)


def balance_in_network(
    power: Vector, key: PRNGKeyArray, units: Units, demand: Array, network: Network
) -> Vector:
    """Return outputs that meet the demand and the losses, within the ramps and outside the zones.

    Each unit moves to an allowed segment, and there takes its share as in `balance`.
    """
    order, (lows, highs, _, losses) = _random_order(key, len(power)), network
    zoned = lows.shape[1] > 1
    low, high = _segments(power, order, demand, network) if zoned else (lows[:, 0], highs[:, 0])
    power = jnp.clip(power, low, high)
    if losses is None:
        return jnp.clip(_absorb_imbalance(power, order, low, high, demand), low, high)

    missing = demand - delivered(power, losses)
    sign = jnp.where(missing > 0, 1, -1)
    slack = jnp.where(missing > 0, high - power, power - low)
    place = jnp.zeros_like(order).at[order].set(jnp.arange(len(power), dtype=order.dtype))
    earlier = place[:, None] > place
    # A unit that moves by s, after those before it have moved fully, delivers slope s - bend s^2.
    bend = sign * jnp.diag(losses.quadratic)
    marginal_loss = 2 * (losses.quadratic @ power) + losses.linear
    slope = 1 - marginal_loss - 2 * sign * (earlier * losses.quadratic) @ slack
    needed = jnp.maximum(abs(missing) - earlier @ ((slope - bend * slack) * slack), 0)
    root = jnp.sqrt(jnp.maximum(slope**2 - 4 * bend * needed, 0))
    return jnp.clip(power + sign * 2 * needed / (slope + root), low, high)


def _segments(power: Vector, order: Array, demand: Array, network: Network) -> list[Vector]:
    """Return the low and the high ends of one segment for each unit, which can meet the demand.

    Each unit starts in the segment nearest to its output. While those cannot meet the demand, the
    units move to their segment in `network.feasible`, one at a time and in the given order.
    """
    lows, highs, feasible, losses = network
    nearest = jnp.argmin(jnp.maximum(lows - power[:, None], power[:, None] - highs), axis=1)

    def ends(chosen: Indices) -> list[Vector]:
        """Return the low and the high ends of the chosen segments."""
        mask = chosen[:, None] == jnp.arange(lows.shape[1])
        return [jnp.sum(side * mask, axis=1) for side in (lows, highs)]

    def misses_demand(chosen: Indices) -> Array:
        """Say whether these segments cannot meet the demand, while a unit is left to move."""
        low, high = (delivered(end, losses) for end in ends(chosen))
        return ((demand < low) | (demand > high)) & jnp.any(chosen != feasible)

    def move_one(chosen: Indices) -> Indices:
        """Move the next unit that is not yet in its feasible segment there."""
        unit = order[jnp.argmax((chosen != feasible)[order])]
        return jnp.where(jnp.arange(len(power)) == unit, feasible, chosen).astype(chosen.dtype)

    return ends(lax.while_loop(misses_demand, move_one, nearest))


def _absorb_imbalance(power: Vector, order: Array, low: Any, high: Any, demand: Array) -> Vector:
    """Return the outputs after each unit, in order, has taken what it can of the imbalance."""
    missing = demand - power.sum()
    slack = jnp.where(missing > 0, high - power, power - low)[order]
    share = jnp.clip(abs(missing) - (jnp.cumsum(slack) - slack), 0, slack)
    return power.at[order].add(jnp.sign(missing) * share)


def _random_order(key: PRNGKeyArray, count: int) -> Array:
    """Return a random permutation of the numbers below `count`."""
    # Random bits with the unit in the lowest: sorting one integer array is the fast shuffle.
    low_bits = np.uint32((1 << count.bit_length()) - 1)
    drawn = jax.random.bits(key, (count,), np.uint32) & ~low_bits
    return jnp.sort(drawn | np.arange(count, dtype=np.uint32), stable=False) & low_bits

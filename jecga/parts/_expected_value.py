"""Su & Yu's discretizers, which split by expected fitness and not by density."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jecga._checks import flag
from jecga._kernels import draw
from jecga._kernels.control import when_cheap, while_any
from jecga._kernels.index import add_at, put, take
from jecga._kernels.shapes import BoolScalar, Floats, IntScalar, Scalar
from jecga.parts._bins import MAX_BINS, Binned, Bins, Column, Discretizer, Edges, locate
from jecga.parts._settings import Part, count, number, setting, slot

_FIRST_BINS = 10  # for the random rule, which has no number of bins of its own
# The edges, the number of bins, and whether more bins were due.
Division = tuple[Edges, IntScalar, BoolScalar]


class Curve(NamedTuple):
    """The integral of a step function, at the edges of its steps."""

    edges: Edges
    mass: Float[Array, " K+1"]

    @classmethod
    def of(cls, edges: Edges, heights: Float[Array, " K"]) -> "Curve":
        """Return the integral of the step function with these `heights` between the `edges`."""
        return cls(edges, jnp.append(0, jnp.cumsum(heights * _shares(edges))))

    def position(self, mass: Floats) -> Floats:
        """Return the last position at which the integral has not passed `mass`."""
        return _interpolate(self.mass, self.edges, mass)

    def mass_at(self, position: Floats) -> Floats:
        """Return the integral up to each position."""
        return _interpolate(self.edges, self.mass, position)


class Splitting(Part):
    """The base of the rules that place the edges of bins on a `Curve`."""

    def first_edges(self, lower: Array, upper: Array) -> Edges:
        """Return the edges of the bins in this range before any model has been fitted."""
        raise NotImplementedError

    def edges(self, key: PRNGKeyArray, curve: Curve, generation: IntScalar) -> Division:
        """Divide the curve's range into the bins of this generation."""
        raise NotImplementedError


class EqualMass(Binned, Splitting):
    """The rule of FHH (Algorithm 1), which makes `bins` bins of equal integral."""

    def first_edges(self, lower: Array, upper: Array) -> Edges:
        """Return the edges of `bins` equal intervals of the range."""
        return self.equal_edges(lower, upper)

    def edges(self, key: PRNGKeyArray, curve: Curve, generation: IntScalar) -> Division:
        """Divide the curve's range into `bins` bins that have equal shares of its integral."""
        inner = curve.position(curve.mass[-1] * (self.inner_edges / self.bins))
        edges = self.padded(curve.edges[0], inner, curve.edges[-1])
        return lax.cummax(edges), jnp.int32(self.bins), jnp.array(False)


class _Sweep(NamedTuple):
    """The state of the random cuts, which finish one bin after another from left to right."""

    # Finished edges grow from the front of the array, and pending cuts from its back.
    edges: Float[Array, "K+2 2"]  # positions, and the integral up to each
    done: IntScalar
    pending: IntScalar
    overflow: BoolScalar


class RandomCuts(Splitting):
    """The rule of SoD (Algorithm 2): cut at random while a bin has over `gamma` of the mass.

    `gamma` shrinks by `epsilon` every generation, down to `min_gamma`: unlike individuals, an
    integral can be divided without end. A run that needs more than `max_bins` says so.
    """

    gamma: float = number(0.5, 0, 1, above=True)
    epsilon: float = number(0.994, 0, 1, above=True)
    min_gamma: float = number(0.035, 0, 1, above=True)
    max_bins: int = count(255, _FIRST_BINS, MAX_BINS)

    def first_edges(self, lower: Array, upper: Array) -> Edges:
        """Return the edges of ten equal intervals of the range, padded to `max_bins`."""
        edges = Binned(_FIRST_BINS).equal_edges(lower, upper)[: _FIRST_BINS + 1]
        return jnp.pad(edges, (0, self.max_bins - _FIRST_BINS), mode="edge")

    def edges(self, key: PRNGKeyArray, curve: Curve, generation: IntScalar) -> Division:
        """Cut the curve's range at random, until no bin has too much of its integral."""
        lower, upper, last = curve.edges[0], curve.edges[-1], self.max_bins
        rate = self.gamma * self.epsilon ** generation.astype(lower.dtype)
        allowed = jnp.maximum(rate, jnp.minimum(self.min_gamma, self.gamma)) * curve.mass[-1]
        finest = 4 * jnp.finfo(lower.dtype).eps * jnp.maximum(abs(lower), abs(upper))

        def too_heavy(left: Float[Array, " 2"], right: Float[Array, " 2"]) -> BoolScalar:
            return (right[1] > left[1] + allowed) & (right[0] > left[0] + finest)

        def cut_or_finish(sweep: _Sweep) -> _Sweep:
            """Cut the leftmost unfinished bin if it is too heavy, or else finish it."""
            left, right = take(sweep.edges, jnp.stack([sweep.done, sweep.pending]))
            active = sweep.pending <= last
            heavy = active & too_heavy(left, right)
            full = sweep.pending == sweep.done + 1
            cuts = heavy & ~full
            share = draw.uniform(key, (), 2 * sweep.done + last - sweep.pending)
            cut = left[0] + share * (right[0] - left[0])
            right = jnp.where(cuts, jnp.stack([cut, curve.mass_at(cut)]), right)
            finishes = active & ~(cuts & too_heavy(left, right))
            done, pending = sweep.done + finishes, sweep.pending - cuts + finishes
            edges = put(sweep.edges, jnp.where(finishes, done, pending), right)
            return _Sweep(edges, done, pending, sweep.overflow | (heavy & full))

        first, final = (jnp.stack([curve.edges[end], curve.mass[end]]) for end in (0, -1))
        edges = jnp.tile(final, (last + 2, 1)).at[0].set(first)
        start = _Sweep(edges, jnp.int32(0), jnp.int32(last), jnp.array(False))
        end = while_any(lambda sweep: sweep.pending <= last, cut_or_finish, start)
        edges = jnp.where(jnp.arange(last + 1) < end.done, end.edges[:-1, 0], upper)
        return edges, end.done, end.overflow


class _Memory(NamedTuple):
    """What `ExpectedValue` keeps of a variable from one generation to the next."""

    edges: Edges
    expected: Float[Array, " K"]  # the last generation's model, averaged over these bins


class ExpectedValue(Discretizer):
    """Su and Yu's discretizer, which places bins by the fitness to be expected in them.

    An old bin is worth the worst selected fitness minus its own mean, and 0 if it is empty. If
    nothing is worth anything, all old bins count the same, which keeps them about as they are.

    Args:
        splitting: the rule that divides that landscape. "fhh" has the setting `bins`, and "sod" has
            `gamma`, `epsilon`, `min_gamma` and `max_bins`.
        differential: whether to add to a bin's worth the size of its change since the last
            generation, whatever its sign.
    """

    splitting: Splitting = slot(EqualMass(), Splitting, {"fhh": EqualMass(), "sod": RandomCuts()})
    differential: bool = setting(False, flag)

    def init(self, lower: Scalar, upper: Scalar) -> _Memory:
        """Return the first bins of a variable, none of which is worth anything yet."""
        edges = self.splitting.first_edges(lower, upper)
        return _Memory(edges, jnp.zeros_like(edges[1:]))

    def split(self, key: PRNGKeyArray, column: Column, memory: _Memory) -> tuple[Bins, _Memory]:
        """Value the old bins by their individuals' fitness, and divide the range anew by that."""
        # On an unbounded problem the range follows the individuals.
        old = jnp.clip(memory.edges, column.lower, column.upper)
        old = jnp.where(old == old[-1], column.upper, old).at[0].set(column.lower)
        expected = expected_values(old, column)
        worth = expected + abs(expected - memory.expected) if self.differential else expected
        worth = worth / jnp.where(worth.max() > 0, worth.max(), 1)
        curve = Curve.of(old, worth)

        def even(_: Array) -> Array:
            return jnp.append(0, jnp.cumsum(old[1:] > old[:-1])).astype(old.dtype)

        curve = curve._replace(mass=when_cheap(~(curve.mass[-1] > 0), even, curve.mass))
        edges, used, overflow = self.splitting.edges(key, curve, column.generation)
        remembered = memory.expected
        if self.differential:
            gained, shares = jnp.diff(Curve.of(old, expected).mass_at(edges)), _shares(edges)
            remembered = jnp.where(shares > 0, gained / shares, 0)
        bins = Bins.from_edges(edges, column.values, used)._replace(overflow=overflow)
        return bins, _Memory(edges, remembered)


def expected_values(edges: Edges, column: Column) -> Float[Array, " K"]:
    """Return the worst finite fitness minus each bin's mean. Failures count as that worst."""
    finite = column.valid & (column.fitness < jnp.finfo(edges.dtype).max)
    worst = jnp.max(jnp.where(finite, column.fitness, -jnp.inf))
    advantage = jnp.where(finite, worst - column.fitness, 0)
    used = jnp.maximum(jnp.sum(edges < edges[-1], dtype=np.int32), 1)
    codes = Bins.from_edges(edges, column.values, used).codes
    rows = jnp.stack([advantage * column.copies, column.copies], axis=1)
    total, members = add_at(jnp.zeros((len(edges) - 1, 2), edges.dtype), codes, rows).T
    return total / jnp.maximum(members, 1)


def _shares(edges: Edges) -> Float[Array, " K"]:
    """Return each bin's share of the range between the outer edges."""
    width = edges[-1] - edges[0]
    return jnp.diff(edges) / jnp.where(width > 0, width, 1)


def _interpolate(knots: Edges, values: Array, at: Array) -> Array:
    """Interpolate linearly, as `jnp.interp` does but with no floor on the knots' distance."""
    if at.ndim:
        passed = locate(knots[1:], at, jnp.sum(knots[1:] < knots[-1], dtype=np.int32))
    else:  # the row first and then within it, which compares far fewer knots
        side = math.isqrt(len(knots) - 1) + 1
        rows = jnp.pad(knots[1:], (0, side**2 + 1 - len(knots)), constant_values=jnp.inf)
        rows = rows.reshape(side, side)
        row = jnp.sum(rows[:-1, -1] <= at, dtype=np.int32)
        passed = side * row + jnp.sum(take(rows, row) <= at, dtype=np.int32)
    step = jnp.minimum(passed, len(knots) - 2)
    start, end = take(knots, step), take(knots, step + 1)
    share = jnp.where(at < end, (at - start) / (end - start), 1)
    low, high = take(values, step), take(values, step + 1)
    return jnp.clip(low + share * (high - low), low, high)

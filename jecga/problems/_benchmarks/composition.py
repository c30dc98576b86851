"""CEC 2005's F15 to F25: ten base functions, blended by the distance to their centres."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jecga._cpu import on_cpu
from jecga.problems import _formulas as formulas
from jecga.problems._formulas import Scalar, Vector

Bases = tuple[Callable[[Vector], Scalar], ...]  # five that come twice each, or ten

# The names of the base functions, by the number of the last function that has them.
_BASES = {
    17: "rastrigin weierstrass griewank ackley sphere",
    20: "ackley rastrigin sphere weierstrass griewank",
    23: "scaffer rastrigin griewank_of_rosenbrock weierstrass griewank",
    25: "weierstrass scaffer griewank_of_rosenbrock ackley rastrigin griewank "
    "noncontinuous_scaffer noncontinuous_rastrigin elliptic sphere",
}


class _Constants(NamedTuple):
    """The numbers that tell one composition function from another with the same bases."""

    centres: Any  # (10, D)
    matrices: Any  # (10, D, D)
    widths: Any  # (10,)
    scales: Any  # (10,)
    normalizers: Any  # (10,)
    rounds: Any  # F23 rounds x away from the first centre
    noise: Any
    bias: Any


def build(number: int, dim: int, source: Any, noise: float) -> tuple[Any, _Constants]:
    """Return one function's objective and its constants, from its twin in `optproblems`."""
    names = next(names for last, names in _BASES.items() if number <= last)
    bases = tuple(getattr(formulas, name) for name in names.split())
    # F18 to F20's centres already carry the report's edits.
    centres = np.array(source.offsets, float)[:, :dim]
    matrices = np.array(getattr(source, f"matrices{dim}D", [np.eye(dim)] * 10), float)
    widths, scales = np.array([source.sigmas, source.lambdas])
    with jax.enable_x64(True), on_cpu():
        normalizers = np.asarray(_components(bases, np.full((10, dim), 5.0), scales, matrices))
    constants = _Constants(
        centres, matrices, widths, scales, normalizers, number == 23, noise, float(source.bias)
    )
    return _objective(bases, noise > 0), constants


@functools.cache
def _objective(bases: Bases, noisy: bool) -> Callable[..., Scalar]:
    """Return the objective of the functions with these bases, which share it to compile once."""
    if noisy:
        return lambda x, key, c: _blend(bases, x, c, 1 + c.noise * abs(jax.random.normal(key)))
    return lambda x, c: _blend(bases, x, c, 1)


@functools.partial(jax.jit, static_argnums=0)
def _components(
    bases: Bases,
    offsets: Float[Array, "10 D"],
    scales: Float[Array, " 10"],
    matrices: Float[Array, "10 D D"],
) -> Float[Array, " 10"]:
    """Return the ten base functions' values, each at its own scaled and rotated offset."""
    points = jnp.einsum("kd,kde->ke", offsets / scales[:, None], matrices)
    shares = jnp.split(points, len(bases))
    return jnp.concatenate([jax.vmap(base)(z) for base, z in zip(bases, shares, strict=True)])


def _blend(bases: Bases, x: Vector, c: _Constants, noise: Array | float) -> Scalar:
    """Return the bias plus the ten components' mean, weighted by nearness to their centres."""
    x = jnp.where(c.rounds & (abs(x - c.centres[0]) >= 0.5), formulas.nearest_half(x), x)
    offsets = x - c.centres
    values = _components(bases, offsets, c.scales, c.matrices)
    if len(bases) == 10:  # in F24 and F25, the noise is in the last component alone
        values, noise = values * jnp.where(np.arange(10) == 9, noise, 1), 1
    heights = 2000 * values / c.normalizers + 100 * np.arange(10.0)
    weights = jnp.exp(-jnp.sum(offsets**2, axis=1) / (2 * len(x) * c.widths**2))
    nearest = weights.max()
    weights = jnp.where(weights == nearest, weights, weights * (1 - nearest**10))
    # Far from every centre all weights underflow, and the organisers' C code makes them equal.
    weights = jnp.where(nearest > 0, weights / jnp.where(nearest > 0, nearest, 1), 1)
    return jnp.sum(weights * heights) / weights.sum() * noise + c.bias

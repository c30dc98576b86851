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


class _Family(NamedTuple):
    bases: tuple[Callable[[Vector], Scalar], ...]  # five that come twice each, or ten
    widths: tuple[float, ...]
    scales: tuple[float, ...]
    noisy_sphere: bool = False  # the noise is in the last component, not on the whole


def _bases(names: str) -> tuple[Callable[[Vector], Scalar], ...]:
    return tuple(getattr(formulas, name) for name in names.split())


_FAMILIES = {
    range(15, 18): _Family(
        _bases("rastrigin weierstrass griewank ackley sphere"),
        (1,) * 10,
        (1, 1, 10, 10, 1 / 12, 1 / 12, 5 / 32, 5 / 32, 1 / 20, 1 / 20),
    ),
    range(18, 21): _Family(
        _bases("ackley rastrigin sphere weierstrass griewank"),
        (1, 2, 1.5, 1.5, 1, 1, 1.5, 1.5, 2, 2),
        (5 / 16, 5 / 32, 2, 1, 1 / 10, 1 / 20, 20, 10, 1 / 6, 1 / 12),
    ),
    range(21, 24): _Family(
        _bases("scaffer rastrigin griewank_of_rosenbrock weierstrass griewank"),
        (1, 1, 1, 1, 1, 2, 2, 2, 2, 2),
        (1 / 4, 1 / 20, 5, 1, 5, 1, 50, 10, 1 / 8, 1 / 40),
    ),
    range(24, 26): _Family(
        _bases(
            "weierstrass scaffer griewank_of_rosenbrock ackley rastrigin griewank "
            "noncontinuous_scaffer noncontinuous_rastrigin elliptic sphere"
        ),
        (2,) * 10,
        (10, 1 / 4, 1, 5 / 32, 1, 1 / 20, 1 / 10, 1, 1 / 20, 1 / 20),
        noisy_sphere=True,
    ),
}


class _Constants(NamedTuple):
    centres: Any  # (10, D)
    matrices: Any  # (10, D, D)
    widths: Any  # (10,)
    scales: Any  # (10,)
    normalizers: Any  # (10,)
    rounds: Any  # F23 rounds x away from the first centre
    noise: Any
    bias: Any


def build(number: int, dim: int, source: Any, noise: float) -> tuple[Any, _Constants]:
    """The objective and its constants, read from the `optproblems` class `source`."""
    family = next(family for numbers, family in _FAMILIES.items() if number in numbers)
    # F18 to F20's centres already carry the report's edits.
    centres = np.array(source.offsets, float)[:, :dim]
    matrices = np.array(getattr(source, f"matrices{dim}D", [np.eye(dim)] * 10), float)
    widths, scales = np.array(family.widths, float), np.array(family.scales, float)
    if number == 19:
        widths[0], scales[0] = 0.1, 1 / 64
    with jax.enable_x64(True), on_cpu():
        corner = np.full((10, dim), 5.0)
        normalizers = np.asarray(_components(family.bases, corner, scales, matrices))
    constants = _Constants(
        centres, matrices, widths, scales, normalizers, number == 23, noise, float(source.bias)
    )
    return _objective(family, noise > 0), constants


@functools.cache
def _objective(family: _Family, noisy: bool) -> Callable[..., Scalar]:
    if noisy:
        return lambda x, key, c: _blend(family, x, c, 1 + c.noise * abs(jax.random.normal(key)))
    return lambda x, c: _blend(family, x, c, 1)


@functools.partial(jax.jit, static_argnums=0)
def _components(
    bases: tuple[Callable[[Vector], Scalar], ...],
    offsets: Float[Array, "10 D"],
    scales: Float[Array, " 10"],
    matrices: Float[Array, "10 D D"],
) -> Float[Array, " 10"]:
    points = jnp.einsum("kd,kde->ke", offsets / scales[:, None], matrices)
    shares = jnp.split(points, len(bases))
    return jnp.concatenate([jax.vmap(base)(z) for base, z in zip(bases, shares, strict=True)])


def _blend(family: _Family, x: Vector, c: _Constants, noise: Array | float) -> Scalar:
    x = jnp.where(c.rounds & (abs(x - c.centres[0]) >= 0.5), formulas.nearest_half(x), x)
    offsets = x - c.centres
    values = _components(family.bases, offsets, c.scales, c.matrices)
    if family.noisy_sphere:
        values, noise = values * jnp.where(np.arange(10) == 9, noise, 1), 1
    heights = 2000 * values / c.normalizers + 100 * np.arange(10.0)
    weights = jnp.exp(-jnp.sum(offsets**2, axis=1) / (2 * len(x) * c.widths**2))
    nearest = weights.max()
    weights = jnp.where(weights == nearest, weights, weights * (1 - nearest**10))
    # Far from every centre all weights underflow, and the organisers' C code makes them equal.
    weights = jnp.where(nearest > 0, weights / jnp.where(nearest > 0, nearest, 1), 1)
    return jnp.sum(weights * heights) / weights.sum() * noise + c.bias

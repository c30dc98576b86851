"""The base functions of the classic and CEC 2005 suites. Each maps (D,) to a scalar."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Vector = Float[Array, " D"]
Scalar = Float[Array, ""]
AnyShape = Float[Array, "..."]

_SINE_SERIES = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


@jax.jit  # so that it is traced once, and not for each of a suite's many uses
def abs_sin_pi(t: AnyShape) -> AnyShape:
    """Return |sin(pi t)| by a series, since XLA does not vectorize a float64 sine on a CPU."""
    rest = t - jnp.round(t)
    square, total = rest * rest, jnp.full_like(rest, _SINE_SERIES[-1])
    for coefficient in reversed(_SINE_SERIES[:-1]):
        total = total * square + coefficient
    return abs(rest) * total


def cos_turns(t: AnyShape) -> AnyShape:
    """Return cos(2 pi t), by the fast series."""
    return 1 - 2 * abs_sin_pi(t) ** 2


def cos(radians: AnyShape) -> AnyShape:
    """Return the cosine of an angle in radians, by the fast series."""
    return cos_turns(radians / (2 * math.pi))


def nearest_half(t: AnyShape) -> AnyShape:
    """Round to the nearest multiple of 0.5. Ties go away from zero, unlike `jnp.round`'s."""
    return jnp.sign(t) * jnp.floor(2 * abs(t) + 0.5) / 2


def snap(z: Vector) -> Vector:
    """Round the entries that are at least 0.5 from zero to multiples of 0.5."""
    return jnp.where(abs(z) < 0.5, z, nearest_half(z))


def sphere(z: Vector) -> Scalar:
    """Return the sum of squares."""
    return jnp.sum(z**2)


def elliptic(z: Vector) -> Scalar:
    """Return a sum of squares whose weights rise from 1 to a million."""
    return jnp.sum(np.logspace(0, 6, len(z)) * z**2)


def rosenbrock(z: Vector) -> Scalar:
    """Return Rosenbrock's function, a curved valley whose minimum is 0 where all entries are 1."""
    return jnp.sum(_valley(z[:-1], z[1:]))


def griewank(z: Vector) -> Scalar:
    """Return Griewank's function, a wide bowl with a product of cosines on it."""
    return jnp.sum(z**2) / 4000 + (1 - jnp.prod(cos(z / np.sqrt(np.arange(1, len(z) + 1)))))


def ackley(z: Vector) -> Scalar:
    """Return Ackley's function, a rippled plateau with a funnel at the origin."""
    funnel = -20 * jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(z**2)))
    return funnel - math.e * jnp.expm1(-2 * jnp.mean(abs_sin_pi(z) ** 2))


def rastrigin(z: Vector) -> Scalar:
    """Return Rastrigin's function, a bowl with a local minimum near each whole-numbered point."""
    return jnp.sum(z**2 + 20 * abs_sin_pi(z) ** 2)


def noncontinuous_rastrigin(z: Vector) -> Scalar:
    """Return Rastrigin's function of the point rounded to halves, except near zero."""
    return rastrigin(snap(z))


def weierstrass(z: Vector) -> Scalar:
    """Return Weierstrass's function with 21 terms, which is rough on all their scales."""
    # Term k is 2^(1 - k) sin(3^k pi z)^2. One sine in three is computed; tripling gives the rest.
    total = square = jnp.zeros_like(z)
    for k in range(21):
        square = square * (3 - 4 * square) ** 2 if k % 3 else abs_sin_pi(3.0**k * z) ** 2
        total = total + 2.0 ** (1 - k) * square
    return jnp.sum(total)


def schwefel(z: Vector) -> Scalar:
    """Return Schwefel's function, whose minimum is near 420.9687 in each variable."""
    return jnp.sum(418.9829 - z * jnp.sin(jnp.sqrt(abs(z))))


def griewank_of_rosenbrock(z: Vector) -> Scalar:
    """Return the sum of Griewank's function of Rosenbrock's, over a ring of neighbouring pairs."""
    height = _valley(z, jnp.roll(z, -1))
    return jnp.sum(height**2 / 4000 + (1 - cos(height)))


def scaffer(z: Vector) -> Scalar:
    """Return the sum of Scaffer's F6, a circular ripple, over a ring of neighbouring pairs."""
    square = z**2 + jnp.roll(z, -1) ** 2
    ripple = abs_sin_pi(jnp.sqrt(square) / math.pi) ** 2
    return jnp.sum(0.5 + (ripple - 0.5) / (1 + 0.001 * square) ** 2)


def noncontinuous_scaffer(z: Vector) -> Scalar:
    """Return Scaffer's expanded F6 of the point rounded to halves, except near zero."""
    return scaffer(snap(z))


def _valley(u: Vector, v: Vector) -> Vector:
    """Return Rosenbrock's function of two variables, for each pair of entries of `u` and `v`."""
    return 100 * (u**2 - v) ** 2 + (u - 1) ** 2

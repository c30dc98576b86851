"""The gradients and the model of the Hessian that BFGS, L-BFGS and SQP share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import space

from jecga._algorithms.numerics.differences import CENTRAL, FORWARD, Measurement
from jecga._algorithms.numerics.hessian import Pairs

pytestmark = pytest.mark.usefixtures("x64")


def both(x):
    return jnp.array([jnp.sum(jnp.exp(x / 3)), x[0] * x[3] ** 2])


@pytest.mark.parametrize(("sides", "cost"), [(FORWARD, 4), (CENTRAL, 7)])
@pytest.mark.parametrize("function", [both, lambda x: both(x)[0]], ids=["vector", "number"])
def test_a_measurement_over_several_steps_agrees_with_autodiff(function, sides, cost):
    box, point = space(-2, 2, 4), jnp.array([0.5, 2, 1, -2])  # two are on a bound
    own, seen = jnp.array([True, True, False, True]), []
    measurement = Measurement.at(point, own, jnp.float64(1e-9), sides, function(point))
    while measurement.left > 0:
        points, wanted = measurement.ask(box, 3)
        seen += list(points[:wanted])
        measurement = measurement.tell(jax.vmap(function)(points), np.arange(3) < wanted)
    assert len(seen) == cost
    assert abs(np.array(seen)).max() <= 2
    expected = jax.jacobian(function)(point) * own * box.width
    np.testing.assert_allclose(measurement.derivatives(box)[0], expected, rtol=1e-5)


@pytest.mark.parametrize("dim", [5, 120])
def test_the_lbfgs_step_is_newtons_once_conjugate_moves_span_the_gradient(dim):
    root = np.random.default_rng(4).normal(size=(dim, dim))
    hessian, pairs = root @ root.T + np.eye(dim), Pairs.none(dim)
    moves = np.linalg.eigh(hessian)[1].T[:: dim // 5]
    for move in moves:
        pairs = pairs.added(move, hessian @ move)
    gradient = np.arange(5.0) @ moves
    step = pairs.hessian(jnp.ones(()), damping=0).solver()(gradient)
    np.testing.assert_allclose(step, np.linalg.solve(hessian, gradient))

"""A traced function gives what its user's own call gives, in their mode and with their globals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy.optimize import NonlinearConstraint
from support import needs_internals, small

import jecga
from jecga import InputError, Problem, Real
from jecga._user.modes import in_64_bits
from jecga._user.problem import as_it_stands, definition

pytestmark = pytest.mark.usefixtures("quick_compile")
POINTS = np.random.default_rng(0).uniform(-1, 1, (3, 2))


def in_a_loop(x):
    def step(total, key):
        return total + random.normal(key, (2,)) @ x, None

    return lax.scan(step, 0.0, random.split(random.key(5), 3))[0]


DRAWING = [
    lambda x: ((x - random.uniform(random.key(3), (2,))) ** 2).sum(),
    lambda x: x[0] * random.randint(random.PRNGKey(3), (), 0, 1000),
    lambda x: x[0] * random.bernoulli(random.key(3), shape=(999,)).sum(),
    lambda x: x[0] * random.gamma(random.key(3), 2.0),
    jax.jit(lambda x: x @ random.normal(random.key(3), x.shape, x.dtype)),
    in_a_loop,
]


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("function", DRAWING)
def test_draws_from_a_fixed_key_are_the_users(function, x64):
    problem = Problem(function, -1, 1, dim=2)
    with jax.enable_x64(x64):
        expected = [function(jnp.asarray(point)) for point in POINTS]
        np.testing.assert_allclose(problem.evaluate(POINTS), expected, rtol=1e-5)


@pytest.mark.slow
def test_so_they_are_in_a_run_with_names_args_and_constraints():
    def miss(v, key, weights):
        return weights @ (v["x"] - random.uniform(key, (2,))) ** 2

    def floor(v):
        return random.uniform(random.key(8)) - v["x"][0]

    args, variables = (random.key(1), np.array([1.0, 2])), {"x": Real(-1, 1, shape=2)}
    with in_64_bits():
        problem = Problem(
            lambda v, k, w: miss(v, k, w), variables=variables, args=args, inequalities=floor
        )
        result = jecga.run_batch(problem, [0], algorithm=small("sod"), budget=1500)
    (best,), lowest = result.best_variables, float(random.uniform(random.key(8)))
    np.testing.assert_allclose(result.best_fitness[0], miss(best, *args), atol=1e-6)
    expected = np.maximum(random.uniform(args[0], (2,)), [lowest, -1])
    np.testing.assert_allclose(best["x"], expected, atol=1e-2)


@needs_internals
def test_noise_does_not_hide_a_fixed_key():
    problem = Problem(
        lambda x, key: in_a_loop(x) + 1e-7 * random.normal(key), -1, 1, dim=2, noise=True
    )
    np.testing.assert_allclose(problem.evaluate(POINTS), list(map(in_a_loop, POINTS)), atol=1e-5)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, key: x[0] + 0 * jax.vmap(random.normal)(random.split(key, 3)).sum(),
        lambda x, key: x[0] + 0 * lax.fori_loop(0, 2, lambda i, s: random.normal(key), 0.0),
        lambda x, key: x[0] + 0 * random.permutation(random.key(0), 5)[0],
        lambda x, key: x[0] + 0 * random.normal(random.key(0), dtype=np.float32),
    ],
)
def test_other_draws_keep_all_64_bits(function):
    problem = Problem(function, -1, 1, dim=2, noise=True)
    np.testing.assert_array_equal(problem.evaluate(POINTS), POINTS[:, 0])


def test_float32_runs_cannot_draw_in_64_bits():
    problem = Problem(DRAWING[0], -1, 1, dim=2)
    assert definition(as_it_stands(problem, "float32")).objective.x64 is False
    with jax.enable_x64(True), pytest.raises(InputError, match="precision='float32'"):
        as_it_stands(problem, "float32")


def test_a_function_that_seeds_numpy_is_taken():
    def objective(x):
        np.random.seed(4)
        return x @ np.random.normal(size=2)

    values = Problem(objective, -1, 1, dim=2).evaluate(POINTS)
    np.testing.assert_allclose(values, list(map(objective, POINTS)))


def test_changed_values_are_not_served_by_an_old_program():
    held, table = {"shift": 1.0}, np.zeros(2)
    problem = Problem(lambda x: x @ table + held["shift"], -1, 1, dim=2)
    first = definition(problem).objective
    assert definition(as_it_stands(problem)).objective == first  # or it would compile again
    for held["shift"], table[0] in (1.0, 0), (2.0, 0), (2.0, 3), (1.0, 0):
        np.testing.assert_allclose(problem.evaluate(POINTS), POINTS @ table + held["shift"])
        same = (held["shift"], table[0]) == (1, 0)
        assert (definition(as_it_stands(problem)).objective == first) == same


def test_evaluate_multiplies_at_full_precision():
    def objective(x):
        return x[0] * (jax.config.values["jax_default_matmul_precision"] == "highest")

    assert Problem(objective, -1, 1, dim=2).evaluate([[1, 0]]) == 1


@needs_internals
def test_nor_is_a_callback_that_was_replaced():
    held = {"function": np.sin, "scale": 1.0}

    def objective(x):
        function, scale = held.values()
        return jax.pure_callback(
            lambda v: scale * function(v), x[0], x[0], vmap_method="sequential"
        )

    problem = Problem(objective, -1, 1, dim=2)
    assert definition(as_it_stands(problem)).objective == definition(problem).objective
    for held["function"], held["scale"] in (np.sin, 1.0), (np.cos, 1.0), (np.cos, 2.0):
        expected = held["scale"] * held["function"](POINTS[:, 0])
        np.testing.assert_allclose(problem.evaluate(POINTS), expected)


@pytest.mark.parametrize("role", ["fun", "constraint"])
def test_a_compiled_minimize_finds_the_users_draw(role):
    def gap(x):
        return x[0] - random.uniform(random.key(3))

    fun, constraints = lambda x: abs(gap(x)), None
    if role == "constraint":
        fun, constraints = lambda x: x[0], NonlinearConstraint(gap, 0, np.inf)
    options = {"algorithm": small("sod"), "budget": 3000, "constraints": constraints}
    found = jecga.minimize(fun, [(-1, 1)], compile=True, **options)
    assert found.success, found.message
    assert abs(gap(found.x)) < 1e-6


@needs_internals
@pytest.mark.slow
def test_a_batch_leaves_the_users_own_calls_working():
    centre, places = np.array([0.5, 1.5, 2.5]), np.array([0, 2])

    def distance(x):
        return jnp.sum((x - centre)[places] ** 2)

    problem = jecga.Problem(distance, -5, 5, dim=3)
    for precision in "float64", "float32":
        result = jecga.run_batch(
            problem, [0], algorithm=small("simple"), budget=60, precision=precision
        )
        own = distance(jnp.asarray(result.best_solution[0]))
        assert float(own) == pytest.approx(result.best_fitness[0], rel=1e-5)

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import small

import jecga


def evosax_loop(strategy, key):
    params = strategy.default_params

    def step(state, key):
        ask_key, tell_key = jax.random.split(key)
        population, state = strategy.ask(ask_key, state, params)
        fitness = jnp.sum((population - 1) ** 2, axis=1)
        return strategy.tell(tell_key, population, fitness, state, params)

    return jax.lax.scan(step, strategy.init(key, jnp.zeros(3), params), jax.random.split(key, 40))


@pytest.mark.parametrize("name", ["evosax itself", "sod", "mixture"])
def test_it_drops_into_an_evosax_loop(name):
    if name == "evosax itself":
        from evosax.algorithms import SimpleES

        strategy = SimpleES(60, jnp.zeros(3))
    else:
        strategy = jecga.AskTell(-5, 5, dim=3, algorithm=small(name))
    keys = jax.random.split(jax.random.key(0), 3)
    state, metrics = jax.jit(jax.vmap(lambda key: evosax_loop(strategy, key)))(keys)
    assert (state.generation_counter == 40).all()
    assert np.median(state.best_fitness) < 0.05
    np.testing.assert_allclose(
        np.sum((state.best_solution - 1) ** 2, 1), state.best_fitness, atol=1e-6
    )
    np.testing.assert_array_equal(
        metrics["best_fitness_in_generation"].min(axis=1), state.best_fitness
    )


def test_a_plain_loop_with_failures_and_old_style_keys():
    strategy = jecga.AskTell([0, 0], [1, 9], algorithm=small("fwh"), integer=[False, True])
    key = jax.random.PRNGKey(0)
    state = strategy.init(key, jnp.array([0.25, 4.0]))
    population, asked = strategy.ask(key, state)
    np.testing.assert_array_equal(strategy.ask(key, state)[0], population)
    assert population.shape == (60, 2)
    assert population[0].tolist() == [0.25, 4]
    assert (population[:, 1] % 1 == 0).all()
    fitness = np.where(np.arange(60) == 7, 2.0, np.nan)
    state, _ = strategy.tell(key, population, fitness, asked)
    assert state.best_fitness == 2
    np.testing.assert_array_equal(strategy.ask(key, state)[0][0], population[7])  # the elite
    assert strategy.init(key, population, fitness, strategy.default_params).best_fitness == 2
    with pytest.raises(jecga.InputError, match="population_size=99"):
        strategy.ask(key, state, strategy.default_params.replace(population_size=99))
    with pytest.raises(jecga.InputError, match=r"give shapes \(60, 2\) and \(60,\)"):
        strategy.tell(key, population, fitness[:5], asked)


@pytest.mark.parametrize(("dim", "steps"), [(6, 700), (101, 1500)])
@pytest.mark.slow
def test_auto_in_a_compiled_loop_that_shuffles_and_outlasts_its_budget(dim, steps):
    strategy = jecga.AskTell(-5, 5, dim=dim, algorithm="auto", budget=300 * dim)
    stretch = jnp.geomspace(1, 30, dim)

    def step(shuffles, state, key):
        population, state = strategy.ask(key, state, strategy.default_params)
        population = jnp.where(shuffles, jax.random.permutation(key, population), population)
        fitness = jnp.sum((stretch * (population - 1)) ** 2, axis=1)
        return strategy.tell(key, population, fitness, state, strategy.default_params)

    def loop(key, shuffles):
        first = strategy.init(key, jnp.zeros(dim), strategy.default_params)
        return jax.lax.scan(functools.partial(step, shuffles), first, jax.random.split(key, steps))

    lanes = jax.random.split(jax.random.key(0), 2)[np.array([0, 0, 1])], np.array([1, 0, 0], bool)
    run = jax.jit(
        jax.vmap(loop) if dim < 100 else lambda keys, shuffles: loop(keys[0], shuffles[0])
    )
    state, metrics = run.lower(*lanes).compile({"xla_backend_optimization_level": 0})(*lanes)
    if dim < 100:
        np.testing.assert_array_equal(*state.generation.proposal.points[:2])
    assert steps * strategy.population_size > 300 * dim
    assert np.all(state.generation_counter == steps)
    assert np.all(state.best_fitness < 1e-6)
    np.testing.assert_array_equal(metrics["best_fitness_in_generation"].min(-1), state.best_fitness)


@pytest.mark.slow
def test_auto_goes_on_from_a_pickled_state():
    strategy, key = jecga.AskTell([(0, 1)] * 3, algorithm="auto"), jax.random.key(1)

    def days(state, keep):
        for _ in range(12):
            points, state = strategy.ask(key, state)
            assert points.shape == (strategy.population_size, 3)
            state, _ = strategy.tell(key, points, np.sum((points - 0.3) ** 2, axis=1), keep(state))
        return state.best_solution

    first = strategy.init(key)
    np.testing.assert_array_equal(
        days(first, lambda state: pickle.loads(pickle.dumps(state))), days(first, lambda s: s)
    )


@pytest.mark.parametrize("name", ["auto", "mixture"])
def test_a_gpu_multiplies_matrices_at_full_precision(name):
    strategy = jecga.AskTell(-5, 5, dim=3, algorithm=name)

    def step(key):
        points, state = strategy.ask(key, strategy.init(key))
        return strategy.tell(key, points, points[:, 0], state)

    text = jax.jit(step).trace(jax.random.key(0)).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)

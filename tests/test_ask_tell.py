import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evosax.algorithms import SimpleES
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


@pytest.mark.parametrize(
    "strategy",
    [
        SimpleES(60, jnp.zeros(3)),
        *(jecga.AskTell(-5, 5, dim=3, algorithm=small(n)) for n in ("sod", "mixture")),
    ],
    ids=["evosax itself", "sod", "mixture"],
)
def test_it_drops_into_an_evosax_loop(strategy):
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


def test_auto_is_refused_with_a_remedy():
    with pytest.raises(jecga.InputError, match="from_python"):
        jecga.AskTell(0, 1, dim=2, algorithm="auto")

"""Functions that JAX or NumPy would silently get wrong, and pools that would hang."""

import itertools
import random
import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special
from support import needs_internals, small, start_cli

import jecga
from jecga import InputError, Problem

pytestmark = pytest.mark.usefixtures("quick_compile")
ROLES = {
    "objective": lambda f: Problem(f, 0, 1, dim=3),
    "repair": lambda f: Problem(jnp.sum, 0, 1, dim=3, repair=lambda x: x + f(x)),
    "constraint": lambda f: Problem(jnp.sum, 0, 1, dim=3, equalities=f),
}
SINGLE, GENERATOR, COUNTER = jnp.ones(3, np.float32), np.random.default_rng(0), itertools.count()


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x[0] + np.random.normal(), "random numbers"),
        (lambda x: x @ GENERATOR.normal(size=3), "random numbers"),
        (lambda x: x[0] * random.random(), "random numbers"),
        (lambda x: x[0] + (np.random.random() < 1e-12), "random numbers"),
        (lambda x: x[0] + next(COUNTER), "counter"),
        (lambda x: jax.lax.scan(lambda s, _: (s + x, 0), SINGLE, length=2)[0][0], "made outside"),
        (lambda x: x @ np.ones(4), r"\(3,\) and \(4,\)"),
        (lambda x: np.sin(x)[0], "in place of NumPy"),
    ],
)
def test_refusals_name_the_cause(role, function, message):
    with pytest.raises(InputError, match=message) as refusal:
        ROLES[role](function)
    assert "jnp.where" not in str(refusal.value)


@needs_internals
@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[3],
        lambda x: x[-4],
        lambda x: jax.lax.fori_loop(0, 2, lambda _, s: s + x[3], x[0]),
    ],
)
def test_so_do_those_of_indices(role, function):
    test_refusals_name_the_cause(role, function, "index out of range")


def test_what_is_no_fault_is_taken():
    def seeded(x):
        shifted = jnp.roll(x, 4) @ np.random.default_rng(1).normal(size=3)
        following, inside = jnp.arange(3) + 1, np.arange(3) < 2
        shifted += jnp.where(following < 3, x[following], 0).sum() + (x[following] * inside).sum()
        return shifted + x[-1] + jnp.interp(x[0], x, x) + x.at[7].get(mode="fill", fill_value=0)

    assert np.isfinite(Problem(seeded, 0, 1, dim=3).evaluate([[0, 0.5, 1]])).all()


def test_new_args_are_checked_too():
    problem = Problem(lambda x, places: x[places].sum(), 0, 1, dim=3, args=(np.array([0, 2]),))
    for args, message in (
        ((), "args= one value for each"),
        ((np.ma.masked_less([0, 2], 1),), "masked entries"),
    ):
        with pytest.raises(InputError, match=message):
            problem.with_args(*args)


def test_columns_and_keys_in_args():
    def objective(x, table):
        noise = jax.vmap(jax.random.normal)(table["keys"])
        return jnp.sum((x[0] - table["column"]) ** 2) + 0 * noise.sum()

    table = {"column": pd.Series([0.2, 0.4]), "keys": jax.random.split(jax.random.key(0))}
    result = jecga.run_batch(
        Problem(objective, 0, 1, dim=1, args=(table,)), [0], budget=300, cache=True
    )
    assert result.best_solution[0, 0] == pytest.approx(0.3, abs=1e-4)


def test_masked_values_are_failures():
    def root(x):
        return np.ma.sqrt(x[..., :1]).sum(axis=-1) + 1

    for batched in False, True:
        values = Problem.from_python(root, -1, 1, dim=1, batched=batched).evaluate([[-1], [1]])
        np.testing.assert_array_equal(values, [np.nan, 2])
    problem = Problem.from_python(np.sum, -1, 1, dim=1, inequalities=lambda x: [-root(x), -1])
    assert jecga.run_batch(problem, [0], budget=200).best_solution[0, 0] >= 0


@pytest.mark.parametrize("make", [jax.random.PRNGKey, jax.random.key])
def test_keys_are_not_seeds(make):
    for seeds in make(42), jax.random.split(make(42), 3), [make(1), make(2)]:
        with pytest.raises(InputError, match="JAX key"):
            jecga.run_batch(ROLES["objective"](jnp.sum), seeds)


@needs_internals
@pytest.mark.parametrize("method", ["expand_dims", "sequential"])
def test_callbacks_get_and_give_all_64_bits(method):
    def bessel(x):
        shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(lambda v: special.k0(np.asarray(v)), shape, x, vmap_method=method)

    def objective(x):
        return jax.lax.fori_loop(0, 2, lambda _, total: total + abs(bessel(x) - 0.2).sum(), 0.0)

    result = jecga.run_batch(Problem(objective, 0.5, 3, dim=2), range(2), budget=2500)
    expected = 2 * abs(special.k0(result.best_solution) - 0.2).sum(axis=1)
    np.testing.assert_allclose(result.best_fitness, expected, rtol=1e-12)
    assert result.best_fitness.max() < 1e-9


@pytest.mark.slow
@needs_internals
def test_a_callback_on_large_arrays_ends_on_one_core():
    script = """
import os
os.environ["PJRT_NPROC"] = "1"
import jax, numpy as np, jecga
seen = []
def squares(points):
    seen.append((points, np.array(points)))
    return np.sum(np.asarray(points) ** 2, axis=-1)
def objective(x):
    return jax.pure_callback(squares, x[0], x, vmap_method="expand_dims")
problem = jecga.Problem(objective, -5, 5, dim=10)
result = jecga.run_batch(problem, range(256), algorithm="sod", budget=1000, batch_size=256)
np.testing.assert_allclose(result.best_fitness, np.sum(result.best_solution**2, 1), rtol=1e-12)
assert max(copy.nbytes for _, copy in seen) > 1e6
assert all(np.array_equal(kept, copy) for kept, copy in seen)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)


def test_an_error_at_run_time_comes_with_a_remedy():
    def solver(x):
        raise RuntimeError("out of steps")

    problem = ROLES["objective"](
        lambda x: jax.pure_callback(solver, x[0], x[0], vmap_method="expand_dims")
    )
    with pytest.raises(Exception, match=r"(?s)out of steps.*Return NaN.*throw=False"):
        jecga.run_batch(problem, [0], algorithm=small("fwh", local_search=None))


def test_a_spawning_pool_in_a_problem_file(tmp_path):
    (tmp_path / "model.py").write_text(
        "import concurrent.futures, multiprocessing, jecga\n"
        "def cost(x):\n"
        "    return x @ x\n"
        "pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context('spawn'))\n"
        "problem = jecga.Problem.from_python(cost, 0, 1, dim=3, executor=pool)\n"
    )
    output, error = start_cli("run", tmp_path / "model.py", "--runs=1", "--budget=50").communicate()
    assert "1 budget" in output, error


def test_forked_workers_work_or_say_why_not():
    script = """
        import concurrent.futures, multiprocessing, jax.numpy as jnp, jecga
        fork = multiprocessing.get_context("fork")
        def cost(x):
            return float(jnp.sum(x))
        def pooled():
            with concurrent.futures.ProcessPoolExecutor(1, fork) as pool:
                problem = jecga.Problem.from_python(cost, 0, 1, dim=3, executor=pool)
                return jecga.run_batch(problem, [0], budget=20).status[0]
        def nested():
            with fork.Pool(1) as pool:
                pool.apply(pooled)
        print(pooled(), cost(jnp.ones(3)))
        for call in pooled, nested:
            try:
                call()
            except jecga.InputError as error:
                print(error)
    """
    command = sys.executable, "-c", textwrap.dedent(script)
    first, *refusals = subprocess.check_output(command, text=True, timeout=600).splitlines()
    assert first == "budget 3.0"
    assert ["fork" in line and '"spawn"' in line for line in refusals] == [True, True]

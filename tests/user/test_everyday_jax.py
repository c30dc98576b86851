"""Whatever inspects a user's program lets everyday JAX pass, and does its work beside it."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from everyday_jax import (
    COMPILED,
    DIM,
    EVERYDAY,
    GRID,
    HOSTED,
    KEYS,
    POINTS,
    everything,
    jitted,
    names_in,
    objective_of,
    overrun_in,
    problem_of,
    program_of,
    total,
)
from jax import random
from support import needs_internals, small

import jecga
from jecga import InputError, Problem
from jecga._batch.cache import traces
from jecga._batch.job import Job
from jecga._batch.programs import compiling
from jecga._batch.programs.cost import cost_of
from jecga._kernels import fuse, jaxprs, lapack
from jecga._user.problem import definition

pytestmark = pytest.mark.usefixtures("quick_compile")
CORNERS = np.array([np.zeros(DIM), np.ones(DIM)])


@pytest.mark.parametrize("name", EVERYDAY)
def test_it_rests_on_no_overrun(x64, name):
    assert not overrun_in(EVERYDAY[name], np.concatenate([POINTS, CORNERS]))


@pytest.mark.slow
@needs_internals
@pytest.mark.parametrize("share", range(8))
def test_an_overrun_beside_them_is_found(x64, share):
    others = objective_of(*list(EVERYDAY)[share::8])
    assert "out of range" in overrun_in(lambda x: others(x) + x[4])


@needs_internals
def test_the_text_of_a_program_names_all_its_operations(x64):
    for program in map(program_of, EVERYDAY):
        walked = {equation.primitive.name for equation in jaxprs.equations(program.jaxpr)}
        assert walked - {"get", "swap", "addupdate"} <= jaxprs.operations(program)  # of references
        assert walked >= jaxprs.operations(program) & lapack.FACTORIZATIONS


@needs_internals
@pytest.mark.parametrize("role", ["inequalities", "equalities", "repair"])
def test_so_it_is_in_other_roles(x64, role):
    problem_of(jnp.sum, **{role: lambda x: x * everything(x)})
    with pytest.raises(InputError, match=f"{role}=<lambda> rests on .* index 4"):
        problem_of(jnp.sum, **{role: lambda x: x * jitted("scan")(x) + x[4]})


def test_rewritten_programs_keep_their_values(x64):
    """All that have a factorization, among programs of each kind that holds others."""
    names = [name for name in COMPILED if names_in(program_of(name)) & lapack.FACTORIZATIONS]
    assert len(names) >= 20
    names += ["linspace", "switch", "scan", "custom_vjp", "custom_vmap", "checkpoint"]
    objective = objective_of(*names, "a reference", "a reference from outside", "a token")
    jit = functools.partial(jax.jit, compiler_options=compiling.compiler_options())
    values = jit(problem_of(objective).evaluate)(np.tile(POINTS, (40, 1)))  # two portions
    np.testing.assert_allclose(values, list(map(jit(objective), POINTS)) * 40, equal_nan=False)


@needs_internals
def test_callbacks_are_found_and_keep_64_bits():
    for name in HOSTED:
        assert definition(problem_of(objective_of(name))).objective.callbacks, name
    # In a batch, since a lone short call stays in our own thread.
    problem, algorithm = problem_of(objective_of(*HOSTED)), small("fwh", local_search=None)
    result = jecga.run_batch(problem, range(2), algorithm=algorithm, budget=1200)
    with jax.enable_x64(True):
        expected = sum(float(total(plain(result.best_solution[0]))) for plain in HOSTED.values())
    np.testing.assert_allclose(result.best_fitness[0], expected, rtol=1e-13)


@needs_internals
def test_no_factorization_escapes_its_portions(x64):
    assert len(names_in(jax.make_jaxpr(everything)(POINTS[0])) & lapack.FACTORIZATIONS) >= 12
    guarded = jax.make_jaxpr(lapack.without_deadlocks(everything))(POINTS[0])
    assert not names_in(guarded) & lapack.FACTORIZATIONS


@pytest.mark.skipif(not fuse.can_fuse(), reason="kernels are off")
def test_what_joins_a_kernel_keeps_its_values(x64):
    rows = {name: jax.jit(jax.vmap(jitted(name))) for name in EVERYDAY}
    tiny = [each for each in rows.values() if fuse.is_tiny(each, POINTS)]
    assert rows["linspace"] in tiny
    assert len(tiny) > 60

    def each(points):
        return jnp.stack([function(points) for function in tiny])

    jit = functools.partial(jax.jit, compiler_options=compiling.compiler_options())
    with fuse.with_kernels():
        fused = jit(lambda points: fuse.one_kernel(lambda: each(points))).lower(POINTS)
    assert "xla_cpu_small_call" in fused.as_text()
    np.testing.assert_allclose(fused.compile()(POINTS), jit(each)(POINTS), atol=1e-12)


@needs_internals
def test_a_stored_trace_is_known_by_what_it_computes(x64):
    task = SimpleNamespace(space=SimpleNamespace(dim=DIM), sign=np.float64(1), args=())

    def lowered(*names):
        return traces._lowered(
            definition(problem_of(objective_of(*names))).objective, task, None, "cpu"
        )

    assert lowered("linspace") == lowered("linspace") != lowered("logspace")
    with pytest.raises((NotImplementedError, ValueError)):
        lowered("linspace", "pure_callback")
    unstable = {"qr", "a reference from outside"}  # JAX exports neither
    assert lowered(*(name for name in COMPILED if name not in unstable))


def test_a_fit_on_a_grid_is_solved():
    def misfit(x):
        times = jnp.linspace(0, 3, 12)
        return jnp.sum((x[0] + x[1] * times - (0.5 - 0.25 * times)) ** 2)

    result = jecga.run_batch(Problem(misfit, -1, 1, dim=2), [0], budget=600)
    np.testing.assert_allclose(result.best_solution[0], [0.5, -0.25], atol=1e-4)


def test_a_run_keeps_to_everyday_constraints_and_repairs():
    problem = problem_of(
        lambda x: -x @ jnp.arange(1.0, 5),
        repair=lambda x: jnp.sort(jnp.minimum(x, jnp.linspace(0.2, 0.8, 4))),
        inequalities=lambda x: jnp.interp(2.5, jnp.arange(4.0), x) - 0.5,
    )
    result = jecga.run_batch(problem, [0], algorithm=small("fwh", local_search=None), budget=3000)
    best = result.best_solution[0]
    assert (np.diff(best) >= 0).all()
    assert best[0] <= 0.2
    assert 0.45 < best[2:].mean() <= 0.5


def test_changed_keys_and_inner_constants_make_another_program():
    held = {"key": KEYS[0], "table": np.ones(DIM)}

    def objective(x):
        return jax.jit(lambda y: y @ held["table"])(x) + random.uniform(held["key"])

    problem = problem_of(objective)
    for change in {}, {"key": KEYS[1]}, {"table": GRID}:
        held |= change
        expected = POINTS @ held["table"] + float(random.uniform(held["key"]))
        np.testing.assert_allclose(problem.evaluate(POINTS), expected, rtol=1e-6)


@needs_internals
def test_the_cost_of_each_is_analyzed():
    def cost(*names):
        return cost_of(Job.checked(problem_of(objective_of(*names)), "sod"), jax.devices()[0])

    assert cost("linspace").cheap
    assert not any(cost(name).known for name in [*HOSTED, "scan", "qr"])
    whole = cost(*EVERYDAY)
    assert whole.portable
    assert whole.operations > 100 * cost("linspace").operations


@needs_internals
def test_a_callback_in_a_derivative_rule_keeps_64_bits(quick_compile):
    def hosted(function, x):
        return jax.pure_callback(
            function, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims"
        )

    @jax.custom_jvp
    def cosh(x):
        return hosted(np.cosh, x)

    cosh.defjvp(lambda x, dx: (cosh(*x), hosted(np.sinh, *x) * dx[0]))
    algorithm = small("fwh", local_search="lbfgs")
    problem = problem_of(lambda x: cosh(x - 0.3).sum())
    result = jecga.run_batch(problem, range(2), algorithm=algorithm, budget=1200)
    np.testing.assert_allclose(result.best_solution, 0.3, atol=1e-6)

"""The programs that a GPU gets, on the CPU if there is none: a seed must give the CPU's run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import GPU, PAPER_PRESETS, assert_same_runs, bowl, small

import jecga
from jecga._batch.job import Job
from jecga._batch.programs import compiling
from jecga._kernels.jaxprs import equations
from jecga._run import steps
from jecga._run.stepping import Style

pytestmark = pytest.mark.usefixtures("quick_compile")
RUNS = 5


def assert_alike(problem, width=4, **options):
    """Too short for rounding to have changed a comparison."""
    cpu = jecga.run_batch(problem, range(RUNS), device="cpu", **options)
    gpu = jecga.run_batch(problem, range(RUNS), device=GPU, batch_size=width, **options)
    assert "gpu" in gpu.info["device"].lower()
    for field in "evaluations", "status", "linkage_counts":
        np.testing.assert_array_equal(getattr(gpu, field), getattr(cpu, field))
    np.testing.assert_array_equal(gpu.hits.evaluations, cpu.hits.evaluations)
    np.testing.assert_allclose(gpu.history.best_fitness, cpu.history.best_fitness, 1e-6, 1e-12)
    np.testing.assert_allclose(gpu.best_solution, cpu.best_solution, atol=1e-8)
    return gpu


@pytest.mark.parametrize("name", [name for name in PAPER_PRESETS if name not in ("fhh", "ev-fhh")])
def test_the_papers_presets(name):
    assert_alike(bowl(), algorithm=small(name), budget=500)


def _stairs(x, key):
    """Whole values, which rounding cannot reorder. Their ties make a simplex shrink and restart."""
    return jnp.floor(1e4 * jnp.sum((x - 0.3) ** 2) + 3 * jax.random.uniform(key))


def _jittered(x, key):
    return x + 1e-3 * jax.random.uniform(key, x.shape)


STAIRS = jecga.Problem(_stairs, -4, 4, dim=3, noise=True, repair=_jittered, optimum=0)


@pytest.mark.parametrize("width", [1, 4])
def test_the_polish_is_charged_for_the_points_of_a_simplex_that_takes_one_at_a_time(width):
    algorithm = small("fhh", polish_share=0.9)
    for budget in *range(700, 704), 4000:  # it may end on either point of a step
        assert_alike(STAIRS, width, algorithm=algorithm, budget=budget)
    for target in 300, 30, 3:
        stopped = assert_alike(STAIRS, width, algorithm=algorithm, budget=4000, target=target)
        assert "target" in stopped.status


def _misfit(x, centre):
    return jnp.sum((x - centre) ** 2)


def _looping(x, centre):
    return jax.lax.while_loop(lambda value: value > 1e3, jnp.sqrt, _misfit(x, centre))


@pytest.mark.parametrize("objective", [_misfit, _looping], ids=["padded", "packed"])
def test_each_run_gets_its_own_data(objective):
    centres = np.linspace(0.1, 0.9, 3 * RUNS).reshape(RUNS, 3)
    problem = jecga.Problem(objective, 0, 1, dim=3, args=(centres[0],))
    algorithm = small("fwh", local_search="both", local_search_interval=2)
    result = assert_alike(problem.with_args(centres, in_axes=0), algorithm=algorithm, budget=500)
    np.testing.assert_allclose(result.best_solution, centres, atol=1e-2)


def test_constraints_and_gradients():
    problem = bowl(inequalities=lambda x: 0.5 - x[0], optimum=0.04)
    algorithm = small("fwh", local_search="lbfgs")
    result = jecga.run_batch(problem, range(3), algorithm=algorithm, budget=1500, device=GPU)
    assert result.feasible.all()
    assert result.error.max() < 1e-6
    assert (result.evaluations <= 1500).all()


def test_auto():
    assert_alike(bowl(), budget=700, target=1e-4)


def test_a_resumed_batch_is_the_unbroken_one_and_may_change_devices(tmp_path):
    def run(device=GPU, **options):
        algorithm = small("fhh", polish_share=0.9)
        options["batch_size"] = 1 if device == "cpu" else 4
        return jecga.run_batch(
            STAIRS, range(4), algorithm=algorithm, budget=4000, device=device, **options
        )

    for device in GPU, "cpu":
        folder = tmp_path / device
        stopped = run(checkpoint=folder, callback=lambda now: now.evaluations.max() > 600)
        assert "stopped" in stopped.status
        resumed = run(device, checkpoint=folder)
        np.testing.assert_array_equal(resumed.history.best_fitness, run().history.best_fitness)
    assert_same_runs(run(checkpoint=tmp_path / GPU), run())


def test_a_step_of_the_polish_makes_one_call_and_serves_nearly_two_evaluations(monkeypatch):
    calls, evaluate = [], steps.evaluate

    def counting(*arguments):
        jax.debug.callback(lambda: calls.append(None))
        return evaluate(*arguments)

    monkeypatch.setattr(steps, "evaluate", counting)
    problem = jecga.Problem(lambda x: jnp.sum(abs(x - 0.3)), -4, 4, dim=3)
    algorithm = small("fwh", polish_share=1)
    result = jecga.run_batch(problem, range(4), algorithm=algorithm, budget=1500, device=GPU)
    jax.effects_barrier()
    assert (result.evaluations == 1500).all()
    assert (1500 - 60) / 2 < len(calls) < 0.7 * 1500


@pytest.mark.parametrize(("name", "loops"), [("sod", 4), ("fhh", 3), ("simple", 2)])
def test_the_program_has_no_branch_and_few_loops(name, loops):
    job, device = Job.checked(bowl(), name), jax.local_devices()[0]
    with job.scope():
        arguments = compiling.advance_arguments(job, 64, device)
        program = compiling.advance_program(job, Style.GPU_PADDED, device, None, arguments)
        names = [each.primitive.name for each in equations(program.trace(*arguments).jaxpr.jaxpr)]
    assert names.count("while") == loops  # one of a fixed length is a scan
    assert "cond" not in names

"""What every preset promises, on ordinary inputs and awkward ones."""

import re

import jax
import numpy as np
import pytest
from support import PRESETS, assert_same_runs, bowl, small

import jecga
from jecga._batch.job import Job
from jecga._batch.programs import compiling
from jecga._run.stepping import Style

pytestmark = pytest.mark.usefixtures("quick_compile")
BUDGET = 3001


@pytest.fixture(params=PRESETS)
def name(request):
    return request.param


def run(name, problem, seeds=(0, 1, 2), **keywords):
    result = jecga.run_batch(problem, seeds, algorithm=small(name), **{"budget": BUDGET} | keywords)
    assert (result.evaluations <= BUDGET).all()
    assert ((result.evaluations == BUDGET) | (result.status != "budget")).all()
    assert ((problem.lower <= result.best_solution) & (result.best_solution <= problem.upper)).all()
    np.testing.assert_allclose(
        problem.evaluate(result.best_solution), result.best_fitness, 1e-9, 1e-25
    )
    return result


@pytest.mark.parametrize(
    "box", [(0, 1), (-5, 5), (0, 1e-9), (-1e9, 1e9), (1e9, 1e9 + 1), (0, 1e300)]
)
def test_any_box_is_solved(name, box):
    assert np.median(run(name, bowl(*box)).error) < 2e-3


def test_one_variable_and_one_seed(name):
    result = run(name, bowl(dim=1), [0])
    assert result.best_solution.shape == (1, 1)
    assert result.error[0] < 1e-4


def test_fixed_variables(name):
    assert np.median(run(name, bowl([0, 2, 0], [1, 2, 1])).best_fitness) == pytest.approx(
        0.09, abs=2e-3
    )


def test_with_nothing_to_search_a_run_is_one_evaluation(name):
    result = run(name, bowl(2, 2))
    assert (result.best_solution == 2).all()
    assert (result.evaluations == 1).all()
    assert (result.status == "converged").all()
    assert (result.history.best_fitness == result.best_fitness[:, None]).all()


@pytest.mark.parametrize(
    ("noise", "calls", "status"), [(False, 1, "converged"), (True, 60, "budget")]
)
def test_only_noise_makes_the_one_point_worth_more_calls(noise, calls, status):
    seen = []
    problem = jecga.Problem.from_python(lambda x: seen.append(x) or 1.0, 2, 2, dim=3, noise=noise)
    result = jecga.run_batch(problem, [0], budget=60)
    assert (len(seen), result.evaluations[0], result.status[0]) == (calls, calls, status)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_failures_in_part_of_the_box_rank_last(name, value):
    assert np.median(run(name, bowl(hole=0.45, hole_value=value)).error) < 2e-3


def test_a_run_with_no_finite_value_says_so(name):
    result = run(name, bowl(hole=-1))
    assert (result.status == "no_finite_value").all()
    assert np.isnan(result.best_fitness).all()
    assert "no_finite_value" in result.summary()


def test_a_flat_objective(name):
    assert (run(name, bowl(height=0)).best_fitness == 0).all()


def test_maximizing_is_minimizing_the_negative(name):
    least, most = run(name, bowl()), run(name, bowl(height=-1, maximize=True))
    np.testing.assert_array_equal(most.best_fitness, -least.best_fitness)
    np.testing.assert_array_equal(most.error, least.error)
    np.testing.assert_array_equal(most.history.best_fitness, -least.history.best_fitness)


def test_a_target_stops_the_run(name):
    result = run(name, bowl(), target=0.01)
    assert (result.status == "target").all()
    assert (result.error <= 0.01).all()
    assert (result.evaluations < BUDGET).all()


def test_a_seed_does_not_depend_on_its_company_or_on_pauses(name):
    together = run(name, bowl(), [7, 2**40, 0])
    paused = run(name, bowl(), [7, 2**40, 0], callback=lambda progress: None)
    assert_same_runs(together, paused)
    np.testing.assert_array_equal(
        run(name, bowl(), [0]).best_solution[0], together.best_solution[2]
    )
    assert len({history.tobytes() for history in together.history.best_fitness}) == 3


@pytest.mark.parametrize("name", ["auto", "sod", "ev-sod", "mixture", "discrete"])
def test_integers_beside_reals(name):
    result = run(name, bowl([0, -1000, 0], [10, 1000, 1], integer=[True, True, False]))
    assert (result.best_solution[:, :2] % 1 == 0).all()
    assert np.median(result.best_solution[:, 0]) == 3
    assert np.median(result.error) < 2e-3


@pytest.mark.parametrize("name", ["auto", "sod", "dev-sod", "mixture"])
def test_float32(name):
    problem = bowl(0.1, 0.7, height=-1, optimum=None)  # best in a corner that float32 lacks
    result = jecga.run_batch(
        problem, [0, 1], algorithm=small(name), budget=BUDGET, precision="float32"
    )
    assert ((result.best_solution >= 0.1) & (result.best_solution <= 0.7)).all()
    assert (result.best_solution == result.best_solution.astype(np.float32)).all()
    assert (result.best_fitness < -1).all()


@pytest.mark.parametrize("name", ["auto", "sod", "dev-sod", "mixture"])
def test_a_wide_vmap_gives_each_seed_its_own_stream(name):
    alone, wide = (run(name, bowl(), range(5), target=1e-4, batch_size=size) for size in (1, 3))
    np.testing.assert_array_equal(alone.evaluations, wide.evaluations)
    np.testing.assert_allclose(alone.best_solution, wide.best_solution, atol=1e-7)


@pytest.mark.parametrize(
    "algorithm",
    [*PRESETS, *(jecga.preset("sod", local_search=k) for k in ("both", "lbfgs"))],
    ids=lambda case: getattr(case, "local_search", case),
)
def test_the_batched_run_lowers_for_cuda_with_no_host_callback(algorithm):
    job, device = Job.checked(jecga.problems.get("dispatch13"), algorithm), jax.local_devices()[0]
    with job.scope():
        arguments = compiling.advance_arguments(job, 64, device)
        program = compiling.advance_program(job, Style.GPU_PACKED, device, None, arguments)
        exported = jax.export.export(program, platforms=["cuda"])(*arguments)
        start = jax.export.export(compiling.start, platforms=["cuda"])
        text = start(job.algorithm, job.task, np.zeros((64, 2), np.uint32)).mlir_module()
    text += exported.mlir_module()
    assert exported.platforms == ("cuda",)
    assert "stablehlo.while" in text
    assert not re.search(r"optimization_barrier.*tensor<i1>", text)  # what keeps a CPU's branches
    assert "callback" not in "\n".join(line for line in text.split("\n") if "custom_call" in line)

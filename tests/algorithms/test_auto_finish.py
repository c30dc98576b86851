"""When `auto` stops probing, descending and sampling, and when it goes on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from by_hand import ASK, TELL, answered
from scipy.stats import ortho_group
from support import bowl, space

import jecga
from jecga._algorithms.auto.descent import Descent
from jecga._algorithms.auto.finish import Finish
from jecga._algorithms.auto.gaussian import Gaussian
from jecga._algorithms.auto.probe import sweep_cost
from jecga._algorithms.auto.survey import Survey
from jecga._batch.job import Job

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")
DIM = 4


def narrow_gaussian(step, box):
    return Gaussian.around(jnp.full(DIM, 0.01), jnp.float64(step), jnp.zeros(DIM, np.int32), box)


def finished(objective):
    """Whether the two descents agree, and the best value that they saw."""
    box, finish, record = space(-1, 1, DIM), Finish.begin(DIM), np.float64(np.inf)
    gaussian = narrow_gaussian(0.015, box)
    descent = finish.next_descent(gaussian, box)
    for _ in range(2):
        descent, finish = finish.next_descent(gaussian, box), finish.after(descent)
        while finish.under_way and not finish.done_with(descent):
            batch = answered(objective, np.asarray(ASK(descent, 9, box)), int(descent.wanted(9)))
            record = min(record, batch.fitness.min())
            descent = TELL(descent, batch, record, True, True, box)
    return bool(finish.agrees(descent, gaussian, record, box)), record


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("height", [0, 1000])
def test_descents_finish_a_smooth_basin(seed, height):
    matrix = ortho_group.rvs(DIM, random_state=seed) * np.logspace(0, 2, DIM)[:, None]
    agreed, best = finished(lambda x: height + np.sum(np.expm1(matrix @ x / 10) ** 2))
    assert agreed
    assert best == pytest.approx(height, abs=1e-11)


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: np.sum(x**2 + 0.001 * np.cos(2000 * x)),
        lambda x: np.sum(np.round(300 * x) ** 2),
        lambda x: abs(ortho_group.rvs(DIM, random_state=0) @ x).max() ** 0.5,
        lambda x: 1.0,
        lambda x: np.inf,
    ],
    ids=["ripples", "steps", "kinks", "level", "undefined"],
)
def test_a_gaussian_goes_on_where_descents_cannot_find_the_bottom(objective):
    assert not finished(objective)[0]


def test_an_attempt_waits_for_a_narrow_gaussian_and_for_the_evaluations():
    box, finish = space(-1, 1, DIM), Finish.begin(DIM)

    def due(step, length, budget=200 * DIM**2):
        task = Job.checked(bowl(-1, 1, DIM), "auto", budget).task
        return bool(finish.due(narrow_gaussian(step, box), jnp.int32(length), task))

    assert [due(0.03, 1000), due(0.01, 1000, 3000), due(0.01, 1000)] == [False, False, True]
    descent = finish.next_descent(narrow_gaussian(0.01, box), box)._replace(over=np.True_)
    finish = finish.after(descent).after(descent).after(descent)._replace(spent=jnp.int32(300))
    assert finish.under_way == 0
    assert [due(0.01, 2000), due(0.001, 1000), due(0.001, 2000)] == [False, False, True]
    finish = finish.after(descent).after(descent._replace(over=np.False_))  # it was cut short
    assert finish.under_way == 0
    assert not due(1e-9, 2000)


@pytest.mark.parametrize("patient", [False, True])
def test_only_a_patient_descent_follows_a_valley_far_above_the_record(patient):
    def valley(x):
        return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    box = space(-2, 2, DIM)
    descent = Descent.begin(jnp.array([0.2, -0.3, 0.1, 0.5]), jnp.float64(0.1), box)
    while not descent.over:
        batch = answered(valley, np.asarray(ASK(descent, 9, box)), int(descent.wanted(9)))
        descent = TELL(descent, batch, np.float64(-30), True, patient, box)
    assert (descent.value < 0.01) == patient


@pytest.mark.parametrize(
    ("affordable", "sweeps", "groups"), [(9, 5, [0, 0, 0, 0, 4]), (0, 2, [0, 0, 0, 3, 4])]
)
def test_probes_go_on_while_they_find_links_and_can_pay(affordable, sweeps, groups):
    task, cost = Job.checked(bowl(dim=5), "auto").task, sweep_cost(5)
    survey, made = Survey.start(jax.random.key(0), task, 0.05), 0
    while not survey.finished:
        linked = min(made, 2)  # each of the first three sweeps sees another link of a chain
        points = np.asarray(survey.ask(cost, task))
        batch = answered(lambda x, i=linked: x[i] * x[i + 1], points, cost)
        survey = survey.tell(jax.random.key(made), batch, jnp.float64(affordable * cost), task)
        made += 1
    assert (made, survey.groups.tolist()) == (sweeps, groups)


def test_wide_bounds_do_not_hide_ripples_beside_the_record():
    stretched = ortho_group.rvs(6, random_state=0) * np.logspace(0, 1, 6)[:, None]

    def rastrigin(x):
        z = stretched @ (x - 137)
        return jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * jnp.pi * z))

    problem = jecga.Problem(rastrigin, -500, 500, dim=6, optimum=0)
    result = jecga.run_batch(problem, range(16), budget=150_000, target=1e-8)
    assert np.sum(result.status == "target") >= 12

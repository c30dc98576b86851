"""Printed values, fixed totals, deceptive bits and small mixed spaces."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jecga
from jecga._algorithms.constrained.relaxation import Relaxation
from jecga._algorithms.numerics.gaussian_process import GaussianProcess, prior
from jecga._batch.job import Job
from jecga._run import engine


@pytest.mark.parametrize(("form", "error"), [(".5e", 1e-12), (".6f", 1e-4)])
def test_a_descent_gets_as_far_as_the_digits_allow(form, error, quick_compile):
    def valley(x):
        return np.geomspace(1, 1e4, 6) @ np.cumsum(x - 0.4) ** 2

    problem = jecga.Problem.from_python(lambda x: float(format(valley(x), form)), -2, 2, dim=6)
    result = jecga.run_batch(problem, range(7), budget=800)
    assert np.median([valley(x) for x in result.best_solution]) < error


@pytest.mark.parametrize("parallel", [None, 16])
def test_integers_with_a_weighted_total(parallel, quick_compile):
    loads, weights = np.array([90, 400, 30, 700, 250, 55]), np.array([1, 2, 3, 2, 1, 3])
    grid = np.array(list(itertools.product(range(1, 17), repeat=5)))
    grid = np.c_[90 - grid @ weights[1:], grid]
    least = np.sum(loads / grid[(grid[:, 0] > 0) & (grid[:, 0] < 17)], axis=1).min()
    problem = jecga.Problem(
        lambda x: jnp.sum(loads / x),
        1,
        16,
        dim=6,
        integer=True,
        equalities=lambda x: x @ weights - 90,
    )
    algorithm = jecga.preset("auto", parallel=parallel)
    result = jecga.run_batch(problem, range(5), algorithm=algorithm, budget=3000)
    assert np.isclose(result.best_fitness, least, rtol=1e-9).sum() >= 4


@pytest.mark.parametrize(
    ("kind", "total", "expected"),
    [("equalities", 50, 50), ("inequalities", -50, -50), ("inequalities", 50, 0)],
    ids=["equality", "binding", "slack"],
)
def test_relaxation_shares_out_a_total(kind, total, expected, x64):
    """The least of sum(a x^2) with a given sum(x) has x in proportion to 1 / a."""
    a, base = np.linspace(1, 2, 101), jnp.full(101, 0.3)
    problem = jecga.Problem(lambda x: a @ x**2, -1, 2, dim=101, **{kind: lambda x: x.sum() - total})
    task = jax.tree.map(jnp.asarray, Job.checked(problem, "auto", 100_000).task)

    @jax.jit
    def stepped(relaxation):
        x = relaxation.ask(base, task.space)
        return relaxation.tell(jnp.column_stack([x**2 @ a, x.sum(axis=1) - total]))

    relaxation = Relaxation.idle(101)._replace(left=jnp.int32(101))
    while relaxation.left:
        relaxation = stepped(relaxation)
    solution = jax.jit(Relaxation.solution)(relaxation, base, task)
    np.testing.assert_allclose(solution, expected / a / np.sum(1 / a), atol=0.03)


def test_one_equality_does_not_spoil_many_separate_variables(quick_compile):
    centre = np.random.default_rng(5).uniform(-2, 2, 110)

    def ripples(x):
        return jnp.sum((x - centre) ** 2 + 10 - 10 * jnp.cos(2 * np.pi * (x - centre)))

    problem = jecga.Problem(
        ripples, -5, 5, dim=110, optimum=0, equalities=lambda x: jnp.sum(x - centre)
    )
    assert jecga.run_batch(problem, [0], budget=200_000, target=1e-4).status[0] == "target"


def test_traps_under_a_root_are_solved_by_ranks(quick_compile):
    members = np.random.default_rng(0).permutation(32).reshape(8, 4)

    def traps(x):
        ones = x[members].sum(axis=1)
        return jnp.sqrt(jnp.where(ones == 4, 0, 1 + ones).sum())

    problem = jecga.Problem(traps, 0, 1, dim=32, integer=True, optimum=0)
    assert (jecga.run_batch(problem, range(3), budget=60_000, target=0).error == 0).all()


def test_the_gaussian_process_agrees_with_its_formulas(x64):
    random, unordered = np.random.default_rng(0), np.array([False, True])
    points = np.c_[random.random(9), random.integers(0, 3, 9)]
    values, logs = np.r_[random.normal(size=7), np.nan, np.nan], prior(2)[0] + 0.3

    def kernel(a, b, logs):
        gaps = a[:, None, 0] - b[:, 0], (a[:, None, 1] != b[:, 1]) / 2
        r = 5**0.5 * np.hypot(gaps[0] / np.exp(logs[0]), gaps[1] / np.exp(logs[1]))
        return np.exp(logs[2]) * (1 + r + r**2 / 3) * np.exp(-r)

    def covariance(logs):
        noise = np.exp(logs[3]) + 1e-6 * np.exp(logs[2])
        return kernel(points[:7], points[:7], logs) + noise * np.eye(7)

    def posterior(logs):
        fit = values[:7] @ np.linalg.solve(covariance(logs), values[:7])
        doubt = np.sum(((logs - prior(2)[0]) / prior(2)[1]) ** 2)
        return -(fit + np.linalg.slogdet(covariance(logs))[1] + doubt) / 2

    model = GaussianProcess.fitted(*map(jnp.asarray, (points, values, unordered, logs)))
    cross = kernel(points[7:], points[:7], logs)
    pulls = np.linalg.solve(covariance(logs), cross.T).T
    expected = pulls @ values[:7], np.sqrt(np.exp(logs[2]) - np.sum(pulls * cross, axis=1))
    np.testing.assert_allclose(model.at(points[7:]), expected, rtol=1e-6)
    slopes = [(posterior(logs + h) - posterior(logs - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(model.gradient(), slopes, rtol=1e-4, atol=1e-6)


def test_sixty_evaluations_tune_a_mixed_space(quick_compile):
    def loss(p):
        if p["depth"] == 9:
            return np.nan
        extra = {"a": 1, "b": 0, "c": 0.5}[p["kind"]]
        return (np.log10(p["rate"]) + 3) ** 2 + (p["depth"] - 4) ** 2 / 4 + extra

    variables = {
        "rate": jecga.Real(1e-6, 1, log=True),
        "depth": jecga.Integer(1, 9),
        "kind": jecga.Choice(["a", "b", "c"]),
    }
    problem = jecga.Problem.from_python(loss, variables=variables)
    assert np.median(jecga.run_batch(problem, range(5), budget=60).best_fitness) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "budget", "keywords"),
    [
        (3, 100, {"integer": True}),
        (12, 9000, {"integer": True}),
        (4, 2000, {"integer": True, "equalities": jnp.sum}),
        (101, 30_000, {"equalities": jnp.sum}),
        (3, 2000, {"noise": True}),
    ],
    ids=["Bayesian", "ECGA", "transfers", "relaxation", "repeats"],
)
def test_they_trace_in_both_precisions_in_one_process(dim, budget, keywords):
    problem = jecga.Problem(lambda x, key=None: x @ x, -2, 2, dim=dim, **keywords)
    for precision in "float64", "float32":
        job = Job.checked(problem, "auto", budget, precision=precision)

        def stepped(task, phase, auto=job.stepped):
            run = engine.init(auto, task, np.zeros(2, np.uint32))
            proposal, asked = engine.ask(auto, phase, task, run)
            answers = jnp.zeros((len(proposal.points), *task.answer_shape))
            return run, engine.tell(auto, phase, task, asked, proposal, answers)

        with job.scope():
            for phase in range(len(job.stepped.phases())):
                runs = jax.eval_shape(lambda task, phase=phase: stepped(task, phase), job.task)
                before, after = ([leaf.dtype for leaf in jax.tree.leaves(run)] for run in runs)
                assert before == after

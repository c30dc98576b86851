import csv
import json
import runpy
import shutil
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from support import PRESETS, ROOT, assert_same_runs, small

import jecga
from jecga import InputError, Problem
from jecga._algorithms.constrained.quadratic import solve_program
from jecga._algorithms.numerics.hessian import Pairs
from jecga._cli.main import main
from jecga.studies import run_study

pytestmark = pytest.mark.usefixtures("quick_compile")

# The highest point of the unit sphere along (1, 2, 2), where x[0] >= 0.6: (0.6, 0.4 √2, 0.4 √2).
HIGHEST = 0.6 + 1.6 * 2**0.5


def height(x, scale=1, least=0.6):
    return x[..., 0] + 2 * x[..., 1] + 2 * x[..., 2]


def right_of(x, scale=1, least=0.6):
    return scale * (least - x[..., 0])


def on_sphere(x, scale=1, least=0.6):
    return (x**2).sum(-1) - 1


def sphere(scale=1.0, least=0.6, make=Problem, **keywords):
    keywords = {"inequalities": right_of, "equalities": on_sphere, "tolerance": 1e-8} | keywords
    return make(
        height, -2, 2, dim=3, maximize=True, optimum=HIGHEST, args=(scale, least), **keywords
    )


def violation_of(points, scale=1.0, least=0.6):
    return right_of(points, scale, least).clip(0) + (abs(on_sphere(points)) - 1e-8).clip(0)


@pytest.mark.parametrize(
    "algorithm",
    [*map(small, PRESETS), small("sod", local_search="both"), small("sod", local_search="lbfgs")],
    ids=[*PRESETS, "periodic", "lbfgs"],
)
def test_every_preset_meets_an_equality_and_an_inequality(algorithm):
    result = jecga.run_batch(sphere(), range(2), algorithm=algorithm, budget=2001)
    assert result.feasible.all()
    assert violation_of(result.best_solution).max() < 1e-15
    np.testing.assert_allclose(result.best_fitness, HIGHEST, atol=1e-6)
    np.testing.assert_allclose(height(result.best_solution), result.best_fitness)
    assert result.evaluations.max() <= 2001


def test_the_scale_of_a_constraint_changes_little():
    plain, *scaled = (jecga.run_batch(sphere(s), range(5), target=1e-6) for s in (1.0, 1e6, 1e-6))
    for result in scaled:
        assert (result.status == "target").all()
        assert np.median(result.evaluations) == pytest.approx(np.median(plain.evaluations), rel=0.2)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_wide_batch(precision):
    problem = sphere(tolerance=1e-5)
    result = jecga.run_batch(problem, range(5), budget=1500, batch_size=4, precision=precision)
    assert result.feasible.all()
    np.testing.assert_allclose(result.best_fitness, HIGHEST, atol=1e-3)


@pytest.mark.parametrize("least", [0.6, 1.5], ids=["feasible", "infeasible"])
def test_the_reported_point_is_the_best_of_all_that_were_evaluated(least):
    seen = {"height": [], "right_of": [], "on_sphere": []}

    def logged(function):
        return lambda x, *args: (seen[function.__name__].append(x), function(x, *args))[1]

    problem = Problem.from_python(
        logged(height), -2, 2, dim=3, maximize=True, optimum=HIGHEST, args=(1.0, least),
        inequalities=logged(right_of), equalities=logged(on_sphere), tolerance=1e-8,
    )  # fmt: skip
    views = []
    result = jecga.run_batch(problem, [0], budget=700, callback=views.append)
    points = np.array(seen["height"])
    assert len(points) == result.evaluations[0] == 700
    np.testing.assert_array_equal([seen["right_of"][1:], seen["on_sphere"][1:]], [points] * 2)
    violations = violation_of(points, least=least)
    best = np.lexsort((-height(points), violations))[0]
    assert result.violation[0] == pytest.approx(violations[best], rel=1e-12, abs=0)
    assert views[-1].violation == result.violation
    if least < 1:
        assert result.best_fitness[0] == height(points[best])
        first = np.argmax(violations == 0) + 1
        np.testing.assert_array_equal(
            np.isnan(result.history.best_fitness[0]), result.history.evaluations < first
        )


def test_an_infeasible_run_says_so_and_never_succeeds(tmp_path):
    result = jecga.run_batch(sphere(least=1.5), range(9), budget=3000, target=10)
    assert result.status.tolist() == ["infeasible"] * 9
    assert 0.5 - 1e-7 < result.violation.min() <= np.median(result.violation) < 0.51
    assert np.isinf(result.error).all()
    assert np.isinf(result.hits.evaluations).all()
    assert "feasible     0 of 9; the least violation among the rest is 0.5" in result.summary()
    assert "successes    0 of 9" in result.summary()
    assert result.best_run == result.violation.argmin()
    result.save(tmp_path / "result.npz")
    assert_same_runs(jecga.load(tmp_path / "result.npz"), result)


def test_one_point_batched_and_pooled_functions_give_the_same_runs():
    with ThreadPoolExecutor(2) as pool:
        plain, *others = (
            jecga.run_batch(sphere(make=Problem.from_python, **way), range(3), budget=500)
            for way in ({}, {"batched": True}, {"executor": pool})
        )
    assert plain.feasible.all()
    for other in others:
        np.testing.assert_allclose(other.best_solution, plain.best_solution, atol=1e-6)


def test_nan_is_infeasible():
    undefined = sphere(
        make=Problem.from_python, inequalities=lambda x: np.nan if x[0] < 0.6 else -1.0
    )
    result = jecga.run_batch(undefined, range(2), budget=6000)
    assert (result.best_solution[:, 0] >= 0.6).all()
    assert result.error.max() < 1e-3
    never = sphere(make=Problem.from_python, inequalities=lambda x: np.nan)
    result = jecga.run_batch(never, [0], budget=300)
    assert (result.status[0], result.violation[0]) == ("infeasible", np.inf)


def test_the_search_itself_moves_along_an_equality():
    """Steps have no gradient, so here SQP can only find feasible points."""
    centre = np.array([0.6, 0.64, 0.48])
    stairs = Problem.from_python(
        lambda x: np.floor(1e3 * abs(x - centre)).sum(), -2, 2, dim=3,
        inequalities=right_of, equalities=on_sphere, optimum=0,
    )  # fmt: skip
    assert (jecga.run_batch(stairs, range(3), target=0).status == "target").all()


def test_noise_and_a_repair():
    def noisy(x, key):
        return -height(x) + 1e-3 * jax.random.normal(key)

    def evened(x):
        return x.at[1:].set(x[1:].mean())

    constraints = {"inequalities": [right_of], "equalities": on_sphere}
    problem = Problem(noisy, -2, 2, dim=3, noise=True, repair=evened, **constraints)
    best = jecga.run_batch(problem, range(3), budget=6000).best_solution
    np.testing.assert_array_equal(best[:, 1], best[:, 2])
    assert abs(on_sphere(best)).max() <= 1e-4
    np.testing.assert_allclose(height(best), HIGHEST, atol=0.01)


def test_many_variables():
    weights = np.geomspace(1, 100, 150)
    constraints = {"equalities": lambda x: x.sum() - 1, "inequalities": lambda x: x[0] - 0.01}
    problem = Problem(lambda x: weights @ x**2, 0, 1, dim=150, tolerance=1e-9, **constraints)
    result = jecga.run_batch(problem, [0], budget=30_000)
    assert result.feasible[0]
    assert result.best_fitness[0] == pytest.approx(1e-4 + 0.99**2 / sum(1 / weights[1:]), rel=1e-6)


@pytest.mark.parametrize("name", ["welded_beam", "pressure_vessel"])
def test_the_design_problems_reach_their_known_optima(name):
    problem = runpy.run_path(ROOT / "problems" / f"{name}.py")["problem"]
    result = jecga.run_batch(problem, range(5), target=problem.accuracy)
    assert np.sum(result.status == "target") >= 4
    assert result.best_fitness.min() > problem.optimum - problem.accuracy
    whole = result.best_solution[:, problem.integer]
    np.testing.assert_array_equal(whole, whole.round())


def test_a_papers_run_with_an_earlier_sqp_is_taken_over(tmp_path):
    """5428a1c stored the sample, after 665 evaluations."""
    sample, calls = ROOT / "tests" / "stored" / "checkpoint-3-constrained-sod", []
    shutil.copytree(sample, tmp_path, dirs_exist_ok=True)

    def cost(x):
        calls.append(x)
        return np.sum((x - 1) ** 2)

    problem = Problem.from_python(cost, -2, 2, dim=3, equalities=lambda x: x @ x - 1)
    algorithm = jecga.preset("sod", population_size=40)
    result = jecga.run_batch(problem, [0], algorithm=algorithm, budget=2000, checkpoint=tmp_path)
    assert result.info["revision"] == 2
    assert 665 < result.evaluations[0] <= 2000
    assert len(calls) < result.evaluations[0] - 600
    with np.load(sample / "running-0.npz") as stored:
        assert result.best_fitness[0] <= stored[".ledger.best_value"][0]
    assert result.best_fitness[0] == pytest.approx((3**0.5 - 1.0001**0.5) ** 2)


def test_reports_know_of_feasibility(tmp_path, capsys):
    (tmp_path / "ring.py").write_text(
        "import jecga\n"
        "def problem(least):\n"
        "    return jecga.Problem(lambda x, least: x[0], 0, 1, dim=1, args=(least,), optimum=0.5,\n"
        "        accuracy=1, inequalities=lambda x, least: least - x[0])\n"
    )
    entry = {"name": str(tmp_path / "ring.py"), "label": "ring", "least": [0.5, 2.0]}
    run_study({"problems": [entry], "seeds": 2, "budget": 200}, tmp_path)
    rows = list(csv.DictReader((tmp_path / "runs.csv").read_text("utf-8-sig").splitlines()))
    assert [row["feasible"] for row in rows] == ["True", "True", "False", "False"]
    assert [float(row["violation"]) for row in rows] == pytest.approx([0, 0, 1, 1])
    tables = (tmp_path / "tables.md").read_text()
    assert "0 of 2" in tables
    assert "- (0)" in tables
    main(["run", entry["name"], "--option=least=2.0", "--runs=1", "--budget=200", "--json"])
    document = json.loads(capsys.readouterr().out)
    assert (document["feasible"], document["status"]) == ([False], ["infeasible"])


@pytest.mark.parametrize("make", [Problem, Problem.from_python])
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"inequalities": 3}, "inequalities=3 is not callable"),
        ({"inequalities": lambda x: x[0] < 1}, "True or False.*return a - b"),
        ({"inequalities": lambda x: [x[1], x[0] < 1]}, "True or False"),
        ({"equalities": lambda x: None}, "equalities returned None"),
        ({"tolerance": -1}, "tolerance=-1"),
    ],
)
def test_refusals(make, keywords, message):
    with pytest.raises(InputError, match=message):
        jecga.run_batch(sphere(make=make, **keywords), [0])


def test_python_constraints_must_keep_their_shape():
    sideways = sphere(make=Problem.from_python, batched=True, inequalities=lambda x: x.T)
    with pytest.raises(InputError, match="a row for each point"):
        jecga.run_batch(sideways, [0])
    sizes = iter(range(1, 9))
    growing = sphere(make=Problem.from_python, inequalities=lambda x: np.zeros(next(sizes)))
    with pytest.raises(InputError, match="returned 2 values for a point, and 1 before"):
        jecga.run_batch(growing, [0])


@pytest.mark.parametrize(("dim", "count"), [(2, 5), (8, 3), (120, 4)])
def test_the_quadratic_program_agrees_with_scipy(x64, dim, count):
    random, pairs = np.random.default_rng(dim), Pairs.none(dim)
    for move in random.normal(size=(3, dim)):
        pairs = pairs.added(move, move * np.linspace(0.5, 3, dim))
    curvature = pairs.hessian(jnp.ones(()), damping=0.2)
    np.testing.assert_allclose(curvature.times(move), move * np.linspace(0.5, 3, dim))
    matrix = np.array(jax.vmap(curvature.times)(np.eye(dim)))
    slope, normals = 2 * random.normal(size=dim), random.normal(size=(count, dim)) / dim**0.5
    upper = np.r_[random.uniform(0, 0.2, count), np.ones(dim)]
    z, _ = jax.jit(solve_program)(slope, curvature, normals, -upper, upper)
    expected = minimize(
        lambda z: (z @ (slope + matrix @ z / 2), slope + matrix @ z),
        np.zeros(dim),
        jac=True,
        bounds=[(-1, 1)] * dim,
        constraints={
            "type": "ineq",
            "fun": lambda z: (upper[:count] + [[1], [-1]] * (normals @ z)).ravel(),
        },
        options={"ftol": 1e-14, "maxiter": 500},
    )
    np.testing.assert_allclose(z, expected.x, atol=1e-5)

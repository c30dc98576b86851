import csv
import json
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds

import jecga
from jecga import Choice, InputError, Integer, Problem, Real, plots
from jecga._cli.main import main

pytestmark = pytest.mark.usefixtures("quick_compile")

VARIABLES = {
    "rate": Real(1e-9, 1e-2, log=True),
    "layer": {"weights": Real(-1, 1, shape=(2, 1)), "count": Integer(1, 8)},
    "wood": Choice(["oak", "ash", ("elm", 2)]),
    "gain": Choice([0.5, 8.0, 2.0]),
}
GUESS = {"rate": 1e-5, "layer": {"weights": [[0], [0]], "count": 3}, "wood": "ash", "gain": 8.0}


def cost(v, xp, right_wood):
    (first,), (second,) = v["layer"]["weights"]
    coupled = (first + second - 0.5) ** 2 + (first - second) ** 2 * (2 + first)
    rest = (v["layer"]["count"] - 5) ** 2 + (v["wood"] != right_wood) + abs(v["gain"] - 2)
    return (xp.log(v["rate"]) - np.log(3e-7)) ** 2 + coupled + rest


def assert_is_the_optimum(found):
    assert list(found) == list(VARIABLES)
    assert (found["wood"], found["gain"], found["layer"]["count"]) == (("elm", 2), 2.0, 5)
    assert type(found["layer"]["count"]) is int
    assert found["rate"] == pytest.approx(3e-7, rel=1e-3)
    np.testing.assert_allclose(found["layer"]["weights"], [[0.25], [0.25]], atol=1e-3)


def test_jax_gets_an_index_and_the_result_the_item(tmp_path):
    problem = Problem(lambda v: cost(v, jnp, 2), variables=VARIABLES)
    views = []
    result = jecga.run_batch(problem, [0], budget=9000, callback=views.append)
    result.save(tmp_path / "result.npz")
    for copy in result, jecga.load(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result)):
        assert_is_the_optimum(copy.best_variables[0])
        assert ["layer.weights[0,0]", "layer.weights[1,0]"] in copy.linkage[0]
        assert "layer.count = 5" in copy.summary()
    assert_is_the_optimum(views[-1].best_variables[0])
    assert problem.evaluate(result.best_variables)[0] == pytest.approx(
        result.best_fitness[0], abs=1e-12
    )
    assert plots.linkage(result).axes[0].get_yticklabels()[0].get_text() == "rate"


def test_python_gets_items_in_all_its_functions():
    seen = []

    def repair(v):
        return v | {"layer": v["layer"] | {"count": max(v["layer"]["count"], 2)}}

    problem = Problem.from_python(
        lambda v: (seen.append(v), cost(v, np, ("elm", 2)))[1],
        variables=VARIABLES,
        repair=repair,
        inequalities=lambda v: v["gain"] - 9,
    )
    result = jecga.run_batch(problem, [0], budget=6000, initial=GUESS)
    assert (seen[0]["wood"], seen[0]["rate"]) == ("ash", pytest.approx(1e-5))
    assert min(v["layer"]["count"] for v in seen) == 2
    assert all(1e-9 <= v["rate"] <= 1e-2 for v in seen)
    assert_is_the_optimum(result.best_variables[0])


def test_a_jax_repair_and_arrays_as_items():
    variables = {"x": Real(0, 1), "corner": Choice([np.zeros(2), np.ones(2), np.array([2.0, 0])])}
    problem = Problem(
        lambda v: v["x"] - v["corner"] @ jnp.array([1, 2]),
        variables=variables,
        repair=lambda v: v | {"x": jnp.maximum(v["x"], 0.25)},
    )
    (found,) = jecga.run_batch(problem, [0], budget=500).best_variables
    assert (found["x"], found["corner"].tolist()) == (0.25, [1, 1])


def test_a_batched_objective_gets_a_leading_axis():
    def objective(v):
        assert v["layer"]["weights"].shape == (len(v["wood"]), 2, 1)
        return [float(wood == "oak") for wood in v["wood"]]

    problem = Problem.from_python(objective, variables=VARIABLES, batched=True)
    assert problem.evaluate([GUESS, GUESS | {"wood": "oak"}]).tolist() == [0, 1]


def test_the_order_of_choices_does_not_matter():
    costs = np.random.default_rng(0).permuted(np.tile(np.arange(30.0), (6, 1)), axis=1)
    variables = {f"slot{index}": Choice(row.tolist()) for index, row in enumerate(costs)}
    problem = Problem(lambda v: sum(v.values()), variables=variables, optimum=0)
    assert (jecga.run_batch(problem, range(5), budget=10_000, target=0).status == "target").all()


def test_names_in_csv_and_json(tmp_path, capsys):
    (tmp_path / "wood.py").write_text(
        "from jecga import *\n"
        "problem = Problem(lambda v: v['n'] - v['wood'], variables="
        "{'n': Integer(2, 3), 'wood': Choice(['oak', 'ash'])})\n"
    )
    main(
        [
            "run",
            str(tmp_path / "wood.py"),
            "--runs=1",
            "--budget=200",
            "--json",
            f"-o={tmp_path}/r.csv",
        ]
    )
    assert json.loads(capsys.readouterr().out)["best_variables"] == [{"n": 2, "wood": "ash"}]
    (row,) = csv.DictReader((tmp_path / "r.csv").read_text().splitlines())
    assert (row["n"], row["wood"]) == ("2", "ash")


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        (Real(0, 1, log=True), "log=True needs bounds above 0"),
        (Real(2, 1), "is above upper"),
        (Real(0, np.inf), "Give finite bounds"),
        (Real([0, 0], 1, shape=3), "give bounds that fit"),
        (Integer(0.2, 0.8), "hold no integer"),
        (Choice([]), "nothing to choose from"),
        (Choice("oak"), "give a list"),
        (Choice([np.ones(2), np.ones(3)]), "a JAX function needs one"),
        ((0, 1), "give a jecga.Real"),
    ],
)
def test_bad_variables_are_refused_by_name(variable, message):
    with pytest.raises(InputError, match=f"Variable 'model.size': .*{message}"):
        Problem(lambda v: 0.0, variables={"model": {"size": variable}})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wood": "fir"}, "'wood': 'fir' is not one of its items"),
        ({"rate": 1}, "keep 'rate' within its bounds"),
        ({"layer": {"count": 3}}, r"initial\['layer'\] has the entries \['count'\]"),
    ],
)
def test_bad_starting_points(change, message):
    with pytest.raises(InputError, match=message):
        jecga.run_batch(Problem.from_python(len, variables=VARIABLES), [0], initial=GUESS | change)


@pytest.mark.parametrize(
    "bounds",
    [([(0, None), (None, 5)],), (Bounds([0, -np.inf], [np.inf, 5]),), ((0, None), (None, 5))],
)
def test_bounds_as_scipy_writes_them(bounds):
    problem = Problem(jnp.sum, *bounds, start=(1, 2))
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([0, -np.inf], [np.inf, 5])

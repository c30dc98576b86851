"""What touches a GPU or a TPU, in processes where JAX has two pretend ones."""

import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stand_in

import jecga
from jecga._cli.main import main

pytestmark = pytest.mark.slow

TINY = jecga.preset("sod", population_size=10, local_search=None)
WEIGHTS = np.arange(1.0, 3)


@pytest.fixture(scope="module")
def gpus():
    with stand_in.Machine("gpu") as machine:
        yield machine


def weighted(x):
    return jnp.sum(WEIGHTS * x**2)


def batch(problem=None, runs=2, budget=60, **options):
    problem = problem or jecga.Problem(weighted, -1, 1, dim=2)
    return jecga.run_batch(problem, range(runs), algorithm=TINY, budget=budget, **options)


def resumed(problem=None, **options):
    """A batch that is stopped, resumed, and then given more budget."""
    with tempfile.TemporaryDirectory() as folder:
        batch(problem, checkpoint=folder, callback=lambda _: True, **options)
        batch(problem, checkpoint=folder, **options)
        result = batch(problem, checkpoint=folder, budget=90, **options)
        result.save(Path(folder, "saved.npz"))
        return jecga.load(Path(folder, "saved.npz")).summary()


def built_in_problems():
    for name in jecga.problems.names():
        jecga.problems.get(name)


def evaluated_problems():
    for name in "cec2005/f4", "rdp":
        problem = jecga.problems.get(name, dim=2)
        problem.evaluate(np.zeros((3, 2)))


def a_schedule():
    problem = jecga.problems.get("dispatch6")
    return problem.schedule(problem.upper), problem.loss(problem.upper)


def a_jax_problem_with_everything():
    def objective(v, key, table):
        return table[v["item"]] + jnp.sum(v["x"] ** 2) + jax.random.normal(key)

    problem = jecga.Problem(
        objective,
        variables={"x": jecga.Real(1e-3, 1, log=True), "item": jecga.Choice([0, 1])},
        noise=True,
        args=(WEIGHTS,),
        repair=lambda v: v,
        inequalities=lambda v: 0.1 - v["x"],
    )
    return resumed(problem.with_args(np.ones((2, 2)), in_axes=0), device="cpu")


def a_python_problem_with_everything():
    def repair(x, key):
        return x * float(jax.random.uniform(key, minval=0.5))

    return resumed(
        jecga.Problem.from_python(np.sum, -1, 1, dim=2, repair=repair, inequalities=lambda x: x[0])
    )


def minimizing(compile):
    objective = weighted if compile else np.sum
    with tempfile.TemporaryDirectory() as folder:
        for budget in 60, 90:
            options = {"algorithm": TINY, "budget": budget, "checkpoint": folder}
            jecga.minimize(objective, [(-1, 1)] * 2, compile=compile, **options)


def a_plain_minimize():
    minimizing(compile=False)


def a_compiled_minimize():
    minimizing(compile=True)


def the_commands():
    with tempfile.TemporaryDirectory() as folder:
        study, saved = Path(folder, "study.toml"), f"{folder}/saved.npz"
        study.write_text('problems = ["sphere"]\ndims = [2]\nalgorithms = ["sod"]\nseeds = 2')
        for words in (
            f"study {study} --out {folder}/out --set budget=600 --device cpu",
            f"run sphere --dim 2 -a sod --runs 2 --budget 600 --out {saved}",
            f"plot convergence {saved} --out {folder}/curves.png",
            f"plot linkage {saved} --out {folder}/linkage.png",
            f"plot splits sphere --dim 2 --generations 1 --out {folder}/splits.png",
        ):
            assert main(words.split()) == 0


@pytest.mark.parametrize(
    "work",
    [
        built_in_problems,
        evaluated_problems,
        a_schedule,
        resumed,
        a_jax_problem_with_everything,
        a_python_problem_with_everything,
        a_plain_minimize,
        a_compiled_minimize,
        the_commands,
    ],
)
def test_work_for_the_cpu_touches_no_gpu(gpus, work):
    assert gpus.run(work)[1] == []


def on_card(number, how):
    card = jax.devices("cpu")[0] if number is None else jax.devices()[number]
    if how == "argument":
        return resumed(device=card)
    if how == "context":
        with jax.default_device(card):
            return resumed()
    jax.config.update("jax_default_device", card)
    try:
        return resumed()
    finally:
        jax.config.update("jax_default_device", None)


@pytest.mark.parametrize("how", ["argument", "context", "config"])
@pytest.mark.parametrize(("card", "used"), [(None, set()), (1, {1})])
def test_only_the_chosen_card_is_used(gpus, how, card, used):
    _, uses = gpus.run(on_card, card, how)
    assert {use.card for use in uses} == used, uses


def the_second_of_two_processes():
    with tempfile.TemporaryDirectory() as folder:
        study = Path(folder, "study.toml")
        study.write_text('problems = ["sphere"]\ndims = [2]\nalgorithms = ["fwh"]\nseeds = 4')
        flags = "--set budget=600 --device gpu --processes 2 --process-id 1"
        return main(f"study {study} --out {folder}/out {flags}".split())


def test_a_numbered_process_keeps_to_its_card(gpus):
    code, uses = gpus.run(the_second_of_two_processes)
    assert code == 0
    assert {use.card for use in uses} == {1}, uses


def where_a_python_objective_computes():
    places = set()

    def objective(x):
        places.update(jnp.zeros(2).devices())
        return np.sum(x)

    with jax.default_device(jax.devices()[1]):
        result = batch(jecga.Problem.from_python(objective, -1, 1, dim=2))
    return result.info["device"], places == {jax.devices()[1]}


def test_a_python_objective_keeps_the_users_default_device(gpus):
    (stepped_on, kept), _ = gpus.run(where_a_python_objective_computes)
    assert stepped_on.startswith("cpu")
    assert kept


def on_the_tpu(as_default):
    if not as_default:
        return batch(device=jax.devices())
    with jax.default_device(jax.devices()[0]):
        return batch().info["device"]


def test_float64_work_stays_off_a_tpu():
    with stand_in.Machine("tpu") as tpus:
        where, uses = tpus.run(on_the_tpu, True)
        assert where.startswith("cpu")
        assert uses == []
        with pytest.raises(jecga.InputError, match="TPU cannot do jecga's float64 work"):
            tpus.run(on_the_tpu, False)

"""`auto` past 100 variables. Most tests use Python objectives, which share one program."""

import dataclasses
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from support import PAPER_PRESETS, assert_same_runs, bowl

import jecga
from jecga import InputError, Problem, plots, problems
from jecga._algorithms.numerics.rounding import LINES, Rounding

pytestmark = pytest.mark.usefixtures("quick_compile")

DIM = 120
RANDOM = np.random.default_rng(0)
CENTRE = RANDOM.uniform(-4, 4, DIM)
BLOCKS = np.split(RANDOM.permutation(DIM), np.cumsum([2, 3, 5, 5, 8, 9, 12, 40]))[:-1]
FREE = sorted(set(range(DIM)) - set(np.concatenate(BLOCKS)))
GROUPS = sorted([sorted(block.tolist()) for block in BLOCKS] + [[v] for v in FREE])
MATRICES = [
    np.linalg.qr(RANDOM.normal(size=(len(block),) * 2))[0] * np.geomspace(1, 30, len(block))
    for block in BLOCKS
]
WEIGHTS = np.geomspace(1, 1e4, DIM)


def blocks(points, weights=(1,) * 8):
    z = points - CENTRE
    terms = zip(weights, BLOCKS, MATRICES, strict=True)
    return sum(w * ((z[..., b] @ m) ** 2).sum(-1) for w, b, m in terms) + (z[..., FREE] ** 2).sum(
        -1
    )


def ellipsoid(points):
    return (points - CENTRE) ** 2 @ WEIGHTS


def run(objective, budget, lower=-5, upper=5, target=None, algorithm="auto", **keywords):
    keywords = {"dim": DIM, "batched": True, "optimum": 0} | keywords
    problem = Problem.from_python(objective, lower, upper, **keywords)
    return jecga.run_batch(problem, [0], algorithm=algorithm, budget=budget, target=target)


def test_it_finds_the_groups_and_solves_them_within_its_promises():
    seen = []

    def objective(points):
        seen.append(points)
        return blocks(points)

    result = run(objective, 1500 * DIM, target=1e-8)
    points = np.concatenate(seen)
    assert result.status[0] == "target"
    assert result.linkage == [GROUPS]
    assert len(points) == result.evaluations[0]
    assert abs(points).max() <= 5
    assert (points == result.best_solution).all(axis=1).any()
    assert "8 groups of 2 to 40 variables, and 36 on their own" in result.summary()


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: 1e-100 * blocks(x),
        lambda x: 1e100 * blocks(x),
        lambda x: 1e7 + blocks(x),
        lambda x: blocks(x, np.geomspace(1e-4, 1e4, 8)),
        lambda x: np.where(x[:, :3].sum(axis=1) > CENTRE[:3].sum() + 1, np.nan, blocks(x)),
    ],
    ids=["tiny", "huge", "offset", "unequal weights", "failures"],
)
def test_the_groups_do_not_depend_on_the_values_scale(objective):
    assert run(objective, 200 * DIM).linkage == [GROUPS]


def test_a_chain_is_one_group_and_a_sum_has_none():
    chain = run(lambda x: np.sum((x[:, 1:] - x[:, :-1] ** 2) ** 2, axis=1), 200 * DIM)
    assert chain.linkage == [[list(range(DIM))]]
    assert run(ellipsoid, 200 * DIM).linkage == [[[v] for v in range(DIM)]]


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: np.sqrt(ellipsoid(x)),
        lambda x: np.log1p(ellipsoid(x)),
        lambda x: np.sum(np.cumsum(x - CENTRE, axis=1) ** 2, axis=1),
    ],
    ids=["root", "logarithm", "one group"],
)
def test_it_solves_what_does_not_split(objective):
    assert run(objective, 1500 * DIM, target=1e-6).status[0] == "target"


def test_noise_is_searched_if_declared_and_otherwise_refused():
    random = np.random.default_rng(1)

    def noisy(points):
        return ellipsoid(points) * (1 + 0.01 * random.normal(size=len(points)))

    assert ellipsoid(run(noisy, 600 * DIM, noise=True).best_solution)[0] < 1e-6
    with pytest.raises(InputError, match="noise=True"):
        run(noisy, 600 * DIM)


def test_noise_is_searched_whatever_the_shares():
    def found(**shares):
        algorithm = jecga.preset("auto", **shares)
        return run(ellipsoid, 50 * DIM, algorithm=algorithm, noise=True).best_solution

    np.testing.assert_array_equal(found(global_share=0, mixing_share=0), found())


def test_a_random_repair_is_not_taken_for_noise():
    random = np.random.default_rng(2)

    def repair(point):
        point[random.integers(DIM)] = 0
        return point

    def rugged(points):
        return np.sum(points**2 + 10 * (1 - np.cos(2 * np.pi * points)), axis=1)

    # A search that only ranks a population, as it must with noise, ends in the hundreds.
    assert run(rugged, 300 * DIM, -4, 6, repair=repair).error[0] < 1


def test_fixed_and_unbounded_variables():
    lower, upper = np.full(DIM, -np.inf), np.full(DIM, np.inf)
    lower[::7] = upper[::7] = CENTRE[::7]
    start = np.clip(10, lower, upper), np.clip(20, lower, upper)
    result = run(blocks, 1500 * DIM, lower, upper, target=1e-8, start=start)
    assert result.status[0] == "target"
    np.testing.assert_array_equal(result.best_solution[0, ::7], CENTRE[::7])


def test_a_wide_batch_in_float32_from_a_given_point():
    problem = Problem(blocks, -5, 5, dim=DIM, optimum=0)
    options = {"precision": "float32", "batch_size": 3, "initial": CENTRE + 0.01}
    result = jecga.run_batch(problem, range(3), budget=200 * DIM + 1, **options)
    assert result.evaluations.tolist() == [200 * DIM + 1] * 3
    assert (result.error < 1e-3 * blocks(CENTRE + 0.01)).all()
    assert len(set(result.error)) == 3


def test_deceptive_integers():
    problem = problems.traps(DIM, 4, shuffle=0)
    result = jecga.run_batch(problem, [0], budget=1500 * DIM, target=1e-9)
    assert (result.status[0], result.linkage[0]) == ("target", problem.groups)


def test_counts_are_built_only_when_read(tmp_path):
    result = run(blocks, 200 * DIM)
    result.save(tmp_path / "result.npz")
    with np.load(tmp_path / "result.npz") as arrays:
        assert max(array.size for array in arrays.values()) < DIM**2
    figure = plots.linkage(result)
    assert len(pickle.dumps(result)) < DIM**2
    dots = figure.axes[1].collections[0].get_offsets()
    assert dots[dots[:, 1] == 1, 0].tolist() == sorted(BLOCKS[-1])
    label = {variable: index for index, group in enumerate(GROUPS) for variable in group}
    together = [[label[i] == label[j] for j in range(DIM)] for i in range(DIM)]
    np.testing.assert_array_equal(result.linkage_counts[0] > 0, together)
    copies = jecga.load(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result))
    for copy in (*copies, dataclasses.replace(result)):
        assert_same_runs(copy, result)
        assert copy.linkage == [GROUPS]


@pytest.mark.parametrize("algorithm", PAPER_PRESETS)
def test_the_papers_algorithms_point_to_auto(algorithm):
    with pytest.raises(InputError, match=r"dim=1001 .* algorithm='auto'"):
        jecga.run_batch(bowl(dim=1001), [0], algorithm=algorithm)


@pytest.mark.parametrize("deviation", [1e-12, 1e-3])
def test_rounding_is_measured_from_the_values(x64, deviation):
    errors = deviation * np.random.default_rng(3).normal(size=LINES.shape)
    rounding = Rounding.of(jnp.ravel(np.exp(LINES) + errors))
    assert deviation / 2 < rounding.deviation < 2 * deviation

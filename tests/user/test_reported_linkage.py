"""`linkage` holds the groups that were measured, and is empty where they were only assumed."""

import numpy as np
import pytest

import jecga
from jecga import Problem, plots

pytestmark = pytest.mark.usefixtures("quick_compile")
GROUPS = [[0, 2], [1], [3]]


def coupled(x):
    return np.sum((x - 0.3) ** 2, axis=-1) + x[..., 0] * x[..., 2]


def run(objective, budget, dim=4, algorithm="auto", target=None, **keywords):
    problem = Problem.from_python(objective, -1, 1, dim=dim, batched=True, optimum=-9, **keywords)
    return jecga.run_batch(problem, [0], algorithm=algorithm, budget=budget, target=target)


def assert_claims_nothing(result):
    assert result.linkage == [[]]
    assert not result.linkage_counts.any()
    assert "linkage" not in result.summary()


@pytest.mark.parametrize("algorithm", ["auto", jecga.preset("auto", parallel=8)], ids=["1", "8"])
def test_groups_need_a_whole_sweep(algorithm):
    assert run(coupled, 1500, algorithm=algorithm).linkage == [GROUPS]
    assert_claims_nothing(run(coupled, 200, algorithm=algorithm))


def test_one_group_is_reported_if_it_was_measured():
    assert run(lambda x: x.sum(axis=1) ** 2, 1500).linkage == [[[0, 1, 2, 3]]]
    chain = run(lambda x: np.float32((np.diff(x) ** 2).sum(axis=1)), 1500)
    assert chain.linkage == [[[0, 1, 2, 3]]]


def test_failed_and_rounded_values_are_no_interaction():
    assert_claims_nothing(run(lambda x: np.where(x[:, 1] < 0.9, np.nan, coupled(x)), 1500))
    assert_claims_nothing(run(lambda x: np.float32(coupled(x)), 1500))
    assert_claims_nothing(run(lambda x: coupled(x) + 1e-9 * np.sin(1e7 * x.prod(axis=1)), 1500))


def test_nor_is_a_ranking_by_feasibility():
    assert_claims_nothing(run(coupled, 1500, inequalities=lambda x: x - 0.1))


def test_many_variables_on_a_small_budget():
    result = run(coupled, 500, dim=120)
    assert_claims_nothing(result)
    assert "not measured" in plots.linkage(result).get_suptitle()
    assert run(coupled, 12_000, dim=120).linkage[0][:3] == GROUPS

"""Every call in another process draws random numbers of its own."""

import functools
import multiprocessing
import random
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.pool import ThreadPool

import numpy as np
import pytest
from in_workers import started

from jecga._host.calls.forks import guarded

NOISY = """
    import random, time, numpy as np
    from numpy.random import normal
    np.random.seed(0), random.seed(0)
    RNG, OLD, PLAIN = np.random.default_rng(0), np.random.RandomState(0), random.Random(0)
    BITS, SEEDS = np.random.Philox(0), np.random.SeedSequence(0)
    OLD.normal(), PLAIN.gauss(0, 1)  # each now holds a spare draw
    class Sensor:
        def __init__(self): self.rng = np.random.default_rng(1)
        def __call__(self, x, given):
            time.sleep(100 * (x < 0))
            import lazily_seeded
            spawned = RNG.spawn(1)[0].random(), np.random.default_rng(SEEDS.spawn(1)[0]).random()
            fixed = np.random.default_rng(5).random(), np.random.default_rng(SEEDS).random()
            return fixed, (RNG.random(), OLD.normal(), PLAIN.gauss(0, 1), BITS.random_raw(),
                normal(), random.random(), self.rng.random(), given.random(), *spawned)
"""
FIXED = np.random.default_rng(5).random(), np.random.default_rng(0).random()


def assert_independent(answers):
    fixed, draws = zip(*answers, strict=True)
    assert set(fixed) == {FIXED}
    assert [len(set(column)) for column in zip(*draws, strict=True)] == [len(draws)] * len(draws[0])


@pytest.mark.parametrize("each_call", [False, True])
def test_every_call_of_every_worker_draws_its_own_numbers(write, each_call):
    sensor, args = write("noisy", NOISY).Sensor(), (np.random.default_rng(2),)
    write("lazily_seeded", "import numpy as np\nnp.random.seed(1)", load=False)
    answers = []
    for _ in range(2):
        with started(sensor, args, count=2, timeout=1) as workers:
            for x in 1, 1, -1, 1, 1, 1:
                answers.append(workers.call(x, args if each_call else None).returned)
    assert answers.count(None) == 2
    assert_independent(filter(None, answers))


def test_copies_of_the_global_generators_are_not_made():
    from scipy import stats

    normal, uniform, frozen = np.random.normal, random.random, stats.norm()

    def draws(seed):
        if seed:
            np.random.seed(seed), random.seed(seed)
        return np.random.normal(), normal(), frozen.rvs(), uniform()

    with started(draws, count=2) as workers:
        assert len({draw for _ in range(4) for draw in workers.call(0).result()}) == 16
        assert workers.call(1).result() == workers.call(1).result() == draws(1)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_calls_in_a_users_pool_draw_their_own_numbers(write, method):
    sensor, given = write("noisy", NOISY).Sensor(), np.random.default_rng(2)
    write("lazily_seeded", "")
    context, answers = multiprocessing.get_context(method), []
    for _ in range(2):
        with ProcessPoolExecutor(1, context) as pool:
            answers += pool.map(guarded(sensor, pool), [1] * 3, [given] * 3)
    with context.Pool(2) as pool:
        answers += pool.map(guarded(functools.partial(sensor, given=given), pool.map), [1] * 4)
    assert_independent(answers)


def test_threads_keep_a_seeded_generators_draws():
    rng = np.random.default_rng(0)
    with ThreadPool(1) as pool:
        draws = pool.map(guarded(lambda x: rng.random(), pool.map), range(3))
    assert draws == np.random.default_rng(0).random(3).tolist()

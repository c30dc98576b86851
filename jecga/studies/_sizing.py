"""The smallest population that reliably solves a problem: Algorithm 3 of Lanzi et al."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jecga._algorithms.papers.ecga import ECGA
from jecga._algorithms.papers.evolution import capacity_for
from jecga._algorithms.presets import as_algorithm
from jecga._batch.devices import requested
from jecga._batch.driver import driving
from jecga._batch.job import Job
from jecga._batch.programs.placement import Placement, place
from jecga._batch.result_builder import ResultBuilder
from jecga._checks import MAX_POPULATION, MAX_RUNS, InputError
from jecga._run.algorithm import Algorithm
from jecga._user.problem import Problem
from jecga.parts._settings import Part, count, optional, real, setting

REACHED = "target", "sample_target"  # the papers judge a noisy run by its samples


class Bisection(NamedTuple):
    """What one search for the smallest reliable population found.

    Attributes:
        population_size: the smallest size that passed, or None if even the upper limit failed.
        evaluations: the mean of the successful runs at that size, or None likewise.
        trials: each size that was tried, and whether it passed.
    """

    population_size: int | None
    evaluations: float | None
    trials: list[tuple[int, bool]]


class Sizing(Part):
    """The settings of the bisection, which `bisect_population` describes."""

    lower: int = count(20, 2, MAX_POPULATION)
    upper: int = count(4000, 2, MAX_POPULATION)
    runs: int = count(30, 2, MAX_RUNS)
    bisections: int = count(10, 1, 1000)
    generations: int = count(200, 1, 100_000)
    share: float | None = setting(None, optional(real(0, 1, above=True)))
    seed: int = count(0, 0, 2**31 - 1)

    def job(self, problem: Any, algorithm: Any, target: Any, size: int, precision: str) -> Job:
        """Return the checked job of the runs that try one population size."""
        algorithm = as_algorithm(algorithm)
        if not isinstance(algorithm, ECGA):
            raise InputError(f"{algorithm.name!r} sizes itself: bisect a preset such as 'simple'.")
        if self.lower >= self.upper:
            raise InputError(
                f"lower={self.lower} is not below upper={self.upper}: widen the range."
            )
        target = getattr(problem, "accuracy", None) if target is None else target
        if target is None:
            raise InputError("Sizing needs target=, the error at which an individual is optimal.")
        # One program serves every size up to the next power of four.
        capacity = min(4 ** -(-(max(size, 256) - 1).bit_length() // 2), capacity_for(self.upper))
        evolution = dataclasses.replace(algorithm.evolution, _capacity=capacity)  # type: ignore[type-var]
        sized = algorithm.replace(
            evolution=evolution, population_size=size, target_share=self.share, local_search=None
        )
        sized.evolution.replace(population_size=self.lower).prepared(getattr(problem, "dim", 1))
        return Job.checked(problem, sized, size * self.generations, target, None, precision)

    def bisect(self, largest: Job, index: int, placement: Placement) -> Bisection:
        """Make bisection number `index`, given the job for the largest size."""
        random = np.random.default_rng([self.seed, index])
        low, high, evaluations = self.lower, self.upper, None
        trials: list[tuple[int, bool]] = []

        def trial(size: int) -> float | None:
            """Return the mean evaluations at this size, or None if the size fails."""
            job = self.job(
                largest.problem, largest.algorithm, largest.target, size, largest.precision
            )
            job = dataclasses.replace(job, listener=largest.listener)
            seeds = random.integers(2**63, size=self.runs)
            spent = _mean_evaluations(ResultBuilder(job, seeds, placement))
            trials.append((size, spent is not None))
            return spent

        size = int(random.integers(low, high))
        # The paper's line 11 tests the fixed limits, and would never end.
        while high - low > max(0.1 * low, 1):
            if (spent := trial(size)) is None:
                low = size
            else:
                high, evaluations = size, spent
            size = (low + high) // 2
        evaluations = evaluations or trial(high)
        return Bisection(None if evaluations is None else high, evaluations, trials)


def _mean_evaluations(builder: ResultBuilder) -> float | None:
    """Make the runs, and return the successful ones' mean evaluations, or None once two fail."""
    with driving(builder) as updates:
        for _ in updates:
            if np.sum(builder.finished & ~np.isin(builder.status, REACHED)) > 1:
                return None
    return float(builder.evaluations[np.isin(builder.status, REACHED)].mean())


def bisect_population(
    problem: Problem,
    algorithm: str | Algorithm = "simple",
    *,
    target: float | None = None,
    precision: str = "float64",
    device: Any = None,
    **settings: Any,
) -> list[Bisection]:
    """Find, to within 10%, the smallest population with which at most one run fails.

    A run succeeds when one individual, or `share` of the population, is within `target` of the
    optimum. The paper asks for 0.99, which restricted tournaments prevent unless `window` is 1.
    Local search is off.

    Args:
        problem: a problem whose `optimum` is known.
        algorithm: one of the papers' presets, or its name.
        target: the error at which an individual is optimal. The default is the problem's accuracy.
        precision, device: as for `run_batch`.
        **settings: `lower` (20) and `upper` (4000), the sizes to search between; `runs` (30) at
            each size; `bisections` (10); `generations` (200) allowed; `share`; `seed` (0).

    Returns:
        A `Bisection` for each of the independent searches.

    Raises:
        InputError: if the algorithm is `auto`, there is no target, or a setting is not allowed.

    Example:
        >>> found = jecga.studies.bisect_population(jecga.problems.rdp(4), bisections=2)
        >>> sizes = [bisection.population_size for bisection in found]
    """
    sizing = Sizing().replace(**settings)
    largest = sizing.job(problem, algorithm, target, sizing.upper, precision)
    placement = place(largest, sizing.runs, requested(device))
    return [sizing.bisect(largest, index, placement) for index in range(sizing.bisections)]

"""The arms among which a run of few variables shares its budget. Each plans its next restart."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.numerics.bounds import AT_BEST
from jecga._algorithms.numerics.sizes import (
    USUAL_DIM,
    default_population,
    generations_to_converge,
    scarcity,
    slowness,
)
from jecga._algorithms.protocol import Search, Step
from jecga._algorithms.searches.bayesian import Bayesian
from jecga._algorithms.searches.bfgs import Bfgs
from jecga._algorithms.searches.cma_es.search import CmaEs
from jecga._algorithms.searches.ecga import FIRST_SIZE, GENERATIONS, DiscreteEcga
from jecga._algorithms.searches.mixing.search import Mixing
from jecga._algorithms.searches.shade import Shade
from jecga._algorithms.searches.transfers import Transfers

_USUAL_STEP = 0.8


class Chances(NamedTuple):
    """Uniform random numbers, each for one choice about the next restart."""

    place: Float[Array, ""]
    step: Float[Array, ""]
    logs: Float[Array, ""]
    population: Float[Array, ""]


class Outlook(NamedTuple):
    """What an arm plans by."""

    step: Step
    restarts: Int[Array, ""]  # that it has had
    reach: Float[Array, ""]  # of a basin hop, as a share of the range
    chances: Chances

    @property
    def global_share(self) -> Array | float:
        return self.step.schedule.global_share * (not self.step.frugal)

    @property
    def lateness(self) -> Float[Array, ""]:
        """Hops pay once the best point is good, so their weight grows with this."""
        return 1.5 * jnp.sqrt(self.step.history.evaluations / self.step.task.budget)

    @property
    def planned_dim(self) -> int:
        """Past ten variables, CMA-ES gets more. But with a repair, mixing needs that time."""
        dim = self.step.space.dim
        return dim if self.step.task.repaired is None else min(dim, USUAL_DIM)

    @property
    def scarcity(self) -> Float[Array, ""]:
        return scarcity(self.planned_dim, self.step.task.budget)

    @property
    def growth(self) -> float:
        """Of large populations, past ten variables."""
        return slowness(self.planned_dim) ** 0.8

    @property
    def global_cost(self) -> int:
        dim = self.step.space.dim
        return 2 * default_population(dim) * generations_to_converge(dim)


class Plan(NamedTuple):
    weight: Array | float  # its share of the budget, beside the others' weights
    least_cost: int = 0  # the evaluations that must be left
    likely_cost: Array | float = 0
    step: Array | float = _USUAL_STEP  # as a multiple of `first_step`
    reach: Array | float = 0  # a basin hop's step in its place, as a share of the range
    population: Array | float = 0  # as a multiple of the default
    at_best: Bool[Array, ""] | bool = False  # or else anywhere
    perturbed: bool = False  # it starts a step of `reach` away from there
    linear_at_first: bool = False  # otherwise its first restart is sure to try logarithmic scales
    local: bool = False
    patient: Bool[Array, ""] | bool = False

    def as_arrays(self) -> "Plan":
        numbers, flags = self[:6], self[6:]
        return Plan._make([*(jnp.full((), n, float) for n in numbers), *map(jnp.asarray, flags)])


class Arm(NamedTuple):
    name: str
    search: type[Search[Any]]
    plan: Callable[[Outlook], Plan]
    # A basin hop's first reach, and the factor by which that shrinks after it has found worse.
    hop: tuple[float, float] | None = None
    rough: bool = False  # a local search refines what it finds


def bfgs(now: Outlook) -> Plan:
    """With few variables it is cheap, and basins are few. Some restarts are for flat valleys."""
    cheapness = max(USUAL_DIM / now.step.space.dim, 1) ** 1.5
    return Plan(
        0.42 * now.step.schedule.local * cheapness,
        step=1 / 3,
        at_best=now.restarts == 0,
        linear_at_first=True,
        local=True,
        patient=(now.restarts % 4 == 0) & (not now.step.frugal),
    )


def bfgs_hop(now: Outlook) -> Plan:
    dim = now.step.space.dim
    return Plan(
        0.87 * now.step.schedule.local * now.lateness,
        likely_cost=default_population(dim) * dim,
        reach=now.reach * 2.5 ** (2 * now.chances.step - 1),
        at_best=True,
        perturbed=True,
        local=True,
    )


def local_cma_es(now: Outlook) -> Plan:
    """It starts at any point that the user gave. Later restarts try a decade of steps."""
    first, given = now.restarts == 0, now.step.task.initial is not None
    later_step = _USUAL_STEP * 10**-now.chances.step
    return Plan(
        (2.0 if now.step.frugal else 0.45) * now.step.schedule.local,
        step=jnp.where(first, AT_BEST if given else _USUAL_STEP, later_step),
        at_best=jnp.where(first, given, now.chances.place < 0.2),
        local=True,
    )


def global_cma_es(now: Outlook) -> Plan:
    """Among several funnels, many moderate populations find more than one large one."""
    cost, step = now.global_cost, _USUAL_STEP * 10 ** (-0.5 * now.chances.step)
    weight, population = 0.31 * now.scarcity**0.5, 2.8 * now.growth / now.scarcity
    return Plan(weight * now.global_share, cost, cost, step, population=population)


def cma_es_hop(now: Outlook) -> Plan:
    return Plan(
        0.26 * now.global_share * now.lateness,
        now.global_cost,
        now.global_cost,
        reach=now.reach * 1.55 ** (2 * now.chances.step - 1),
        population=(1.1 + now.chances.population * 2.1) * now.growth / now.scarcity,
        at_best=True,
    )


def ipop_cma_es(now: Outlook) -> Plan:
    """Patient, since within wide bounds the ripples beside the incumbent look like one point."""
    cost, population = now.global_cost, 8 * now.growth * 1.8 ** now.restarts.astype(float)
    likely_cost = 3 * cost * now.scarcity**1.5
    return Plan(0.26 * now.global_share, cost, likely_cost, population=population, patient=True)


def noisy_cma_es(now: Outlook) -> Plan:
    """Only a large population sees through noise. Each restart refines with a larger one."""
    first, task = now.restarts == 0, now.step.task
    return Plan(
        2 * task.noisy * now.global_share,
        step=jnp.where(first, _USUAL_STEP, 0.2),
        population=3 * 2 ** now.restarts.astype(float),
        at_best=~first,
        patient=True,
    )


def shade(now: Outlook) -> Plan:
    """Where restarts are few, one long search finds better basins. It comes early, so that hops
    have the time to build on it.
    """
    return Plan(now.global_share * (now.scarcity > 1) * (now.restarts == 0), now.global_cost)


def mixing(now: Outlook) -> Plan:
    """A repair upsets gradients and covariances, but not inheritance."""
    task = now.step.task
    weight = (1.15 if task.repaired is None else 9.0) * now.step.schedule.mixing_share
    return Plan(weight, 50 * task.space.dim, Mixing.shortest(task))


def ecga(now: Outlook) -> Plan:
    cost = GENERATIONS * DiscreteEcga.population(now.restarts).astype(float)
    return Plan(1.5 * now.global_share, GENERATIONS * FIRST_SIZE, cost)


def transfers(now: Outlook) -> Plan:
    """The larger the part of the variables that are integers, the less the others can do."""
    integer = now.step.space.integer
    share = 0 if integer is None else integer.mean(dtype=float)
    return Plan(20 * share * now.step.schedule.local, at_best=True, local=True)


# Ties go to the first.
ARMS = (
    Arm("Bayesian optimization", Bayesian, lambda now: Plan(1.0)),
    Arm("BFGS", Bfgs, bfgs),
    Arm("transfers", Transfers, transfers),
    Arm("CMA-ES under noise", CmaEs, noisy_cma_es),
    Arm("local CMA-ES", CmaEs, local_cma_es),
    Arm("global CMA-ES", CmaEs, global_cma_es),
    Arm("BFGS hop", Bfgs, bfgs_hop, hop=(0.016, 0.98)),
    Arm("CMA-ES hop", CmaEs, cma_es_hop, hop=(0.067, 0.96)),
    Arm("IPOP-CMA-ES", CmaEs, ipop_cma_es),
    Arm("mixing", Mixing, mixing, rough=True),
    Arm("L-SHADE", Shade, shade, rough=True),
    Arm("ECGA", DiscreteEcga, ecga),
)

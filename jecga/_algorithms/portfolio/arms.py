"""The arms among which a run of few variables shares its budget. Each plans its next restart."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jecga._algorithms.linkage.pairwise import PairwiseGrouping
from jecga._algorithms.numerics.bounds import NEAR_STEP, WIDE_STEP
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
from jecga._algorithms.searches.differential.mixing import Mixing
from jecga._algorithms.searches.differential.shade import Shade
from jecga._algorithms.searches.ecga import GENERATIONS, DiscreteEcga
from jecga._algorithms.searches.ma_es.search import MaEs
from jecga._algorithms.searches.ma_es.surrogate import SurrogateMaEs
from jecga._algorithms.searches.response_surface import ResponseSurface
from jecga._algorithms.searches.sqp import SqpSearch
from jecga._algorithms.searches.transfers import Transfers
from jecga._kernels.shapes import BoolScalar, Scalar


class ArmContext(NamedTuple):
    """What an arm plans its next restart by."""

    step: Step
    restarts: Int[Array, "*A"]  # that it has had
    reach: Float[Array, "*A"]  # of its next basin hop, as a share of the start range
    chances: Float[Array, "3 *#A"]  # uniform random numbers
    rough: BoolScalar  # there is a promising point from which no descent has run

    @property
    def local_share(self) -> Scalar:
        """The weight of the local arms."""
        return self.step.schedule.local

    @property
    def global_share(self) -> Array | float:
        """The weight of the global arms, which a small budget leaves no time to converge."""
        return self.step.schedule.global_share * (not self.step.small_budget)

    @property
    def lateness(self) -> Scalar:
        """A factor that grows over the run, for hops, which need a good point to start from."""
        return jnp.sqrt(self.step.history.evaluations / self.step.task.budget)

    @property
    def growth(self) -> Array | float:
        """The factor by which large populations grow past ten variables, if there is the time."""
        return 1 if self.step.repaired else slowness(self.step.space.dim) / scarcity(self.step)

    def cost(self, population: Array | float) -> Array | float:
        """Return the evaluations that MA-ES takes with this multiple of the default population."""
        dim = self.step.space.dim
        return population * default_population(dim) * generations_to_converge(dim)


class Plan(NamedTuple):
    """How much of the budget an arm asks for, and how its next restart is to begin."""

    weight: Array | float  # its share of the budget, beside the others' weights
    cost: Array | float = 0  # the evaluations that the restart is likely to take
    step: Array | float = WIDE_STEP  # as a share of the start range
    population: Array | float = 1  # as a multiple of the default
    at_best: Array | bool = False  # or else anywhere
    perturbed: Array | bool = False  # it starts a step away from there
    hinted: Array | bool = False  # or at the point that another search has suggested, if any
    local: Array | bool = False
    patient: Array | bool = False


class Arm(NamedTuple):
    """A search, with a way to plan its restarts."""

    name: str
    search: type[Search[Any]]
    plan: Callable[[ArmContext], Plan]
    fill: float = 0  # with `parallel`: the least share of a step's rows that its slots ask for
    credit: float = 1  # for improving the best point; less if it builds on the work of others
    scaled: bool = True  # it may see variables on logarithmic scales


def descent(now: ArmContext) -> Plan:
    """Plan a descent from anywhere, which is cheap on few variables. Some follow flat valleys."""
    return Plan(
        0.4 * now.local_share * max(USUAL_DIM / now.step.space.dim, 1) ** 1.5,
        step=NEAR_STEP,
        at_best=now.restarts == 0,
        local=True,
        patient=(now.restarts % 4 == 0) & (not now.step.small_budget),
    )


def refinement(now: ArmContext) -> Plan:
    """Plan a descent from a best point that another search has found, or from a suggested one."""
    weight, yes = now.rough * now.local_share, True
    return Plan(weight, step=0.001, at_best=yes, hinted=yes, local=yes, patient=yes)


def descent_hop(now: ArmContext) -> Plan:
    """Plan a descent from near the best point, as in basin hopping."""
    dim, weight = now.step.space.dim, 2 * now.local_share * now.lateness
    cost = default_population(dim) * dim
    return Plan(weight, cost, now.reach / 5, at_best=True, perturbed=True, local=True)


def local_strategy(now: ArmContext) -> Plan:
    """Plan MA-ES with its usual population. The first starts at any point that the user gave."""
    first, given = now.restarts == 0, now.step.task.initial is not None
    return Plan(
        (2 if now.step.small_budget else 0.5) * now.local_share,
        step=jnp.where(first, NEAR_STEP if given else WIDE_STEP, WIDE_STEP * 10 ** -now.chances[0]),
        at_best=jnp.where(first, given, now.chances[1] < 0.2),
        local=True,
    )


def strategy_hop(now: ArmContext) -> Plan:
    """Plan MA-ES around the best point, with a population of a random size."""
    weight, population = 0.3 * now.global_share * now.lateness, (1 + 2 * now.chances[1])
    return Plan(weight, now.cost(2), now.reach, population * now.growth, at_best=True)


def ipop(now: ArmContext) -> Plan:
    """Plan MA-ES with twice the population of its last restart.

    It is patient, since within wide bounds the ripples beside the incumbent look like one point.
    """
    population = 4 * now.growth * 2 ** now.restarts.astype(float)
    return Plan(0.5 * now.global_share, now.cost(population), population=population, patient=True)


def noisy_strategy(now: ArmContext) -> Plan:
    """Plan MA-ES with a population that sees through noise. Each restart refines with more."""
    weight, first = 2 * now.step.task.noisy * now.global_share, now.restarts == 0
    step, population = jnp.where(first, WIDE_STEP, NEAR_STEP), 3 * 2 ** now.restarts.astype(float)
    return Plan(weight, 0, step, population, at_best=~first, patient=True)


def shade(now: ArmContext) -> Plan:
    """Plan one early L-SHADE if the budget allows few restarts, so that hops can build on it."""
    return Plan(now.global_share * (scarcity(now.step) > 1) * (now.restarts == 0))


def mixing(now: ArmContext) -> Plan:
    """Plan mixing, which gets most under a repair: that upsets gradients, but not inheritance."""
    weight = (9 if now.step.repaired else 1) * now.step.schedule.mixing_share
    return Plan(weight, Mixing.shortest(now.step))


def ecga(now: ArmContext) -> Plan:
    """Plan ECGA, whose population doubles with each restart."""
    cost = GENERATIONS * DiscreteEcga.population(now.restarts).astype(float)
    return Plan(2 * now.global_share, cost)


def transfers(now: ArmContext) -> Plan:
    """Plan transfers, whose weight grows with the share of the variables that are integers."""
    share = jnp.mean(jnp.asarray(now.step.space.integer), dtype=float)
    return Plan(20 * share * now.local_share, at_best=True, local=True)


_FILL = 0.2
# Ties go to the first, so those without a `cost` have their first restarts in this order.
ARMS = (
    Arm("differential grouping", PairwiseGrouping, lambda now: Plan(1), credit=0, scaled=False),
    Arm("Bayesian optimization", Bayesian, lambda now: Plan(1)),
    Arm("BFGS", Bfgs, descent, _FILL / 2),
    Arm("BFGS refinement", Bfgs, refinement, credit=0),
    Arm("BFGS hop", Bfgs, descent_hop, _FILL, credit=0.5),
    Arm("SQP", SqpSearch, descent, _FILL / 2, scaled=False),
    Arm("SQP refinement", SqpSearch, refinement, credit=0, scaled=False),
    Arm("SQP hop", SqpSearch, descent_hop, _FILL, credit=0.5, scaled=False),
    Arm("transfers", Transfers, transfers, 2 * _FILL),
    Arm("MA-ES under noise", MaEs, noisy_strategy),
    Arm("local MA-ES", MaEs, local_strategy, _FILL),
    Arm("MA-ES with a surrogate", SurrogateMaEs, local_strategy),
    Arm(
        "response surface",
        ResponseSurface,
        lambda now: Plan(now.global_share),
        credit=0,
        scaled=False,
    ),
    Arm("MA-ES hop", MaEs, strategy_hop, _FILL, credit=0.5),
    Arm("IPOP-MA-ES", MaEs, ipop, 2 * _FILL),
    Arm("mixing", Mixing, mixing, 2 * _FILL),
    Arm("L-SHADE", Shade, shade),
    Arm("ECGA", DiscreteEcga, ecga),
)

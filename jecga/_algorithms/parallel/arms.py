"""The slots of a parallel run of few variables: how many of each arm, and how large."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jecga._algorithms.linkage.pairwise import PairwiseProbes
from jecga._algorithms.linkage.sweep import sweep_cost
from jecga._algorithms.numerics.sizes import LARGEST_POPULATION, default_population, most_rows
from jecga._algorithms.parallel.scheduler import Team
from jecga._algorithms.portfolio import arms
from jecga._algorithms.portfolio.arms import Outlook, Plan
from jecga._algorithms.protocol import Step
from jecga._algorithms.searches.bfgs import Bfgs
from jecga._algorithms.searches.ma_es.search import MaEs
from jecga._algorithms.searches.mixing.search import WideMixing
from jecga._algorithms.searches.sqp import SqpSearch
from jecga._algorithms.searches.transfers import Transfers
from jecga._algorithms.searches.trend import Trend


class SlotArm(NamedTuple):
    name: str
    plan: Callable[[Outlook], Plan]
    fill: float = 0  # the least of a step's rows that its slots ask for together
    hop: tuple[float, float] | None = None  # see `Arm`


def _probes(now: Outlook) -> Plan:
    return Plan(1.0)


def _trend(now: Outlook) -> Plan:
    return Plan(0.3 * now.global_share * ~now.step.task.noisy, likely_cost=now.global_cost)


def _polish(now: Outlook) -> Plan:
    return Plan(0.1, step=0.003, at_best=True, local=True, patient=True)


PROBES = SlotArm("probes", _probes)
TREND = SlotArm("trend", _trend)
POLISH = SlotArm("polish", _polish)
_DESCENT = SlotArm("descent", arms.bfgs, 0.1)
_DESCENT_HOP = SlotArm("descent hop", arms.bfgs_hop, 0.1, (0.016, 0.98))
_LOCAL = SlotArm("local MA-ES", arms.local_cma_es, 0.2)
_HOP = SlotArm("MA-ES hop", arms.cma_es_hop, 0.15, (0.067, 0.96))
_GLOBAL = SlotArm("global MA-ES", arms.global_cma_es, 0.25)
_IPOP = SlotArm("IPOP-MA-ES", arms.ipop_cma_es, 0.5)
_TRANSFERS = SlotArm("transfers", arms.transfers, 0.5)
MIXING = SlotArm("mixing", arms.mixing, 0.25)


def _without_given_points(step: Step) -> Step:
    """They are dealt as spare rows."""
    return dataclasses.replace(step, task=step.task._replace(initial=None, known=None))


def _whatever_the_budget(step: Step) -> Step:
    """So that a run has the same slots if it is given a larger one. Its weight may be 0."""
    return dataclasses.replace(step, frugal=False)


def lineup(step: Step) -> list[Team]:
    """A wider step gets larger populations, and once those are large enough, more slots."""
    dim, width = step.space.dim, step.parallel
    usual = default_population(dim)

    def slots(rows: int, *arms: SlotArm) -> list[SlotArm]:
        copies = (min(max(round(arm.fill * width / rows), 1), 32) for arm in arms)
        return [arm for arm, count in zip(arms, copies, strict=True) for _ in range(count)]

    descents = [POLISH, *slots(1 + dim, _DESCENT, _DESCENT_HOP)]
    small = int(np.clip(width // 4, 3 * usual, 128))
    large = int(np.clip(width // 2, 128, LARGEST_POPULATION))
    mixing = int(np.clip(width // 4, most_rows(dim), 128))
    probes = min(max(width, most_rows(dim)), sweep_cost(dim))
    strategies = slots(small, _LOCAL, _HOP, _GLOBAL)
    return [
        Team(PairwiseProbes, probes, [PROBES], _without_given_points),
        Team(Bfgs, 1 + 2 * dim, descents),
        Team(SqpSearch, dim, descents),
        Team(MaEs, small, strategies),
        Team(MaEs, large + (large == small), slots(large, _IPOP)),
        Team(WideMixing, mixing, slots(mixing, MIXING)),
        Team(Transfers, small, slots(small, _TRANSFERS)),
        Team(Trend, max(width // 4, 32), [TREND], _whatever_the_budget),
    ]

"""What a search of `auto` must do, and what it is given to do it with."""

import dataclasses
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jecga._algorithms.schedule import Schedule
from jecga._kernels.draw import KeyFn
from jecga._run.history import RunHistory
from jecga._run.task import Task
from jecga.parts import Evaluated, Space


@dataclasses.dataclass(frozen=True)
class Step:
    """What the run knows in one step. In a `tell`, the history already has the step's points."""

    key_fn: KeyFn  # new in each step; do not count on one key in its `ask` and its `tell`
    task: Task
    history: RunHistory
    schedule: Schedule
    probe_share: Array | float
    rows: int  # the most points of one step
    frugal: bool  # the budget is so small that saving an evaluation is worth further steps
    in_tiles: bool  # the caller pays for a whole tile, however few points are asked for
    _: dataclasses.KW_ONLY
    parallel: int = 0  # the points that all slots together ask for, if there are slots
    # In a slot's `tell` under constraints: each row's own value, and then the constraints'.
    answers: Float[Array, "N C"] | None = None

    @property
    def key(self) -> PRNGKeyArray:
        return self.key_fn()

    @property
    def space(self) -> Space:
        return self.task.space


@dataclasses.dataclass(frozen=True)
class Context(Step):
    """What every scheduler tells a search.

    A search's points may be on logarithmic scales (see `scales.py`). The incumbent is on the same
    ones, and the history's best point is not.
    """

    active: Bool[Array, ""]  # under `vmap`, runs that are in other searches come along
    groups: Int[Array, " D"]  # for each variable, the lowest one of its group
    incumbent: Float[Array, " D"]  # the best point, as of its start or of the last step
    incumbent_fitness: Float[Array, ""]
    began: Int[Array, ""]  # the run's evaluations when the search was given the budget
    local: Bool[Array, ""]  # it is to refine, and not to explore

    @property
    def spent(self) -> Int[Array, ""]:
        return self.history.evaluations - self.began


class Start(NamedTuple):
    """How the scheduler would have a search start. One that only resumes may ignore it."""

    key: PRNGKeyArray  # for any draws that starting takes
    point: Float[Array, " D"]  # it need not have been evaluated
    step: Float[Array, ""]  # as a share of `space.width`
    population: Int[Array, ""]
    budget: Float[Array, ""]  # the evaluations that it is owed


class Status(NamedTuple):
    """A search's report on one step."""

    done: Bool[Array, ""] | bool  # it needs another `start` before it can ask again
    iterated: Bool[Array, ""] | bool = True  # the step counts as a generation in the result
    returned: Bool[Array, ""] | bool = False  # it gave up, since it was only finding the incumbent
    # Values that it expects to beat the incumbent's, and NaN for the other variables.
    suggestion: Float[Array, " D"] | float = float("nan")

    def as_arrays(self, dim: int) -> "Status":
        flags = (jnp.asarray(flag, bool) for flag in self[:-1])
        return Status._make([*flags, jnp.full(dim, self.suggestion, float)])


class Regrouping(NamedTuple):
    """What changed when the groups of many variables were learned, or learned again."""

    in_new_block: Bool[Array, " D"]
    large_groups_changed: Bool[Array, ""]
    step: Float[Array, ""]  # to start afresh with


C = TypeVar("C", bound=Step)


@dataclass_transform(frozen_default=True)
class Search(Generic[C]):
    """A method of search. An instance is its state: a frozen dataclass of arrays of fixed shapes.

    All methods are pure, so that several searches, or several copies of one under `vmap`, can
    step at once. One that takes a plain `Context` works under any scheduler.
    """

    # Whether it may be interrupted among many variables. Among few, all run until they are done.
    pausable: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))

    @classmethod
    def applies(cls, step: Step) -> bool:
        """Whether to compile it for this kind of problem at all."""
        return True

    @classmethod
    def init(cls, step: Step) -> Self:
        """The state before its first `start`."""
        raise NotImplementedError

    def able(self, context: C) -> Bool[Array, ""] | bool:
        """Whether it could do anything now."""
        return True

    def start(self, start: Start, context: C) -> Self:
        """Called whenever it is given the budget: to restart, or to resume."""
        return self

    def ask(self, context: C) -> tuple[Float[Array, "N D"], Int[Array, ""] | int]:
        """Up to `context.rows` points, and how many of the first it wants evaluated."""
        raise NotImplementedError

    def tell(self, batch: Evaluated, context: C) -> tuple[Self, Status]:
        """`batch` has `context.rows` rows: the points asked for, confined and perhaps repaired.

        Fewer than were wanted may be `counted`, or none. The others have infinite fitness.
        """
        raise NotImplementedError

    def pause(self, context: C) -> Self:
        """Called among many variables, at the end of each of its time slices."""
        return self

    def regroup(self, change: Regrouping, context: C) -> Self:
        """Called on all searches of many variables whenever the probes have finished."""
        return self

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

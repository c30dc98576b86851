"""What a search of `auto` must do, and what it is given to do it with."""

import dataclasses
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jecga._algorithms.schedule import Schedule
from jecga._kernels.draw import KeyFn
from jecga._kernels.shapes import BoolScalar, Floats, IntScalar, Point, Points, Scalar
from jecga._run.history import RunHistory
from jecga._run.task import Task
from jecga.parts import Evaluated, Space


@dataclasses.dataclass(frozen=True)
class Step:
    """What the run knows in one step, with the switches on which its searches depend.

    In a `tell`, the history already has the step's points.
    """

    key_fn: KeyFn
    task: Task
    history: RunHistory
    schedule: Schedule
    probe_share: Array | float
    rows: int  # the most points that a search may ask for at once
    small_budget: bool  # saving an evaluation is worth further steps and more computing
    in_tiles: bool  # the caller pays for a whole tile, however few points are asked for
    _: dataclasses.KW_ONLY
    parallel: int = 0  # the points that all slots together ask for, if several run at once
    # In a slot's `tell` under constraints: each row's own value, and then the constraints'.
    answers: Float[Array, "N C"] | None = None

    @property
    def key(self) -> PRNGKeyArray:
        """The random key. A search gets the same one in an `ask` and in its `tell`."""
        return self.key_fn()

    @property
    def space(self) -> Space:
        """The bounds and the kinds of the variables."""
        return self.task.space

    @property
    def constrained(self) -> bool:
        """Whether there are constraints, so that the fitness is only a ranking."""
        return self.task.limits is not None

    @property
    def repaired(self) -> bool:
        """Whether a repair may move the points that a search asks for."""
        return self.task.repaired is not None

    @property
    def left(self) -> IntScalar:
        """The evaluations that remain of the budget."""
        return self.task.budget - self.history.evaluations


@dataclasses.dataclass(frozen=True)
class Context(Step):
    """What a search is told under either scheduler. Each scheduler has a subclass."""

    active: BoolScalar  # under `vmap`, runs that are in other searches come along
    slot: Any  # the scheduler's record of the search's turn
    state: Any  # the whole portfolio's

    @property
    def grouping(self) -> Any:
        """The state of the search that learns which variables interact."""
        raise NotImplementedError

    @property
    def incumbent(self) -> Point:
        """The best point that the search knows of, with logarithms where it sees those."""
        raise NotImplementedError

    @property
    def incumbent_fitness(self) -> Scalar:
        """The fitness that the search has to beat."""
        return self.slot.incumbent_fitness

    @property
    def groups(self) -> Int[Array, " D"]:
        """For each variable, the lowest one of its group. Until that is known, all are 0."""
        return self.grouping.groups * self.grouping.finished

    @property
    def spent(self) -> IntScalar:
        """The evaluations that the search has had in this turn."""
        return self.slot.spent

    @property
    def local(self) -> BoolScalar:
        """Whether the search is to refine, and not to explore."""
        return self.slot.local


class Start(NamedTuple):
    """How the scheduler would have a search start. One that only resumes may ignore it."""

    point: Point  # it need not have been evaluated
    step: Scalar  # as a share of `space.width`
    population: IntScalar
    budget: Scalar  # the evaluations that it is owed


class Status(NamedTuple):
    """A search's report on one step."""

    done: BoolScalar | bool  # it needs another `start` before it can ask again
    iterated: BoolScalar | bool = True  # the step counts as a generation in the result
    returned: BoolScalar | bool = False  # it gave up, since it was only finding the incumbent
    # Values that it expects to beat the incumbent's, and NaN for the other variables.
    suggestion: Floats | float = float("nan")

    def as_arrays(self, dim: int) -> "Status":
        """Return the same report with the shapes and types that all searches' reports share."""
        flags = (jnp.asarray(flag, bool) for flag in self[:-1])
        return Status._make([*flags, jnp.full(dim, self.suggestion, float)])


C = TypeVar("C", bound=Step)


@dataclass_transform(frozen_default=True)
class Search(Generic[C]):
    """A method of search. An instance is its state: a frozen dataclass of arrays of fixed shapes.

    All methods are pure, so that several searches, or several copies of one under `vmap`, can
    step at once. One that takes a plain `Context` works under either scheduler.
    """

    # Whether it may be interrupted among many variables. Among few, all run until they are done.
    pausable: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))

    @classmethod
    def applies(cls, step: Step) -> bool:
        """Return whether to compile the search for this kind of problem at all."""
        return True

    @classmethod
    def init(cls, step: Step) -> Self:
        """Return the search's state before its first `start`."""
        raise NotImplementedError

    def able(self, context: C) -> BoolScalar | bool:
        """Return whether the search could do anything if it were started now."""
        return True

    def prepare(self, context: C) -> Self:
        """Return the search fitted to the groups of many variables, once those are known."""
        return self

    def start(self, start: Start, context: C) -> Self:
        """Return the search restarted or resumed. This is called at the start of each turn."""
        return self

    def ask(self, context: C) -> tuple[Points, IntScalar | int]:
        """Return up to `context.rows` points, and how many of the first are to be evaluated."""
        raise NotImplementedError

    def tell(self, batch: Evaluated, context: C) -> tuple[Self, Status]:
        """Return the search after it has learned the fitness of its points, and its report.

        `batch` has `context.rows` rows: the points asked for, confined and perhaps repaired.
        Fewer than were wanted may be `counted`, or none. The others have infinite fitness.
        """
        raise NotImplementedError

    def _replace(self, **changes: Any) -> Self:
        """Return a copy with these fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

"""What the engine needs from an algorithm: a first state, and phases that ask and are told."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jecga._checks import InputError
from jecga._kernels.draw import KeyFn
from jecga._kernels.fuse import kernel_of
from jecga._kernels.shapes import BoolScalar, IntScalar, Points
from jecga._run.history import RunHistory
from jecga._run.task import Task
from jecga.parts._settings import Part

CONVERGED = -1  # the phase of a run that has nothing left to try
GRADIENT_COST = 3  # a value with its gradient, in evaluations


class Proposal(NamedTuple):
    """The points that a step asks for. Only the rows from `first` up to `stop` are evaluated."""

    points: Points
    first: IntScalar
    stop: IntScalar


class Lookahead(NamedTuple):
    """Lets a phase of single points name the few that may come after its next one.

    Where spare rows are free, as on a GPU, one call evaluates them all, and so serves two steps.
    """

    # Gives for a state the next point, and then those that may follow it.
    candidates: Callable[[Any], Float[Array, "K D"]]
    # A cheap `tell` of the first, and the row that follows. At row 0 the phase's own is needed.
    glance: Callable[[Any, Any, Task, RunHistory], tuple[IntScalar, Any]]


class Phase(NamedTuple):
    """A kind of step, which always proposes the same number of `rows`.

    `state.phase` says which of an algorithm's phases is due. `ask` and `tell` get a function for
    their key, since deriving one is a fifth of a step of a single point. `tell` gets an
    `Evaluated`, or with constraints a `ConstrainedBatch`.
    """

    ask: Callable[[KeyFn, Any, Task, RunHistory], tuple[Proposal, Any]]
    tell: Callable[[KeyFn, Any, Any, Task, RunHistory], Any]  # the state, then the batch
    rows: int
    tiles: tuple[int, ...]  # ascending: the numbers of rows in which a lone run is evaluated
    gradient: bool = False
    small: bool = False  # its steps consist of tiny operations, which may be one kernel
    singles: bool = False  # a lone run evaluates what fills no tile a row at a time
    block: int = 1  # steps that a GPU takes at a stretch, if they are small and many
    lookahead: Lookahead | None = None
    full: bool = False  # every step wants all its rows, so that padding wastes none
    # If not 0, its proposal is a queue that moves up by so many rows in each step. So the rows past
    # `stop` are sure to be asked for next, and their calls can begin.
    stride: int = 0

    def wrapped(self, ask: Callable[..., Any], tell: Callable[..., Any]) -> "Phase":
        """Return a copy of this phase whose `ask` and `tell` get it as their first argument."""
        own = self
        if self.small:  # the outer steps are not, so its own are a kernel each
            own = self._replace(ask=kernel_of(self.ask), tell=kernel_of(self.tell))
        ask, tell = functools.partial(ask, own), functools.partial(tell, own)
        return self._replace(ask=ask, tell=tell, small=False, singles=False, lookahead=None)


class Learned(NamedTuple):
    """What a run has found out about the linkage of its variables."""

    together: Int[Array, "D D"]  # models in which two variables shared a group
    overflow: BoolScalar


class Estimate(NamedTuple):
    """The answer that repeats have chosen for each of several noisy runs, where it is `known`."""

    known: Bool[np.ndarray, " R"]
    point: Float[np.ndarray, "R D"]
    fitness: Float[np.ndarray, " R"]  # the mean of its repeats
    standard_error: Float[np.ndarray, " R"]


class Algorithm(Part):
    """The frozen settings of an optimizer, with the pure functions that step one run of it."""

    # Raised by any change that gives a seed another run, rounding aside.
    revision: ClassVar[int] = 1
    # That of runs which pay for no point twice, if it can make such runs.
    remembering_revision: ClassVar[int | None] = None
    steady_groups: ClassVar[bool] = False  # `learned` gives `SteadyGroups` in place of counts
    ask_keeps_state: ClassVar[bool] = False  # in every phase; the host then holds one copy of it
    takes_constraints: ClassVar[bool] = False  # itself, without being wrapped in `Constrained`
    faithful: ClassVar[bool] = True  # to a paper, so it gets no race of repeats and no relaxation

    name: str = "custom"

    def prepared(self, dim: int, budget: int, initial_points: int) -> "Algorithm":
        """Check the settings against a problem, and return them with all shapes fixed."""
        raise NotImplementedError

    def for_single_calls(self, workers: int) -> "Algorithm":
        """Return the settings for a Python function of one point on so many `workers`."""
        return self

    def phases(self) -> tuple[Phase, ...]:
        """Return the kinds of step that the algorithm takes, in the order of their numbers."""
        raise NotImplementedError

    def init(self, key: PRNGKeyArray, task: Task) -> Any:
        """Return a run's first state, which has a field `phase`."""
        raise NotImplementedError

    def taken_over(self, key: PRNGKeyArray, task: Task, history: RunHistory) -> Any:
        """Return a new state for a run that an earlier revision began, and that has `history`."""
        return self.init(key, task)

    def extended(self, state: Any, task: Task, history: RunHistory) -> Any:
        """Return the state to go on from, now that the run has been given a larger budget."""
        return state

    def ending(self, state: Any, due: BoolScalar) -> tuple[Any, BoolScalar]:
        """Return the state after a step, and whether the run ends there.

        The end is `due` if the run has reached its target, or has long gained nothing.
        """
        return state, due

    def learned(self, state: Any) -> Learned:
        """Return the linkage in the states of several runs. It is called outside `jit`."""
        raise NotImplementedError

    def estimate(self, state: Any) -> Estimate | None:
        """Return the answers of several noisy runs, or None to report their best points.

        It is called outside `jit`, on their states along a leading axis.
        """
        return None

    def reached_target(self, state: Any, task: Task, history: RunHistory) -> BoolScalar:
        """Tell whether the run has come within the task's `target` of the optimum."""
        return history.best_fitness - task.optimum <= task.target


def check_budget(budget: int, size: int, other_remedy: str = "") -> None:
    """Refuse a budget that does not cover one population of this `size`."""
    if budget < size:
        raise InputError(
            f"budget={budget} is below one population of {size}: "
            f"raise it to at least {size}{other_remedy}."
        )

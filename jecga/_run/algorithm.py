"""What the engine needs from an algorithm: a first state, and phases that ask and are told."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jecga._checks import InputError
from jecga._kernels.draw import KeyFn
from jecga._kernels.fuse import kernel_of
from jecga._run.history import RunHistory
from jecga._run.task import Task
from jecga.parts._settings import Part

CONVERGED = -1  # the phase of a run that has nothing left to try
GRADIENT_COST = 3  # a value with its gradient, in evaluations


class Proposal(NamedTuple):
    """Only the rows from `first` up to `stop` are to be evaluated."""

    points: Float[Array, "N D"]
    first: Int[Array, ""]
    stop: Int[Array, ""]


class Lookahead(NamedTuple):
    """For a phase of single points, in which the point after the next is often one of a few.

    Where spare rows are free, one call evaluates them all, and so serves two steps.
    """

    # Of the state: the next point, and then those that may follow it.
    candidates: Callable[[Any], Float[Array, "K D"]]
    # A cheap `tell` of the first, and the row that follows. At row 0 the phase's own is needed.
    glance: Callable[[Any, Any, Task, RunHistory], tuple[Int[Array, ""], Any]]


class Phase(NamedTuple):
    """Steps that all propose the same number of rows. `state.phase` says which is due.

    Both get a function for their key: deriving one is a fifth of a step of a single point.
    """

    ask: Callable[[KeyFn, Any, Task, RunHistory], tuple[Proposal, Any]]
    tell: Callable[
        [KeyFn, Any, Any, Task, RunHistory], Any
    ]  # given `Evaluated`, or `ConstrainedBatch`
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
        """As a phase of an outer algorithm, whose `ask` and `tell` are given this one first."""
        own = self
        if self.small:  # the outer steps are not, so its own are a kernel each
            own = self._replace(ask=kernel_of(self.ask), tell=kernel_of(self.tell))
        ask, tell = functools.partial(ask, own), functools.partial(tell, own)
        return self._replace(ask=ask, tell=tell, small=False, singles=False, lookahead=None)


class Learned(NamedTuple):
    together: Int[Array, "D D"]  # models in which two variables shared a group
    overflow: Bool[Array, ""]


class Estimate(NamedTuple):
    """For each of several runs: the answer that repeats have chosen, if it is `known`."""

    known: Bool[np.ndarray, " R"]
    point: Float[np.ndarray, "R D"]
    fitness: Float[np.ndarray, " R"]  # the mean of its repeats
    standard_error: Float[np.ndarray, " R"]


class Algorithm(Part):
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
        """Check the settings against a problem, and fix the shapes."""
        raise NotImplementedError

    def for_single_calls(self, workers: int) -> "Algorithm":
        """Before `prepared`, for a Python objective of one point that has so many `workers`."""
        return self

    def phases(self) -> tuple[Phase, ...]:
        raise NotImplementedError

    def init(self, key: PRNGKeyArray, task: Task) -> Any:
        raise NotImplementedError

    def taken_over(self, key: PRNGKeyArray, task: Task, history: RunHistory) -> Any:
        """Return a new state for a run that an earlier revision began, and that has `history`."""
        return self.init(key, task)

    def extended(self, state: Any, task: Task, history: RunHistory) -> Any:
        """To go on with, when a run is given a larger budget."""
        return state

    def ending(self, state: Any, due: Bool[Array, ""]) -> tuple[Any, Bool[Array, ""]]:
        """After each step: whether to end now, if the target or a lack of gains makes it `due`."""
        return state, due

    def learned(self, state: Any) -> Learned:
        """Called outside `jit`, on the states of several runs along a leading axis."""
        raise NotImplementedError

    def estimate(self, state: Any) -> Estimate | None:
        """Called as `learned` is. By default the history's best point is the answer."""
        return None

    def reached_target(self, state: Any, task: Task, history: RunHistory) -> Bool[Array, ""]:
        return history.best_fitness - task.optimum <= task.target


def check_budget(budget: int, size: int, other_remedy: str = "") -> None:
    if budget < size:
        raise InputError(
            f"budget={budget} is below one population of {size}: "
            f"raise it to at least {size}{other_remedy}."
        )

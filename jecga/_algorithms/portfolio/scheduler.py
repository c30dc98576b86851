"""What the dispatchers need from a scheduler, and the state that they share with it.

A scheduler is written for one *slot*, which is the place where a search has its turn. Without
`parallel` there is one slot, and its arm changes from turn to turn. With it, each arm has a slot of
its own, and the records of the slots are stacked along a first axis. Arrays over arms broadcast
against both.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jecga._algorithms.protocol import Context, Search, Status, Step
from jecga._kernels import draw
from jecga._kernels.control import zeros_like_result
from jecga._kernels.shapes import BoolScalar, IntScalar, Points
from jecga.parts import Evaluated

S = TypeVar("S", bound=Search[Any])


class State(NamedTuple):
    """The state of one run of `auto`."""

    phase: IntScalar
    generations: IntScalar
    searches: dict[str, Any]  # by the name of their class; with `parallel`, one for each slot
    shared: Any  # the scheduler's accounts of all arms
    slots: Any = None  # the scheduler's record of each slot's turn
    running: Any = False  # with `parallel`: whether each arm is within a turn
    queue: Any = None  # with `parallel`: the points that wait for their values

    def of(self, search: type[S]) -> S:
        """Return the state of a search, which is that of its first slot if it has several."""
        own = self.searches[search.__name__]
        return own if self.queue is None else jax.tree.map(lambda leaf: leaf[0], own)

    def with_each_search(self, change: Callable[[Search[Any]], Search[Any]]) -> "State":
        """Return the state with `change` applied to every search in every slot."""
        change = change if self.queue is None else jax.vmap(change)
        return self._replace(searches={name: change(own) for name, own in self.searches.items()})


@dataclasses.dataclass(frozen=True)
class Scheduler:
    """Shares the budget among *arms*, each of which is a search with a way to use it.

    The first arm has the first turn, and is not started for it.
    """

    arms: Sequence[Any]

    context_type: ClassVar[type[Context]]
    fused: ClassVar[bool] = False  # its searches' steps are small enough for a kernel each

    def applicable(self, step: Step) -> Self:
        """Return the scheduler of only those arms whose searches apply to this problem."""
        return type(self)([arm for arm in self.arms if arm.search.applies(step)])

    @property
    def searches(self) -> list[type[Search[Any]]]:
        """The arms' searches, each once."""
        return list(dict.fromkeys(arm.search for arm in self.arms))

    def column(self, name: str) -> np.ndarray:
        """Return one field of all arms as an array."""
        return np.array([getattr(arm, name) for arm in self.arms])

    def using(self, *searches: type) -> Bool[np.ndarray, " A"]:
        """Return which arms use one of these searches, or a subclass of one."""
        return np.array([issubclass(arm.search, searches) for arm in self.arms])

    def context(self, state: State, slot: Any, step: Step, active: Any = np.True_) -> Any:
        """Return what the search in this slot is told."""
        step = dataclasses.replace(step, key_fn=lambda: draw.key_of(slot.key_data))
        fields: dict[str, Any] = vars(step) | {"active": active, "slot": slot, "state": state}
        return self.context_type(**fields)

    def able(self, context: Context) -> Bool[Array, " A"]:
        """Return which arms are within a turn, or could begin one now."""
        able = {search: context.state.of(search).able(context) for search in self.searches}
        return jnp.array([able[arm.search] for arm in self.arms]) | context.state.running

    def blank_slot(self, state: State, step: Step) -> Any:
        """Return the record of the first arm's turn, for a slot in which none has been begun."""
        blank = zeros_like_result(lambda: self.begun(state, jnp.int32(0), step.key, step))
        return blank._replace(key_data=draw.bits(step.key, (2,), draw.UNUSED + 1))

    def init(self, step: Step) -> Any:
        """Return the accounts of all arms at the start of a run."""
        raise NotImplementedError

    def tiles(self, dim: int) -> tuple[int, ...]:
        """Return the sizes of the calls that evaluate a lone slot's points, in ascending order."""
        raise NotImplementedError

    def slot_rows(self, search: type[Search[Any]], step: Step) -> int:
        """Return the most points that a search may ask for at once, with `parallel`."""
        raise NotImplementedError

    def ranked(self, state: State, step: Step) -> tuple[State, Float[Array, " A"]]:
        """Return the state and each arm's urgency. The lowest comes first, and infinity never."""
        raise NotImplementedError

    def begun(self, state: State, arm: IntScalar, key: PRNGKeyArray, step: Step) -> Any:
        """Return the record of a new turn of an arm, which says how its search is to start."""
        raise NotImplementedError

    def outward(self, slot: Any, points: Points, step: Step) -> Points:
        """Return the points that the objective gets, for those that a slot's search asks for."""
        return points

    def inward(self, slot: Any, batch: Evaluated, step: Step) -> tuple[Any, Evaluated]:
        """Return the slot charged for a batch, and that batch as its search is to see it."""
        return slot._replace(spent=slot.spent + batch.counted.sum(dtype=np.int32)), batch

    def noted(
        self, slot: Any, batch: Evaluated, status: Status, step: Step
    ) -> tuple[Any, BoolScalar]:
        """Return the slot after its search has been told a batch, and whether its turn is over."""
        key_data = draw.bits(draw.key_of(slot.key_data), (2,), draw.UNUSED + 1)
        return slot._replace(key_data=key_data), jnp.asarray(status.done)

    def closed(
        self,
        state: State,
        ended: Bool[Array, " A"],
        spent: Int[Array, " A"],
        status: Status,
        step: Step,
    ) -> State:
        """Return the state with the turns that have `ended` entered in the accounts.

        The arms are charged for `spent`, which is what they have had since the last call.
        """
        raise NotImplementedError

"""Copies of a random generator repeat each other's draws, unless each gets a state of its own."""

import gc
import random
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.random import BitGenerator, RandomState, SeedSequence

# A NumPy `Generator` keeps its state in a bit generator, and spawns from a seed sequence.
KINDS = BitGenerator, RandomState, SeedSequence, random.Random
# The functions of `numpy.random` and `random` are methods of these.
GLOBAL: tuple[Any, Any] = np.random.normal.__self__, random.random.__self__  # type: ignore[attr-defined]


def all_generators() -> list[Any]:
    """Return every generator of this process, whatever holds it."""
    return [each for each in gc.get_objects() if issubclass(type(each), KINDS)]


def reseed(generators: Iterable[Any], stream: int) -> None:
    """Give each generator a new state, which depends only on its old one and on `stream`."""
    for each in generators:
        if isinstance(each, BitGenerator):
            each.state = type(each)([*each.random_raw(4), stream]).state
        elif isinstance(each, RandomState):  # it may hold a spare normal draw
            each.set_state(each.get_state(legacy=False) | {"has_gauss": 0})  # type: ignore[arg-type]
        elif isinstance(each, SeedSequence):  # what it seeds stays the same, but not its children
            spawned = random.Random(f"{each.n_children_spawned} {stream}").getrandbits(31)
            SeedSequence.__init__(each, **each.state | {"n_children_spawned": spawned})
        else:
            random.Random.seed(each, f"{each.random()} {stream}")
        if each is GLOBAL[1] and (torch := sys.modules.get("torch")):
            torch.manual_seed(each.getrandbits(63))

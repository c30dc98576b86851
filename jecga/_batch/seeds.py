"""Checking users' seeds, and turning them into the data of JAX's keys."""

import itertools
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Int, UInt32

from jecga._checks import MAX_RUNS, InputError, shown
from jecga._user.data import is_key

Seeds: TypeAlias = Int[np.ndarray, " R"]


def checked_seeds(seeds: Any) -> Seeds:
    """Return a user's seeds as an array, or raise an InputError that says what to give."""
    first = seeds[0] if isinstance(seeds, list | tuple) and seeds else seeds
    is_array = isinstance(first, jax.Array)
    if is_key(first) or (is_array and first.dtype == np.uint32 and first.shape[-1:] == (2,)):
        raise InputError(
            "seeds holds a JAX key, whose data are not seeds: give plain integers, such as [42] "
            "for one run, or range(25)."
        )
    items = seeds.tolist() if hasattr(seeds, "tolist") else seeds
    if isinstance(items, str | bytes) or not np.iterable(items):
        raise InputError(
            f"seeds={shown(seeds)} is not a list of integers: write [25] for that one seed, or "
            "range(25) for so many runs."
        )
    listed = list(itertools.islice(items, MAX_RUNS + 1))
    if not 0 < len(listed) <= MAX_RUNS:
        raise InputError(
            f"seeds is empty or past the limit of {MAX_RUNS:,}: give one for each run, as in "
            "range(25), and split more into several batches."
        )
    for seed in listed:
        if type(seed) is bool or not (isinstance(seed, int | np.integer) and 0 <= seed < 2**63):
            raise InputError(f"seeds holds {shown(seed)}: give integers from 0 to 2**63 - 1.")
    return np.array(listed, np.int64)


def key_data_of(seeds: Seeds) -> UInt32[np.ndarray, "R 2"]:
    """Return each seed as the two 32-bit halves from which its run's keys are made."""
    return np.c_[seeds >> 32, seeds].astype(np.uint32)

"""Checking users' seeds, and turning them into the words of keys."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Int, UInt32

from jecga._checks import MAX_RUNS, InputError, shown
from jecga._user.data import is_key


def checked_seeds(seeds: Any) -> Int[np.ndarray, " R"]:
    if _is_jax_key(seeds[0] if isinstance(seeds, list | tuple) and seeds else seeds):
        raise InputError(
            "seeds holds a JAX key, whose words are not seeds: give plain integers, such as [42] "
            "for one run, or range(25)."
        )
    if isinstance(seeds, int) or getattr(seeds, "shape", None) == ():
        raise InputError(
            f"seeds={shown(seeds)} is one number, not a list: "
            f"write [{seeds}] for that seed, or range({seeds}) for that many runs."
        )
    if isinstance(seeds, str | bytes) or not hasattr(seeds, "__iter__"):
        raise InputError(f"seeds={shown(seeds)} is not a list of integers: try range(25).")
    items = seeds.tolist() if hasattr(seeds, "tolist") else seeds
    listed = [seed for seed, _ in zip(items, range(MAX_RUNS + 1), strict=False)]
    if not listed:
        raise InputError("seeds is empty: give at least one, such as [0] or range(25).")
    if len(listed) > MAX_RUNS:
        raise InputError(f"seeds has more than the limit of {MAX_RUNS:,}: run several batches.")
    for seed in listed:
        if (
            not isinstance(seed, int | np.integer)
            or isinstance(seed, bool)
            or not 0 <= seed < 2**63
        ):
            raise InputError(f"seeds holds {shown(seed)}: give integers from 0 to 2**63 - 1.")
    return np.array(listed, np.int64)


def _is_jax_key(value: Any) -> bool:
    words = isinstance(value, jax.Array) and value.dtype == np.uint32 and value.shape[-1:] == (2,)
    return words or is_key(value)


def key_data_of(seeds: Int[np.ndarray, " R"]) -> UInt32[np.ndarray, "R 2"]:
    return np.stack([seeds >> 32, seeds & 0xFFFFFFFF], axis=-1).astype(np.uint32)

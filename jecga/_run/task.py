"""The numbers that all runs of a batch share. All are traced, so new ones compile nothing."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jecga.parts import Space


class Task(NamedTuple):
    space: Space
    sign: Float[Array, ""]  # -1 to maximize
    optimum: Float[Array, ""]  # times `sign`; NaN if unknown
    target: Float[Array, ""]  # an error; NaN for none
    budget: Int[Array, ""]
    noisy: Bool[Array, ""]
    checkpoints: Int[Array, " H"]  # ascending evaluations, at which the best value is recorded
    levels: Float[Array, " T"]  # descending errors, at which the evaluations are recorded
    initial: Float[Array, "M D"] | None
    args: tuple[Any, ...]

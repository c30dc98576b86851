"""Where every algorithm may start, and what it may move."""

from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jecga._kernels import draw
from jecga.parts import Space


def in_start_range(shares: Float[Array, "... D"], space: Space) -> Float[Array, "... D"]:
    """Return the points that lie at these shares of each variable's start range."""
    return space.start_lower + shares * (space.start_upper - space.start_lower)


def anywhere(key: PRNGKeyArray, rows: int, space: Space) -> Float[Array, "rows D"]:
    """Return so many uniform random points of the start range."""
    return in_start_range(draw.uniform(key, (rows, space.dim)), space)


def movable(space: Space) -> Bool[Array, " D"]:
    """Return which variables have derivatives: the real ones that are not fixed."""
    free = space.lower < space.upper
    return free if space.integer is None else free & ~space.integer

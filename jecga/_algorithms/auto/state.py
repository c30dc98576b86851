"""One run of `auto`. Every epoch starts afresh, so the state holds one of each method."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.auto.accounts import Accounts
from jecga._algorithms.auto.conserved import Conserved
from jecga._algorithms.auto.descent import Descent
from jecga._algorithms.auto.epoch import Epoch
from jecga._algorithms.auto.finish import Finish
from jecga._algorithms.auto.mixing import Mixing
from jecga._algorithms.auto.sampling import Sampling
from jecga._algorithms.auto.surrogate import Surrogate
from jecga._algorithms.auto.survey import Survey
from jecga._algorithms.auto.trend import Trend


class Method:
    SURVEY, TREND, DESCENT, SAMPLING, MIXING = range(5)


class State(NamedTuple):
    """A method that this kind of run never uses is None."""

    phase: Int[Array, ""]
    method: Int[Array, ""]
    search: Int[Array, ""]  # on whose account the method works
    logs: Bool[Array, " D"]  # the variables that it sees on a logarithmic scale
    survey: Survey
    trend: Trend | None
    descent: Descent | None
    sampling: Sampling
    finish: Finish | None
    surrogate: Surrogate | None
    mixing: Mixing
    conserved: Conserved | None
    mixing_length: Float[Array, ""]
    epoch: Epoch
    accounts: Accounts
    generations: Int[Array, ""]

"""For stepping the methods of `auto` without the engine."""

import jax
import numpy as np

from jecga._algorithms.auto.descent import Descent
from jecga.parts import Evaluated

ASK, TELL = jax.jit(Descent.ask, static_argnums=1), jax.jit(Descent.tell)


def answered(objective, points, wanted):
    counted = np.arange(len(points)) < wanted
    values = [objective(x) if counts else np.inf for x, counts in zip(points, counted, strict=True)]
    return Evaluated(points, np.array(values), counted)

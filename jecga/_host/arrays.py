"""The shapes of the arrays that the host passes around: n points of D variables, with C values."""

import numpy as np
from jaxtyping import Bool, Float, Int

Point = Float[np.ndarray, " D"]
Points = Float[np.ndarray, "n D"]
Answer = Float[np.ndarray, "*C"]  # a point's value, followed by those of any constraints
Answers = Float[np.ndarray, "n *C"]
Indices = Int[np.ndarray, " n"]
Mask = Bool[np.ndarray, " n"]
PerRun = Int[np.ndarray, " R"]

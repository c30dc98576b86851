"""Names for the types of array that recur. N counts the rows of a batch, and D the variables."""

import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

Scalar = Float[Array, ""]
IntScalar = Int[Array, ""]
BoolScalar = Bool[Array, ""]

Point = Float[Array, " D"]  # or any other number for each variable
Labels = Int[Array, " D"]  # for each variable, the lowest variable of its group
Matrix = Float[Array, "D D"]

Points = Float[Array, "N D"]
Values = Float[Array, " N"]
Indices = Int[Array, " N"]
Mask = Bool[Array, " N"]

Floats = Float[Array, "..."]
Ints = Int[Array, "..."]
Words = UInt32[Array, "..."]

HostPoint = Float[np.ndarray, " D"]
HostPoints = Float[np.ndarray, "... D"]

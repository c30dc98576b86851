"""Many independent real-coded ECGA optimizations at once, in JAX."""

from jecga._checks import InputError
from jecga._problem import Problem

__version__ = "0.1.0"
__all__ = ["InputError", "Problem"]

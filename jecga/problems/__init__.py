"""Benchmark and application problems, in `jax.numpy`."""

from jecga.problems._catalogue import get, names
from jecga.problems._cec2005 import cec2005
from jecga.problems._deceptive import rdp, traps
from jecga.problems._dispatch import dispatch
from jecga.problems._exploration import exploration

__all__ = ["cec2005", "dispatch", "exploration", "get", "names", "rdp", "traps"]

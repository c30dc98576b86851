"""Benchmark and application problems, in `jax.numpy`."""

from jecga.problems._benchmarks.cec2005 import cec2005
from jecga.problems._benchmarks.deceptive import rdp, traps
from jecga.problems._benchmarks.exploration import exploration
from jecga.problems._catalogue import get, names
from jecga.problems._dispatch.problem import dispatch

__all__ = ["cec2005", "dispatch", "exploration", "get", "names", "rdp", "traps"]

"""Tune a PID controller against a simulator that uses SciPy. Any Python function will do.

jecga run problems/tune_controller.py --runs 3 --budget 1000
"""

import numpy as np
from scipy import signal

import jecga

TIMES = np.linspace(0, 20, 101)
PLANT = [1, 3, 3, 1]  # 1 / (s + 1)^3


def tracking_error(gains):
    """The time-weighted error of the step response."""
    proportional, integral, derivative = gains
    controller = [derivative, proportional, integral]
    closed_loop = np.polyadd(np.polymul(PLANT, [1, 0]), controller)
    if np.roots(closed_loop).real.max() >= 0:
        return np.nan  # unstable: NaN ranks last
    _, response = signal.step((controller, closed_loop), T=TIMES)
    return np.trapezoid(TIMES * abs(1 - response), TIMES)


problem = jecga.Problem.from_python(tracking_error, [0.01, 0.01, 0.01], [10, 5, 10])

"""Fit a damped oscillation to noisy measurements. Its frequency makes many local minima.

jecga run problems/fit_oscillation.py
"""

import jax.numpy as jnp
import numpy as np

import jecga

# Synthetic data, made with amplitude 2, decay 0.3, frequency 7 and phase 0.5. Load yours here.
times = np.linspace(0, 10, 200)
noise = np.random.default_rng(0).normal(0, 0.05, times.size)
measured = 2 * np.exp(-0.3 * times) * np.cos(7 * times + 0.5) + noise


def mean_square_residual(x, times, measured):
    amplitude, decay, frequency, phase = x
    model = amplitude * jnp.exp(-decay * times) * jnp.cos(frequency * times + phase)
    return jnp.mean((model - measured) ** 2)


problem = jecga.Problem(
    mean_square_residual, [0, 0, 0, -np.pi], [10, 5, 20, np.pi], args=(times, measured)
)

"""Lanzi et al.'s sphere. A value of 1e-10 puts every variable within their 1e-5 of the origin.

They print the range [0, 1], where clipping a sample to the bounds would hit the optimum exactly.
"""

import jax.numpy as jnp

import jecga


def sphere(x):
    return jnp.sum(x**2)


def problem(dim=10):
    return jecga.Problem(sphere, -1, 1, dim=dim, optimum=0, accuracy=1e-10)

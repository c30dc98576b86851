"""The least energy of a Lennard-Jones cluster.

jecga run problems/lennard_jones.py --option atoms=7
"""

import jax.numpy as jnp

import jecga

LEAST_ENERGY = {5: -9.103852, 6: -12.712062, 7: -16.505384, 13: -44.326801}


def energy(x):
    positions = x.reshape(-1, 3)
    first, second = jnp.triu_indices(len(positions), 1)
    attraction = jnp.sum((positions[first] - positions[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)


def problem(atoms=5):
    reach = 0.8 * atoms ** (1 / 3)
    least = LEAST_ENERGY.get(atoms)
    return jecga.Problem(energy, -reach, reach, dim=3 * atoms, optimum=least, accuracy=1e-4)

"""Differential evolution: mixing and L-SHADE, on one kind of population."""

"""Differential grouping: learning by experiment which variables interact.

`pairwise.py` serves few variables, and `bisection.py` many.
"""

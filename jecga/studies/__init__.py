"""Experiments over problems, algorithms and seeds, and the sizing of populations."""

from jecga.studies._runner import run_study
from jecga.studies._sizing import Bisection, bisect_population
from jecga.studies._statistics import PowerLaw, fit_power_law

__all__ = ["Bisection", "PowerLaw", "bisect_population", "fit_power_law", "run_study"]

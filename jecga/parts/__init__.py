"""The parts that algorithms are assembled from, and the bases for writing your own."""

from jecga.parts._bins import Bins, Column, Discretizer, FixedHeight, FixedWidth
from jecga.parts._expected_value import ExpectedValue
from jecga.parts._histogram import Histogram
from jecga.parts._mixture import Mixture
from jecga.parts._model import Model, Offspring
from jecga.parts._replacement import Generational, Replacement, RestrictedTournament
from jecga.parts._selection import Selection, Tournament, Truncation
from jecga.parts._split_on_demand import SplitOnDemand
from jecga.parts._types import Evaluated, Population, Space

__all__ = [
    "Bins",
    "Column",
    "Discretizer",
    "Evaluated",
    "ExpectedValue",
    "FixedHeight",
    "FixedWidth",
    "Generational",
    "Histogram",
    "Mixture",
    "Model",
    "Offspring",
    "Population",
    "Replacement",
    "RestrictedTournament",
    "Selection",
    "Space",
    "SplitOnDemand",
    "Tournament",
    "Truncation",
]

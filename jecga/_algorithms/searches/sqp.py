"""SQP as a search, which takes the place of BFGS in a parallel run under constraints.

`constrained/sqp.py` has the method.
"""

from typing import ClassVar, Self

from jecga._algorithms.constrained.sqp import Sqp
from jecga._algorithms.protocol import Context, Search, Start, Status, Step
from jecga._kernels import draw
from jecga._kernels.shapes import BoolScalar, IntScalar, Points
from jecga.parts import Evaluated


class SqpSearch(Search[Context]):
    """A slot's runs of SQP. An iteration asks for a trial and its Jacobian: 1 + D points."""

    pausable: ClassVar[bool] = False

    sqp: Sqp

    @classmethod
    def applies(cls, step: Step) -> bool:
        """Return whether there are constraints and slots. Otherwise `Constrained` runs SQP."""
        return step.constrained and step.parallel > 0

    @classmethod
    def init(cls, step: Step) -> Self:
        """Return a placeholder with the shapes of a run of SQP."""
        return cls(Sqp.begin(step.space.start_lower, step.task))

    def able(self, context: Context) -> BoolScalar:
        """Return whether some variable is real and can move."""
        return self.sqp.trial.variables.any()

    def start(self, start: Start, context: Context) -> Self:
        """Begin a run. Any but the slot's first may have wider differences."""
        chance = self.sqp.over * draw.uniform(context.key, ())
        return type(self)(Sqp.begin(start.point, context.task, chance))

    def ask(self, context: Context) -> tuple[Points, IntScalar]:
        """Return the trial and the points for its Jacobian, and how many those are."""
        return self.sqp.trial.ask(context.space, context.rows)

    def tell(self, batch: Evaluated, context: Context) -> tuple[Self, Status]:
        """Give SQP the raw values and constraints, and report whether its run is over."""
        assert context.answers is not None
        sqp = self.sqp.tell(batch, context.answers, context.task, eager=True)
        return type(self)(sqp), Status(sqp.over)

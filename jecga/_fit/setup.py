"""A checked call of `fit`, as the search and the result need it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jecga._fit.compiled import CompiledResiduals, Traced, traced_model
from jecga._fit.data import Data
from jecga._fit.model import Model
from jecga._fit.residuals import Residuals

_MOST_COUNTED = 1 << 16  # data sets: more do not change a program


class Layout(NamedTuple):
    """What probing has found out about a model."""

    order: tuple[int, ...]  # the places of the free parameters among all, the linear ones first
    linear: int  # the number of those
    precision: float  # of the model's values, relative


class Setup(NamedTuple):
    """The model, the data and the settings of a fit."""

    model: Model
    data: Data
    loss: str
    f_scale: float
    known: bool  # the errors are, and need not be estimated from the residuals
    shared: Bool[np.ndarray, " P"]  # marks the free parameters that all data sets have in common
    budget: int
    compile: bool
    gpu: bool = False  # programs get the shape that suits one

    def evaluator(self, model: Model | None = None) -> Model | Traced:
        """Return the model, or another form of it, traced if need be. Call this in its scope."""
        model = model or self.model
        return traced_model(model, self.data.x is not None) if self.compile else model

    def residuals(self, model: Any, layout: Layout, plainly: bool = False) -> Residuals:
        """Return the residuals of an `evaluator`. If `plainly`, only the model may be a program."""
        box, order = self.model.parameters.box, list(layout.order)
        return (CompiledResiduals if self.compile and not plainly else Residuals)(
            model,
            box.lower,
            box.lower[order],
            box.upper[order],
            (box.start_upper - box.start_lower)[order],
            np.zeros(len(order), bool),
            np.float64(layout.precision),
            np.float64(self.f_scale),
            self.data.whitener,
            layout.order,
            layout.linear,
            self.loss,
            self.data.form,
            self.gpu,
            # Batches of about the same size share their programs.
            min(1 << (self.data.count - 1).bit_length(), _MOST_COUNTED),
        )

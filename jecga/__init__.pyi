# The public names. Type checkers read this file, and so does lazy_loader in __init__.py.
from . import parts as parts
from . import plots as plots
from . import problems as problems
from . import studies as studies
from ._algorithms.presets import preset as preset
from ._ask_tell.strategy import AskTell as AskTell
from ._batch.driver import run_batch as run_batch
from ._batch.progress import Progress as Progress
from ._checks import InputError as InputError
from ._fit.call import fit as fit
from ._fit.result import Fit as Fit
from ._minimize.call import minimize as minimize
from ._result import Result as Result
from ._result import load as load
from ._user.problem import Problem as Problem
from ._user.variables import Choice as Choice
from ._user.variables import Integer as Integer
from ._user.variables import Real as Real

__version__: str

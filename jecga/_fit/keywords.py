"""What takes the place, in `fit`, of the keywords of SciPy's and lmfit's fitting functions."""

import functools
import inspect
from typing import Any, TypeVar, cast

from jecga._checks import InputError
from jecga._fit.shapes import Function
from jecga._user.signatures import refuse_unknown

F = TypeVar("F", bound=Function)

_INSTEAD = {
    "f func fun fcn xdata ydata data": (
        "give the function as model=, which returns predictions and not residuals, the predictors "
        "as x=, and the measured values as y="
    ),
    "x0 params": "give a guess as p0=, and bounds= as a list or a dict of (min, max) pairs",
    "maxfev max_nfev maxiter maxfun": "give the most evaluations as budget=",
    "weights": "give sigma=1 / weights",
    "scale_covar": "give absolute_sigma=True in place of scale_covar=False",
    "rng random_state": "give seed=",
    "args kwargs kws fcn_args fcn_kws": "bind further arguments to model= with functools.partial",
    "method fit_kws options tr_solver tr_options factor ftol xtol gtol tol": (
        'leave it out: the search always converges fully, and search="local" stays near p0='
    ),
    "jac Dfun col_deriv diff_step epsfcn jac_sparsity x_scale diag": (
        "leave it out: derivatives come from finite differences, and scales from bounds= and the "
        "data"
    ),
    "nan_policy check_finite": (
        "leave it out: points that are NaN are always omitted, and the result counts them as "
        "`missing`"
    ),
    "coerce_farray": "leave it out: numbers in x= become floats, but for whole ones in a dict",
    "full_output calc_covar verbose callback iter_cb": (
        "leave it out: the result always has covariance, chi_square, evaluations, status, "
        "predict() and summary()"
    ),
    "workers": "give compile=True, with which many data sets are fitted on all cores",
    "reduce_fcn": "give loss=, or for any other loss use jecga.minimize",
}


def with_keywords_checked(fit: F) -> F:
    """Make `fit` refuse a call that was written for another library, with what to write instead."""
    signature = inspect.signature(fit)

    @functools.wraps(fit)
    def checked(*positional: Any, **keywords: Any) -> Any:
        """Call `fit`, unless the arguments do not suit its signature."""
        refuse_unknown(
            fit, [name for name in keywords if name not in signature.parameters], _INSTEAD
        )
        try:
            signature.bind(*positional, **keywords)
        except TypeError as error:
            raise InputError(
                f"fit takes model, x, y and bounds by position, unlike curve_fit ({error}): give "
                "p0= and sigma= by name."
            ) from None
        return fit(*positional, **keywords)

    return cast(F, checked)

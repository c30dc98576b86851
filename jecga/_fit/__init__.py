"""`fit` is global least squares. Its search is written once, for both NumPy and JAX.

`call.py` checks the input into `Parameters`, a `Model` and `Data`, and `probing.py` learns which
parameters are linear. `driver.py` then gives blocks of data sets to `search.py`, and its optima to
`uncertainty.py`. The search sees the model only through `Residuals`, or their compiled form.
"""

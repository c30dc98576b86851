"""`fit` is global curve fitting. Its steps are written once, for both NumPy and JAX.

`call.py` checks the input into a `Setup`, and `probing.py`, `ranges.py` and `like_terms.py` learn
about the model. `driver.py` then gives blocks of data sets to `search.py`, or all to `shared.py`,
and their optima to `answers.py`. The search sees the model only through `Residuals`.
"""

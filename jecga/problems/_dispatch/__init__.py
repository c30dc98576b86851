"""Economic dispatch, and reading its tables."""

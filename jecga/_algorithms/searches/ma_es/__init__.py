"""Evolution strategies that adapt a matrix without factorizing it. Start at `search.py`."""

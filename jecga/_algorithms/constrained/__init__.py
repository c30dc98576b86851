"""What any algorithm gains when its problem has constraints. Start at `algorithm.py`."""

"""Calling a Python objective: here, on an executor or in workers of ours, with a record."""

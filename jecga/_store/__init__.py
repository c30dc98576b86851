"""Storing runs as they go, and knowing their problem again."""

"""The algorithms that the engine runs: the papers', and `auto`."""

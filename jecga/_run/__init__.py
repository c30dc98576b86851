"""One run: pure functions over a state of fixed shape, assembled from parts."""

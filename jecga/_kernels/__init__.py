"""Array operations that stay fast under XLA and `vmap`. They know nothing of evolution."""

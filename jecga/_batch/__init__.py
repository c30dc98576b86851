"""The driver: it alone owns vmap, jit, devices, precision, chunks and progress."""

"""Keeping incidental work off a GPU, where JAX's first operation takes 75% of the memory."""

import contextlib

import jax

OWN_KERNELS = frozenset({"ffi_call", "pallas_call"})  # operations that a CPU may lack


def on_cpu() -> contextlib.AbstractContextManager[None]:
    """Make the CPU this thread's default device, unless JAX_PLATFORMS leaves it out.

    Work then reaches a GPU only by arrays that `jax.device_put` has placed there. Entering this
    does not start JAX. Read the user's own default device before it, and call their plain Python
    objective outside it.
    """
    platforms = jax.config.jax_platforms or "cpu"  # type: ignore[attr-defined]
    return jax.default_device("cpu") if "cpu" in platforms else contextlib.nullcontext()


def preferring_cpu(portable: bool = True) -> contextlib.AbstractContextManager[None]:
    """Act as `on_cpu`, unless the user has set a default device or the work is not `portable`."""
    chosen = jax.config.values["jax_default_device"] is not None
    return on_cpu() if portable and not chosen else contextlib.nullcontext()

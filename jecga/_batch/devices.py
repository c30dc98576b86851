"""The devices that this process has, and those that a `device=` argument asks for."""

import contextlib
import functools
import os
from typing import Any, NamedTuple

import jax

from jecga import _checks
from jecga._batch.progress import say_once
from jecga._checks import InputError, shown
from jecga._internals import find

_NAMES = "cpu", "gpu", "gpu-on-cpu"
_NVIDIA_DRIVER = "/proc/driver/nvidia/version", "/usr/lib/wsl/lib/libcuda.so.1"
_INSTALL = 'pip install --upgrade "jax[cuda13]" (or "jax[cuda12]" for a driver older than 580)'
_xla_client = find("jaxlib.xla_client", "make_cpu_client")


class Request(NamedTuple):
    """What a user's `device=` argument asks for, once it has been checked."""

    devices: tuple[Any, ...]
    gpu_step: bool  # whether they get the programs that are shaped for a GPU
    binding: bool = True  # or else work that the CPU would finish sooner stays there
    given: bool = True  # by `device=`; otherwise work that they cannot do stays on the CPU

    def for_precision(self, precision: str) -> "Request":
        """Return the request, or one for the CPU if its devices cannot work in that precision.

        Only CPUs and GPUs can do float64 work: a TPU, for one, cannot bitcast such numbers.
        """
        platform = self.devices[0].platform
        if precision == "float32" or platform in ("cpu", "gpu"):
            return self
        if self.given or not (cpu := devices_of("cpu")):
            raise InputError(
                f"A {platform.upper()} cannot do jecga's float64 work: give device='cpu', with cpu "
                "among JAX_PLATFORMS if that is set. A batch may also take precision='float32'."
            )
        return Request(cpu, gpu_step=False)


def requested(device: Any = None) -> Request:
    """Check a user's `device=` argument, and return what it asks for.

    Without one, `jax.default_device` decides, so call this outside `on_cpu()`.
    """
    if device is None:
        default = jax.config.values["jax_default_device"]  # a device, a platform's name or None
        named = default is None or isinstance(default, str)
        devices = tuple(jax.local_devices(backend=default)) if named else (default,)
        return Request(devices, devices[0].platform != "cpu", default is not None, given=False)
    if isinstance(device, str):
        name = _checks.one_of("device", "gpu" if device == "cuda" else device, _NAMES)
        platform = "gpu" if name == "gpu" else "cpu"
        if not (devices := devices_of(platform)):
            raise InputError(
                f"device={device!r}, but JAX has no {platform.upper()}: unset JAX_PLATFORMS if "
                f"that hides it. For an NVIDIA card, run {_INSTALL}. Or leave device out."
            )
        return Request(devices, name != "cpu")
    devices = tuple(device) if isinstance(device, list | tuple) else (device,)
    kinds = {getattr(each, "platform", None) for each in devices}
    if len(kinds) != 1 or None in kinds or not set(devices) <= set(devices_of(*kinds)):
        raise InputError(
            f"device={shown(device)} is not allowed: give 'cpu', 'gpu', a device from "
            "jax.local_devices(), or a list of such devices of one kind."
        )
    return Request(tuple(dict.fromkeys(devices)), kinds != {"cpu"})


def devices_of(platform: Any) -> tuple[Any, ...]:
    """Return this process's devices of that platform, which may be none."""
    try:
        return tuple(jax.local_devices(backend=platform))
    except RuntimeError:
        return ()


def lowering_platform(device: Any) -> str:
    """Return the name by which JAX lowers programs for a device, which its backend decides."""
    if (platform := getattr(device, "client", device).platform) != "gpu":
        return platform
    return "rocm" if "rocm" in str(device).lower() else "cuda"


def _named_platforms() -> str | None:
    """Return the value of JAX_PLATFORMS, if the user has set it."""
    return jax.config.values["jax_platforms"]


def mention_unused_gpu() -> None:
    """Say once in a process that JAX does not use this machine's GPU, unless that is meant."""
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles")
    if not (hidden or _named_platforms()) and any(map(os.path.exists, _NVIDIA_DRIVER)):
        say_once(
            "this machine has an NVIDIA driver, but JAX has only the CPU. For large batches, run "
            f"{_INSTALL}."
        )


@functools.cache
def host_device() -> Any:
    """Return the CPU on which a Python objective's runs step, in the caller's own thread.

    JAX hands every call to another thread, and waking that one costs more than a step. Its switch
    for this is global, so this is a client of our own.
    """
    if _xla_client is not None:
        with contextlib.suppress(AttributeError, TypeError):
            return _xla_client.make_cpu_client(asynchronous=False).local_devices()[0]
    return (devices_of("cpu") or jax.local_devices())[0]

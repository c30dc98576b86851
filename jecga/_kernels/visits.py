"""Letting a compiled loop on a CPU visit Python, in the thread that called it.

JAX's own callbacks keep a program out of the caches on disk, and turn exceptions into text. This is
one fixed target of XLA's foreign function interface, written with `ctypes`. Whatever goes wrong, a
visit is only declined, so a loop must be able to end at any of them.
"""

import ctypes
import functools
import operator
import threading
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool

from jecga._kernels.fuse import jax_is_tested

T = TypeVar("T")
Host = Callable[[list[np.ndarray]], np.ndarray | None]

TARGET = "jecga_visit"
_API_VERSION = 0, 3  # of xla/ffi/api/c_api.h, whose structures begin as these do
_MOST_HOSTS = 16  # XLA runs 32 programs at once, and a host may wait for any of them
_FloatModes = ctypes.c_uint64 * 32  # room for any platform's fenv_t


def _structure(**fields: Any) -> Any:
    head = ("struct_size", ctypes.c_size_t), ("extension", ctypes.c_void_p)
    return type("Structure", (ctypes.Structure,), {"_fields_": [*head, *fields.items()]})


_Buffer = _structure(dtype=ctypes.c_int, data=ctypes.c_void_p)
_Buffers = _structure(
    count=ctypes.c_int64, types=ctypes.c_void_p, items=ctypes.POINTER(ctypes.POINTER(_Buffer))
)
_Frame = _structure(
    api=ctypes.c_void_p,
    context=ctypes.c_void_p,
    stage=ctypes.c_int,
    arguments=_Buffers,
    results=_Buffers,
)


class _Metadata(ctypes.Structure):
    _fields_ = (
        ("struct_size", ctypes.c_size_t),
        ("version", _structure(major=ctypes.c_int, minor=ctypes.c_int)),
        ("traits", ctypes.c_uint32),
    )


class _Enquiry(ctypes.Structure):
    _fields_ = (
        ("struct_size", ctypes.c_size_t),
        ("kind", ctypes.c_int),
        ("next", ctypes.c_void_p),
        ("metadata", ctypes.POINTER(_Metadata)),
    )


class _Door(threading.local):
    """Calling it runs no Python but `answer`: Ctrl-C would strike there, outside any `try`."""

    answer: Any = {}.get  # in other threads, nobody is in
    __call__ = property(operator.attrgetter("answer"))


_door = _Door()
_hosts: set[Any] = set()
# XLA reads the result as an error. The inner wrapper makes it NULL even after an exception.
_handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(
    ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(_door)  # type: ignore[arg-type]
)


def visit(arrays: Sequence[Array]) -> tuple[Bool[Array, ""], Array]:
    """Whether the host has answered, and the last of `arrays`, which its answer replaces."""
    last, answered = len(arrays) - 1, np.False_
    kinds = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in (answered, arrays[last])]
    call = jax.ffi.ffi_call(TARGET, kinds, input_output_aliases={last + 1: 0, last: 1})
    return tuple(call(*arrays, answered))  # type: ignore[return-value]


def hosting(program: Callable[[], T], host: Host, kinds: Sequence[Any]) -> T:
    """`program()`, whose visits bring `host` copies of arrays of those `kinds`.

    `host` returns an array of the last kind, or None to decline. If it raises, so does this, once
    the program has ended.
    """
    errors: list[BaseException] = []
    visits, outer = _visits(host, kinds, _float_modes(), errors), _door.answer
    next(visits)
    try:
        _hosts.add(visits)
        _door.answer = visits.send if len(_hosts) <= _MOST_HOSTS else _Door.answer
        result = program()
    finally:
        _door.answer = outer
        _hosts.discard(visits)
        visits.close()
    if errors:
        raise errors.pop()
    return result


@functools.cache
def can_visit() -> bool:
    """Call it before compiling or loading a program that visits."""

    def tell_version(address: int) -> None:
        metadata = _Enquiry.from_address(_Frame.from_address(address).extension).metadata[0]
        (metadata.version.major, metadata.version.minor), metadata.traits = _API_VERSION, 0

    if not jax_is_tested():
        return False
    jax.local_devices()  # without a client, JAX would put off registering
    try:
        _float_modes()
        _door.answer = tell_version
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(_handler), platform="cpu")
    except (AttributeError, OSError, TypeError, jax.errors.JaxRuntimeError):
        return False  # no C library by that route, or an XLA that has dropped this version
    finally:
        vars(_door).pop("answer", None)
    return True


def _visits(
    host: Host, kinds: Sequence[Any], callers_modes: Any, errors: list[BaseException]
) -> Generator[None, int]:
    """A generator, since each visit then starts inside the `try`."""
    set_modes, xlas_modes = _c_library().fesetenv, None
    types = [(kind.shape, kind.dtype) for kind in kinds]
    try:
        while True:
            frame = _Frame.from_address((yield))
            if xlas_modes is None:  # XLA's buffers stay in place for the whole of a program
                xlas_modes, given = _float_modes(), _memories(frame.arguments, kinds)
                answered, answer = _memories(frame.results, [np.False_, kinds[-1]])
            arrays = [
                np.ndarray(shape, dtype, memory.raw)
                for (shape, dtype), memory in zip(types, given, strict=True)
            ]
            set_modes(callers_modes)  # XLA flushes the smallest numbers to zero
            if (new := host(arrays)) is not None:
                answer.raw = new.tobytes()
                answered.raw = b"\1"
            set_modes(xlas_modes)
    except GeneratorExit:
        raise
    except BaseException as error:
        errors += [error]
    while True:
        yield


def _memories(buffers: Any, kinds: Sequence[Any]) -> list[Any]:
    """Not arrays, which a traceback's locals would show after XLA has freed them."""
    return [
        (ctypes.c_char * (kind.size * kind.dtype.itemsize)).from_address(item[0].data or 0)
        for kind, item in zip(kinds, buffers.items[: len(kinds)], strict=True)
    ]


@functools.cache
def _c_library() -> Any:
    return ctypes.PyDLL(None)  # type: ignore[arg-type]


def _float_modes() -> Any:
    modes = _FloatModes()
    _c_library().fegetenv(modes)
    return modes

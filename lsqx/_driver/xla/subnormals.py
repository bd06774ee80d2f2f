"""XLA's threads flush subnormal numbers to zero, and the threads that they start inherit that."""

import contextlib
import ctypes
import functools
import sys
from collections.abc import Iterator

_ROOM = 256  # bytes, several times the size of C's `fenv_t` on any system


@functools.cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)


def arithmetic_here() -> ctypes.Array[ctypes.c_char]:
    """This thread's floating-point environment."""
    environment = ctypes.create_string_buffer(_ROOM)
    _c_library().fegetenv(environment)
    return environment


@contextlib.contextmanager
def with_arithmetic(environment: ctypes.Array[ctypes.c_char]) -> Iterator[None]:
    before = arithmetic_here()
    try:
        _c_library().fesetenv(environment)
        yield
    finally:
        _c_library().fesetenv(before)

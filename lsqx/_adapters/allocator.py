"""Keeping freed memory for reuse while a block is solved.

Dask starts its workers with `MALLOC_TRIM_THRESHOLD_` set low. glibc then takes every temporary array from the
system and gives it back, and the page faults cost more than the arithmetic.
"""

import contextlib
import ctypes
import os
import platform
import threading
from collections.abc import Iterator

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's options
_USUAL_MMAP_THRESHOLD = 128 << 10
_lock = threading.Lock()
_users: list[None] = []


@contextlib.contextmanager
def reusing_freed_memory() -> Iterator[None]:
    """The worker's own settings come back, and the memory is returned, when the last block in progress ends."""
    setting = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not setting.isdigit() or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    with _lock:
        _users.append(None)
        libc.mallopt(_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_TRIM_THRESHOLD, 128 << 20)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                libc.mallopt(_MMAP_THRESHOLD, int(os.environ.get("MALLOC_MMAP_THRESHOLD_", _USUAL_MMAP_THRESHOLD)))
                libc.mallopt(_TRIM_THRESHOLD, int(setting))
                libc.malloc_trim(0)

"""The name of a kernel on disk: a digest of all that decides its code, which is the same in every process."""

import dataclasses
import functools
import hashlib
import os
import sys
import time
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._backend.special import SpecialKernel, special_name
from .._record.program import Program

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_IMPORTED = time.time()
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, np.dtype)  # `repr` tells all about these


class Key(NamedTuple):
    digest: str
    ufuncs: tuple[np.ufunc, ...]  # that the kernel was given, in the order in which the digest numbers them


class _NoName(Exception):
    """Nothing tells another process what this value is."""


def key_of(*parts: object) -> Key | None:
    source, ufuncs = _source_digest(), list[np.ufunc]()
    try:
        text = _spelt((source, sys.version, sys.platform, np.__version__, *parts), ufuncs)
    except _NoName:
        return None
    return None if source is None else Key(hashlib.sha256(text.encode()).hexdigest(), tuple(ufuncs))


def _spelt(value: object, ufuncs: list[np.ufunc]) -> str:
    kind = type(value)
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, tuple | list):
        return f"{kind.__name__}({','.join([_spelt(item, ufuncs) for item in value])})"
    if isinstance(value, frozenset) and all(isinstance(item, str) for item in value):
        return repr(sorted(value))
    if isinstance(value, Program):
        return _spelt(value.description, ufuncs)
    if isinstance(value, SpecialKernel):
        return f"cupyx {value.name}"
    if isinstance(loops := getattr(value, "ufunc", value), np.ufunc):  # Numba wraps its own
        # A kernel finds a ufunc's loop when it is loaded, so what a user's does is no part of the code.
        ufuncs += [loops] * (loops not in ufuncs)
        is_numpys = getattr(np, loops.__name__, None) is value
        return repr((ufuncs.index(loops), loops.__name__, loops.types, is_numpys, special_name(loops)))
    is_named = isinstance(value, type) or (isinstance(value, types.FunctionType) and "<" not in value.__qualname__)
    named: Any = value if is_named else kind
    if named.__module__.partition(".")[0] != "lsqx":
        raise _NoName
    return f"{named.__module__}.{named.__qualname__}{_spelt([] if is_named else _parts(value), ufuncs)}"


def _parts(value: Any) -> object:
    """Those by which one of lsqx's objects is compared."""
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if not hasattr(value, "_key"):
        raise _NoName
    return value._key


@functools.cache
def _source_digest() -> str | None:
    """None unless the files are at hand, and are still those that this process imported."""
    digest, count = hashlib.sha256(), 0
    try:
        for path in _sources(_PACKAGE):
            with open(path, "rb", buffering=0) as file:
                digest.update(path.removeprefix(_PACKAGE).encode() + file.read())
                status, count = os.fstat(file.fileno()), count + path.endswith(".py")
            if _IMPORTED < max(status.st_ctime, status.st_mtime) <= time.time():
                return None
    except OSError:
        return None
    return digest.hexdigest() if count else None


def _sources(folder: str) -> Iterator[str]:
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        if entry.name.endswith((".py", ".cuh")):
            yield entry.path
        elif entry.is_dir() and entry.name != "__pycache__":
            yield from _sources(entry.path)

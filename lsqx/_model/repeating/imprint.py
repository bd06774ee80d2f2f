"""All that a simple model can read, as a value that is quick to take. While that stays the same, so does its record.

Simple means functions, numbers, small arrays and containers, and the mathematics of NumPy and SciPy. A model that can
reach anything else has no imprint, and is recorded anew in each call.
"""

import builtins
import dis
import functools
import re
import sys
import types
from typing import Any

import numpy as np

from ..._backend.special import library_name
from ..._record.running.libraries import is_library

_MOST_BYTES, _MOST_PARTS = 1 << 20, 1000  # of an array, and of an imprint: more take as long as recording does
_NUMBERS = frozenset((float, complex, np.float64, np.float32, np.complex128, np.complex64))
_EXACT = frozenset((type(None), bool, int, str, range, np.bool_, np.int64, np.int32))
_BUILTINS = """abs all any bool complex divmod enumerate float int isinstance len list map max min pow range reversed
    round slice sorted sum tuple zip dict ValueError ArithmeticError ZeroDivisionError OverflowError AssertionError"""
_PURE = frozenset(getattr(builtins, name) for name in _BUILTINS.split())
_READS_THE_WORLD = re.compile(r"random|\.io|npyio|load|fromfile|txt|regex|memmap|open|ctypes|datasets|\.get|rvs")
_LIBRARIES = ("numpy", "scipy", "math", "cmath", "lsqx")
_FUNCTIONS = (types.FunctionType, types.BuiltinFunctionType, type(np.sum), type)
_ABSENT = object()


class _NotSimple(Exception):
    pass


def imprint_of(value: object) -> list[object] | None:
    parts: list[object] = []
    try:
        _add(value, parts)
    except (_NotSimple, RecursionError):
        return None
    return parts


def _add(value: Any, parts: list[object]) -> None:
    """Each value gives its type first, so that `==` on two imprints compares only like with like."""
    kind = type(value)
    parts.append(kind)
    if len(parts) > _MOST_PARTS:  # which also ends a function that reaches itself
        raise _NotSimple
    if kind in _EXACT:
        parts.append(value)
    elif kind in _NUMBERS:
        parts.append(repr(complex(value)))  # which tells 0.0 from −0.0, and makes NaN equal to itself
    elif kind is np.ndarray and value.nbytes <= _MOST_BYTES and value.dtype.kind in "biufc":
        parts.append((value.shape, value.dtype, value.tobytes()))
    elif kind is tuple or kind is list:
        parts.append(len(value))
        for item in value:
            _add(item, parts)
    elif kind is dict:
        _add([*value, *value.values()], parts)
    elif kind is functools.partial:
        _add((value.func, value.args, value.keywords, vars(value)), parts)
    elif kind is types.FunctionType and not is_library(value):
        _add_function(value, parts)
    elif isinstance(value, np.dtype):
        parts.append(repr(value))
    elif (kind is np.ufunc or isinstance(value, _FUNCTIONS)) and _is_mathematics(value):
        parts.append(value)
    elif kind is types.SimpleNamespace or (kind.__module__.partition(".")[0] == "lsqx" and hasattr(value, "__dict__")):
        _add(vars(value), parts)
    else:
        raise _NotSimple


def _is_mathematics(function: Any) -> bool:
    # A method in C, as of an array or a generator, is bound to its object.
    return isinstance(getattr(function, "__self__", None), types.ModuleType | None) and _is_public(function)


@functools.lru_cache(maxsize=1024)
def _is_public(function: Any) -> bool:
    """Whether a library of mathematics has it by its name, so that it was not made from the user's code or data."""
    name, module = function.__name__, str(getattr(function, "__module__", None))
    if isinstance(function, np.ufunc):
        return library_name(function) is not None
    is_known = module.partition(".")[0] in _LIBRARIES and getattr(sys.modules.get(module), name, None) is function
    return function in _PURE or (is_known and not _READS_THE_WORLD.search(f"{module}.{name}"))


def _add_function(function: types.FunctionType, parts: list[object]) -> None:
    code, names = function.__code__, function.__globals__
    if (reads := _reads_of(code)) is None:
        raise _NotSimple
    parts.append(code)
    if function.__defaults__ or function.__kwdefaults__ or vars(function):
        _add((function.__defaults__, function.__kwdefaults__, vars(function)), parts)
    cells = dict(zip(code.co_freevars, function.__closure__ or ()))
    for is_global, name, *attributes in reads:
        if is_global:
            value = names[name] if name in names else vars(builtins).get(name, _ABSENT)
        else:
            try:
                value = cells[name].cell_contents
            except ValueError:
                raise _NotSimple from None
        for attribute in attributes:
            if type(value) is types.ModuleType:
                value = getattr(value, attribute, _ABSENT)
        _add(value, parts)


@functools.lru_cache(maxsize=256)
def _reads_of(code: types.CodeType) -> tuple[tuple[Any, ...], ...] | None:
    """Each global and each closed-over name that it uses, with the attributes that it then takes. None if it has other
    ways out."""
    reads: list[list[Any]] = []
    chain: list[Any] = []
    for instruction in dis.get_instructions(code):
        operation, name = instruction.opname, instruction.argval
        if operation in ("LOAD_ATTR", "LOAD_METHOD"):
            if name.startswith(("_", "gi_")) or name in ("base", "format") or _READS_THE_WORLD.search(name):
                return None
            chain.append(name)
        elif operation == "LOAD_GLOBAL" or (operation == "LOAD_DEREF" and name in code.co_freevars):
            reads.append(chain := [operation == "LOAD_GLOBAL", name])
        elif operation.startswith(("IMPORT_", "LOAD_NAME", "LOAD_BUILD_CLASS", "LOAD_FROM_DICT", "MATCH_CLASS")):
            return None
        elif operation != "EXTENDED_ARG":
            chain = []
    for inner in (constant for constant in code.co_consts if isinstance(constant, types.CodeType)):
        if (own := _reads_of(inner)) is None:
            return None
        reads += [list(read) for read in own if read[0] or read[1] in code.co_freevars]
    return tuple(dict.fromkeys(map(tuple, reads)))

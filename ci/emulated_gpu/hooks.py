"""Replacing the functions of a Cython module, both for Python callers and for the Cython modules that import it."""

import ctypes
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

from . import native

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_point_at = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_void_p)(
    ("PyCapsule_SetPointer", ctypes.pythonapi)
)
_HEAD = """void *PyObject_CallFunction(void *, const char *, ...); long PyLong_AsLong(void *); void Py_DecRef(void *);
static long number(void *result, long failed) {
    long n = result ? PyLong_AsLong(result) : failed; Py_DecRef(result); return n;
}
"""


def replace(module: ModuleType, functions: Mapping[str, Callable[..., Any]]) -> None:
    """Call this before anything imports `module` at the C level. A C trampoline lets exceptions through."""
    capsules = {name: module.__pyx_capi__[name] for name in functions if name in module.__pyx_capi__}
    library = native.load(_HEAD + "".join(_trampoline(n, _name_of(c).decode()) for n, c in capsules.items()))
    ctypes.pythonapi.Py_IncRef(ctypes.py_object((library, functions)))  # CuPy still calls them while Python exits
    for name, capsule in capsules.items():
        ctypes.c_void_p.in_dll(library, f"target_{name}").value = id(functions[name])
        _point_at(capsule, ctypes.cast(library[f"call_{name}"], ctypes.c_void_p))
    for name, function in functions.items():
        setattr(module, name, function)


def _trampoline(name: str, signature: str) -> str:
    result, _, listed = signature.removesuffix(")").partition("(")
    kinds = [kind.strip() for kind in listed.split(",") if kind != "void" and "__pyx_" not in kind]
    types = ["void *" if "*" in kind else "int" if kind in ("int", "unsigned int") else "long" for kind in kinds]
    codes = "".join({"void *": "O", "int": "i", "long": "l"}[kind] for kind in types)
    arguments = "".join(f", a{i}" for i in range(len(types)))
    call = f'PyObject_CallFunction(target_{name}, "({codes})"{arguments})'
    declared = ", ".join(f"{kind} a{i}" for i, kind in enumerate(types))
    failed = 0 if result.strip() == "intptr_t" else -1  # the value at which Cython looks for an exception
    returned = f"(long){call}" if "*" in result else f"number({call}, {failed})"
    return f"void *target_{name};\nlong call_{name}({declared}) {{ return {returned}; }}\n"

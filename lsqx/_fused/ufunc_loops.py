"""The addresses of a ufunc's compiled loops, so that generated code can call any function that NumPy or SciPy has."""

import ctypes
from typing import NamedTuple

import numpy as np

from .._record.kernels.kernel_graph import NotTraceable


class _Fields(ctypes.Structure):
    """The leading fields of `PyUFuncObject`, which are part of NumPy's stable C interface."""

    _fields_ = (
        ("nin", ctypes.c_int),
        ("nout", ctypes.c_int),
        ("nargs", ctypes.c_int),
        ("identity", ctypes.c_int),
        ("functions", ctypes.POINTER(ctypes.c_void_p)),
        ("data", ctypes.POINTER(ctypes.c_void_p)),
        ("ntypes", ctypes.c_int),
    )


class InnerLoop(NamedTuple):
    """`function(pointers, lengths, strides, data)`. Both addresses hold for as long as the ufunc lives."""

    function: int
    data: int


def inner_loop(ufunc: np.ufunc, takes: str, gives: str) -> InnerLoop:
    """The loop in double precision, for kinds that are "f" for real and "c" for complex."""
    types = f"{takes}->{gives}".replace("f", "d").replace("c", "D")
    if type(ufunc) is np.ufunc and types in ufunc.types:
        fields, place = _Fields.from_address(id(ufunc) + object.__basicsize__), ufunc.types.index(types)
        if (fields.nin, fields.nout, fields.ntypes) == (ufunc.nin, ufunc.nout, ufunc.ntypes):
            function = fields.functions[place] if fields.functions else None
            if function:
                return InnerLoop(function, (fields.data[place] if fields.data else None) or 0)
    raise NotTraceable(f"{ufunc.__name__}, which has no compiled loop for floats")

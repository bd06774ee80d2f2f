"""Calling a ufunc's own loop on the lanes of some vectors."""

from collections.abc import Callable

import numpy as np

from ..._record.kernels.kernel_graph import NotTraceable
from ..ufunc_loops import inner_loop
from .builder import Address, Builder, vector

_MOST_ARGUMENTS = 8  # of one ufunc, with its result
_HEADER = 256  # bytes, for the arguments' addresses, their strides and the length
_SPACING = 64  # bytes after each argument: NumPy takes another loop for arrays that touch


def _argument_bytes(lanes: int) -> int:
    return lanes * np.dtype(complex).itemsize + _SPACING


class Exchange:
    """Scratch memory through which a ufunc's loop gets its operands, and in which the code finds each loop. So the
    code holds no address, and another process can run it."""

    def __init__(self, reserve: Callable[[int], Address], lanes: int) -> None:
        self._reserve, self.operands = reserve, reserve(_HEADER + _MOST_ARGUMENTS * _argument_bytes(lanes))
        self.loops: dict[tuple[np.ufunc, str, str], Address] = {}

    def place_of(self, ufunc: np.ufunc, takes: str, gives: str) -> Address:
        """Of an `InnerLoop`."""
        if (key := (ufunc, takes, gives)) not in self.loops:
            self.loops[key] = self._reserve(8 * len(inner_loop(*key)))
        return self.loops[key]


def call_ufunc(
    builder: Builder,
    memory: Exchange,
    lanes: int,
    element: str,
    ufunc: np.ufunc,
    takes: str,
    gives: str,
    parts: list[str],
) -> list[str]:
    """`takes` and `gives` have an "f" for each real and a "c" for each complex number, which is two of the parts."""
    if len(takes) >= _MOST_ARGUMENTS:
        raise NotTraceable(f"{ufunc.__name__}, which takes {len(takes)} arguments")
    exchange, loop, write = memory.operands, memory.place_of(ufunc, takes, gives), builder.value
    own, single, paired = f"<{lanes} x {element}>", f"<{lanes} x double>", f"<{2 * lanes} x double>"
    places = [exchange.plus(_HEADER + i * _argument_bytes(lanes)) for i in range(len(takes) + 1)]
    strides, length = exchange.plus(8 * _MOST_ARGUMENTS), exchange.plus(16 * _MOST_ARGUMENTS)
    doubles = iter([part if own == single else write(f"fpext {own} {part} to {single}") for part in parts])
    for i, (kind, place) in enumerate(zip(takes + gives, places)):
        builder.store("i8*", builder.pointer(place), exchange.plus(8 * i))
        builder.store("i64", "16" if kind == "c" else "8", strides.plus(8 * i))
    for kind, place in zip(takes, places):
        value = next(doubles)
        if kind == "c":
            order = vector("i32", [lane + part * lanes for lane in range(lanes) for part in (0, 1)])
            value = write(f"shufflevector {single} {value}, {single} {next(doubles)}, <{2 * lanes} x i32> {order}")
        builder.store(paired if kind == "c" else single, value, place)
    builder.store("i64", str(lanes), length)
    pointers = [*map(builder.pointer, (exchange, length, strides)), builder.load("i8*", loop.plus(8))]
    function = builder.load("void (i8*, i8*, i8*, i8*)*", loop)
    builder.lines.append(f"call void {function}({', '.join(f'i8* {pointer}' for pointer in pointers)})")
    results = [builder.load(paired if gives == "c" else single, places[-1])]
    if gives == "c":
        orders = (vector("i32", range(part, 2 * lanes, 2)) for part in (0, 1))
        results = [write(f"shufflevector {paired} {results[0]}, {paired} undef, <{lanes} x i32> {o}") for o in orders]
    return [result if own == single else write(f"fptrunc {single} {result} to {own}") for result in results]

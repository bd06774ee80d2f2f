"""Moving arrays between the caller's memory, a problem after a problem, and scratch memory, a problem in each lane."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .builder import Address, Builder, vector

_ELEMENTS = {"b1": "i8", "i1": "i8", "i4": "i32", "f4": "float", "f8": "double"}


class Staged(NamedTuple):
    """One array's place in scratch memory: a vector for each of its entries."""

    address: Address
    entries: int
    dtype: np.dtype  # real, for a complex array too
    lanes: int

    @property
    def element(self) -> str:
        return _ELEMENTS[self.dtype.str[1:]]

    @property
    def type(self) -> str:
        return f"<{self.lanes} x {self.element}>"

    @property
    def width(self) -> int:
        return self.lanes * self.dtype.itemsize


def copy(builder: Builder, staged: Staged, problems: Sequence[Address], inward: bool, ahead: str) -> None:
    """Between the staged array and each lane's problem. It touches no memory beyond their entries.

    The next problems lie `ahead` by so many bytes. They come in bursts, too far apart for the CPU to foresee them.
    """
    lanes, size = staged.lanes, staged.dtype.itemsize

    def square(index: str) -> None:
        start = builder.least(index, staged.entries - lanes)  # the last overlaps the one before
        corner = builder.indexed(staged.address, start, staged.width)
        inside = [corner.plus(i * staged.width) for i in range(lanes)]
        outside = [builder.indexed(problem, start, size) for problem in problems]
        for address in outside:
            builder.prefetch(builder.indexed(address, ahead, 1), not inward)
        sources, targets = (outside, inside) if inward else (inside, outside)
        rows = [builder.load(staged.type, source) for source in sources]
        for column, target in zip(_transposed(builder, staged, rows), targets):
            builder.store(staged.type, column, target)

    if staged.entries >= lanes:
        builder.count(0, staged.entries, lanes, square)
        return
    for entry in range(staged.entries):
        inside, outside = staged.address.plus(entry * staged.width), [p.plus(entry * size) for p in problems]
        if inward:
            builder.store(staged.type, _gathered(builder, staged, outside), inside)
        else:
            for lane, target in enumerate(outside):
                builder.store(staged.element, builder.load(staged.element, inside.plus(lane * size)), target)


def _gathered(builder: Builder, staged: Staged, sources: Sequence[Address]) -> str:
    value = "undef"
    for lane, source in enumerate(sources):
        item = builder.load(staged.element, source)
        value = builder.value(f"insertelement {staged.type} {value}, {staged.element} {item}, i32 {lane}")
    return value


def _transposed(builder: Builder, staged: Staged, rows: list[str]) -> list[str]:
    """Each round swaps the corners of blocks twice as large as the last round's."""
    lanes, rows = staged.lanes, list(rows)
    for half in (1 << power for power in range(lanes.bit_length() - 1)):
        upper = [lanes + k - half if k & half else k for k in range(lanes)]
        for i in (i for i in range(lanes) if not i & half):
            pair = f"{staged.type} {rows[i]}, {staged.type} {rows[i + half]}"
            rows[i], rows[i + half] = (
                builder.value(f"shufflevector {pair}, <{lanes} x i32> {vector('i32', [k + shift for k in upper])}")
                for shift in (0, half)
            )
    return rows

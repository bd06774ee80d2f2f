"""What a kernel is built for, and the check that a call keeps to it."""

from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, Kernel
from .._record.kernels.tracer import Layout


class KernelSignature(NamedTuple):
    """All that decides a kernel's code."""

    kernel: Kernel
    inputs: tuple[tuple[str, Layout], ...]
    rows: int
    real: np.dtype
    has_blocks: bool = False  # its algebra is loops over scratch memory, and is not spelt out
    pause: int = 0  # steps that it costs to refill a lane; with none, all lanes take new problems together


def stored_layouts(inputs: dict[str, Layout], outputs: dict[str, Layout]) -> dict[str, Any]:
    """In a form that JSON can hold."""
    return {
        side: {name: [list(map(int, own.shape)), own.dtype.str, *map(bool, own[2:])] for name, own in layouts.items()}
        for side, layouts in (("inputs", inputs), ("outputs", outputs))
    }


def layouts_in(facts: dict[str, Any]) -> tuple[dict[str, Layout], dict[str, Layout]]:
    inputs, outputs = (
        {name: Layout(tuple(shape), np.dtype(dtype), *flags) for name, (shape, dtype, *flags) in facts[side].items()}
        for side in ("inputs", "outputs")
    )
    return inputs, outputs


def checked(name: str, array: Array, layout: Layout, count: int) -> Array:
    """The problems that the code will read. This check is all that keeps the code within bounds."""
    count = 1 if layout.shared else count
    array, shape = array[:count], (count, *layout.shape)
    if count < 1 or array.shape != shape or array.dtype != layout.dtype:
        raise ValueError(f"{name} is {array.dtype}{array.shape}, but its kernel was built for {layout.dtype}{shape}")
    return array

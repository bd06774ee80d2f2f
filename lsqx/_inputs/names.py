"""The names of the entries of a parameter that is an array."""

import re
from collections.abc import Sequence

import numpy as np

_ENTRY = re.compile(r"(.+)\[(\d+(?:, \d+)*)\]")


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}{list(index) or ''}" for index in np.ndindex(shape)]


def array_named(name: str, names: Sequence[str]) -> tuple[int, tuple[int, ...]] | None:
    """Where the parameter of this name begins, and its shape."""
    if name in names:
        return names.index(name), ()
    found = [match for own in names if own.startswith(f"{name}[") and (match := _ENTRY.fullmatch(own))]
    found = [match for match in found if match[1] == name]
    if not found:
        return None
    first, shape = names.index(found[0][0]), tuple(int(i) + 1 for i in found[-1][2].split(", "))
    return (first, shape) if list(names[first : first + len(found)]) == entry_names(name, shape) else None

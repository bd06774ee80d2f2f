"""What a stretch of a model may write to, so that it can be run both ways from the same start."""

import collections
import gc
import types
from typing import Any, NamedTuple

from ..stand_ins.array import StandIn

Contents = Any  # of a stand-in, its value; of a dict, its copy; of a list, a set or a cell, a tuple of what it holds
HOLDERS = (StandIn, dict, list, set, collections.deque, types.CellType)


class Place(NamedTuple):
    holder: Any
    contents: Contents

    @classmethod
    def of(cls, holder: Any) -> "Place":
        if isinstance(holder, StandIn):
            return cls(holder, holder.held)
        if isinstance(holder, types.CellType):
            return cls(holder, tuple(gc.get_referents(holder)))
        return cls(holder, dict(holder) if isinstance(holder, dict) else tuple(holder))

    def restore(self) -> None:
        holder, contents = self
        # A view follows the array that it shows.
        if (isinstance(holder, StandIn) and holder.is_view) or is_same(Place.of(holder).contents, contents):
            return
        if isinstance(holder, StandIn):
            holder.become(contents)
        elif isinstance(holder, types.CellType) and contents:
            (holder.cell_contents,) = contents
        elif isinstance(holder, types.CellType):
            del holder.cell_contents
        else:
            holder.clear()
            (holder.update if isinstance(holder, dict | set) else holder.extend)(contents)


def is_same(a: Contents, b: Contents) -> bool:
    if isinstance(a, dict):
        return list(a) == list(b) and all(a[key] is b[key] for key in a)
    return len(a) == len(b) and all(x is y for x, y in zip(a, b)) if isinstance(a, tuple) else a is b

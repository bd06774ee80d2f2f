"""A part of a lazy fit. Each of its blocks gathers problems from those blocks of the whole that hold them."""

import math

import numpy as np

from ..._backend import Foreign, require
from ..._result.fit import Result
from ..._result.joining import Joined
from ..._result.selection import taken
from ..._stored import stored_as
from ..walks.split import Chunks, boxed


@stored_as("gather_problems")
def _gathered(sources: list[np.ndarray], inside: list[np.ndarray], order: np.ndarray, none: Result) -> np.ndarray:
    joined, first, fit = Joined((order.size,)), 0, none
    for box, chosen in zip(sources, inside):
        fit = np.asarray(box, object).item()
        joined.put((slice(first, first := first + len(chosen)),), taken(fit._data, chosen), fit._route)
    data, route = joined.solved() if sources else (none._data, none._route)
    return boxed(Result(fit._reader, taken(data, order), route), order.ndim)


def part_by_blocks(blocks: Foreign, chunks: Chunks, places: np.ndarray, none: Result) -> tuple[Foreign, Chunks]:
    """The problems at `places`, in blocks that are cut along the first axis. `none` is a fit of no problems."""
    dask, array = require("dask", "dask"), require("dask.array", "dask")
    sources, batch = blocks.to_delayed(optimize_graph=False), tuple(map(sum, chunks))
    edges = [np.cumsum((0, *lengths)) for lengths in chunks]

    def block(wanted: np.ndarray) -> Foreign:
        along = np.unravel_index(wanted.ravel(), batch) if batch and wanted.size else ()
        homes = [np.searchsorted(e, a, side="right") - 1 for e, a in zip(edges, along)]
        home = inside = np.zeros(wanted.size, int)
        for e, a, h in zip(edges, along, homes):
            home, inside = home * (len(e) - 1) + h, inside * np.diff(e)[h] + a - e[h]
        order = np.argsort(home, kind="stable")
        used, firsts = np.unique(home[order], return_index=True)
        back = np.argsort(order).reshape(wanted.shape)
        task = dask.delayed(_gathered)(list(np.ravel(sources)[used]), np.split(inside[order], firsts[1:]), back, none)
        return array.from_delayed(task, (1,) * wanted.ndim, meta=np.empty((0,) * wanted.ndim, object))

    if not places.ndim:
        return block(places), ()
    rows = max(math.prod(map(max, chunks)) // max(math.prod(places.shape[1:]), 1), 1)
    pieces = np.split(places, range(rows, len(places), rows))
    return array.concatenate([block(p) for p in pieces]), (tuple(map(len, pieces)), *((n,) for n in places.shape[1:]))

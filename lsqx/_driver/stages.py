"""Running a plan over a batch: tile by tile, on all cores, and each later stage on the pooled stragglers."""

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .._backend import Kernel, Tile
from .feed import Feed, feed_for, shared_tile
from .fused.choice import Fuser
from .placement import Placement
from .plan import Operand, Plan, Stage
from .results import Results
from .threads import in_threads
from .tiles import Rows, padded, row_count

# Runs a kernel on tiles of the given size, with the batch first on both sides.
Runner = Callable[[Kernel, Tile, int], Tile]


def run_stages(
    plan: Plan,
    operands: dict[str, Operand],
    batch: tuple[int, ...],
    placement: Placement,
    run: Runner,
    results: Results,
    threads: int,
    fuser: Fuser | None = None,
) -> Tile:
    total = math.prod(batch)
    placed = partial(_placed, placement)
    common = placed(shared_tile(operands, batch))
    if plan.prepare is not None:
        common |= placed(run(plan.prepare, common, 1))

    def by_arrays(stage: Stage, feed: Feed, rows: Rows) -> Tile:
        if not placement.backend.compiles:
            return run(stage.kernel, feed.tile(rows), stage.tile)
        count, taken = row_count(rows), padded(rows, _call_size(stage, total, placement))
        filled = {"filled": np.arange(row_count(taken)) < count}  # a kernel may skip the padding
        return {key: array[:count] for key, array in run(stage.kernel, feed.tile(taken) | filled, stage.tile).items()}

    def solve(stage: Stage, outputs_for: Callable[[Rows], Tile], rows: Rows) -> int:
        """Gives the number of problems that are finished."""
        results.write(rows, outputs_for(rows))
        return row_count(rows) if stage is plan.stages[-1] else int(np.count_nonzero(results.pending[rows] == 0))

    done = 0
    for stage in plan.stages:
        waiting = slice(0, total) if stage is plan.stages[0] else np.flatnonzero(results.pending >= stage.level)
        if row_count(waiting) == 0:
            continue
        if stage is not plan.stages[0]:
            results.begin_later_stage(row_count(waiting))
            waiting = slice(0, total) if row_count(waiting) == total else waiting  # which needs no gathering
        feed = feed_for(stage, common, operands, batch, results.dense.__getitem__, placed)
        fused = fuser and fuser.fuse(stage, row_count(waiting), feed, results)
        size = fused.tile if fused else _call_size(stage, total, placement)
        task = partial(solve, stage, fused or partial(by_arrays, stage, feed))
        is_threaded = fused.is_threaded if fused else threads > 1 and row_count(waiting) > size
        counts: Any = (
            in_threads(task, _cut(waiting, size), placement, threads) if is_threaded else _in_turn(task, waiting, size)
        )
        with contextlib.closing(counts):
            for finished in counts:
                done += finished
                if placement.progress is not None:
                    placement.progress(done, total)
        if done == total:
            break
    return results.collect(batch)


def _placed(placement: Placement, tile: Tile) -> Tile:
    """On the device once, and not again for each tile. XLA's programs take their arguments from the host."""
    return tile if placement.backend.compiles else placement.place_all(tile)


def _part(rows: Rows, start: int, size: int) -> Rows:
    return slice(start, min(start + size, rows.stop)) if isinstance(rows, slice) else rows[start : start + size]


def _cut(rows: Rows, size: int) -> list[Rows]:
    return [_part(rows, start, size) for start in range(0, row_count(rows), size)]


def _in_turn(solve: Callable[[Rows], int], rows: Rows, size: int) -> Iterator[int]:
    """Tiles are halved whenever memory runs out, since another program may take some of a GPU's at any time."""
    start = 0
    while start < row_count(rows):
        tile = _part(rows, start, size)
        try:
            finished = solve(tile)
        except MemoryError:
            if row_count(tile) == 1:
                raise
            size = row_count(tile) // 2
            continue
        start += row_count(tile)
        yield finished


def _call_size(stage: Stage, total: int, placement: Placement) -> int:
    """Compiled, it is a power of two, so that batches of nearly the same size share a program."""
    if not placement.backend.compiles:
        return stage.tile
    rounded = 1 << (total - 1).bit_length()
    return min(rounded, max(stage.tile, min(rounded // 8, stage.tile * stage.group * placement.backend.groups_tiles)))

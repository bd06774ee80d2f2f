"""Running a plan over a batch: tile by tile, on all cores, and each later stage on the pooled stragglers."""

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._backend import Kernel, Operand, Plan, Site, Stage, Tile, read
from .._backend.tiles import Results, Rows, padded, row_count
from .fusing import Fuser
from .threads import in_threads

# Runs a kernel on tiles of the given size, with the batch first on both sides.
Runner = Callable[[Kernel, Tile, int], Tile]


def run_stages(
    plan: Plan,
    operands: dict[str, Operand],
    batch: tuple[int, ...],
    site: Site,
    run: Runner,
    store: Any,
    threads: int,
    fuser: Fuser | None = None,
) -> dict[str, Any]:
    total = math.prod(batch)
    results = Results(plan, total, store)
    common = {key: read(o, batch, slice(0, 1)) for key, o in operands.items() if o.shared and not o.expand}
    if plan.prepare is not None:
        common |= run(plan.prepare, common, 1)
    own = {key: operand for key, operand in operands.items() if key not in common}

    def shared_part(stage: Stage) -> Tile:
        return common | {key: np.full(1, value, np.int32) for key, value in stage.counts}

    def own_part(stage: Stage, rows: Rows) -> Tile:
        carried = {key: store.take(results.dense[output], rows, 0) for key, output in stage.carry}
        return {k: store.cast(carried[k], o.dtype) if k in carried else read(o, batch, rows) for k, o in own.items()}

    def by_arrays(stage: Stage, rows: Rows) -> Tile:
        if not site.backend.compiles:
            return run(stage.kernel, shared_part(stage) | own_part(stage, rows), stage.tile)
        count, taken = row_count(rows), padded(rows, _call_size(stage, total, site))
        filled = {"filled": np.arange(row_count(taken)) < count}  # a kernel may skip the padding
        outputs = run(stage.kernel, shared_part(stage) | own_part(stage, taken) | filled, stage.tile)
        return {key: array[:count] for key, array in outputs.items()}

    def solve(stage: Stage, outputs_for: Callable[[Rows], Tile], rows: Rows) -> int:
        """Gives the number of problems that are finished."""
        outputs = outputs_for(rows)
        results.write(rows, outputs)
        if site.progress is None or stage is plan.stages[-1]:
            return row_count(rows)
        return int(np.count_nonzero(np.broadcast_to(store.to_host(outputs["pending"]) == 0, row_count(rows))))

    done = 0
    for stage in plan.stages:
        waiting: Rows = slice(0, total)
        if stage is not plan.stages[0]:
            waiting = np.flatnonzero(store.to_host(results.dense["pending"]) >= stage.level)
        fused = fuser and fuser.fuse(stage, row_count(waiting), shared_part(stage), own, partial(own_part, stage))
        tiles = _cut(waiting, fused.tile if fused else _call_size(stage, total, site))
        task = partial(solve, stage, fused.run if fused else partial(by_arrays, stage))
        # Machine code cannot hear Ctrl-C, so it leaves the calling thread free to listen.
        is_threaded = fused or min(threads, len(tiles)) > 1
        counts: Any = in_threads(task, tiles, site, threads) if is_threaded else (task(rows) for rows in tiles)
        with contextlib.closing(counts):
            for finished in counts:
                done += finished
                if site.progress is not None:
                    site.progress(done, total)
    return results.collect(batch)


def _cut(rows: Rows, size: int) -> list[Rows]:
    starts = range(0, row_count(rows), size)
    return [slice(s, min(s + size, rows.stop)) if isinstance(rows, slice) else rows[s : s + size] for s in starts]


def _call_size(stage: Stage, total: int, site: Site) -> int:
    """Compiled, it is a power of two, so that batches of nearly the same size share a program."""
    if not site.backend.compiles:
        return stage.tile
    rounded = 1 << (total - 1).bit_length()
    return min(rounded, max(stage.tile, min(rounded // 8, stage.tile * stage.group * site.backend.groups_tiles)))

"""Running a plan over a batch: tile by tile, on all cores, and each later stage on the pooled stragglers."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import Any

import numpy as np

from .eager_loop import cancelled
from .numpy_backend import NUMPY
from .plan import Kernel, Operand, Plan, Stage, Tile
from .registry import backend_of
from .site import Site
from .tiles import Results, Rows, batch_first, batch_last, padded, read, row_count

# Runs a kernel on tiles of the given size, with the batch first on both sides.
Runner = Callable[[Kernel, Tile, int], Tile]


def solve_batch(plan: Plan, operands: dict[str, Operand], batch: tuple[int, ...], site: Site) -> dict[str, Any]:
    """The outputs of `plan`, with `batch` as leading axes. Shared ones lack them, and some are `Patched`."""
    with site.entered():
        if math.prod(batch) == 0:
            return _solve_nothing(plan, operands, batch, site)
        if site.backend.compiles:
            from .jax_backend import solve_compiled

            return solve_compiled(plan, operands, batch, site)
        threads = site.workers if site.backend is NUMPY else 1
        return run_stages(plan, operands, batch, site, _eager_runner(site), site.home, threads)


def _solve_nothing(plan: Plan, operands: dict[str, Operand], batch: tuple[int, ...], site: Site) -> dict[str, Any]:
    """Empty outputs of the right shapes and types, learnt from one problem of zeros."""
    blanks = {
        key: o if o.shared else o._replace(array=site.home.from_host(np.zeros(o.core_shape, o.dtype), site.device))
        for key, o in operands.items()
    }
    quiet = Site(site.backend, site.home, site.device, site.traced)
    xp = site.home.xp
    outputs = solve_batch(plan, blanks, (1,), quiet)
    return {key: xp.reshape(a[:0, ...], batch + tuple(a.shape[1:])) for key, a in outputs.items()}


def _eager_runner(site: Site) -> Runner:
    backend = site.backend

    def run(kernel: Kernel, tile: Tile, size: int) -> Tile:
        placed = {k: a if backend_of(a) is backend else backend.from_host(a, site.device) for k, a in tile.items()}
        outputs = kernel({key: batch_last(array) for key, array in placed.items()})
        outputs = {key: batch_first(array) for key, array in outputs.items()}
        return {key: backend.to_host(array) for key, array in outputs.items()} if site.is_visit else outputs

    return run


def run_stages(
    plan: Plan,
    operands: dict[str, Operand],
    batch: tuple[int, ...],
    site: Site,
    run: Runner,
    store: Any,
    threads: int,
) -> dict[str, Any]:
    total = math.prod(batch)
    results = Results(plan, total, store)
    common = {key: read(o, batch, slice(0, 1)) for key, o in operands.items() if o.shared and not o.expand}
    if plan.prepare is not None:
        common |= run(plan.prepare, common, 1)
    own = {key: operand for key, operand in operands.items() if key not in common}

    def solve(stage: Stage, rows: Rows) -> int:
        count = row_count(rows)
        taken = padded(rows, _call_size(stage, total, site)) if site.backend.compiles else rows
        tile = common | {key: read(operand, batch, taken) for key, operand in own.items()}
        tile |= {key: np.full(1, value, np.int32) for key, value in stage.counts}
        if site.backend.compiles:
            tile["filled"] = np.arange(row_count(taken)) < count  # a kernel may skip the padding
        for key, output in stage.carry:
            tile[key] = store.cast(store.take(results.dense[output], taken, 0), operands[key].dtype)
        outputs = run(stage.kernel, tile, stage.tile)
        if taken is not rows:
            outputs = {key: array[:count] for key, array in outputs.items()}
        results.write(rows, outputs)
        if site.progress is None or stage is plan.stages[-1]:
            return count
        return int(np.count_nonzero(store.to_host(outputs["pending"]) == 0))

    done = 0
    for stage in plan.stages:
        size = _call_size(stage, total, site)
        tiles: Sequence[Rows]
        if stage is plan.stages[0]:
            tiles = [slice(start, min(start + size, total)) for start in range(0, total, size)]
        else:
            waiting = np.flatnonzero(store.to_host(results.dense["pending"]) >= stage.level)
            tiles = [waiting[start : start + size] for start in range(0, len(waiting), size)]
        for finished in _in_threads(solve, stage, tiles, site, threads):
            done += finished
            if site.progress is not None:
                site.progress(done, total)
    return results.collect(batch)


def _call_size(stage: Stage, total: int, site: Site) -> int:
    """Compiled, it is a power of two, so that batches of nearly the same size share a program."""
    if not site.backend.compiles:
        return stage.tile
    rounded = 1 << (total - 1).bit_length()
    return min(rounded, max(stage.tile, min(rounded // 8, stage.tile * stage.group * site.backend.groups_tiles)))


def _in_threads(
    solve: Callable[[Stage, Rows], int], stage: Stage, tiles: Sequence[Rows], site: Site, threads: int
) -> Iterator[int]:
    if threads == 1 or len(tiles) <= 1:
        yield from (solve(stage, rows) for rows in tiles)
        return
    stop = threading.Event()
    inherited = site.backend.thread_settings()

    def work(rows: Rows) -> int:
        cancelled.set(stop)
        with inherited(), site.entered():
            return solve(stage, rows)

    queue = iter(tiles)
    pool = ThreadPoolExecutor(threads, thread_name_prefix="lsqx")
    try:
        running: set[Future[int]] = {pool.submit(work, rows) for rows in islice(queue, 4 * threads)}
        while running:
            # The timeout lets Ctrl-C through on systems where a wait cannot be interrupted.
            finished, running = wait(running, timeout=0.1, return_when=FIRST_COMPLETED)
            running |= {pool.submit(work, rows) for rows in islice(queue, len(finished))}
            yield from (future.result() for future in finished)
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)

"""Working through tiles on several threads, so that Ctrl-C stops them all."""

import ctypes
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice

from .._backend.eager_loop import cancelled
from .placement import Placement
from .tiles import Rows


def in_threads(
    solve: Callable[[Rows], int], tiles: Sequence[Rows], placement: Placement, threads: int
) -> Iterator[int]:
    stop = ctypes.c_bool(False)
    inherited = placement.backend.thread_settings()

    def work(rows: Rows) -> int:
        cancelled.set(stop)
        with inherited(), placement.entered():
            return solve(rows)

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
        stop.value = True
        pool.shutdown(cancel_futures=True)

"""Running a plan on a library that does one operation at a time, with fused kernels for the stages that repay them."""

import math

from .._backend import NUMPY, Kernel, Tile, batch_first, batch_last
from .fused.choice import Fuser
from .placement import Placement
from .plan import Operand, Plan, Solved
from .results import Results
from .stages import run_stages


def solve_eagerly(
    plan: Plan, operands: dict[str, Operand], batch: tuple[int, ...], placement: Placement, into: Tile | None = None
) -> Solved:
    """`into` holds arrays, with a row for each problem, that are to receive all the outputs."""
    backend, count = placement.backend, math.prod(batch)

    def run(kernel: Kernel, tile: Tile, size: int) -> Tile:
        outputs = kernel({key: batch_last(placement.place(array)) for key, array in tile.items()})
        outputs = {key: batch_first(array) for key, array in outputs.items()}
        return {key: backend.to_host(array) for key, array in outputs.items()} if placement.is_streamed else outputs

    results, fuser = Results(plan, count, placement.storage, placement.device, into), Fuser(plan, placement, count)
    threads = placement.workers if backend is NUMPY else 1
    return Solved(run_stages(plan, operands, batch, placement, run, results, threads, fuser), fuser.route)

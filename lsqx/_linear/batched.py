"""Running plain functions of a tile over a batch of arrays, for the public functions that return no `Fit`."""

import math
from typing import Any

from .._backend import Array, Kernel, Operand, Plan, Rule, Stage, Through, find_site
from .._driver import solve_batch
from .._inputs.arrays import broadcast_batch, choose_precision, like_kind
from .lstsq import tile_size


def run_batched(
    kernels: tuple[Kernel, ...],
    arrays: dict[str, tuple[Array, int]],
    effort: int = 8,
    smooth: bool = True,
    backend: str | None = None,
    workers: int | None = None,
) -> dict[str, Any]:
    """`arrays` come with their number of core axes. A later kernel redoes the problems left pending.

    `effort` is the working memory, as a multiple of the inputs. Derivatives go through the last kernel.
    """
    given = [array for array, _ in arrays.values()]
    site = find_site(given, backend, workers)
    work, result = choose_precision(site, None, given[0], given[1:])
    operands = {key: Operand(array, core, like_kind(work, array)) for key, (array, core) in arrays.items()}
    batch = broadcast_batch({key: operand.batch for key, operand in operands.items()})
    tile = tile_size(site, effort * work.itemsize * sum(math.prod(o.core_shape) for o in operands.values()))
    rules = (Rule(("result",), Through(kernels[-1])),) if smooth else ()
    return solve_batch(Plan(tuple(Stage(k, tile) for k in kernels), result, rules=rules), operands, batch, site).outputs

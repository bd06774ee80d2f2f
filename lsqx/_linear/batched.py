"""Running plain functions of a tile over a batch of arrays, for the public functions that return no `Fit`."""

import math
from collections.abc import Callable

from .._backend import Array, Tile
from .._driver import ByName, Operand, Plan, Rule, Stage, Through, find_placement, solve_batch, tile_size
from .._inputs.arrays import broadcast_batch, choose_precision, like_kind


def run_batched(
    functions: tuple[Callable[..., Tile], ...],
    arrays: dict[str, tuple[Array, int]],
    effort: float | tuple[float, ...] = 8,
    smooth: bool = True,
    backend: str | None = None,
    workers: int | None = None,
) -> Tile:
    """`arrays` come with their number of core axes, and the functions name them as their arguments.

    A later function redoes the problems left pending, and derivatives go through the last. `effort` is the working
    memory, as a multiple of the inputs, for all the functions or for each.
    """
    kernels = [ByName(function) for function in functions]
    given = [array for array, _ in arrays.values()]
    placement = find_placement(given, backend, workers)
    work, result = choose_precision(placement, None, given[0], given[1:])
    operands = {key: Operand(array, core, like_kind(work, array)) for key, (array, core) in arrays.items()}
    batch = broadcast_batch({key: operand.batch for key, operand in operands.items()})
    size = work.itemsize * sum(math.prod(operand.core_shape) for operand in operands.values())
    efforts = effort if isinstance(effort, tuple) else (effort,) * len(kernels)
    stages = tuple(Stage(kernel, tile_size(placement, math.ceil(own * size))) for kernel, own in zip(kernels, efforts))
    rules = (Rule(("result",), Through(kernels[-1])),) if smooth else ()
    return solve_batch(Plan(stages, result, rules=rules), operands, batch, placement).outputs

"""The walk over Dask's blocks. It only makes a graph, after a call on no problems has checked the arguments."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._backend import Foreign, require
from ..._driver import check_compile, unfused
from ..._inputs.arrays import as_unread
from ..._inputs.calls import Execution, FitCall, LstsqCall
from ..._inputs.containers.kinds import is_dask
from ..._linear.lstsq import solve_lstsq
from ..._linear.normal_equations import accumulate_equations, solve_accumulated
from ..._result.fit import Result
from ..._stored import stored_as
from ..after.lazy import Lazy
from ..in_memory import fit_in_memory
from .joint import checked_solution
from .problems import one_by_one
from .split import Split, boxed, empty_call, filled, map_call, split_call
from .walk import Ask, Solvable

_FEW_ROWS = 97  # of a long curve, on which its call is checked
_FAN_IN = 8  # accumulators merged by one task


class InDask:
    @staticmethod
    def is_tall(call: Solvable) -> bool:
        return len(_row_chunks(split_call(call))) > 1

    @staticmethod
    def each(call: Solvable, solve: Callable[[Solvable], Result]) -> Result:
        split = _for_blocks(split_call(call))
        return Lazy(empty_call(solve, split), map_call(solve, split), split.chunks)

    @staticmethod
    def steered(
        call: FitCall, iterate: Callable[[FitCall, Ask], Any], finish: Callable[[Any, FitCall], Result]
    ) -> Result:
        split = _for_blocks(split_call(call))
        sample, found = empty_call(fit_in_memory, split), _one_task(_Steering(split, iterate), len(split.chunks))
        return Lazy(sample, map_call(finish, split, boxes=found), split.chunks)

    @staticmethod
    def summed(call: LstsqCall) -> Result:
        """Each block of rows is accumulated where it lies, and the accumulators are merged in a tree."""
        split = split_call(call)
        unfused(call.execution.placement([]), "the rows lie in several blocks; join them with rechunk")
        sample = empty_call(solve_lstsq, _executed(split, replace(call.execution, compile=False)), 2)
        accumulate = partial(accumulate_equations, call.options.method, call.execution.dtype)
        sums = map_call(accumulate, split_call(call.equations, split.chunks), _row_chunks(split))
        while sums.shape[-1] > 1:
            sums = sums.rechunk({-1: _FAN_IN}, method="tasks")
            sums = sums.map_blocks(_merge, chunks=tuple((1,) * count for count in sums.numblocks), meta=sums._meta)
        return Lazy(
            sample, map_call(solve_accumulated, split_call(call.options, split.chunks), boxes=sums), split.chunks
        )

    @staticmethod
    def streamed(call: FitCall, solve: Callable[[FitCall, Ask], Result]) -> Result:
        split = _for_blocks(split_call(call))
        whole = tuple((sum(chunks),) for chunks in split.chunks)
        try:
            sample = empty_call(fit_in_memory, split, _FEW_ROWS)
        except (ValueError, TypeError, IndexError):  # the model needs all the rows, or there is a mistake to explain
            return InDask.each(call, fit_in_memory)
        return Lazy(sample, _one_task(_Streaming(split, solve), len(whole)), whole)


def _row_chunks(split: Split[Solvable]) -> tuple[int, ...]:
    cut = [a.chunks[-len(axes)] for a, axes in zip(split.arrays, split.axes) if "row" in axes and is_dask(a)]
    return max(cut, key=len, default=())


def _executed(split: Split[Solvable], execution: Execution) -> Split[Solvable]:
    return split._replace(template=replace(split.template, execution=execution))


def _for_blocks(split: Split[Solvable]) -> Split[Solvable]:
    problems, given = math.prod(map(sum, split.chunks)), split.template.execution
    if given.progress:
        raise ValueError("progress does not apply to a lazy fit: use Dask's own progress bar or dashboard on compute")
    # The scheduler's threads are the parallelism. One kernel serves all the blocks, so the whole batch must repay it.
    compile = check_compile(given.compile)._replace(problems=problems)
    return _executed(split, replace(given, workers=given.workers or 1, compile=compile))


@stored_as("merge_block")
def _merge(block: np.ndarray) -> np.ndarray:
    return boxed(sum(block.ravel()), block.ndim)


def _one_task(task: Callable[[], np.ndarray], ndim: int) -> Foreign:
    """It hands a graph to the scheduler each time that it asks the blocks."""
    meta = np.empty((0,) * ndim, object)
    return require("dask.array", "dask").from_delayed(require("dask", "dask").delayed(task)(), (1,) * ndim, meta=meta)


def _asking(split: Split[FitCall], rows: tuple[int, ...] = ()) -> Ask:
    # Inside a task, Dask's threads would otherwise be four more than the cores, each with a block in hand.
    workers = require("dask", "dask").config.get("num_workers", None) or require("dask.system", "dask").CPU_COUNT
    return lambda function: list(np.ravel(map_call(function, split, rows).compute(num_workers=workers)))


@stored_as("JointTask")
class _Steering:
    _iterate: Callable[[FitCall, Ask], Any] = staticmethod(checked_solution)  # for a pickle that names none

    def __init__(self, split: Split[FitCall], iterate: Callable[[FitCall, Ask], Any]) -> None:
        self._split, self._iterate = split, iterate

    def __call__(self) -> np.ndarray:
        return boxed(self._iterate(self._split.template, _asking(self._split)), len(self._split.chunks))


@stored_as("StreamTask")
class _Streaming:
    def __init__(self, split: Split[FitCall], solve: Callable[[FitCall, Ask], Result]) -> None:
        self._split, self._solve = split, solve

    def __call__(self) -> np.ndarray:
        call = filled(self._split.template, self._split.arrays)
        call = call.map_arrays(lambda name, value, _: value if is_dask(value) else as_unread(value, name))
        return boxed(one_by_one(call, self._one), len(self._split.chunks))

    def _one(self, call: FitCall) -> Result:
        split = split_call(call)
        return self._solve(call, _asking(split, _row_chunks(split)))

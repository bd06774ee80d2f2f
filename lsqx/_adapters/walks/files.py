"""The walk over files, a slab at a time, so that memory stays flat however large they are."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from ..._driver import Progress, check_compile
from ..._inputs.calls import FitCall, LstsqCall
from ..._inputs.intake.slabs import along_batch, along_rows, batch_of, is_tall, unread
from ..._inputs.progress import reporting
from ..._inputs.warn import as_one_call
from ..._linear.normal_equations import accumulate_equations, solve_accumulated
from ..._result.fit import Result
from ..._result.joining import Joined
from .problems import one_by_one
from .walk import Ask, Solvable


class InFiles:
    @staticmethod
    def is_tall(call: Solvable) -> bool:
        return is_tall(unread(call))

    @staticmethod
    def each(call: Solvable, solve: Callable[[Solvable], Result]) -> Result:
        call = unread(call)
        batch, given = batch_of(call), call.execution
        joined, done, total = Joined(batch), 0, math.prod(batch)
        # One kernel serves all the slabs, so the whole batch must repay it.
        execution = replace(given, compile=check_compile(given.compile)._replace(problems=total))
        with reporting(given.progress) as progress, as_one_call({}):
            for index, slab in along_batch(call):
                within = None if progress is None else partial(_advance, progress, done, total)
                fit = solve(replace(slab, execution=replace(execution, progress=within)))
                joined.put(index, fit._data, fit._route)
                done += math.prod(fit._data["status"].shape)
        return Result(fit._reader, *joined.solved())

    @staticmethod
    def steered(
        call: FitCall, iterate: Callable[[FitCall, Ask], Any], finish: Callable[[Any, FitCall], Result]
    ) -> Result:
        found = iterate(call, _asking(lambda: (slab for _, slab in along_batch(unread(call)))))
        return InFiles.each(call, partial(finish, found))

    @staticmethod
    def summed(call: LstsqCall) -> Result:
        sums = accumulate_equations(call.options.method, call.execution.dtype, unread(call).equations)
        return solve_accumulated(sums, unread(call).options)

    @staticmethod
    def streamed(call: FitCall, solve: Callable[[FitCall, Ask], Result]) -> Result:
        return one_by_one(unread(call), lambda one: solve(one, _asking(partial(along_rows, one))))


def _asking(slabs: Callable[[], Iterable[FitCall]]) -> Ask:
    return lambda function: list(map(function, slabs()))


def _advance(progress: Progress, before: int, total: int, done: int, _: int) -> None:
    progress(before + done, total)

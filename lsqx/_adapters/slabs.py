"""Solving a call a slab at a time, so that memory stays flat however large its files are."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

from .._backend import Foreign
from .._driver import Progress, check_compile
from .._inputs.calls import FitCall, LstsqCall
from .._inputs.containers.deferred import Deferred
from .._inputs.intake.slabs import along_batch, batch_of, is_tall, unread
from .._inputs.progress import reporting
from .._inputs.warn import as_one_call
from .._linear.normal_equations import accumulate_equations, solve_accumulated
from .._linear.sparse.solve import has_few_unknowns, solve_sparse
from .._result.fit import Fit
from .._result.joining import Joined
from .in_memory import lstsq_in_memory

_Call = TypeVar("_Call", FitCall, LstsqCall)


def in_slabs(solve: Callable[[_Call], Fit], call: _Call) -> Fit:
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
    return Fit(fit._reader, *joined.solved())


def _advance(progress: Progress, before: int, total: int, done: int, _: int) -> None:
    progress(before + done, total)


@dataclass(frozen=True)
class _DenseRows:
    """A sparse matrix, as a file of dense rows."""

    matrix: Foreign
    shape: tuple[int, int]

    def __getitem__(self, index: Foreign) -> Foreign:
        return self.matrix[index[0]].toarray()


def lstsq_sparse(call: LstsqCall) -> Fit:
    equations = call.equations
    if len(equations.A.shape) != 2:
        raise ValueError(f"a sparse A must have two axes, but its shape is {equations.A.shape}")
    if not has_few_unknowns(equations.A.shape):
        return solve_sparse(call)
    dense = Deferred.of(_DenseRows(equations.A.tocsr(), equations.A.shape))
    return lstsq_in_slabs(replace(call, equations=replace(equations, A=dense)))


def lstsq_in_slabs(call: LstsqCall) -> Fit:
    call = unread(call)
    if not is_tall(call) or call.equations.weighting.noise_cov is not None:
        return in_slabs(lstsq_in_memory, call)
    sums = accumulate_equations(call.options.method, call.execution.dtype, call.equations)
    return solve_accumulated(sums, call.options)

"""A joint fit whose batch lies in Dask's blocks or in a file. Only the shared unknowns' small system passes between
the blocks, and each is read again at every step."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._backend import Foreign, require
from .._inputs.calls import FitCall
from .._inputs.intake.slabs import along_batch, unread
from .._lm.outer.shared import Solution
from .._nonlinear.fit import joint_block
from .._nonlinear.joint import Blocks, shared_solution
from .._result.fit import Fit
from .._stored import stored_as
from .blocks import Split, boxed, map_call
from .in_memory import as_model_call
from .slabs import in_slabs


def is_joint(call: FitCall) -> bool:
    return call.options.shared is not None and np.size(call.options.shared) > 0


@stored_as("ask_block")
def _answer(name: str, args: tuple[Any, ...], call: FitCall) -> Any:
    quiet = replace(call, execution=replace(call.execution, progress=None))
    block = joint_block(as_model_call(quiet))[0]
    return getattr(block, name)(*args)


@stored_as("fit_block_given")
def _fit_given(joint: Solution, call: FitCall) -> Fit:
    block, reader = joint_block(as_model_call(call))
    return Fit(reader, *block.given(joint))


def joint_in_slabs(call: FitCall) -> Fit:
    blocks = Blocks(lambda name, *args: [_answer(name, args, slab) for _, slab in along_batch(unread(call))])
    return in_slabs(partial(_fit_given, shared_solution(blocks)), call)


@stored_as("JointTask")
class _Iteration:
    """The whole iteration as one task, which hands a graph to the scheduler at each step."""

    def __init__(self, split: Split[FitCall]) -> None:
        self._split = split

    def __call__(self) -> np.ndarray:
        return boxed(shared_solution(Blocks(self._ask)), len(self._split.chunks))

    def _ask(self, name: str, *args: Any) -> list[Any]:
        answer: Callable[..., Any] = partial(_answer, name, args)
        return list(np.ravel(map_call(answer, self._split).compute()))


def joint_by_blocks(split: Split[FitCall]) -> Foreign:
    """A lazy `Fit` for each block."""
    shape, task = (1,) * len(split.chunks), require("dask", "dask").delayed(_Iteration(split))
    joint = require("dask.array", "dask").from_delayed(task(), shape, meta=np.empty((0,) * len(shape), object))
    return map_call(_fit_given, split, boxes=joint)

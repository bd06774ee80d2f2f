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
from .._lm.outer.shared import JointSolution
from .._model.checking.mismatch import Distrust, by_plainer_routes
from .._nonlinear.call import fit_of
from .._nonlinear.fit import joint_block, must_compile
from .._nonlinear.joint import Blocks, shared_solution
from .._result.fit import Fit
from .._stored import stored_as
from .blocks import Split, boxed, map_call
from .in_memory import as_model_call
from .slabs import in_slabs


def is_joint(call: FitCall) -> bool:
    return call.options.shared is not None and np.size(call.options.shared) > 0


Ask = Callable[..., list[Any]]  # ask(distrust, name, *args) gives every block's answer


@stored_as("ask_block")
def _answer(distrust: Distrust, name: str, args: tuple[Any, ...], call: FitCall) -> Any:
    quiet = replace(call, execution=replace(call.execution, progress=None))
    block = joint_block(as_model_call(quiet), distrust)[0]
    return getattr(block, name)(*args)


def _checked_solution(ask: Ask, call: FitCall) -> tuple[JointSolution, Distrust]:
    """A mismatch in any block begins the whole iteration again, since all the blocks have had a say in it."""
    return by_plainer_routes(
        lambda distrust: (shared_solution(Blocks(partial(ask, distrust))), distrust), must_compile(call)
    )


@stored_as("fit_block_given")
def _fit_given(found: tuple[JointSolution, Distrust], call: FitCall) -> Fit:
    block, reader = joint_block(as_model_call(call), found[1])
    return fit_of(block.work, reader, block.given(found[0]))


def joint_in_slabs(call: FitCall) -> Fit:
    def ask(distrust: Distrust, name: str, *args: Any) -> list[Any]:
        return [_answer(distrust, name, args, slab) for _, slab in along_batch(unread(call))]

    return in_slabs(partial(_fit_given, _checked_solution(ask, call)), call)


@stored_as("JointTask")
class _Iteration:
    """The whole iteration as one task, which hands a graph to the scheduler at each step."""

    def __init__(self, split: Split[FitCall]) -> None:
        self._split = split

    def __call__(self) -> np.ndarray:
        return boxed(_checked_solution(self._ask, self._split.template), len(self._split.chunks))

    def _ask(self, distrust: Distrust, name: str, *args: Any) -> list[Any]:
        answer: Callable[..., Any] = partial(_answer, distrust, name, args)
        return list(np.ravel(map_call(answer, self._split).compute()))


def joint_by_blocks(split: Split[FitCall]) -> Foreign:
    """A lazy `Fit` for each block."""
    shape, task = (1,) * len(split.chunks), require("dask", "dask").delayed(_Iteration(split))
    joint = require("dask.array", "dask").from_delayed(task(), shape, meta=np.empty((0,) * len(shape), object))
    return map_call(_fit_given, split, boxes=joint)

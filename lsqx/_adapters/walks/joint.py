"""A joint fit whose batch lies in Dask's blocks or in a file. Only the shared unknowns' small system passes between
the blocks, and each is read again at every step."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._inputs.calls import FitCall
from ..._lm.outer.joint_errors import JointSolution
from ..._model.checking.mismatch import Distrust, by_plainer_routes
from ..._nonlinear.call import fit_of
from ..._nonlinear.fit import joint_block, must_compile
from ..._nonlinear.joint import Blocks, shared_solution
from ..._result.fit import Result
from ..._stored import stored_as
from ..in_memory import as_model_call
from .walk import Ask


def is_joint(call: FitCall) -> bool:
    return call.options.shared is not None and np.size(call.options.shared) > 0


@stored_as("ask_block")
def _answer(distrust: Distrust, name: str, args: tuple[Any, ...], call: FitCall) -> Any:
    quiet = replace(call, execution=replace(call.execution, progress=None))
    block = joint_block(as_model_call(quiet), distrust)[0]
    return getattr(block, name)(*args)


@stored_as("solve_shared")
def checked_solution(call: FitCall, ask: Ask) -> tuple[JointSolution, Distrust]:
    """A mismatch in any block begins the whole iteration again, since all the blocks have had a say in it."""

    def attempt(distrust: Distrust) -> tuple[JointSolution, Distrust]:
        return shared_solution(Blocks(lambda name, *args: ask(partial(_answer, distrust, name, args)))), distrust

    return by_plainer_routes(attempt, must_compile(call))


@stored_as("fit_block_given")
def fit_given(found: tuple[JointSolution, Distrust], call: FitCall) -> Result:
    block, reader = joint_block(as_model_call(call), found[1])
    return fit_of(block.work, reader, block.given(found[0]))

"""What a traced kernel's graph and schedule hold."""

import numpy as np
import pytest

from lsqx._backend import backend_of, namespace
from lsqx._fused.schedule import Pass, schedule
from lsqx._record.kernels.kernel_graph import NotTraceable
from lsqx._record.kernels.tracer import Layout, trace

REAL = np.dtype("float64")
INPUTS = {"x": Layout((9,), REAL, True, True), "y": Layout((9,), REAL, False, True)}


def scheduled(kernel):
    traced = trace(lambda tile: {"result": kernel(namespace(tile["y"]), **tile)}, INPUTS, 9, REAL, {})
    return schedule(traced.results["result"])


def operations(steps):
    return [[value.operation for value in step.values] for step in steps if isinstance(step, Pass)]


def test_work_on_x_alone_is_done_once_and_nothing_twice():
    steps = scheduled(lambda xp, x, y: xp.sum(xp.exp(x) + y, axis=0) * xp.max(y + xp.exp(x), axis=0))
    assert operations(steps.once) == [["exp"]]
    assert operations(steps.for_each_problem) == [["add"]]


def test_a_sum_that_needs_another_takes_a_second_pass():
    steps = scheduled(lambda xp, x, y: xp.sum(xp.abs(y - xp.sum(y, axis=0)), axis=0))
    assert operations(steps.for_each_problem) == [[], ["subtract", "abs"]]
    assert steps.buffers == 0


def test_what_is_not_a_pass_is_refused():
    with pytest.raises(NotTraceable, match="a selection among the observations"):
        scheduled(lambda xp, x, y: y[3, :])
    with pytest.raises(NotTraceable, match="for each observation"):
        scheduled(lambda xp, x, y: backend_of(y).previous_row(y))

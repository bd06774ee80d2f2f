"""Running a user's function on stand-ins, in each way that might record it, and saying what stopped that."""

import contextlib
import linecache
import traceback
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._backend import Tile
from .._record.stand_ins.array import StandIn, unwrapped
from .._record.stand_ins.interception import intercepting
from .._record.stand_ins.shaping import as_array, indexed, shape_of
from .._record.symbols import ModelGraph, NotElementwise, NotRecordable, Symbol
from .called import PlainCall
from .context import Context
from .probe import is_known
from .recorded import Record

_LONGEST_LINE = 70  # of the model's source, that a report quotes


class Way(NamedTuple):
    knows_x: bool  # predictors that all problems share are given by value, so that the model may do anything to them
    intercepts: bool


def ways_to_record(context: Context) -> Iterator[Way]:
    """Most models need only the first, which disturbs nothing."""
    knows_x = any(context.operands[key].shared and is_known(context.operands[key]) for key in context.predictors)
    if context.symbolic and "record" not in context.distrust:
        yield from (Way(knows_x, False), Way(knows_x, True))
        yield from [Way(False, True)] * knows_x


def record(
    call: PlainCall, graph: ModelGraph, way: Way, shape: tuple[int, ...], context: Context, tile: Tile
) -> Record:
    """`shape` is that of the function's result. It raises whatever the function does."""

    def predictor(key: str) -> StandIn | np.ndarray:
        operand, values = context.operands[key], np.array(tile[key][:, 0])
        if way.knows_x and operand.shared and is_known(operand):
            return StandIn(graph, values) if way.intercepts else values
        return StandIn(graph, graph.given(key, values.shape, "complex" if np.iscomplexobj(values) else "real"))

    unknowns = [graph.given(i, ()) for i in range(len(context.free))]
    remaining = iter(unknowns)
    params = [next(remaining) + 1j * next(remaining) if flag else next(remaining) for flag in context.complex_params]
    with intercepting(graph) if way.intercepts else contextlib.nullcontext():
        result = call([predictor(key) for key in context.predictors], [StandIn(graph, p) for p in params])
    result = unwrapped(result)
    if len(shape) == 1:
        columns = [as_array(graph, result)]
    elif isinstance(result, tuple | list):
        columns = [as_array(graph, column) for column in result]
    else:
        columns = [
            indexed(graph, result, (*[slice(None)] * (len(shape_of(result)) - 1), i))
            for i in range(shape_of(result)[-1])
        ]
    outputs: list[Symbol] = [graph.number(column) for column in columns]
    if len(outputs) != (*shape, 1)[1] or any(output.shape not in ((), (1,), shape[:1]) for output in outputs):
        raise NotRecordable("a result of another shape")
    return Record(graph, unknowns, outputs)


def described(error: Exception) -> str:
    """With the library's function, or else the model's line, at which it happened."""
    own = isinstance(error, NotElementwise | NotRecordable)
    what = f"it uses {error}" if own else f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    frames = [(f, f.f_globals.get("__name__", ""), line) for f, line in traceback.walk_tb(error.__traceback__)]
    frames = [entry for entry in frames if entry[1].partition(".")[0] not in ("lsqx", "contextlib")]
    if not frames:
        return what
    home = frames[0][1].partition(".")[0]
    called = next((frame for frame, module, _ in frames if module.partition(".")[0] != home), None)
    frame, _, line = [entry for entry in frames if entry[1].partition(".")[0] == home][-1]
    source = linecache.getline(frame.f_code.co_filename, line).strip()
    source = source if len(source) <= _LONGEST_LINE else f"{source[:_LONGEST_LINE]}..."
    names = [called.f_code.co_qualname] if called else [] if source else list(frame.f_code.co_names)
    return what + f", in {' or '.join(names)}" * bool(names) + f", at `{source}`" * bool(source)

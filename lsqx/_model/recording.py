"""Running a user's function on stand-ins, and saying what stopped that."""

import linecache
import math
import traceback
from typing import Any, NamedTuple

import numpy as np

from .._backend import Tile
from .._record.lowering import lowered, needs_lowering
from .._record.record import Record
from .._record.running.branches import Branches
from .._record.running.world import World
from .._record.stand_ins.array import StandIn, unwrapped
from .._record.stand_ins.shaping import as_array, indexed, shape_of
from .._record.symbols import ModelGraph, NotElementwise, NotRecordable, Symbol, Value
from .called import PlainCall, as_parameters
from .context import Context
from .probe import is_known

_LONGEST_LINE = 70  # of the model's source, that a report quotes
# A model that works a number at a time has a long record. For a few problems, calling it is quicker than running that.
_FEW_PROBLEMS, _MOST_FOR_FEW, _MOST_OPERATIONS = 8, 3000, 100_000
_USUAL_ADVICE = "Write that part with NumPy's functions"
# By a library that the model has called.
_ADVICE = {
    "scipy.integrate": "Use a closed form if there is one (expm, for linear rates), a sum on a fixed grid, or diffrax",
    "scipy.optimize": "Take a fixed number of Newton steps in the model itself",
    "lsqx._model.gaps": "Let the model cope with NaN in x, as np.nanmean does",
    "numba": "Leave Numba's decorator out, since lsqx compiles the model itself",
}


class Obstacle(NamedTuple):
    what: str
    advice: str = _USUAL_ADVICE
    is_jax: bool = False  # the model uses JAX, so its trace is what it means
    may_broadcast: bool = True
    error: Exception | None = None


def predictors_of(graph: ModelGraph, context: Context, tile: Tile) -> list[Value]:
    """One that all the problems share is given by value, so that the model may do anything to it."""

    def predictor(key: str) -> Value:
        operand, values = context.operands[key], np.array(tile[key][:, 0])
        if operand.shared and is_known(operand):
            return values
        return graph.given(key, values.shape, "complex" if np.iscomplexobj(values) else "real")

    return [predictor(key) for key in context.predictors]


def graph_for(what: str, context: Context) -> ModelGraph:
    placement = context.placement
    graph = ModelGraph(what, float(np.finfo(context.work).eps), placement.backend.has_ufunc)
    graph.varying = {place for function, place in context.varying if function == what}
    is_few = 0 < (placement.compile.problems or math.prod(context.batch)) < _FEW_PROBLEMS
    is_few = is_few and not (placement.compile.wants_kernel or placement.backend.compiles)
    graph.most_operations = _MOST_FOR_FEW if is_few else _MOST_OPERATIONS
    return graph


def record(
    call: PlainCall, graph: ModelGraph, shape: tuple[int, ...], context: Context, tile: Tile, may_merge: bool
) -> Record:
    """`shape` is that of the function's result. It raises whatever the function does."""
    unknowns, branches = [graph.given(i, ()) for i in range(len(context.free))], Branches(graph, may_merge)
    params, graph.decide = as_parameters(unknowns, context.complex_params), branches.decide
    xs = predictors_of(graph, context, tile)

    def run() -> tuple[StandIn, ...]:
        world = World(graph, branches)
        branches.places = world.places
        with world.entered():
            result = call([StandIn(graph, x) for x in xs], [StandIn(graph, p) for p in params])
        columns = columns_of(graph, unwrapped(result), shape)
        # One way may give a number where another gives a curve.
        return tuple(StandIn(graph, graph.broadcast(c, shape[:1]) if graph.has_branches else c) for c in columns)

    columns, trap = branches.whole(run)
    written = [
        column.value if trap is False else graph.apply("where", trap, np.nan, column.value) for column in columns
    ]
    found = finished(unknowns, xs, written, context)
    return found._replace(may_raise=trap is not False, sides=tuple(map(graph.number, branches.sides())))


def finished(unknowns: list[Symbol], xs: list[Value], written: list[Symbol], context: Context) -> Record:
    graph = unknowns[0].graph
    graph.most_operations = graph.most_with_slopes
    outputs = [lowered_if_it_pays(output, context) for output in written]
    graph.varying = ()  # the numbers that derivatives bring never change, whatever they happen to equal
    return Record(graph, unknowns, [x for x in xs if isinstance(x, Symbol)], written, outputs)


def lowered_if_it_pays(output: Symbol, context: Context) -> Symbol:
    placement = context.placement
    for_kernel = not placement.backend.compiles and (math.prod(context.batch) != 1 or placement.compile.wants_kernel)
    return lowered(output) if needs_lowering(output, for_kernel) else output


def columns_of(graph: ModelGraph, result: Any, shape: tuple[int, ...]) -> list[Symbol]:
    if len(shape) == 1:
        columns = [as_array(graph, result)]
    elif isinstance(result, tuple | list):
        columns = [as_array(graph, column) for column in result]
    else:
        columns = [indexed(graph, result, (..., i)) for i in range(shape_of(result)[-1])]
    outputs: list[Symbol] = [graph.number(column) for column in columns]
    if len(outputs) != (*shape, 1)[1] or any(output.shape not in ((), (1,), shape[:1]) for output in outputs):
        raise NotRecordable("a result of another shape")
    return outputs


def described(error: Exception) -> Obstacle:
    """With the model's line at which it happened and, if that called other code, the line there too."""
    own = isinstance(error, NotElementwise | NotRecordable)
    what = f"it uses {error}" if own else f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    frames = [(f, str(f.f_globals.get("__name__")), line) for f, line in traceback.walk_tb(error.__traceback__)]
    frames = [entry for entry in frames if entry[1].partition(".")[0] not in ("lsqx", "contextlib")]
    modules = [module for _, module, _ in frames] + [getattr(error, "home", "")]
    is_jax = any(module.partition(".")[0] in ("jax", "jaxlib") for module in modules)
    advice = next((text for name, text in _ADVICE.items() if any(m.startswith(name) for m in modules)), _USUAL_ADVICE)
    if not frames:
        return Obstacle(what, advice, is_jax, error=error)
    home = frames[0][1].partition(".")[0]
    last_own = [entry for entry in frames if entry[1].partition(".")[0] == home][-1]
    places = [_quoted(*last_own, is_own=True)] + [_quoted(*frames[-1], is_own=False)] * (frames[-1] is not last_own)
    return Obstacle(f"{what}, {', and then '.join(places)}", advice, is_jax, error=error)


def _quoted(frame: Any, module: str, line: int, is_own: bool) -> str:
    source = linecache.getline(frame.f_code.co_filename, line).strip()
    source = source if len(source) <= _LONGEST_LINE else f"{source[:_LONGEST_LINE]}..."
    where = f"in {module.partition('.')[0]}'s " * (not is_own) or "in "
    where += frame.f_code.co_qualname.partition(".<")[0]
    return (where + " " if not is_own or not source else "") + (f"at `{source}`" if source else f"at line {line}")

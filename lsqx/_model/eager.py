"""Choosing how to evaluate a user's function, and checking that the choice gives what the function does."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backend import NUMPY, Array, Tile, backend_of
from .._driver import Operand, Placement, Route
from .._inputs.arrays import is_complex, like_kind
from .._inputs.warn import warn
from .._linalg.stacks import join
from .._record.program import Program
from .._record.symbols import ModelGraph, NotRecordable
from .called import Called, PlainCall, agree, is_arithmetic, rounding_of
from .context import Context, PreparedModel
from .curve import Accuracy, Curve, Evaluate, WithJacobian
from .differences import DifferencedCurve
from .probe import probe_tile
from .recorded import Record, RecordedCurve, RecordedValues
from .recording import described, record, ways_to_record

_SLOW = (
    "{what} does not broadcast over problems and cannot be recorded ({obstacle}), so it is called once for each "
    "problem, which is slow. The manual's page on models lists what can be batched."
)
_THROUGH_HOST = (
    "{what} cannot run on {library} ({obstacle}), so every evaluation goes to the host and back, which is slow. "
    "Write it with functions that {library} has, or fit NumPy arrays."
)


class _Evaluator(NamedTuple):
    function: Evaluate
    recorded: Record | None
    constants: dict[str, Operand]
    rounding: float
    is_complex: bool
    slow: bool
    is_scalar: bool = False
    obstacle: str = ""  # what kept the function from being recorded


def prepare_eagerly(model: PlainCall, jac: PlainCall | None, what: str, context: Context) -> PreparedModel:
    eps = float(np.finfo(context.work).eps)
    tile = probe_tile(context)
    routes = {what: _evaluator(model, what, (context.rows,), context, tile)}
    route = routes[what]
    curve: Curve | None = None
    if jac is not None:
        routes["jac"] = _evaluator(jac, "jac", (context.rows, len(context.complex_params)), context, tile)
        curve = WithJacobian(route.function, routes["jac"].function, context.complex_params, Accuracy(route.rounding))
    is_batch = math.prod(context.batch) > 1
    if is_batch and not context.quiet:
        _warn_if_slow(routes, context.placement)
    constants = {key: operand for chosen in routes.values() for key, operand in chosen.constants.items()}
    if curve is None and route.recorded is not None:
        curve = RecordedCurve.of(route.recorded, context.free, eps)
        constants = _constants(route.recorded, curve.program, context)
    elif curve is None:
        curve = DifferencedCurve(route.function, context.free, max(eps, route.rounding), route.slow and is_batch)
    return PreparedModel(
        curve, constants, route.is_complex, route.is_scalar, _unfused_route(routes), context.fills_gaps
    )


def _warn_if_slow(evaluators: dict[str, _Evaluator], placement: Placement) -> None:
    evaluators = {what: chosen for what, chosen in evaluators.items() if not chosen.is_scalar}  # likely a mistake
    messages = [_SLOW.format(what=what, obstacle=chosen.obstacle) for what, chosen in evaluators.items() if chosen.slow]
    messages += [
        _THROUGH_HOST.format(what=what, library=placement.backend.name, obstacle=chosen.obstacle)
        for what, chosen in evaluators.items()
        if placement.backend.is_gpu and isinstance(chosen.function, Called) and chosen.function.on_host
    ]
    if messages:
        warn(messages[0])


def _unfused_route(evaluators: dict[str, _Evaluator]) -> Route:
    for what, evaluator in sorted(evaluators.items(), key=lambda item: not item[1].slow):
        if evaluator.recorded is None:
            reason = f"{what} cannot be recorded ({evaluator.obstacle}). Write that part with NumPy's functions"
            return Route("loop" if evaluator.slow else "arrays", reason)
    return Route("arrays")


def _evaluator(call: PlainCall, what: str, shape: tuple[int, ...], context: Context, tile: Tile) -> _Evaluator:
    """The fastest way that agrees with plain calls for one problem at a time."""
    eps = float(np.finfo(context.work).eps)
    plain, results, errors = _plain_calls(call, what, shape, context, tile)
    if plain is None and not context.placement.backend.is_gpu:  # a GPU's model may mix its arrays with the host's
        raise errors[0]
    # On a device each plain call costs launches. One is enough to check a record, which has no branches.
    sample = tile if plain is None or plain.on_host else _first(tile)
    if plain is not None and plain.on_host:
        results = plain.raw(tile["p0"], tile)
    expected = None if plain is None else plain.stacked(results, sample["p0"])
    rounding = rounding_of(results) if results else 0.0
    is_scalar = bool(results) and all(result.ndim == 0 for result in results) and shape != (1,)
    may_broadcast, obstacles = True, []
    for way in ways_to_record(context):
        graph = ModelGraph(what, eps, context.placement.backend.has_ufunc)
        try:
            route = _from_record(record(call, graph, way, shape, context, tile), what, context)
            values = route.function(sample["p0"], sample | _on_host(route.constants))
        except Exception as error:
            may_broadcast = may_broadcast and not graph.needs_values
            obstacles.append(described(error))
            continue
        if what == "jac" and expected is not None:
            values = join([v[:, None, :] + 0 * expected[:, :1, :] for v in values], 1)
        if not graph.needs_values and (expected is None or agree(values, expected, max(eps, rounding, graph.rounding))):
            graph.rounding = max(graph.rounding, rounding if rounding > eps else 0.0)
            return route._replace(rounding=graph.rounding, is_scalar=is_scalar and _reads_x(route, context))
        obstacles.append("its record gives other values than it does")
    if plain is None or expected is None:
        raise errors[0]
    obstacle = (
        obstacles[min(1, len(obstacles) - 1)] if obstacles else "it has too many parameters"
    )  # that way gets furthest
    route = _Evaluator(plain, None, {}, rounding, is_complex(expected), True, is_scalar, obstacle)
    if may_broadcast and tile["p0"].shape[1] > 1 and not context.placement.backend.compiles:
        placed = context.placement.place_all(tile)
        expected = expected if plain.on_host else plain(placed["p0"], placed)
        for on_host in (False, True):
            together = replace(plain, together=True, on_host=on_host)
            try:
                values = together(placed["p0"], placed)
                if agree(values, expected, max(eps, rounding)) and _keeps_problems_apart(together, placed, values):
                    return route._replace(function=together, slow=False)
            except Exception:
                continue
    return route


def _reads_x(route: _Evaluator, context: Context) -> bool:
    return route.recorded is not None and any(key in Program(route.recorded.outputs).keys for key in context.predictors)


def _keeps_problems_apart(together: Called, tile: Tile, values: Array) -> bool:
    """The probe's problems are so alike that only the last bits may show a sum over them."""
    backend, count = backend_of(values), tile["p0"].shape[1]
    alike = {key: a if a.shape[1] == 1 else backend.take(a, np.zeros(count, int), 1) for key, a in tile.items()}
    first, again = (backend.to_host(array[..., 0]) for array in (values, together(alike["p0"], alike)))
    return np.array_equal(first, again, equal_nan=True)


def _first(tile: Tile) -> Tile:
    return {key: array[..., :1] for key, array in tile.items()}


def _on_host(constants: dict[str, Operand]) -> Tile:
    return {key: NUMPY.cast(o.array, o.dtype)[..., None] for key, o in constants.items()}


def _plain_calls(
    call: PlainCall, what: str, shape: tuple[int, ...], context: Context, tile: Tile
) -> tuple[Called | None, list[np.ndarray], list[Exception]]:
    """How the function can be called, on the host if it can; its result for the first problem; and what it raised."""
    errors = []
    for on_host in (
        (True,) if context.placement.backend is NUMPY or context.placement.backend.compiles else (True, False)
    ):
        plain = Called(call, what, context.predictors, context.complex_params, shape, on_host, together=False)
        first = _first(tile) if on_host else context.placement.place_all(_first(tile))
        try:
            results = plain.raw(first["p0"], first)
        except Exception as error:
            if not is_arithmetic(error):
                errors.append(error)
                continue
            results = [np.asarray(np.nan)]
        return replace(plain, forgiving=True), [backend_of(result).to_host(result) for result in results], errors
    return None, [], errors


def _constants(recorded: Record, program: Program, context: Context) -> dict[str, Operand]:
    used = {key: array for key, array in recorded.graph.constants.items() if key in program.keys}
    return {key: Operand(array, array.ndim, like_kind(context.work, array)) for key, array in used.items()}


def _from_record(recorded: Record, what: str, context: Context) -> _Evaluator:
    program = Program(recorded.outputs)
    for ufunc in program.ufuncs:
        if not context.placement.backend.has_ufunc(ufunc):
            raise NotRecordable(f"{ufunc.__name__}, which {context.placement.backend.name} lacks")
    constants = _constants(recorded, program, context)
    function = program if what == "jac" else RecordedValues(program)
    return _Evaluator(
        function, recorded, constants, 0.0, any(output.is_complex for output in recorded.outputs), slow=False
    )

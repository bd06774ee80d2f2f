"""Choosing how to evaluate a user's function, and checking that the choice gives what the function does."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backend import NUMPY, Array, Tile, backend_of
from .._driver import Operand, Placement, Route
from .._inputs.arrays import is_complex, like_kind
from .._inputs.warn import warn
from .._linalg.stacks import join
from .._record.graph import Kind
from .._record.program import Program
from .._record.symbols import ModelGraph, NotElementwise, NotRecordable
from .called import Called, agree, is_arithmetic, rounding_of
from .context import Context, PreparedModel
from .curve import Accuracy, Curve, Evaluate, WithJacobian
from .differences import DifferencedCurve
from .probe import probe_tile
from .recorded import Record, RecordedCurve, RecordedValues, record

_SLOW = (
    "{} does not broadcast over problems (it sums, convolves, indexes or branches), so it is called once for each "
    "problem, which is slow. Write it with elementwise operations, or pass backend='jax'."
)
_THROUGH_HOST = (
    "{what} cannot run on {library} ({obstacle}), so every evaluation goes to the host and back, which is slow. "
    "Write it with functions that {library} has, or fit NumPy arrays."
)


# call(predictors, parameters) runs the user's function for one problem.
PlainCall = Callable[[list[Array], list[Array]], Array]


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
    if math.prod(context.batch) > 1 and not context.quiet:
        _warn_if_slow(routes, context.placement)
    constants = {key: operand for chosen in routes.values() for key, operand in chosen.constants.items()}
    if curve is None and route.recorded is not None:
        curve = RecordedCurve.of(route.recorded, context.free, eps)
    elif curve is None:
        curve = DifferencedCurve(route.function, context.free, max(eps, route.rounding))
    return PreparedModel(curve, constants, route.is_complex, route.is_scalar, _unfused_route(routes))


def _warn_if_slow(evaluators: dict[str, _Evaluator], placement: Placement) -> None:
    evaluators = {what: chosen for what, chosen in evaluators.items() if not chosen.is_scalar}  # likely a mistake
    messages = [_SLOW.format(what) for what, chosen in evaluators.items() if chosen.slow]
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
            reason = f"{what} cannot be recorded ({evaluator.obstacle}). Write it with elementwise NumPy functions"
            return Route("loop" if evaluator.slow else "arrays", f"{reason}, or pass backend='jax'")
    return Route("arrays")


def _evaluator(call: PlainCall, what: str, shape: tuple[int, ...], context: Context, tile: Tile) -> _Evaluator:
    """The fastest way that agrees with plain calls for one problem at a time."""
    eps = float(np.finfo(context.work).eps)
    plain, results, errors = _plain_calls(call, what, shape, context, tile)
    # On a device each plain call costs launches. One is enough to check a record, which has no branches.
    sample = tile if plain is None or plain.on_host else _first(tile)
    if plain is not None and plain.on_host:
        results = plain.raw(tile["p0"], tile)
    expected = None if plain is None else plain.stacked(results, sample["p0"])
    rounding = rounding_of(results) if results else 0.0
    may_broadcast, obstacle = True, "its record gives other values than it does"
    for graph, xs in _ways_to_record(what, context, tile):
        try:
            recorded = record(lambda p, xs=xs: call(xs, p), graph, context.complex_params, len(shape) == 2)  # type: ignore[misc]
            route = _from_record(recorded, what, context)
            values = route.function(sample["p0"], sample | _on_host(route.constants))
        except Exception as error:
            may_broadcast, obstacle = may_broadcast and not graph.mixes, _described(error)
            continue
        if what == "jac" and expected is not None:
            values = join([v[:, None, :] + 0 * expected[:, :1, :] for v in values], 1)
        if not graph.mixes and (expected is None or agree(values, expected, max(eps, rounding, graph.rounding))):
            graph.rounding = max(graph.rounding, rounding if rounding > eps else 0.0)
            return route._replace(rounding=graph.rounding)
    if plain is None or expected is None:
        raise errors[0]
    is_scalar = all(result.ndim == 0 for result in results) and shape != (1,)
    route = _Evaluator(plain, None, {}, rounding, is_complex(expected), True, is_scalar, obstacle)
    if may_broadcast and tile["p0"].shape[1] > 1:
        placed = context.placement.place_all(tile)
        expected = expected if plain.on_host else plain(placed["p0"], placed)
        for on_host in (False, True):
            together = replace(plain, together=True, on_host=on_host)
            try:
                if agree(together(placed["p0"], placed), expected, max(eps, rounding)):
                    return route._replace(function=together, slow=False)
            except Exception:
                continue
    return route


def _first(tile: Tile) -> Tile:
    return {key: array[..., :1] for key, array in tile.items()}


def _on_host(constants: dict[str, Operand]) -> Tile:
    return {key: NUMPY.cast(backend_of(o.array).to_host(o.array), o.dtype)[:, None] for key, o in constants.items()}


def _described(error: Exception) -> str:
    if isinstance(error, NotElementwise | NotRecordable):
        return f"it uses {error}"
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"


def _plain_calls(
    call: PlainCall, what: str, shape: tuple[int, ...], context: Context, tile: Tile
) -> tuple[Called | None, list[np.ndarray], list[Exception]]:
    """How the function can be called, on the host if it can; its result for the first problem; and what it raised."""
    errors = []
    for on_host in (True,) if context.placement.backend is NUMPY else (True, False):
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


def _ways_to_record(what: str, context: Context, tile: Tile) -> Iterator[tuple[ModelGraph, Sequence[Array]]]:
    """Predictors that all problems share are first given as they are, so that the model may do anything to them."""
    if not context.symbolic:
        return
    keys = context.predictors
    on_host = {key: np.array(tile[key][:, 0]) for key in keys if context.operands[key].shared}
    for given in (on_host, {}) if on_host else ({},):
        graph = ModelGraph(context.rows, what)
        kinds: dict[str, Kind] = {key: "complex" if is_complex(tile[key]) else "real" for key in keys}
        yield graph, [given[k] if k in given else graph.input(k, tile[k].shape[0] > 1, kinds[k]) for k in keys]


def _from_record(recorded: Record, what: str, context: Context) -> _Evaluator:
    program = Program(recorded.outputs)
    for ufunc in program.ufuncs:
        if not context.placement.backend.has_ufunc(ufunc):
            raise NotRecordable(f"{ufunc.__name__}, which {context.placement.backend.name} lacks")
    constants = {key: Operand(a, 1, like_kind(context.work, a)) for key, a in recorded.graph.constants.items()}
    function = program if what == "jac" else RecordedValues(program)
    return _Evaluator(
        function, recorded, constants, 0.0, any(output.is_complex for output in recorded.outputs), slow=False
    )

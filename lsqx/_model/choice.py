"""Choosing how to evaluate a user's function, and checking that the choice gives what the function does."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from .._backend import NUMPY, Array, Tile, backend_of, batch_first, batch_last, replace
from .._driver import Operand, Placement, Route
from .._inputs.arrays import is_complex, like_kind
from .._inputs.containers.tensors import explained
from .._inputs.warn import warn_once
from .._linalg.stacks import join
from .._record.lowering import lowered, needs_lowering
from .._record.program import Program
from .._record.record import Record
from .._record.structure import mixes
from .._record.symbols import NotRecordable
from .called import Called, PlainCall, agree, is_arithmetic, rounding_of
from .checking.comparison import Shortcut
from .checking.neighbours import Watched, is_apart
from .context import Context, PreparedModel
from .curve import Accuracy, Curve, Evaluate, WithJacobian
from .differences import DifferencedCurve
from .gaps import may_fill_gaps
from .probe import may_have_stairs, probe_tile, rounding_of_parameters
from .recorded import RecordedBends, RecordedCurve, RecordedValues
from .recording import Obstacle, described, graph_for, record

_SLOW = (
    "{what} does not broadcast over problems and cannot be recorded ({obstacle.what}), so it is called once for each "
    "problem, which is slow. {obstacle.advice}. The manual's page on models lists what can be batched."
)
_THROUGH_HOST = (
    "{what} cannot run on {library} ({obstacle.what}), so every evaluation goes to the host and back, which is slow. "
    "Write it with functions that {library} has, or fit NumPy arrays."
)
_NARROW = (
    "JAX runs it in float32, whose rounding changes its values",
    'Turn float64 on, by jax.config.update("jax_enable_x64", True)',
)
_IMPURE = ("its record gives other values than it does", "Make it a pure function of its arguments")
# Unknowns, and those times the Jacobian's steps, for a kernel of the Hessian, whose code grows with the first squared.
_MOST_BENT, _MOST_BENT_STEPS = 16, 6000


class Opaque(Exception):
    """There is no record, on a backend that cannot call the function either."""

    def __init__(self, obstacle: Obstacle) -> None:
        super().__init__(obstacle.what)
        self.obstacle = obstacle


class Evaluator(NamedTuple):
    function: Evaluate
    recorded: Record | None
    constants: dict[str, Operand]
    rounding: float
    is_complex: bool
    slow: bool
    is_scalar: bool = False
    obstacle: Obstacle = Obstacle("")  # what kept the function from being recorded
    plain: Called | None = None  # if it can be called at all
    together: Called | None = None  # if that is how it is evaluated
    program: Program | None = None  # of its record
    may_go_forward: bool = False  # its differences


def prepare_function(model: PlainCall, jac: PlainCall | None, what: str, context: Context) -> PreparedModel:
    """As a record, or else by calls. Where the backend cannot call a function, it raises `Opaque` instead."""
    tile = probe_tile(context)
    routes = {what: _evaluator(model, what, (context.rows,), context, tile)}
    if jac is not None:
        routes["jac"] = _evaluator(jac, "jac", (context.rows, len(context.complex_params)), context, tile)
    route = routes[what]
    is_batch = math.prod(context.batch) > 1
    if route.obstacle[:2] == _NARROW and not context.quiet:
        warn_once("slow", f"{what} may be fitted poorly: {'. '.join(_NARROW)}.")
    elif is_batch and not context.quiet and not context.distrust:
        _warn_if_slow(routes, context.placement)
    prepared = prepared_from(routes, context)
    if not context.may_fuse_on_host:
        return prepared
    flat = {name: _for_kernel(chosen, name, context) for name, chosen in routes.items()}
    is_same = all(flat[name] is chosen for name, chosen in routes.items()) and not context.placement.traced
    return prepared._replace(for_kernels=prepared if is_same else prepared_from(flat, context, for_kernels=True))


def _for_kernel(chosen: Evaluator, what: str, context: Context) -> Evaluator:
    """XLA does better with the record as it was written."""
    assert chosen.recorded is not None
    outputs = chosen.recorded.outputs
    if not any(needs_lowering(output, for_kernel=True) for output in outputs):
        return chosen
    flat = from_record(chosen.recorded._replace(outputs=[*map(lowered, chosen.recorded.written)]), what, context)
    return flat._replace(rounding=chosen.rounding, plain=chosen.plain)


def prepared_from(routes: dict[str, Evaluator], context: Context, for_kernels: bool = False) -> PreparedModel:
    """From a function's evaluator, and then that of its Jacobian if there is one."""
    eps, route = float(np.finfo(context.work).eps), next(iter(routes.values()))
    curve: Curve | None = None
    bends = None
    if "jac" in routes:
        curve = WithJacobian(route.function, routes["jac"].function, context.complex_params, Accuracy(route.rounding))
        if (known := route.recorded) is not None:
            curve = replace(curve, is_linear=known.is_linear(context.free), has_kinks=known.has_kinks(context.free))
    constants = {key: operand for chosen in routes.values() for key, operand in chosen.constants.items()}
    if curve is None and route.recorded is not None:
        assert route.program is not None
        curve = RecordedCurve.of(route.recorded, context.free, eps, values=route.program)
        constants = _constants(route.recorded, curve.program, context)
        is_small = len(context.free) <= _MOST_BENT and len(context.free) * curve.steps <= _MOST_BENT_STEPS
        if for_kernels and context.placement.traced and is_small:
            bends = RecordedBends.of(route.recorded)
            constants |= {} if bends is None else _constants(route.recorded, bends.program, context)
    elif curve is None:
        curve = DifferencedCurve(route.function, context.free, max(eps, route.rounding), route.may_go_forward)
    found = (_shortcut(chosen, curve, context) for chosen in routes.values())
    shortcuts, unfused = tuple(filter(None, found)), _unfused_route(routes)
    unfused = unfused._replace(
        reason=context.distrust.get("record") or unfused.reason or context.distrust.get("kernel")
    )
    own = route.recorded
    fills_gaps = may_fill_gaps(context, lambda: own is None or mixes(own.written[0], own.predictors))
    records = tuple(chosen.recorded for chosen in routes.values() if chosen.recorded is not None)
    return PreparedModel(
        curve, constants, route.is_complex, route.is_scalar, unfused, fills_gaps, shortcuts, context, bends
    )._replace(records=records if len(records) == len(routes) else ())


def _shortcut(chosen: Evaluator, curve: Curve, context: Context) -> Shortcut | None:
    plain, eps = chosen.plain, max(float(np.finfo(context.work).eps), chosen.rounding)
    if plain is None or chosen.slow:
        return None
    if chosen.recorded is not None and chosen.recorded.may_raise:
        plain = replace(plain, has_guards=True)
    placed = partial(_from_host, context.placement)
    alone: Evaluate = plain if plain.on_host else partial(placed, plain)
    if chosen.together is not None:
        return Shortcut("broadcast", plain.what, partial(placed, chosen.together), (alone,), eps, {})
    assert chosen.recorded is not None and chosen.program is not None
    # On a device each plain call costs launches, so one call for all the points is tried first.
    references = (alone,) if plain.on_host else (partial(placed, replace(plain, together=True)), alone)
    constants = {key: array[..., None] for key, array in chosen.recorded.graph.constants.items()}
    is_custom = chosen.recorded.tangent is not None and chosen.recorded.tangent.is_custom
    slopes = curve if isinstance(curve, RecordedCurve) and any(context.free) and not is_custom else None
    sides = Program(chosen.recorded.sides) if chosen.recorded.sides else None
    return Shortcut("record", plain.what, chosen.program, references, eps, constants, slopes, sides=sides)


def _from_host(placement: Placement, function: Evaluate, params: np.ndarray, tile: Tile) -> np.ndarray:
    values = function(placement.place(params), placement.place_all(tile))
    return batch_last(placement.backend.to_host(batch_first(values)))  # as it lies, which needs no copy on the device


def _warn_if_slow(evaluators: dict[str, Evaluator], placement: Placement) -> None:
    evaluators = {what: chosen for what, chosen in evaluators.items() if not chosen.is_scalar}  # likely a mistake
    messages = [_SLOW.format(what=what, obstacle=chosen.obstacle) for what, chosen in evaluators.items() if chosen.slow]
    messages += [
        _THROUGH_HOST.format(what=what, library=placement.backend.name, obstacle=chosen.obstacle)
        for what, chosen in evaluators.items()
        if placement.backend.is_gpu and chosen.together is not None and chosen.together.on_host
    ]
    if messages:
        warn_once("slow", messages[0])


def _unfused_route(evaluators: dict[str, Evaluator]) -> Route:
    for what, evaluator in sorted(evaluators.items(), key=lambda item: not item[1].slow):
        if evaluator.recorded is None:
            reason = f"{what} cannot be recorded ({evaluator.obstacle.what}). {evaluator.obstacle.advice}"
            return Route("loop" if evaluator.slow else "arrays", reason)
    return Route("arrays")


def _recorded(call: PlainCall, what: str, shape: tuple[int, ...], context: Context, tile: Tile) -> Evaluator | Obstacle:
    if not context.symbolic or "record" in context.distrust:
        return Obstacle("it has too many parameters")
    obstacles: list[Obstacle] = []
    # Joining its branches early may make a parameter of what the model needs as a plain number.
    for may_merge in (True, False):
        graph = graph_for(what, context)
        try:
            found = from_record(record(call, graph, shape, context, tile, may_merge), what, context)
            return Obstacle(*_IMPURE, may_broadcast=False) if graph.needs_values else found
        except Exception as error:
            obstacles.append(described(error)._replace(may_broadcast=not (graph.needs_values or graph.has_branches)))
            if not graph.has_branches:
                break
    if context.varying:  # it may do with them as plain numbers
        return _recorded(call, what, shape, replace(context, varying=frozenset()), tile)
    return obstacles[0]


def _translated(
    call: PlainCall, what: str, shape: tuple[int, ...], context: Context, tile: Tile, obstacle: Obstacle
) -> tuple[PlainCall, Evaluator | Obstacle]:
    """For JAX code on another backend's data. The `obstacle` kept it from running on stand-ins."""
    from .jax_tracing.translation.model import translated

    call, found = translated(call, graph_for(what, context), shape, context, tile)
    if not isinstance(found, Obstacle):
        try:
            return call, from_record(found, what, context)
        except Exception as error:
            found = described(error)
    return call, found._replace(may_broadcast=obstacle.may_broadcast)


def _evaluator(call: PlainCall, what: str, shape: tuple[int, ...], context: Context, tile: Tile) -> Evaluator:
    """The fastest way that agrees with plain calls for one problem at a time."""
    eps, is_for_xla = float(np.finfo(context.work).eps), context.placement.backend.compiles
    # A plain call comes first, to fill any cache that the model has; but one of JAX code would compile each step.
    found = _recorded(call, what, shape, context, tile) if is_for_xla else None
    if isinstance(found, Obstacle):
        raise Opaque(found)
    plain, results, errors = _plain_calls(call, what, shape, context, tile)
    if plain is None and not context.placement.backend.is_gpu:  # a GPU's model may mix its arrays with the host's
        raise errors[0]
    found = found or _recorded(call, what, shape, context, tile)
    if isinstance(found, Obstacle) and found.is_jax:
        call, found = _translated(call, what, shape, context, tile, found)
        plain = plain and replace(plain, call=call)
    # On a device each plain call costs launches. One is enough to check a record, which has no branches.
    sample = tile if plain is None or plain.on_host else _first(tile)
    if plain is not None and plain.on_host:
        results = plain.raw(tile["p0"], tile)
    expected = None if plain is None else plain.stacked(results, sample["p0"])
    rounding = rounding_of(results) if results else 0.0
    is_scalar = bool(results) and all(result.ndim == 0 for result in results) and shape != (1,)
    if isinstance(found, Evaluator):
        own = max(found.rounding, rounding if rounding > eps else 0.0)
        if (obstacle := _fault_of(found, what, sample, expected, max(eps, own))) is None:
            return found._replace(rounding=own, is_scalar=is_scalar and _reads_x(found, context), plain=plain)
    else:
        obstacle = found
    if is_for_xla:
        raise Opaque(obstacle)
    if plain is None or expected is None:
        raise errors[0]
    if plain.on_host:
        rounding = max(rounding, rounding_of_parameters(plain, _first(tile), expected[..., :1]))
    route = Evaluator(plain, None, {}, rounding, is_complex(expected), True, is_scalar, obstacle, plain)
    if obstacle.may_broadcast and "broadcast" not in context.distrust and tile["p0"].shape[1] > 1:
        placed = context.placement.place_all(tile)
        expected = expected if plain.on_host else plain(placed["p0"], placed)
        for on_host in (False, True):
            together = replace(plain, together=True, on_host=on_host)
            try:
                values = together(placed["p0"], placed)
                # The probe's problems are so alike that only the last bits may show a sum over them.
                if agree(values, expected, max(eps, rounding)) and is_apart(together, placed["p0"], placed, values, 0):
                    return route._replace(function=Watched(together, max(eps, rounding)), slow=False, together=together)
            except Exception:
                continue
    if math.prod(context.batch) <= 1 or what == "jac":  # only a batch's calls are worth saving
        return route
    is_smooth = not (plain.on_host and may_have_stairs(plain, _first(tile), expected[..., :1], context.free))
    return route._replace(may_go_forward=is_smooth)


def _fault_of(found: Evaluator, what: str, tile: Tile, expected: Array | None, eps: float) -> Obstacle | None:
    """What is wrong with a record at the start, if anything is."""
    try:
        values = found.function(tile["p0"], tile | _on_host(found.constants))
    except Exception as error:
        return described(error)
    if what == "jac" and expected is not None:
        values = join([v[:, None, :] + 0 * expected[:, :1, :] for v in values], 1)
    is_right = expected is None or agree(values, expected, eps)
    is_narrow = found.recorded is not None and found.recorded.is_narrow
    return None if is_right else Obstacle(*(_NARROW if is_narrow else _IMPURE))


def _reads_x(route: Evaluator, context: Context) -> bool:
    return route.program is not None and any(key in route.program.keys for key in context.predictors)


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
                errors.append(explained(error, what))
                continue
            results = [np.asarray(np.nan)]
        return replace(plain, forgiving=True), [backend_of(result).to_host(result) for result in results], errors
    return None, [], errors


def _constants(recorded: Record, program: Program, context: Context) -> dict[str, Operand]:
    used = {key: array for key, array in recorded.graph.constants.items() if key in program.keys}
    return {key: Operand(array, array.ndim, like_kind(context.work, array)) for key, array in used.items()}


def from_record(recorded: Record, what: str, context: Context) -> Evaluator:
    program = Program(recorded.outputs)
    for ufunc in program.ufuncs:
        if not context.placement.backend.has_ufunc(ufunc):
            raise NotRecordable(f"{ufunc.__name__}, which {context.placement.backend.name} lacks")
    constants = _constants(recorded, program, context)
    function = program if what == "jac" else RecordedValues(program)
    has_complex = any(output.is_complex for output in recorded.outputs)
    return Evaluator(function, recorded, constants, recorded.graph.rounding, has_complex, slow=False, program=program)

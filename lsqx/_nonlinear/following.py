"""Choosing how to evaluate a user's function, and checking that the choice gives what the function does."""

import math
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._backend import NUMPY, Array, Operand, Route, Site, Tile, backend_of, batch_last, read
from .._inputs.arrays import is_complex, like_kind
from .._linalg.stacks import join
from .._record.program import Program
from .._record.symbols import ModelGraph, NotElementwise, NotFollowed
from .called import Called, agree, is_arithmetic, rounding_of
from .curve import Accuracy, Curve, WithJacobian, without_gaps
from .differences import DifferencedCurve
from .recorded import Record, RecordedCurve, RecordedValues, record

_SLOW = (
    "{} does not broadcast over problems (it sums, convolves, indexes or branches), so it is called once for each "
    "problem, which is slow. Write it with elementwise operations, or pass backend='jax'."
)
_THROUGH_HOST = (
    "{what} cannot run on {library} ({obstacle}), so every evaluation goes to the host and back, which is slow. "
    "Write it with functions that {library} has, or fit NumPy arrays."
)


class Prepared(NamedTuple):
    curve: Curve
    constants: dict[str, Operand]  # operands that the curve reads, besides the predictors
    is_complex: bool
    is_scalar: bool  # one value, made from x, stands for all the observations
    route: Route  # unless the kernels are fused


@dataclass(frozen=True)
class Setting:
    """A model's surroundings in one call."""

    site: Site
    operands: dict[str, Operand]  # the predictors, `p0` and any bounds
    predictors: tuple[str, ...]
    batch: tuple[int, ...]
    rows: int
    complex_params: tuple[bool, ...]
    wanted: tuple[bool, ...]  # for each real unknown, whether it can move
    symbolic: bool = True  # whether to try recording
    quiet: bool = False  # the caller has been warned of a slow model already

    @property
    def work(self) -> np.dtype:
        return self.operands["p0"].dtype


# call(predictors, parameters) runs the user's function for one problem.
Call = Callable[[list[Any], list[Any]], Any]


class _Evaluator(NamedTuple):
    function: Callable[[Array, Tile], Any]
    recorded: Record | None
    constants: dict[str, Operand]
    rounding: float
    is_complex: bool
    slow: bool
    is_scalar: bool = False
    obstacle: str = ""  # what kept the function from being recorded


def follow_eagerly(model: Call, jac: Call | None, what: str, setting: Setting) -> Prepared:
    eps = float(np.finfo(setting.work).eps)
    tile = _probe(setting)
    routes = {what: _evaluator(model, what, (setting.rows,), setting, tile)}
    route = routes[what]
    curve: Curve | None = None
    if jac is not None:
        routes["jac"] = _evaluator(jac, "jac", (setting.rows, len(setting.complex_params)), setting, tile)
        curve = WithJacobian(route.function, routes["jac"].function, setting.complex_params, Accuracy(route.rounding))
    if math.prod(setting.batch) > 1 and not setting.quiet:
        _warn_if_slow(routes, setting.site)
    constants = {key: operand for chosen in routes.values() for key, operand in chosen.constants.items()}
    if curve is None and route.recorded is not None:
        curve = RecordedCurve.of(route.recorded, setting.wanted, eps)
    elif curve is None:
        curve = DifferencedCurve(route.function, setting.wanted, max(eps, route.rounding))
    return Prepared(curve, constants, route.is_complex, route.is_scalar, _unfused_route(routes))


def _warn_if_slow(evaluators: dict[str, _Evaluator], site: Site) -> None:
    messages = [_SLOW.format(what) for what, chosen in evaluators.items() if chosen.slow and not chosen.is_scalar]
    messages += [
        _THROUGH_HOST.format(what=what, library=site.backend.name, obstacle=chosen.obstacle)
        for what, chosen in evaluators.items()
        if site.backend.is_gpu and isinstance(chosen.function, Called) and chosen.function.on_host
    ]
    if messages:
        warnings.warn(messages[0], UserWarning, stacklevel=_outside_package())


def _unfused_route(evaluators: dict[str, _Evaluator]) -> Route:
    for what, evaluator in sorted(evaluators.items(), key=lambda item: not item[1].slow):
        if evaluator.recorded is None:
            reason = f"{what} cannot be recorded ({evaluator.obstacle}). Write it with elementwise NumPy functions"
            return Route("loop" if evaluator.slow else "arrays", f"{reason}, or pass backend='jax'")
    return Route("arrays")


def _outside_package() -> int:
    """The stack level of the caller's own code."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "lsqx":
        level, frame = level + 1, frame.f_back
    return level


def _probe(setting: Setting) -> Tile:
    """A small tile of unlike problems, within their bounds, whose size no other axis shares. It is on the host."""
    count = math.prod(setting.batch)
    n = len(setting.wanted)
    size = 1 if count <= 1 else next(size for size in (3, 4, 5) if size not in (setting.rows, n))
    rows = np.linspace(0, max(count - 1, 0), size).astype(int)

    def sample(operand: Operand) -> np.ndarray:
        if count == 0 and not operand.shared:
            return np.ones((1, *operand.core_shape), operand.dtype)
        values = read(operand, setting.batch, rows[:1] if operand.shared else rows)
        return backend_of(values).to_host(values)

    host = {key: sample(operand) for key, operand in setting.operands.items()}
    start = np.where(np.isfinite(host["p0"]), host["p0"], 1)
    # Arbitrary digits, since round numbers hide a model's rounding; and other signs, which show a branch.
    change = 1 + np.sqrt(np.arange(2, 2 + size * n).reshape(size, n) + 0.5) % 1 / 64
    change[2:3] *= -1
    moved = np.where(setting.wanted, start * change, start)
    host["p0"] = np.fmin(np.fmax(moved, host.get("lower", -np.inf)), host.get("upper", np.inf))
    tile = {key: batch_last(NUMPY.cast(array, setting.operands[key].dtype)) for key, array in host.items()}
    return tile | {key: without_gaps(tile[key]) for key in setting.predictors}


def _evaluator(call: Call, what: str, shape: tuple[int, ...], setting: Setting, tile: Tile) -> _Evaluator:
    """The fastest way that agrees with plain calls for one problem at a time."""
    eps = float(np.finfo(setting.work).eps)
    plain, results, errors = _plain_calls(call, what, shape, setting, tile)
    # On a device each plain call costs launches. One is enough to check a record, which has no branches.
    sample = tile if plain is None or plain.on_host else _first(tile)
    if plain is not None and plain.on_host:
        results = plain.raw(tile["p0"], tile)
    expected = None if plain is None else plain.stacked(results, sample["p0"])
    rounding = rounding_of(results) if results else 0.0
    may_broadcast, obstacle = True, "its record gives other values than it does"
    for graph, xs in _ways_to_record(what, setting, tile):
        try:
            recorded = record(lambda p, xs=xs: call(xs, p), graph, setting.complex_params, len(shape) == 2)  # type: ignore[misc]
            route = _from_record(recorded, what, setting)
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
        placed = _placed(tile, setting.site)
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


def _placed(tile: Tile, site: Site) -> Tile:
    return {key: site.place(array) for key, array in tile.items()}


def _on_host(constants: dict[str, Operand]) -> Tile:
    return {key: NUMPY.cast(backend_of(o.array).to_host(o.array), o.dtype)[:, None] for key, o in constants.items()}


def _described(error: Exception) -> str:
    if isinstance(error, NotElementwise | NotFollowed):
        return f"it uses {error}"
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"


def _plain_calls(
    call: Call, what: str, shape: tuple[int, ...], setting: Setting, tile: Tile
) -> tuple[Called | None, list[np.ndarray], list[Exception]]:
    """How the function can be called, on the host if it can; its result for the first problem; and what it raised."""
    errors = []
    for on_host in (True,) if setting.site.backend is NUMPY else (True, False):
        plain = Called(call, what, setting.predictors, setting.complex_params, shape, on_host, together=False)
        first = _first(tile) if on_host else _placed(_first(tile), setting.site)
        try:
            results = plain.raw(first["p0"], first)
        except Exception as error:
            if not is_arithmetic(error):
                errors.append(error)
                continue
            results = [np.asarray(np.nan)]
        return replace(plain, forgiving=True), [backend_of(result).to_host(result) for result in results], errors
    return None, [], errors


def _ways_to_record(what: str, setting: Setting, tile: Tile) -> Iterator[tuple[ModelGraph, Sequence[Any]]]:
    """Predictors that all problems share are first given as they are, so that the model may do anything to them."""
    if not setting.symbolic:
        return
    keys = setting.predictors
    on_host = {key: np.array(tile[key][:, 0]) for key in keys if setting.operands[key].shared}
    for given in (on_host, {}) if on_host else ({},):
        graph = ModelGraph(setting.rows, what)
        kinds: dict[str, Any] = {key: "complex" if is_complex(tile[key]) else "real" for key in keys}
        yield graph, [given[k] if k in given else graph.input(k, tile[k].shape[0] > 1, kinds[k]) for k in keys]


def _from_record(recorded: Record, what: str, setting: Setting) -> _Evaluator:
    program = Program(recorded.outputs)
    for ufunc in program.ufuncs:
        if not setting.site.backend.has_ufunc(ufunc):
            raise NotFollowed(f"{ufunc.__name__}, which {setting.site.backend.name} lacks")
    constants = {key: Operand(a, 1, like_kind(setting.work, a)) for key, a in recorded.graph.constants.items()}
    function = program if what == "jac" else RecordedValues(program)
    return _Evaluator(
        function, recorded, constants, 0.0, any(output.is_complex for output in recorded.outputs), slow=False
    )

"""The general way on NumPy and CuPy: calling the model itself, on a whole tile or for each problem."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from .._backend import NUMPY, Array, Tile, backend_of, batch_first, batch_last
from .._backend.eager_loop import stop_if_cancelled
from .._inputs.arrays import as_array, beside, dtype_of, like_kind, own_precision
from .._inputs.containers.masks import masked_as_nan

# call(predictors, parameters) runs the user's function for one problem.
PlainCall = Callable[[list[Array], list[Array]], Array]


class WrongShape(ValueError):
    def __init__(self, what: str, shape: tuple[int, ...], expected: tuple[int, ...]) -> None:
        super().__init__(f"{what} returned shape {shape} for one problem, but {expected} was expected")
        self.shape = shape


@dataclass(frozen=True)
class Called:
    """`call(predictors, parameters)` for one problem gives `shape`: (m,), or (m, n) for a Jacobian."""

    call: PlainCall
    what: str
    predictors: tuple[str, ...]
    complex_params: tuple[bool, ...]
    shape: tuple[int, ...]
    on_host: bool
    together: bool  # one call for the whole tile, with parameters of shape (B, 1)
    forgiving: bool = False  # an arithmetic exception marks a trial point as bad, as NaN does
    has_guards: bool = False  # so does any other, since its record knows where it raises

    def __call__(self, params: Array, tile: Tile) -> Array:
        return self.stacked(self.raw(params, tile), params)

    def stacked(self, results: list[Array], params: Array) -> Array:
        backend = backend_of(params)
        dtype = np.result_type(*(like_kind(dtype_of(params), r) for r in {r.dtype: r for r in results}.values()))
        if all(type(result) is np.ndarray for result in results):
            host = np.empty((len(results), *self._full_shape(params)), dtype)
            for i, result in enumerate(results):
                host[i] = result
            stacked = beside(host, params)
        else:
            placed = (backend.cast(beside(result, params), dtype) for result in results)
            whole = [backend.xp.broadcast_to(r, self._full_shape(params)) for r in placed]
            stacked = backend.xp.stack(whole) if whole[1:] else whole[0][None, ...]
        return batch_last(backend.cast(stacked[0, ...] if self.together else stacked, dtype))

    def raw(self, params: Array, tile: Tile) -> list[Array]:
        """What each call returned."""
        backend = backend_of(params)
        arrays = [batch_first(array) for array in (params, *(tile[key] for key in self.predictors))]
        # Copies, since a model may write into its arguments.
        points, *xs = (
            np.array(backend.to_host(a)) if self.on_host else backend.xp.asarray(a, copy=True) for a in arrays
        )
        if self.together:
            parts = [points[:, i : i + 1] for i in range(points.shape[1])]
            return [self._once([x[0, :] if x.shape[0] == 1 else x for x in xs], parts, self._full_shape(params))]
        results, indices = [], range(points.shape[0])
        if self.on_host:
            problems = zip(points, *(np.broadcast_to(x, (len(points), x.shape[1])) for x in xs))
            arguments = (([x.copy() for x in own], list(point)) for point, *own in problems)
        else:
            xp, unknowns = backend.xp, range(points.shape[1])
            arguments = (
                ([xp.asarray(x[min(i, x.shape[0] - 1), :], copy=True) for x in xs], [points[i, j] for j in unknowns])
                for i in indices
            )
        for own, point in arguments:
            stop_if_cancelled()
            try:
                results.append(self._once(own, point, self.shape))
            except Exception as error:
                if not (self.has_guards or (self.forgiving and (is_arithmetic(error) or _is_off_a_table(error)))):
                    raise
                results.append(np.asarray(np.nan))
        return results

    def _full_shape(self, params: Array) -> tuple[int, ...]:
        return (params.shape[1], *self.shape) if self.together else self.shape

    def _once(self, xs: list[Array], parts: list[Array], expected: tuple[int, ...]) -> Array:
        if any(self.complex_params):
            parts = as_parameters(parts, self.complex_params)
        result = self.call(xs, parts)
        if type(result) is np.ndarray and result.shape == expected and result.dtype.kind == "f":
            return result.copy()  # the model may use its buffer again
        if result is None:
            raise TypeError(f"{self.what} returned None, but an array of shape {self.shape} was expected")
        if len(self.shape) == 2 and isinstance(result, tuple | list) and _are_columns(result, self.shape):
            result = _stack_columns([as_array(column, f"{self.what}'s result") for column in result])
        result = masked_as_nan(as_array(result, f"{self.what}'s result"))
        if self.on_host:  # the model may still use another library
            result = backend_of(result).to_host(result)
        shape = tuple(result.shape)
        fits = len(shape) <= len(expected) and all(a in (1, b) for a, b in zip(shape[::-1], expected[::-1]))
        if not fits or (len(self.shape) == 2 and shape[-1:] != self.shape[-1:]):
            raise WrongShape(self.what, shape, self.shape)
        return backend_of(result).xp.asarray(result, copy=True)


def as_parameters(unknowns: Iterable[Array], complex_params: Sequence[bool]) -> list[Array]:
    """From the real unknowns, of which a complex parameter takes two."""
    remaining = iter(unknowns)
    return [next(remaining) + 1j * next(remaining) if flag else next(remaining) for flag in complex_params]


def is_arithmetic(error: Exception) -> bool:
    """Whether the exception is how `math` or SciPy says that a value is out of range."""
    words = (
        "math domain",
        "positive input",
        "negative input",
        "in range",
        "infs or nans",
        "finite",
        "float nan",
    )
    by_value = type(error) is ValueError and any(word in str(error).lower() for word in words)
    return isinstance(error, ArithmeticError | np.linalg.LinAlgError) or by_value


def _is_off_a_table(error: Exception) -> bool:
    """As SciPy's interpolators say it."""
    return any(
        words in str(error)
        for words in ("interpolation range", "xi is out of bounds", "out of bounds and `ext`", "not in the domain")
    )


def _are_columns(result: Sequence[Array], shape: tuple[int, ...]) -> bool:
    """A list of lists is read as rows, as NumPy reads it."""
    return len(result) == shape[1] and (isinstance(result, tuple) or not isinstance(result[0], list))


def _stack_columns(columns: list[Array]) -> Array:
    like = next((column for column in columns if backend_of(column) is not NUMPY), columns[0])
    backend, dtype = backend_of(like), np.result_type(np.float32, *map(dtype_of, columns))
    return backend.xp.stack(
        backend.xp.broadcast_arrays(*(backend.cast(beside(c, like), dtype) for c in columns)), axis=-1
    )


def rounding_of(results: list[Array]) -> float:
    """The precision of a model's results at arbitrary parameters, even if it widened them afterwards."""
    precision = min((own_precision(result) or np.dtype("float64") for result in results), key=lambda d: d.itemsize)
    values = np.concatenate([np.ravel(backend_of(result).to_host(result)).real for result in results])
    telling = values[np.isfinite(values) & (values != values.astype(np.float16))]
    if precision.itemsize > 4 and len(telling) > 2 and np.all(telling == telling.astype(np.float32)):
        precision = np.dtype("float32")
    return float(np.finfo(precision).eps)


def agree(a: Array, b: Array, eps: float) -> bool:
    """Whether two ways of evaluating gave the same (m, ..., B), and something to compare."""
    first, second = np.broadcast_arrays(*(backend_of(array).to_host(array) for array in (a, b)))
    finite = np.isfinite(second)
    size = np.max(np.abs(np.where(finite, second, 0)), axis=0, initial=0)
    close = np.abs(first - second) <= eps ** (2 / 3) * size
    return bool(np.all(np.where(finite, close, ~np.isfinite(first))))

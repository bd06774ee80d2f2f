"""What the guesses share. Arrays are (m, B), and a missing observation has `weight` 0 and finite stand-ins."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .._backend import Array, Tile, backend_of, namespace, on_its_device
from .._inputs.arrays import ArrayLike, as_real
from .._inputs.intake.ragged import padded
from .._inputs.observations import along_observations, check_observations
from .._inputs.predictors import is_several
from .._linalg.cholesky import solve_symmetric
from .._linalg.stacks import as_number, diagonal, dot, epsilon, finite_or_zero, nonzero_or_one, power_of_two
from .._linear.batched import run_batched
from .._model.curve import without_gaps


class Samples(NamedTuple):
    xs: tuple[Array, ...]
    y: Array  # in units of its largest value
    weight: Array
    unit: Array

    @property
    def x(self) -> Array:
        return self.xs[0]

    def mean(self, values: Array, weight: Array | None = None) -> Array:
        weight = self.weight if weight is None else weight
        return dot(weight, values) / nonzero_or_one(namespace(values).sum(weight, axis=0))

    def extent(self, values: Array) -> tuple[Array, Array]:
        """The least and the greatest of the values that count."""
        xp = namespace(values)
        low = xp.min(xp.where(self.weight > 0, values, xp.inf), axis=0)
        return finite_or_zero(low), finite_or_zero(xp.max(xp.where(self.weight > 0, values, -xp.inf), axis=0))

    def on_unit_interval(self) -> tuple[Array, Array, Array]:
        """x as `low + span · u`, with u in [0, 1]."""
        low, high = self.extent(self.x)
        span = nonzero_or_one(high - low)
        return self.weight * (self.x - low) / span, low, span

    def in_order(self) -> "Samples":
        """Sorted by x, with the missing observations last."""
        backend = backend_of(self.y)
        xp = backend.xp
        key = xp.where(self.weight > 0, self.x, xp.inf)
        if backend.surely_all(key[1:, :] >= key[:-1, :]):
            return self
        order = xp.argsort(key, axis=0)
        x, y, weight = (xp.take_along_axis(a, order, axis=0) for a in xp.broadcast_arrays(self.x, self.y, self.weight))
        return Samples((x,), y, weight, self.unit)

    def integral(self, values: Array, u: Array) -> Array:
        """From the first point to each, by trapezoids. The samples are in order."""
        xp = namespace(values)
        areas = (values[1:, :] + values[:-1, :]) * (u[1:, :] - u[:-1, :]) * self.weight[1:, :] / 2
        return xp.concat([xp.zeros_like(values[:1, :]), xp.cumulative_sum(areas, axis=0)])


def regress(columns: Sequence[Array], y: Array, root: Array) -> tuple[Array, Array]:
    """The coefficients (k, B), finite whatever the rank, and the sum of squared residuals."""
    backend, k = backend_of(y), len(columns)
    gram = backend.gram([column * root for column in (*columns, y)])
    squares = diagonal(gram)[:k, :]
    coefficients = solve_symmetric(gram[:k, ...], backend.xp.where(squares > 0, 8 * epsilon(y) * squares, 1.0))[0]
    return finite_or_zero(coefficients), gram[k, k, :] - dot(coefficients, gram[:k, k, :])


def best_shape(
    samples: Samples, shapes: Iterable[Sequence[Array]], columns: Callable[..., list[Array]]
) -> tuple[Array, Array]:
    """Among candidates for the nonlinear parameters, the one that fits best, and its amplitudes in y's unit."""
    xp = namespace(samples.y)

    def attempt(best: tuple[Array, Array, Array], shape: Array) -> tuple[tuple[Array, Array, Array], None]:
        amplitudes, misfit = regress(columns(*(shape[i, :] for i in range(shape.shape[0]))), samples.y, samples.weight)
        better = misfit < best[0]
        return (
            xp.where(better, misfit, best[0]),
            xp.where(better, shape, best[1]),
            xp.where(better, amplitudes, best[2]),
        ), None

    zeros = xp.zeros_like(samples.unit)
    candidates = xp.stack([xp.stack([value + zeros for value in shape]) for shape in shapes])
    first = finite_or_zero(candidates[0, ...])
    blank = xp.stack([zeros] * len(columns(*(first[i, :] for i in range(first.shape[0])))))
    _, shape, amplitudes = backend_of(zeros).scan(
        attempt, (zeros + xp.inf, first, blank), candidates, candidates.shape[0]
    )[0]
    return shape, amplitudes * samples.unit


def clip(values: Array, low: float, high: float) -> Array:
    """NaN goes to `low`."""
    xp = namespace(values)
    return xp.where(values > low, xp.where(values < high, values, high), low)


@dataclass(frozen=True)
class Guess:
    """`guess(x, y)`: starts `(..., n)` for curves `y`, `(..., m)`. They are finite whatever the data hold."""

    estimate: Callable[[Samples], Sequence[Array]]
    predictors: int = 1

    @on_its_device
    def __call__(self, x: ArrayLike, y: ArrayLike) -> Array:
        y = padded("y", y, ("row",))
        return self._run(x if is_several(x) else padded("x", x, ("row",)), y, None, None)

    def _run(self, x: ArrayLike, y: ArrayLike, backend: str | None, workers: int | None) -> Array:
        """`fit` comes in here, with its own `backend` and `workers`."""
        observed = check_observations(as_real(y, "y"))
        parts = list(x) if is_several(x) else [as_real(x, "x")]
        if len(parts) == 1 and self.predictors > 1 and parts[0].ndim > 1:
            parts = [parts[0][i, ...] for i in range(parts[0].shape[0])]
        if len(parts) != self.predictors:
            raise ValueError(f"x has {len(parts)} predictors, but this model takes {self.predictors}")
        shape = tuple(observed.shape)
        arrays = {f"x[{i}]": (along_observations(as_real(p, "x"), "x", "y", shape), 1) for i, p in enumerate(parts)}
        arrays = {"y": (observed, 1)} | arrays
        return run_batched((_Kernel(self),), arrays, smooth=False, backend=backend, workers=workers)["result"]


@dataclass(frozen=True)
class _Kernel:
    guess: Guess

    def __call__(self, y: Array, **predictors: Array) -> Tile:
        backend = backend_of(y)
        xp, y = backend.xp, backend.contiguous(y)
        xs = [xp.broadcast_to(x, (y.shape[0], x.shape[1])) for _, x in sorted(predictors.items())]
        present = xp.isfinite(y)
        for x in xs:
            present = present & xp.isfinite(x)
        y = xp.where(present, y, 0.0)
        unit = power_of_two(xp.max(xp.abs(y), axis=0))
        samples = Samples(tuple(without_gaps(x) for x in xs), y / unit, as_number(present, y), unit)
        start = xp.stack(xp.broadcast_arrays(*self.guess.estimate(samples)))
        return {"result": xp.where(xp.isfinite(start), start, 1.0)}

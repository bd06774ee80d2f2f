"""What the solver needs of a model, however it is evaluated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from .._backend import Array, Tile, backend_of, namespace
from .._inputs.arrays import is_complex
from .._inputs.constraints import Bounds
from .._linalg.stacks import spread, transpose

Columns = list[Array] | Array  # each broadcasts to (m, B); for many unknowns, one array (n, m, B)


class Linearised(NamedTuple):
    """Arrays broadcast to (m, B), and may be complex. There is one column for each real unknown."""

    values: Array
    columns: Columns
    factors: Array | None = None  # (n, B), real: what each column is still to be multiplied by
    places: list[Array] | None = None  # with these, the columns are only each row's few entries, by these unknowns

    def dense(self, n: int) -> "Linearised":
        """With a column for each of the `n` unknowns."""
        if self.places is None:
            return self
        return Linearised(self.values, backend_of(self.values).expanded(self.columns, self.places, n), self.factors)


class Accuracy(NamedTuple):
    """Relative errors, where they exceed the working precision's."""

    values: float = 0.0
    jacobian: float = 0.0


class Curve:
    """`params` is (n, B), real. The tile holds the predictors and the constants."""

    accuracy: Accuracy
    has_users_jacobian = False  # then a NaN in it is a fault to report
    may_drop_slopes = False  # they can overflow where its values do not, as no difference can
    has_few_columns = False  # which are exact, and cheap enough to stand for the model in a derivative
    is_subroutine = False  # it takes XLA so long to compile that a stage is to hold only one copy
    largest = 0  # the entries of its largest array for one problem, if that is known
    operations = 0  # in one linearisation of one problem, likewise
    steps = 0  # of the program that does those
    # What its record tells. Without one, the answers are the cautious ones.
    is_linear: tuple[bool, ...] = ()  # for each real unknown; it is linear in all of those at once
    has_kinks = True

    @property
    def facts(self) -> dict[str, object]:
        """What a curve that wraps this one takes over."""
        sizes, slopes = (
            ("largest", "operations", "steps"),
            ("has_users_jacobian", "may_drop_slopes", "has_few_columns", "has_kinks"),
        )
        return {name: getattr(self, name) for name in ("accuracy", "is_linear", *sizes, *slopes)}

    def cheaper(self) -> "Curve":
        """With a Jacobian that is good enough for an ordinary problem."""
        return self

    def reversible(self) -> "Curve":
        """For derivatives in reverse mode, in which an overflow in a branch that is not taken would give NaN."""
        return self

    def unguarded(self) -> "Curve":
        """With slopes that may be NaN where the model overflows on its way, which spares passes over them."""
        return self

    def blurred(self, eps: float, seed: int) -> "Curve":
        """With the linearisation's rounding exaggerated, as `Program.blurred` does it, where it is made by records."""
        return self

    def values(self, params: Array, tile: Tile) -> Array:
        raise NotImplementedError

    def linearise(self, params: Array, tile: Tile, bounds: Bounds | None) -> Linearised:
        """The model is not evaluated outside the bounds."""
        raise NotImplementedError


Evaluate = Callable[[Array, Tile], Array]
# It gives the values, the slope by each unknown, and those second derivatives by unknowns i <= j that are not zero.
Bends = Callable[[Array, Tile], tuple[Array, list[Array], dict[tuple[int, int], Array]]]
# From a tile and a likelihood's arguments: log L for each observation, and its first two derivatives by the second.
Derivatives = Callable[[Tile, Sequence[Array]], Sequence[Array]]


@dataclass(frozen=True)
class WithJacobian(Curve):
    """A function with the user's derivative, which gives (m, parameters, B) or a list of columns."""

    function: Evaluate
    jacobian: Evaluate
    complex_params: tuple[bool, ...]
    accuracy: Accuracy
    is_linear: tuple[bool, ...] = ()
    has_kinks: bool = True
    has_users_jacobian = True

    def reversible(self) -> Curve:
        return replace(self, function=self.function.reversible()) if hasattr(self.function, "reversible") else self

    def blurred(self, eps: float, seed: int) -> Curve:
        function, jacobian = (
            f.blurred(eps, seed) if hasattr(f, "blurred") else f for f in (self.function, self.jacobian)
        )
        return replace(self, function=function, jacobian=jacobian)

    def values(self, params: Array, tile: Tile) -> Array:
        return self.function(params, tile)

    def linearise(self, params: Array, tile: Tile, bounds: Bounds | None) -> Linearised:
        given = self.jacobian(params, tile)
        if not isinstance(given, list):
            given = given[None, ...] if given.ndim == 2 else given
            given = [given[:, i, :] for i in range(given.shape[1])]
        return Linearised(self.function(params, tile), _by_real_unknown(given, self.complex_params))


def with_slopes(curve: Curve, rows: int, params: Array, tile: Tile, bounds: Bounds | None) -> tuple[Array, Array]:
    """For a curve of a few real values, as small algebra takes them: (rows, B) and (rows, n, B)."""
    backend, n = backend_of(params), params.shape[0]
    values, columns, factors, _ = curve.linearise(params, tile, bounds).dense(n)
    each = columns if isinstance(columns, list) else [columns[i, ...] for i in range(n)]
    values = spread(backend.spelt_out(values, rows), params.shape[-1])
    slopes = stacked_columns([backend.spelt_out(column, rows) for column in each], values)
    return values, slopes if factors is None else slopes * factors


def stacked_columns(columns: Columns, like: Array) -> Array:
    """(m, n, B), for `like` (m, B)."""
    xp = namespace(like)
    if isinstance(columns, list):
        return xp.stack(xp.broadcast_arrays(like, *columns)[1:], axis=1)
    return xp.broadcast_to(transpose(columns), (like.shape[0], *columns.shape[::2]))


def _by_real_unknown(columns: Sequence[Array], complex_params: Sequence[bool]) -> list[Array]:
    """A derivative by a complex parameter is taken to be holomorphic."""
    return [
        part for column, flag in zip(columns, complex_params) for part in ([column, 1j * column] if flag else [column])
    ]


def as_real_rows(values: Array, rows: int) -> Array:
    """Values (..., m or 1, B) for complex data, as the real parts and then the imaginary ones."""
    xp = namespace(values)
    values = xp.broadcast_to(values, (*values.shape[:-2], rows, values.shape[-1]))
    parts = [xp.real(values), xp.imag(values)] if is_complex(values) else [values, xp.zeros_like(values)]
    return xp.concat(parts, axis=-2)


def without_gaps(x: Array) -> Array:
    """A predictor (m, B) with a valid value of its own problem wherever it is missing, for the model's sake."""
    backend = backend_of(x)
    xp, finite = backend.xp, backend.xp.isfinite(x)
    if backend.surely_all(finite):
        return x
    if is_complex(x):
        return xp.where(finite, x, xp.ones_like(x))
    largest = xp.max(xp.where(finite, backend.stop_gradient(x), -xp.inf), axis=0)
    return xp.where(finite, x, xp.where(xp.isfinite(largest), largest, 1.0))

"""The public classes. Each adds to a lower one what needs the whole package, so that no import points up."""

from collections.abc import Callable

from ._adapters.after.derived import derived
from ._adapters.after.lazy import Lazy
from ._adapters.after.restored import restored
from ._adapters.labelled.result import Labelled
from ._backend import Array, Foreign
from ._inputs.arrays import ArrayLike
from ._inputs.calls import LinearOptions, Model
from ._linear.normal_equations import Accumulator
from ._result.fit import Result
from ._result.selection import Index
from ._stored import public, stored_as


@public
class Fit(Result):
    """The solution of one problem or a batch, with its errors and status.

    It is immutable, picklable if its model is, and a JAX pytree. Its arrays lead with the batch axes, and live
    where the data did. `fit["name"]` is one parameter, `fit[index]` the fit of a part of the batch, by NumPy's
    indexing, and `print(fit)` a report.
    """

    def derive(self, function: Callable[..., Array]) -> tuple[Array, Array]:
        """The value and the standard error of a function of the parameters, such as `lambda rate: 1 / rate`.

        It takes those that it needs by name, and is written as a model is. The error comes from the full covariance.
        """
        return self._value_and_error(derived, function)

    @classmethod
    def from_xarray(cls, dataset: Foreign, model: Model | None = None) -> "Fit":
        """The fit that `to_xarray()` turned into `dataset`, in memory. To predict, it needs the `model` or the basis
        that was fitted; a result of `lstsq` needs none."""
        return as_fit(restored(dataset, model))

    def compute(self, **options: object) -> "Fit":
        """A lazy fit, solved and gathered in memory, with `options` for Dask. Any other fit is itself."""
        return as_fit(self._computed(**options))

    def __getitem__(self, key: str | Index) -> Array:
        return self._parameter("params", key) if isinstance(key, str) else as_fit(self._part(key))


@stored_as("LabelledFit")
class LabelledFit(Labelled, Fit):
    """A `Fit` whose arrays are DataArrays."""


@stored_as("LazyFit")
class LazyFit(Lazy, Fit):
    """A `Fit` whose arrays are Dask's."""


def as_fit(result: Result) -> Fit:
    if type(result) is Result:
        return Fit(result._reader, result._data, result._route, result._aux)
    if isinstance(result, Fit):
        return result
    if isinstance(result, Labelled):
        return LabelledFit(result._inner, result._frame, result._coords)
    assert isinstance(result, Lazy)
    return LazyFit(result._sample, result._blocks, result._chunks)


@public
class NormalEquations(Accumulator):
    """An immutable accumulator of linear condition equations in `n` unknowns.

    Memory does not depend on the number of rows. `a + b` merges two accumulators, in any order. It is a JAX
    pytree, so it can be the carry of `lax.scan`. Backend, batch and realness come from the first rows.

    `method="qr"` solves from a triangular factor of the rows, which does not square the condition number.
    `dtype` is the working precision.
    """

    def solve(self, *, constraints: ArrayLike = None, rcond: ArrayLike = None) -> Fit:
        """The fit to all the rows so far. The arguments are those of `lstsq`."""
        return as_fit(self._solved(LinearOptions(self._method, constraints, rcond)))

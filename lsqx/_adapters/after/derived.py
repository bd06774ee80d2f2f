"""`Fit.derive`. The function becomes a model of one point, so it is differentiated and batched as any model is."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._backend import Array, backend_of
from ..._bases.polynomials import PolynomialReader
from ..._inputs.warn import as_one_call
from ..._model.arguments.by_name import OfNames, of_names, one_value
from ..._model.arguments.shapes import Shapes
from ..._model.called import WrongShape
from ..._nonlinear.model_reader import ModelReader, ModelReference
from ..._result.fit import Result
from ..._result.report import listed
from ..._result.storage import Stored


@dataclass(frozen=True, eq=False)
class _AsModel:
    function: OfNames

    def __call__(self, x: Array, *entries: Array) -> Array:
        return one_value(self.function(*entries), self.function.what) + 0 * x


def _as_model(function: Callable[..., Array], names: tuple[str, ...], arrays: Shapes) -> _AsModel:
    if not callable(function):
        raise TypeError(f"derive takes a function of the parameters, such as lambda a, b: a * b, not {function!r}")
    found = of_names(function, "derive's function", names, arrays or dict.fromkeys(names, ()))
    if not found.shapes:
        raise ValueError(f"derive's function must take some of the parameters by name: {listed(names)}")
    return _AsModel(found)


class _OfFunction(ModelReader):
    has_warned = False


@dataclass(frozen=True)
class _OfSeries(_OfFunction):
    """Propagates through the stored covariance, since the reported one cancels."""

    source: Stored
    reader: PolynomialReader
    unknowns: np.ndarray

    def propagate(self, data: Stored, gradients: Array) -> Array:
        return self.reader.errors_of(self.source, self.unknowns, gradients)


def derived(fit: Result, function: Callable[..., Array]) -> Array:
    """The value and its error, (..., 2)."""
    model, flags = _as_model(function, fit.names, fit._reader.shapes), fit._reader.complex_params
    names = model.function.reads
    places, firsts = [fit.names.index(name) for name in names], np.cumsum([0, *(1 + flag for flag in flags)])
    unknowns = np.concatenate([np.arange(firsts[i], firsts[i + 1]) for i in places])
    fields = names, tuple(flags[i] for i in places), ModelReference(model), "single", 1, None
    backend = backend_of(fit._data["status"])
    with backend.working_on(backend.device_of(fit._data["status"])), as_one_call({}):
        data, reader = fit._reader.part(fit._data, unknowns), _OfFunction(*fields, tied=fit._reader.tied)
        if isinstance(fit._reader, PolynomialReader):
            reader = _OfSeries(*fields, fit._data, fit._reader, unknowns)
        try:
            return backend.xp.stack([reader.predict(data, 0.0), reader.predict_stderr(data, 0.0)], axis=-1)
        except WrongShape as error:
            raise ValueError(f"derive's function must return one number, not the shape {error.shape}") from None

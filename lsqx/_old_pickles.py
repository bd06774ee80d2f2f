"""Opening the pickles of earlier releases that name private modules as they lay then. Nothing else depends on this."""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from . import _api, _stored
from ._adapters.walks.split import boxed
from ._backend import Array, DType
from ._inputs.arrays import ArrayLike
from ._inputs.calls import Equations
from ._inputs.observations import Weighting
from ._linear.normal_equations import accumulate_equations
from ._public import Fit, NormalEquations
from ._result.status import Status


class _Slot(NamedTuple):
    number: int


class _Task:
    """Of a lazy fit. It holds a function, and that function's keyword arguments with slots for the blocks."""

    _function: Callable[..., object]
    _template: dict[str, object]
    _ndim: int
    _takes_box: bool

    def __call__(self, *blocks: Array) -> np.ndarray:
        def filled(value: object) -> ArrayLike:
            if isinstance(value, _Slot):
                return blocks[value.number]
            if isinstance(value, dict):
                return {key: filled(item) for key, item in value.items()}
            return type(value)(map(filled, value)) if type(value) is tuple or type(value) is list else value

        earlier = [blocks[-1].item()] if self._takes_box else []
        return boxed(self._function(*earlier, **filled(self._template)), self._ndim)


def _accumulator_for(method: str, dtype: DType, A: Array, b: Array, conjugate: Array, **weighting: Array) -> object:
    return accumulate_equations(method, dtype, Equations(A, b, Weighting(**weighting), conjugate))


_PLACES: dict[str, dict[str, object]] = {
    "_adapters.blocks": {"_Slot": _Slot, "_Task": _Task},
    "_api": {"_fit_in_memory": _api.fit},
    "_linear.lstsq": {"solve_rows": _api.lstsq},
    "_linear.normal_equations": {"NormalEquations": NormalEquations, "accumulator_for": _accumulator_for},
    "_result.fit": {"Fit": Fit},
    "_result.status": {"Status": Status},
}
# Those that have a stored name now, and the same fields as then.
_RENAMED = {
    "_adapters.blocks": {"Split": "Split"},
    "_adapters.labelled": {"LabelledFit": "LabelledFit", "_Frame": "Frame"},
    "_adapters.lazy": {"LazyFit": "LazyFit", "_merge": "merge_block"},
    "_backend.jax_backend.functions": {"TreeLayout": "TreeLayout"},
    "_backend.plan": {"Patched": "Patched"},
    "_bases.band_reader": {"BandReader": "BandReader"},
    "_bases.basis": {"BasisReader": "BasisReader"},
    "_bases.fitting": {"_Combination": "Combination"},
    "_bases.polynomials": {"PolynomialReader": "PolynomialReader"},
    "_linear.design_reader": {"DesignReader": "DesignReader"},
    "_nonlinear.least_squares": {"_ArrayLayout": "ArrayLayout", "_ResidualReader": "ResidualReader"},
    "_nonlinear.model_reader": {"Held": "ModelReference", "ModelReader": "ModelReader"},
}


def install() -> None:
    """Puts each thing under its old name, in a stand-in if that module is gone. Call it when all is imported."""
    renamed = {path: {old: getattr(_stored, new) for old, new in names.items()} for path, names in _RENAMED.items()}
    for path, names in (*_PLACES.items(), *renamed.items()):
        vars(sys.modules.setdefault(f"lsqx.{path}", ModuleType(f"lsqx.{path}"))).update(names)

"""An astropy model with units is fitted in plain numbers, each in its own unit. That must give what astropy does."""

import copy
import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..._backend import Foreign
from ..._inputs.arrays import ArrayLike
from ..._inputs.containers.kinds import attribute, derives_from, library_of
from ..._inputs.containers.quantities import conversion, expressed, quantity, stripped, unit_of
from ..._inputs.containers.tables import column_names
from ..._stored import stored_as
from ..parameters.starts import first_entry
from .described import Node

_AGREEMENT = 1e-9
_MOST_POINTS = 4096
_NUDGE = 1e-3  # a parameter that is zero is so in any unit
_ADVICE = "Convert the parameters to the units of x and y, or pass model.without_units_for_data(...)"


def has_units(model: Foreign) -> bool:
    if derives_from(model, "CompoundModel"):
        return has_units(model.left) or (model.op != "fix_inputs" and has_units(model.right))
    units = [getattr(model, name).unit for name in model.param_names]
    for stated in (attribute(model, "input_units"), attribute(model, "return_units")):
        units += stated.values() if isinstance(stated, dict) else [stated]
    return any(library_of(unit) == "astropy" for unit in [*units, unit_of(attribute(model, "lookup_table"))])


@stored_as("UnitCheck")
class UnitCheck(NamedTuple):
    model: Foreign  # a private copy, in which no parameter is zero
    plain: Node
    units: dict[str, Foreign]  # of the parameters that are used as they are

    @classmethod
    def of(cls, model: Foreign, plain: Node, converted: Collection[str]) -> "UnitCheck":
        own = copy.deepcopy(model)
        parameters = {name: getattr(own, name) for name in own.param_names}
        for parameter in parameters.values():
            parameter.value, parameter.tied = parameter.value or _NUDGE, False
        units = {repr(name): p.unit for name, p in parameters.items() if p.unit is not None and name not in converted}
        return cls(own, plain, units)

    def check(self, x: ArrayLike, y: ArrayLike) -> None:
        inputs = self.model.inputs
        members = [x[name] for name in inputs] if column_names(x) else list(x) if isinstance(x, tuple) else [x]
        if len(members) != len(inputs) or any(member is None or isinstance(member, str) for member in members):
            raise ValueError(f"model has units, so x must have an array for each of its inputs ({', '.join(inputs)})")
        x_units, y_unit = list(map(unit_of, members)), unit_of(y)
        data = [("x", unit) for unit in x_units] + [("y", y_unit)]
        pairs = itertools.chain(
            itertools.combinations(self.units.items(), 2), itertools.product(self.units.items(), data)
        )
        for (name, unit), (other, other_unit) in pairs:
            if other_unit is not None and conversion(unit, other_unit) not in (None, (1, 0)):
                raise ValueError(f"model: {name} has the unit {unit}, but {other} has {other_unit}. {_ADVICE}")
        points = [np.ravel(first_entry(m, np.ndim(m), "x")) * 1.0 for m in members]
        points = [np.resize(own[:: 1 + len(own) // _MOST_POINTS], _MOST_POINTS) for own in points]
        self._compare(points, x_units, y_unit)

    def _compare(self, points: list[np.ndarray], x_units: list[Foreign], y_unit: Foreign) -> None:
        model = copy.deepcopy(self.model)  # a call may write to it
        known = {name: np.float64(getattr(model, name).value) for name in model.param_names}
        with np.errstate(all="ignore"):
            try:
                meant = model(*map(quantity, points, x_units))
                meant = stripped(meant, "the model") if y_unit is None else expressed(meant, y_unit, "its result")
                fitted = self.plain.values(tuple(points), known)
            except Exception as error:  # astropy's errors of units derive from no narrower class
                raise ValueError(f"model has units that do not suit those of x and y ({error}). {_ADVICE}") from None
        if unit_of(fitted) is not None or not np.allclose(fitted, np.asarray(meant), _AGREEMENT, 0, equal_nan=True):
            raise ValueError(f"model gives other values without its units, and lsqx fits plain numbers. {_ADVICE}")

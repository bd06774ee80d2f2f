"""The units of a call's arguments. Errors are converted to the data's unit, and a clash of any others is refused."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from ..arrays import ArrayLike
from ..calls import Axes, Call, arrays_in
from ..containers.kinds import derives_from
from ..containers.quantities import Unit, as_deviation, conversion, expressed, stated_unit, stripped, unit_of
from ..warn import warn

_DATA = ("y", "b")
_POWERS = {"sigma": 1, "noise_cov": 2, "weights": -2}  # of the data's unit


class Carried(NamedTuple):
    name: str
    unit: Unit | None


def units_named(units: Sequence[Carried], *names: str) -> list[Unit | None]:
    return [unit for name, unit in units if name in names]


def without_units(call: Call) -> tuple[Call, list[Carried]]:
    """With the unit that each array had, in the order of `arrays_in`."""
    found = arrays_in(call)
    _warn_of_unused_uncertainty(found)
    units = [Carried(name, unit_of(value)) for name, value, _ in found]
    (data_name, data_unit), *_ = (carried for carried in units if carried.name in _DATA)
    _check_no_clash(units)

    def strip(name: str, value: ArrayLike, axes: Axes) -> ArrayLike:
        if name in _POWERS:
            return _in_unit_of_data(name, as_deviation(value) if name == "sigma" else value, data_name, data_unit)
        return stripped(value, name)

    has_any = any(unit is not None for _, unit in units) or any(derives_from(v, "NDUncertainty") for _, v, _ in found)
    return call.map_arrays(strip) if has_any else call, units


def _in_unit_of_data(name: str, value: ArrayLike, data_name: str, data_unit: Unit | None) -> ArrayLike:
    unit = unit_of(value)
    if unit is None:
        return value
    wanted = None if data_unit is None else _power(data_unit, _POWERS[name])
    if name == "weights" and (wanted is None or conversion(unit, wanted) is None):  # they are only relative
        return stripped(value, name)
    if wanted is None and conversion(unit, "") != (1, 0):
        raise ValueError(
            f"{name} has the unit {unit}, but {data_name} has none. Give {data_name} its unit, or {name} as plain "
            "numbers"
        )
    return expressed(value, "" if wanted is None else wanted, name, is_difference=True)


def _power(unit: Unit, power: int) -> Unit:
    base: Unit = getattr(unit, "function_unit", unit)  # a magnitude's error is in plain magnitudes
    return base if power == 1 else base**power


def _check_no_clash(units: Sequence[Carried]) -> None:
    """A start in Å is not one in nm. The predictors and the data may each have their own."""
    given = {(name, str(unit)): unit for name, unit in units if unit is not None and name not in _POWERS}
    for ((name, _), unit), ((other, _), other_unit) in itertools.combinations(given.items(), 2):
        is_free = {name, other} <= {"x", "A", *_DATA} or {name, other} == {"conjugate", "b"}
        if not is_free and conversion(other_unit, unit) not in (None, (1, 0)):
            raise ValueError(
                f"{other} has the unit {other_unit}, but {name} has {unit}. lsqx fits plain numbers, so convert "
                f"{other} with .to({str(unit)!r})"
            )


def _warn_of_unused_uncertainty(found: Sequence[tuple[str, ArrayLike, Axes]]) -> None:
    if any(name in _POWERS for name, _, _ in found):
        return
    for name, value, _ in found:
        if name in _DATA and derives_from(value, "NDDataBase") and value.uncertainty is not None:
            warn(f"{name} carries an uncertainty, which is not used unless you pass sigma={name}.uncertainty")


def warn_of_stated_units(call: Call) -> None:
    """Units that are only text cannot be converted, nor even told apart for sure."""
    stated = {name: stated_unit(value) for name, value, _ in arrays_in(call) if name in (*_DATA, "sigma")}
    of_sigma, of_data = stated.pop("sigma", None), next(iter(stated.values()))
    if of_sigma and of_data and of_sigma != of_data:
        warn(f"sigma states the unit {of_sigma!r}, and the data {of_data!r}. They are taken to be one; convert sigma")
